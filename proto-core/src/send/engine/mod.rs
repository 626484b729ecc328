//! The sender's state machine. It plans bursts; its caller reads blocks, encodes and transmits.
//!
//! The engine serves one *path* to its group, and one to each subscriber. A path has its own rate,
//! sequence numbers, polls and requests. All draw on the same blocks, and fill one table of receivers.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::Ending;
use super::block_cache::Load;
use super::block_sizes::{BlockSizes, Packed};
use super::block_store::BlockStore;
use super::burst::Burst;
use super::carousel::quota;
use super::manifest_scheduler::ManifestScheduler;
use super::pacer::Pacer;
use super::peer::{Peer, Waiting};
use super::peers::PeerTable;
use super::quorum::Quorum;
use super::settings::{Settings, SetupError};
use super::symbol_cache::SymbolCache;
use crate::code::{Degrees, Encoder, Sampler};
use crate::derive;
use crate::manifest::Manifest;
use crate::subscribe::frame_overhead;
use crate::wire::{Content, Descriptor, Framer, Interest, StopReason};

mod packets;
mod path;
mod stream;
mod turns;

use path::Path;
pub use stream::StreamCoder;

/// Sends one transfer. Times count from any fixed moment.
pub struct Engine {
    shared: Shared,
    paths: BTreeMap<To, Path>,
    entropy: [u8; 32],
    /// How many subscribers' paths there have been. No two get the same keys or session.
    subscriptions: u64,
    /// What a new path's manifest scheduler starts as; `None` for a stream.
    manifest: Option<ManifestScheduler>,
    symbol_cache: Option<Arc<Mutex<SymbolCache>>>,
    /// Keeps the sum of the paths under its cap.
    total_pacer: Pacer,
    /// The virtual time of fair queueing, in bytes.
    fair_clock: u64,
    /// With no path to poll on, when to count the time that receivers have had.
    next_tick: Duration,
}

/// Where a path leads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum To {
    /// The group, or the one address that stands in for it.
    Group,
    /// A receiver or a relay that has subscribed.
    Subscriber(SocketAddr),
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

