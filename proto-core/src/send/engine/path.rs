//! One way out of the sender: to its group, or to one subscriber.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::stream::StreamPadding;
use super::{Shared, To, Totals};
use crate::derive;
use crate::random::Random;
use crate::rate::Controller;
use crate::send::announce_timer::AnnounceTimer;
use crate::send::block_scheduler::{BlockScheduler, Unrequested, Wanted};
use crate::send::block_sizes::BlockSizes;
use crate::send::block_store::BlockStore;
use crate::send::burst::Burst;
use crate::send::carousel::quota;
use crate::send::feedback::Feedback;
use crate::send::history::History;
use crate::send::manifest_scheduler::ManifestScheduler;
use crate::send::pacer::{Pacer, airtime};
use crate::send::padding::Padding;
use crate::send::seeds::SeedGenerator;
use crate::send::settings::{Rate, Settings};
use crate::wire::{Framer, Interest, Opener};

pub(super) struct Path {
    pub(super) to: To,
    pub(super) interest: Interest,
    pub(super) framer: Arc<Framer>,
    pub(super) sender: u16,
    pub(super) random: Random,
    pub(super) seeds: SeedGenerator,
    pub(super) scheduler: BlockScheduler,
    /// `None` for a stream.
    pub(super) manifest: Option<ManifestScheduler>,
    pub(super) feedback: Option<Feedback>,
    /// Paces the rest of a small transfer of files, once its overhead has been sent.
    pub(super) padding: Option<Padding>,
    pub(super) stream_padding: StreamPadding,
    pub(super) totals: Totals,
    pub(super) announce_timer: AnnounceTimer,
    /// It has sent all of the files that the overhead allows.
    pub(super) is_spent: bool,
    /// Where its last burst ended in the fair queue.
    pub(super) fair_clock: u64,
    pacer: Pacer,
    /// When to read the controller's rate again, even if no packet is due.
    next_rate: Duration,
    /// The last call to `poll_burst` found nothing ready to send.
    idle: bool,
}

impl Path {
    /// No two paths may get the same `entropy`, since their keys come from it.
    pub(super) fn new(
        to: To,
        entropy: &[u8; 32],
        seed: Option<u64>,
        shared: &Shared,
        manifest: Option<ManifestScheduler>,
    ) -> Self {
        let (settings, is_subscriber) = (&shared.settings, to != To::Group);
        let rate = settings.path_rate();
        let feedback = settings.wants_feedback().then(|| {
            Feedback::new(
                Opener::new(settings.key.clone()),
                u64::from_be_bytes(derive("session", entropy)),
                (settings.rate == Rate::Auto).then(|| Controller::new(rate, shared.frame)),
                History::new(is_subscriber),
                shared.frame,
                shared.descriptor.content(),
            )
        });
        let seed = seed.unwrap_or_else(|| u64::from_be_bytes(derive("seed", entropy)));
        let (rows, shared_rows) = (
            Random::from_seed(seed),
            is_subscriber.then_some(shared.row_seed),
        );
        let mut path = Path {
            to,
            interest: Interest::Everything,
            framer: Arc::new(Framer::new(settings.key.as_ref(), entropy)),
            sender: u16::from_be_bytes(derive("sender", entropy)),
            random: Random::from_seed(!seed),
            seeds: SeedGenerator::new(settings, manifest.is_none(), rows, shared_rows),
            scheduler: BlockScheduler::new(settings, &shared.store, is_subscriber),
            manifest,
            feedback,
            padding: None,
            stream_padding: StreamPadding::default(),
            totals: Totals {
                rate,
                ..Totals::default()
            },
            announce_timer: AnnounceTimer::default(),
            is_spent: false,
            fair_clock: 0,
            pacer: Pacer::new(),
            next_rate: Duration::MAX,
            idle: false,
        };
        (shared.stream_floor()..shared.stream.next)
            .for_each(|it| path.push_stream_block(it, shared));
        path
    }

    pub(super) fn set_interest(&mut self, interest: Interest, settings: &Settings) {
        self.scheduler.unrequested = match (interest, settings.receivers) {
            (Interest::Everything, None) => Unrequested::WhenIdle,
            (Interest::Everything, Some(_)) => Unrequested::UntilReported,
            _ => Unrequested::Never,
        };
        (self.interest, self.idle) = (interest, false);
    }

    /// There may be something new to send.
    pub(super) fn wake(&mut self) {
        self.idle = false;
    }

    pub(super) fn may_send_symbols(&self) -> bool {
        self.interest != Interest::Rest && !self.is_spent
    }

    /// Whether a receiver is at work that it can still serve.
    pub(super) fn is_serving(&self) -> bool {
        let is_active = |it: &Feedback| it.reporters.summary().active > 0;
        self.may_send_symbols() && self.feedback.as_ref().is_some_and(is_active)
    }

    pub(super) fn wanted(&mut self, store: &BlockStore) -> Option<Wanted> {
        let may_send = self.may_send_symbols();
        may_send.then(|| self.scheduler.wanted(store, self.feedback.as_ref()))?
    }

