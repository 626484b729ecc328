//! The sender's state machine. It plans bursts; its caller reads blocks, encodes and transmits.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Ending;
use super::announce_timer::AnnounceTimer;
use super::block_cache::Load;
use super::block_scheduler::BlockScheduler;
use super::block_sizes::{BlockSizes, Packed};
use super::burst::Burst;
use super::carousel::quota;
use super::feedback::Feedback;
use super::manifest_scheduler::ManifestScheduler;
use super::pacer::{Pacer, airtime};
use super::padding::Padding;
use super::peer::{Peer, Waiting};
use super::quorum::Quorum;
use super::seeds::SeedGenerator;
use super::settings::{Rate, Settings, SetupError};
use crate::code::{Degrees, Encoder, Sampler};
use crate::derive;
use crate::manifest::Manifest;
use crate::random::Random;
use crate::rate::Controller;
use crate::wire::{Content, Descriptor, Framer, Opener, StopReason};

mod packets;
mod stream;

pub use stream::StreamCoder;

/// Sends one transfer. Times count from any fixed moment.
pub struct Engine {
    settings: Settings,
    descriptor: Arc<Descriptor>,
    framer: Arc<Framer>,
    sender: u16,
    run: u64,
    /// The time of the first call to `poll_burst`.
    started_at: Option<Duration>,
    /// The bytes on the link of one symbol's packet.
    frame: usize,
    random: Random,
    seeds: SeedGenerator,
    pacer: Pacer,
    scheduler: BlockScheduler,
    manifest: Option<ManifestScheduler>,
    feedback: Option<Feedback>,
    stream: stream::Stream,
    /// Paces the rest of a small transfer of files, once its overhead has been sent.
    padding: Option<Padding>,
    totals: Totals,
    announce_timer: AnnounceTimer,
    /// When to read the controller's rate again, even if no packet is due.
    next_rate: Duration,
    /// The last call to `poll_burst` found nothing ready to send.
    idle: bool,
}

/// What has been sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    /// Packets of every type.
    pub packets: u64,
    /// Packets with a symbol of the data.
    pub data_packets: u64,
    /// Bytes of whole frames.
    pub bytes: u64,
    /// The present rate; `u64::MAX` for no limit.
    pub rate: u64,
}

impl Engine {
    /// Sends the files of `manifest`, whose blocks the caller loads on request. `entropy` is
    /// fresh from the system for every run.
    pub fn files(
        settings: Settings,
        entropy: [u8; 32],
        manifest: &Manifest,
    ) -> Result<Self, SetupError> {
        settings.check(false)?;
        let encoded = manifest.encode();
        let content = Content::of_files(manifest, &encoded);
        let descriptor = Descriptor::new(
            settings.code,
            manifest.block_log2(),
            settings.symbol_size(false),
            content,
        )?;
        let descriptor = Arc::new(descriptor);
        let scheduler = ManifestScheduler::new(&descriptor, &encoded, &settings);
        let blocks = BlockSizes::new(&descriptor, manifest);
        Self::new(settings, entropy, descriptor, Some((scheduler, blocks)))
    }

    /// What is being sent.
    pub fn descriptor(&self) -> &Arc<Descriptor> {
        &self.descriptor
    }

    /// The length of a symbol's datagram.
    pub fn datagram_len(&self) -> usize {
        self.frame - self.settings.frame_overhead
    }

    /// What has been sent.
    pub fn totals(&self) -> Totals {
        self.totals
    }

    /// The fewest data packets that could make the files: an estimate until all are packed, and 0
    /// for a stream.
    pub fn source_symbols(&self) -> u64 {
        (self.scheduler.blocks.as_ref()).map_or(0, BlockSizes::likely_symbols)
    }

    /// `None` unless blocks are packed.
    pub fn packed(&self) -> Option<Packed> {
        match &self.scheduler.blocks {
            Some(blocks) => blocks.packed(),
            None => (self.descriptor.content().packed).then_some(self.stream.packed),
        }
    }

    /// Every receiver that has reported.
    pub fn peers(&self, now: Duration) -> Vec<Peer> {
        self.feedback
            .as_ref()
            .map(|feedback| feedback.peers.list(now))
            .unwrap_or_default()
    }

    /// The receivers that hold the sender up, if any do.
    pub fn waiting(&self, now: Duration) -> Option<Waiting> {
        let feedback = self.feedback.as_ref()?;
        (feedback.peers.waiting(now)).filter(|_| !self.announce_timer.is_closing())
    }