/// All that the paths have in common.
struct Shared {
    settings: Settings,
    descriptor: Arc<Descriptor>,
    run: u64,
    /// The time of the first call to `poll_burst`.
    started_at: Option<Duration>,
    /// The bytes on the link of one symbol's packet.
    frame: usize,
    /// Gives the rows that subscribers share.
    row_seed: u64,
    store: BlockStore,
    peers: PeerTable,
    stream: stream::Stream,
    /// The packets and bytes of all paths, also of those that have ended.
    totals: Totals,
    paths: usize,
    /// Why the sender is ending, and what its closing announcements tell the receivers.
    closing: Option<(Ending, StopReason)>,
    /// A path has sent all that it has to.
    has_sent_all: bool,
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
        &self.shared.descriptor
    }

    /// The length of a symbol's datagram.
    pub fn datagram_len(&self) -> usize {
        self.shared.frame - self.shared.settings.frame_overhead
    }

    /// What has been sent, on all paths together.
    pub fn totals(&self) -> Totals {
        let rates = self.paths.values().map(|path| path.totals.rate);
        let cap = self.shared.settings.max_total_rate.unwrap_or(u64::MAX);
        Totals {
            rate: rates.fold(0, u64::saturating_add).min(cap),
            ..self.shared.totals
        }
    }

    /// The fewest data packets that could make the files: an estimate until all are packed, and 0
    /// for a stream.
    pub fn source_symbols(&self) -> u64 {
        (self.shared.store.sizes.as_ref()).map_or(0, BlockSizes::likely_symbols)
    }

    /// `None` unless blocks are packed.
    pub fn packed(&self) -> Option<Packed> {
        match &self.shared.store.sizes {
            Some(sizes) => sizes.packed(),
            None => (self.descriptor().content().packed).then_some(self.shared.stream.packed),
        }
    }

    /// Every receiver that has reported.
    pub fn peers(&self, now: Duration) -> Vec<Peer> {
        self.shared.peers.list(now)
    }

    /// The receivers that hold the sender up, if any do.
    pub fn waiting(&self, now: Duration) -> Option<Waiting> {
        (self.shared.peers.waiting(now)).filter(|_| self.shared.closing.is_none())
    }

    /// Replaces [`Settings::initial_age`], for a caller that counts the time that building the
    /// engine took.
    pub fn set_initial_age(&mut self, age: Duration) {
        self.shared.settings.initial_age = age;
    }

    /// Why the transfer ended, once the last packet is out.
    pub fn ending(&self) -> Option<Ending> {
        let (ending, _) = self.shared.closing?;
        let has_closed = |path: &Path| path.announce_timer.has_closed();
        self.paths.values().all(has_closed).then_some(ending)
    }

    /// Sends no more symbols, and tells the receivers why.
    pub fn stop(&mut self, reason: StopReason) {
        self.close(Ending::Stopped, reason);
    }

    /// How many subscribers it has.
    pub fn subscribers(&self) -> usize {
        self.paths.len() - usize::from(self.shared.settings.has_group)
    }

    /// How many subscribers the memory and the total rate allow.
    pub fn max_subscribers(&self) -> usize {
        self.shared.store.max_subscribers
    }

    /// Opens, changes or with [`Interest::Leave`] ends the path to a subscriber. The caller has
    /// proven its address, and keeps to [`Engine::max_subscribers`].
    pub fn subscribe(&mut self, address: SocketAddr, interest: Interest) {
        let to = To::Subscriber(address);
        if interest == Interest::Leave {
            self.paths.remove(&to);
        } else if let Some(path) = self.paths.get_mut(&to) {
            path.set_interest(interest, &self.shared.settings);
        } else if self.shared.closing.is_none() {
            self.subscriptions += 1;
            let number = self.subscriptions;
            let entropy = derive("path", &[&self.entropy[..], &number.to_be_bytes()].concat());
            let seed = (self.shared.settings.seed).map(|seed| seed.wrapping_add(number));
            let mut path = Path::new(to, &entropy, seed, &self.shared, self.manifest.clone());
            path.set_interest(interest, &self.shared.settings);
            self.paths.insert(to, path);
        }
        self.shared.paths = self.paths.len();
    }

    /// A block of the files that should be read now, for [`Engine::handle_block`].
    pub fn poll_load(&mut self) -> Option<Load> {
        let store = &mut self.shared.store;
        if self.shared.closing.is_some() || !store.lacks_blocks() {
            return None;
        }
        let (mut group, mut subscribers) = (None, Vec::new());
        for (to, path) in &mut self.paths {
            match to {
                To::Group => group = path.wanted(store),
                To::Subscriber(_) => subscribers.extend(path.wanted(store)),
            }
        }
        let mut load = store.next_load(group, &subscribers)?;
        let shape = store.shape(load.block)?;
        let sends_sources = |path: &Path| path.seeds.sources_left(load.block, shape).is_some();
        load.needs_precode |= !self.paths.values().any(sends_sources);
        Some(load)
    }

    /// Takes a block that [`Engine::poll_load`] asked for.
    pub fn handle_block(&mut self, block: u32, encoder: Encoder) {
        if let Some(sizes) = &mut self.shared.store.sizes
            && sizes.learn(block, encoder.shape())
        {
            // However tiny a block is, it gets the packets that an empty one would.
            let symbols = sizes.likely_symbols() + u64::from(sizes.sent) * quota(0, 0.1);
            let of_paths = self.paths.values_mut().flat_map(|path| &mut path.manifest);
            (of_paths.chain(&mut self.manifest)).for_each(|it| it.set_data_symbols(symbols));
            for feedback in self.paths.values_mut().flat_map(|path| &mut path.feedback) {
                feedback.on_packed(block, encoder.shape().k());
            }
        }
        self.shared.store.cache.insert(block, encoder);
        self.paths.values_mut().for_each(Path::wake);
    }

    /// Takes a datagram from a receiver of the group. Anything but a new, valid report is ignored.
    pub fn handle_report(&mut self, now: Duration, from: Option<SocketAddr>, datagram: &mut [u8]) {
        self.handle_report_on(To::Group, now, from, datagram);
    }

    /// The same for any path.
    pub fn handle_report_on(
        &mut self,
        to: To,
        now: Duration,
        from: Option<SocketAddr>,
        datagram: &mut [u8],
    ) {
        if let Some(path) = self.paths.get_mut(&to) {
            path.handle_report(now, from, datagram, &mut self.shared);
        }
        let Shared {
            settings, peers, ..
        } = &self.shared;
        if (settings.receivers).is_some_and(|awaited| peers.done() >= awaited) {
            self.close(Ending::Confirmed, StopReason::Confirmed);
        }
    }

    fn new(
        settings: Settings,
        entropy: [u8; 32],
        descriptor: Arc<Descriptor>,
        files: Option<(ManifestScheduler, BlockSizes)>,
    ) -> Result<Self, SetupError> {
        let (manifest, sizes) = files.unzip();
        if let Some(shape) = descriptor
            .largest_shape()
            .filter(|_| settings.degrees != Degrees::default())
        {
            Sampler::new(shape, &settings.degrees)?.check()?;
        }
        let reserved = manifest.as_ref().map_or(0, ManifestScheduler::bytes);
        let store = BlockStore::new(&settings, &descriptor, sizes, reserved)?;
        let symbol_cache = SymbolCache::new(store.symbol_cache_bytes, descriptor.symbol_size());
        let shared = Shared {
            run: u64::from_be_bytes(derive("run", &entropy)),
            started_at: None,
            frame: settings.frame_overhead
                + Framer::overhead_for(settings.key.is_some())
                + descriptor.data_kind().head_len()
                + descriptor.symbol_size(),
            row_seed: (settings.seed)
                .unwrap_or_else(|| u64::from_be_bytes(derive("rows", &entropy))),
            store,
            peers: PeerTable::new(Quorum::new(settings.receivers, settings.drop_after)),
            stream: stream::Stream::default(),
            totals: Totals::default(),
            paths: settings.has_group.into(),
            closing: None,
            has_sent_all: false,
            descriptor,
            settings,
        };
        let (has_group, seed) = (shared.settings.has_group, shared.settings.seed);
        let group =
            has_group.then(|| Path::new(To::Group, &entropy, seed, &shared, manifest.clone()));
        Ok(Engine {
            paths: group.into_iter().map(|path| (To::Group, path)).collect(),
            shared,
            entropy,
            subscriptions: 0,
            manifest,
            symbol_cache: symbol_cache.map(|cache| Arc::new(Mutex::new(cache))),
            total_pacer: Pacer::new(),
            fair_clock: 0,
            next_tick: Duration::ZERO,
        })
    }

    /// Starts the closing announcements. If it is called again, the first `ending` is kept.
    fn close(&mut self, ending: Ending, reason: StopReason) {
        if self.shared.closing.is_none() {
            self.shared.closing = Some((ending, reason));
            (self.paths.values_mut()).for_each(|path| path.announce_timer.close());
        }
    }
}

impl Shared {
    /// What a burst takes on the link, with the headers of its path's IP version.
    fn link_bytes(&self, burst: &Burst) -> usize {
        let headers = match burst.to {
            To::Group => self.settings.frame_overhead,
            To::Subscriber(address) => frame_overhead(address),
        };
        burst.packets() * (burst.segment() + headers)
    }
}