    pub(super) fn handle_report(
        &mut self,
        now: Duration,
        from: Option<SocketAddr>,
        datagram: &mut [u8],
        shared: &mut Shared,
    ) {
        let Some(feedback) = &mut self.feedback else {
            return;
        };
        let shape = |block| shared.store.shape(block);
        let requested = feedback.handle_report(
            now,
            from,
            datagram,
            shape,
            &mut self.seeds,
            &mut shared.peers,
        );
        if let (Some(packets), Some(manifest)) = (requested, &mut self.manifest) {
            manifest.request(packets);
        }
        self.idle = false;
    }

    pub(super) fn poll_timeout(&self, shared: &Shared) -> Duration {
        if self.announce_timer.has_closed() {
            return Duration::MAX;
        }
        let ready_at = self.pacer.ready_at().min(self.next_rate);
        if !self.idle {
            return ready_at;
        }
        let next_poll = self.feedback.as_ref().map(|feedback| feedback.next_poll);
        let next_padding = (self.padding.iter().chain(self.stream_padding.iter()))
            .filter_map(Padding::due_at)
            .filter(|_| shared.closing.is_none() && self.may_send_symbols());
        let due_at = self.announce_timer.due_at;
        ready_at.max(next_padding.chain(next_poll).fold(due_at, Duration::min))
    }

    /// Applies the controller's rate, if there is a controller, and returns whether a burst may go.
    pub(super) fn is_ready(&mut self, now: Duration) -> bool {
        if let Some(rate) = self.controller().map(|controller| controller.rate(now)) {
            self.pacer.change_rate(now, self.totals.rate, rate);
            (self.totals.rate, self.next_rate) = (rate, now + RATE_PERIOD);
        }
        now >= self.pacer.ready_at()
    }

    pub(super) fn poll_burst(&mut self, now: Duration, shared: &mut Shared) -> Option<Burst> {
        let burst = self.next_burst(now, shared);
        self.idle = burst.is_none();
        let Some(burst) = burst else {
            self.manifest
                .iter_mut()
                .for_each(ManifestScheduler::on_idle);
            if let Some(controller) = self.controller() {
                controller.on_idle(now);
            }
            return None;
        };
        let bytes = shared.link_bytes(&burst);
        self.pacer.on_sent(now, bytes, self.totals.rate);
        self.totals.packets += burst.packets() as u64;
        self.totals.bytes += bytes as u64;
        Some(burst)
    }

    /// Whether it has sent all that it has to. Starts the padding of files when its time has come.
    pub(super) fn check_sent(&mut self, shared: &Shared) -> bool {
        if self.manifest.is_none() {
            return self.has_sent_stream(shared);
        }
        let Some(overhead) = shared.settings.overhead else {
            return false;
        };
        self.is_spent = self.is_spent || self.spends(overhead, shared);
        // A subscriber gets only what it asks for, which is seldom all that the overhead allows.
        let has_reported = self
            .feedback
            .as_ref()
            .is_some_and(|it| it.reporters.len() > 0);
        let has_served = has_reported && !self.is_serving() && shared.peers.done() > 0;
        self.is_spent || has_served && !shared.settings.has_group
    }

    pub(super) fn padding_after(
        &self,
        packets: u64,
        overhead: f64,
        shared: &Shared,
    ) -> Option<Padding> {
        Padding::after(packets, overhead, airtime(shared.frame, self.totals.rate))
    }

    fn controller(&mut self) -> Option<&mut Controller> {
        self.feedback.as_mut()?.controller.as_mut()
    }

    /// Whether all of the files that `overhead` allows has been sent, and any padding.
    fn spends(&mut self, overhead: f64, shared: &Shared) -> bool {
        if let Some(padding) = &self.padding {
            return padding.is_finished();
        }
        let sizes = shared.store.sizes.as_ref();
        let symbols = sizes.map_or(0, BlockSizes::most_symbols);
        let data_sent = match &self.feedback {
            None => self.scheduler.is_finished(),
            Some(_) if symbols == 0 => true,
            Some(_) => {
                // A small block needs a few packets more than its share. Any packed block may be
                // small, and of others only the last.
                let small = sizes.filter(|it| it.is_packed()).map_or(1, |it| it.sent);
                let extra = u64::from(small) * quota(0, overhead);
                self.totals.data_packets >= (symbols as f64 * (1.0 + overhead)) as u64 + extra
            }
        };
        let Some(manifest) = self.manifest.as_mut().filter(|_| data_sent) else {
            return false;
        };
        if !manifest.top_up(overhead) {
            return false;
        }
        let packets = self.totals.data_packets + manifest.sent();
        self.padding = self.padding_after(packets, overhead, shared);
        if self.padding.is_some() {
            self.scheduler.repeat(&shared.store);
        }
        self.padding.is_none()
    }
}

const RATE_PERIOD: Duration = Duration::from_millis(2);