    /// Replaces [`Settings::initial_age`], for a caller that counts the time that building the
    /// engine took.
    pub fn set_initial_age(&mut self, age: Duration) {
        self.settings.initial_age = age;
    }

    /// Why the transfer ended, once the last packet is out.
    pub fn ending(&self) -> Option<Ending> {
        self.announce_timer.ending()
    }

    /// Sends no more symbols, and tells the receivers why.
    pub fn stop(&mut self, reason: StopReason) {
        self.announce_timer.close(Ending::Stopped, reason);
    }

    /// A block of the files that should be read now, for [`Engine::handle_block`].
    pub fn poll_load(&mut self) -> Option<Load> {
        if self.announce_timer.is_closing() {
            return None;
        }
        let mut load = self.scheduler.next_load(self.feedback.as_ref())?;
        let shape = self.scheduler.shape(load.block)?;
        load.needs_precode |= self.seeds.sources_left(load.block, shape).is_none();
        Some(load)
    }

    /// Takes a block that [`Engine::poll_load`] asked for.
    pub fn handle_block(&mut self, block: u32, encoder: Encoder) {
        if let (Some(blocks), Some(manifest)) = (&mut self.scheduler.blocks, &mut self.manifest)
            && blocks.learn(block, encoder.shape())
        {
            // However tiny a block is, it gets the packets that an empty one would.
            manifest
                .set_data_symbols(blocks.likely_symbols() + u64::from(blocks.sent) * quota(0, 0.1));
            if let Some(feedback) = &mut self.feedback {
                feedback.on_packed(block, encoder.shape().k());
            }
        }
        self.scheduler.cache.insert(block, encoder);
        self.idle = false;
    }

    /// Takes a datagram from a receiver. Anything but a new, valid report is ignored.
    pub fn handle_report(&mut self, now: Duration, from: Option<SocketAddr>, datagram: &mut [u8]) {
        let Some(feedback) = &mut self.feedback else {
            return;
        };
        let requested = feedback.handle_report(
            now,
            from,
            datagram,
            |block| self.scheduler.shape(block),
            &mut self.seeds,
        );
        if let (Some(packets), Some(manifest)) = (requested, &mut self.manifest) {
            manifest.request(packets);
        }
        self.idle = false;
        if self
            .settings
            .receivers
            .is_some_and(|awaited| feedback.peers.done() >= awaited)
        {
            self.announce_timer
                .close(Ending::Confirmed, StopReason::Confirmed);
        }
    }

    /// When to call [`Engine::poll_burst`] next, unless a block or a report comes first.
    pub fn poll_timeout(&self) -> Duration {
        let next_poll = self
            .feedback
            .as_ref()
            .map_or(Duration::MAX, |feedback| feedback.next_poll);
        let next_padding = (self.padding.iter().chain(self.stream.paddings()))
            .filter_map(Padding::due_at)
            .filter(|_| !self.announce_timer.is_closing());
        let next_due = next_padding.fold(self.announce_timer.due_at.min(next_poll), Duration::min);
        self.pacer.ready_at().min(self.next_rate).max(if self.idle {
            next_due
        } else {
            Duration::ZERO
        })
    }

    /// The next packets, if any are due.
    pub fn poll_burst(&mut self, now: Duration) -> Option<Burst> {
        self.started_at.get_or_insert(now);
        let rate = self.follow_controller(now);
        if now < self.pacer.ready_at() || self.ending().is_some() {
            return None;
        }
        if self.is_all_sent() {
            self.announce_timer
                .close(self.ending_when_sent(), StopReason::Sent);
        }
        let burst = self.next_burst(now, rate);
        self.idle = burst.is_none();
        if let Some(manifest) = self.manifest.as_mut().filter(|_| self.idle) {
            manifest.on_idle();
        }
        let Some(burst) = burst else {
            if let Some(controller) = self.controller() {
                controller.on_idle(now);
            }
            return None;
        };
        let bytes = burst.packets() * (burst.segment() + self.settings.frame_overhead);
        self.pacer.on_sent(now, bytes, rate);
        self.totals.packets += burst.packets() as u64;
        self.totals.bytes += bytes as u64;
        Some(burst)
    }

    fn new(
        settings: Settings,
        entropy: [u8; 32],
        descriptor: Arc<Descriptor>,
        files: Option<(ManifestScheduler, BlockSizes)>,
    ) -> Result<Self, SetupError> {
        let (manifest, blocks) = files.unzip();
        if let Some(shape) = descriptor
            .largest_shape()
            .filter(|_| settings.degrees != Degrees::default())
        {
            Sampler::new(shape, &settings.degrees)?.check()?;
        }
        let framer = Framer::new(settings.key.as_ref(), &entropy);
        let frame = settings.frame_overhead
            + framer.overhead()
            + descriptor.data_kind().head_len()
            + descriptor.symbol_size();
        let cap = settings.max_rate.unwrap_or(u64::MAX);
        let rate = if let Rate::Fixed(rate) = settings.rate {
            rate.min(cap)
        } else {
            cap
        };
        let feedback = settings.wants_feedback().then(|| {
            let controller = (settings.rate == Rate::Auto).then(|| Controller::new(cap, frame));
            Feedback::new(
                Opener::new(settings.key.clone()),
                u64::from_be_bytes(derive("session", &entropy)),
                controller,
                Quorum::new(settings.receivers, settings.drop_after),
                frame,
                descriptor.content(),
            )
        });
        let seed = settings
            .seed
            .unwrap_or_else(|| u64::from_be_bytes(derive("seed", &entropy)));
        Ok(Engine {
            framer: Arc::new(framer),
            sender: u16::from_be_bytes(derive("sender", &entropy)),
            run: u64::from_be_bytes(derive("run", &entropy)),
            started_at: None,
            frame,
            random: Random::from_seed(!seed),
            seeds: SeedGenerator::new(&settings, manifest.is_none(), Random::from_seed(seed)),
            pacer: Pacer::new(),
            scheduler: BlockScheduler::new(
                &settings,
                &descriptor,
                blocks,
                rate,
                manifest.as_ref().map_or(0, ManifestScheduler::bytes),
            )?,
            manifest,
            feedback,
            stream: stream::Stream::default(),
            padding: None,
            totals: Totals {
                rate,
                ..Totals::default()
            },
            announce_timer: AnnounceTimer::default(),
            next_rate: Duration::MAX,
            idle: false,
            descriptor,
            settings,
        })
    }

    fn controller(&mut self) -> Option<&mut Controller> {
        self.feedback.as_mut()?.controller.as_mut()
    }

    /// Applies the controller's rate, if there is a controller, and returns the rate to send at.
    fn follow_controller(&mut self, now: Duration) -> u64 {
        if let Some(rate) = self.controller().map(|controller| controller.rate(now)) {
            self.pacer.change_rate(now, self.totals.rate, rate);
            (self.totals.rate, self.next_rate) = (rate, now + RATE_PERIOD);
        }
        self.totals.rate
    }

    /// A stream that awaits no set number of receivers still answers for those that it was told
    /// to leave behind.
    fn ending_when_sent(&self) -> Ending {
        let is_short = |feedback: &Feedback| !feedback.peers.are_all_done();
        let may_drop = self.settings.drop_after.is_some() && self.settings.receivers.is_none();
        match may_drop && self.feedback.as_ref().is_some_and(is_short) {
            true => Ending::LeftBehind,
            false => Ending::Sent,
        }
    }

    fn padding_after(&self, packets: u64, overhead: f64) -> Option<Padding> {
        Padding::after(packets, overhead, airtime(self.frame, self.totals.rate))
    }

    /// Whether all that the overhead allows has been sent, and any padding. Starts the padding of
    /// files when its time has come.
    fn is_all_sent(&mut self) -> bool {
        if let Some(padding) = &self.padding {
            return padding.is_finished();
        }
        let Some(manifest) = &mut self.manifest else {
            return self.is_stream_sent();
        };
        let Some(overhead) = self.settings.overhead else {
            return false;
        };
        let blocks = self.scheduler.blocks.as_ref();
        let symbols = blocks.map_or(0, BlockSizes::most_symbols);
        let data_sent = match &self.feedback {
            None => self.scheduler.is_finished(),
            Some(_) if symbols == 0 => true,
            Some(_) => {
                // A small block needs a few packets more than its share. Any packed block may be
                // small, and of others only the last.
                let small = blocks.filter(|it| it.is_packed()).map_or(1, |it| it.sent);
                let extra = u64::from(small) * quota(0, overhead);
                self.totals.data_packets >= (symbols as f64 * (1.0 + overhead)) as u64 + extra
            }
        };
        if !(data_sent && manifest.top_up(overhead)) {
            return false;
        }
        let packets = self.totals.data_packets + manifest.sent();
        self.padding = self.padding_after(packets, overhead);
        if self.padding.is_some() {
            self.scheduler.repeat();
        }
        self.padding.is_none()
    }
}

const RATE_PERIOD: Duration = Duration::from_millis(2);
