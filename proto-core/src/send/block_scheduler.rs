//! Chooses the block to send next on one path: a requested one if there is any, and otherwise the
//! carousel's.

use std::time::Duration;

use super::block_cache::Access;
use super::block_sizes::BlockSizes;
use super::block_store::BlockStore;
use super::carousel::Carousel;
use super::feedback::{Feedback, MAX_IDLE_TIME};
use super::peers::PeerTable;
use super::settings::{Schedule, Settings};
use crate::code::Code;
use crate::random::Random;

pub(super) struct BlockScheduler {
    /// With feedback, a pass over the blocks in order. It runs until the first request arrives.
    first_pass: Option<Carousel>,
    carousel: Carousel,
    pub(super) unrequested: Unrequested,
    /// The slots of the cache that the carousel may count on, and its slices if they are too few.
    slots: usize,
    slices: u32,
    /// Data packets picked so far.
    picked: u64,
    /// Whether the carousel was allowed to send at the last pick.
    carousel_active: bool,
}

/// When a path sends blocks of files that nobody has requested.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unrequested {
    /// Whenever the reporting receivers leave time for it, for the sake of silent ones.
    WhenIdle,
    /// Only until a receiver reports. The sender will not wait for silent ones anyway.
    UntilReported,
    Never,
}

/// Packets to send of one block.
pub(super) struct Pick {
    pub(super) block: u32,
    pub(super) packets: u32,
    pub(super) requested: bool,
}

/// The blocks that a path will send soonest.
pub(super) struct Wanted {
    pub(super) blocks: Vec<u32>,
    pub(super) access: Access,
    /// Whether more than their sources are likely to be sent.
    pub(super) needs_precode: bool,
    /// Whether the path will come back to a block that it has left.
    pub(super) revisits: bool,
}

impl BlockScheduler {
    pub(super) fn new(settings: &Settings, store: &BlockStore, is_subscriber: bool) -> Self {
        let (feedback, rate) = (settings.wants_feedback(), settings.path_rate());
        let overhead = settings.overhead.filter(|_| !feedback);
        // The blocks of a transfer then finish over about the time that decoding them takes.
        let stagger = (rate as f64 / DECODE_RATE / 2.0).min(match settings.code {
            Code::Lt => MAX_LT_STAGGER,
            _ => MAX_STAGGER,
        });
        let slices = (LOAD_RATE / rate).clamp(2, 32) as u32;
        let slots = match &store.sizes {
            Some(_) if is_subscriber => 1,
            _ => store.cache.slots(),
        };
        let carousel = match (&store.sizes, settings.schedule) {
            (None, _) => Carousel::for_stream(slots),
            (Some(blocks), Schedule::Sequential) => Carousel::sequential(blocks, overhead, slots),
            (Some(blocks), _) if may_fit(blocks, store.cache.slots()) => {
                Carousel::lockstep(blocks, overhead, stagger)
            }
            (Some(blocks), _) => Carousel::sliced(blocks, overhead, slots, slices),
        };
        let first_pass = store.sizes.as_ref().filter(|_| feedback);
        BlockScheduler {
            first_pass: first_pass.map(Carousel::once),
            carousel,
            unrequested: Unrequested::WhenIdle,
            slots,
            slices,
            picked: 0,
            carousel_active: !is_subscriber,
        }
    }

    /// Whether the carousel has sent all that it ever will, or for a stream all that it was given.
    pub(super) fn is_finished(&self) -> bool {
        self.carousel.is_finished()
    }

    /// Starts the carousel of files again, without an end.
    pub(super) fn repeat(&mut self, store: &BlockStore) {
        if let Some(blocks) = &store.sizes {
            self.carousel = match may_fit(blocks, store.cache.slots()) {
                true => Carousel::lockstep(blocks, None, 0.0),
                false => Carousel::sliced(blocks, None, self.slots, 2),
            };
        }
    }

    /// Whether a stream's block has not had all of its carousel quota.
    pub(super) fn is_pending(&self, block: u32) -> bool {
        self.carousel.wanted().any(|pending| pending == block)
    }

    pub(super) fn push_stream_block(&mut self, block: u32, packets: u64) {
        self.carousel.push(block, packets);
    }

    /// Gives up the rest of a stream's block, which has been evicted.
    pub(super) fn forget(&mut self, block: u32) {
        self.carousel.remove(block);
    }

    pub(super) fn pick(
        &mut self,
        max_packets: u32,
        store: &BlockStore,
        feedback: Option<(&mut Feedback, &PeerTable)>,
        random: &mut Random,
    ) -> Option<Pick> {
        let Some((feedback, peers)) = feedback else {
            return self.pick_from_carousel(max_packets, store, random);
        };
        if feedback.is_steering || self.first_pass.as_ref().is_some_and(Carousel::is_finished) {
            self.first_pass = None;
        }
        self.carousel_active = self.carousel_may_send(store, feedback, peers);
        if self.carousel_active
            && let Some(pick) = self.pick_from_carousel(max_packets, store, random)
        {
            feedback.requests.count_sent(pick.block, pick.packets);
            return Some(pick);
        }
        let (block, packets) = feedback
            .requests
            .next(max_packets, |block| store.cache.contains(block))?;
        if store.sizes.is_none() {
            self.carousel.count_sent(block, packets);
        }
        self.picked += u64::from(packets);
        Some(Pick {
            block,
            packets,
            requested: true,
        })
    }

    /// The blocks of files to load, if there are any.
    pub(super) fn wanted(
        &mut self,
        store: &BlockStore,
        feedback: Option<&Feedback>,
    ) -> Option<Wanted> {
        let sizes = store.sizes.as_ref()?;
        let on_request = feedback.is_some() && (!self.carousel_active || self.first_pass.is_some());
        if !on_request && self.carousel.is_lockstep() && store.cache.is_full() {
            self.carousel.slice(sizes, self.slots, self.slices);
        }
        let requests = feedback.map(|feedback| feedback.requests.wanted(store.look_ahead));
        let mut blocks: Vec<u32> = requests.into_iter().flatten().collect();
        if self.carousel_active {
            blocks.extend(self.first_pass.as_ref().unwrap_or(&self.carousel).wanted());
        }
        (!blocks.is_empty()).then(|| Wanted {
            blocks,
            access: match on_request {
                true => Access::OnRequest,
                false if self.carousel.is_lockstep() => Access::All,
                false => Access::Cyclic,
            },
            needs_precode: !on_request || feedback.is_none_or(|it| it.worst_loss > 0.0),
            revisits: !on_request && self.carousel.revisits(),
        })
    }

    fn pick_from_carousel(
        &mut self,
        max_packets: u32,
        store: &BlockStore,
        random: &mut Random,
    ) -> Option<Pick> {
        let carousel = self.first_pass.as_mut().unwrap_or(&mut self.carousel);
        let loaded = |block| store.cache.contains(block);
        let (block, packets) = carousel.next(max_packets, store.sizes.as_ref(), loaded, random)?;
        self.picked += u64::from(packets);
        Some(Pick {
            block,
            packets,
            requested: false,
        })
    }

    /// Whether the carousel may send now. Receivers that send no reports depend on it.
    fn carousel_may_send(
        &self,
        store: &BlockStore,
        feedback: &Feedback,
        peers: &PeerTable,
    ) -> bool {
        let Some(blocks) = &store.sizes else {
            return feedback.requests.is_empty();
        };
        let is_unwanted = match self.unrequested {
            Unrequested::WhenIdle => false,
            Unrequested::UntilReported => feedback.reporters.len() > 0 && self.first_pass.is_none(),
            Unrequested::Never => true,
        };
        if is_unwanted {
            return false;
        }
        if !feedback.requests.is_empty() {
            // Once the data has been sent three times, deferred requests give an eighth of the link
            // to the carousel, so that stragglers cannot starve receivers that send no reports.
            return !feedback.requests.has_priority()
                && self.picked > 3 * blocks.most_symbols()
                && self.picked / 1024 % 8 == 7;
        }
        // Reporting receivers that request nothing are decoding their last blocks. More packets
        // would only slow them, so the carousel resumes only after an idle period.
        let idle_limit = match peers.have_all_joined() {
            true => MAX_IDLE_TIME,
            false => IDLE_BEFORE_CAROUSEL,
        };
        feedback.reporters.summary().active == 0
            || self.first_pass.is_some()
            || feedback.idle_time >= idle_limit
    }
}

/// Whether all blocks may fit a cache of `slots` full ones. Only packing them can tell for sure.
fn may_fit(blocks: &BlockSizes, slots: usize) -> bool {
    blocks.sent as usize <= slots || blocks.is_packed() && blocks.sent <= MAX_PACKED_LOCKSTEP
}

/// Each round of a lockstep walks all its blocks, however few packets they get.
const MAX_PACKED_LOCKSTEP: u32 = 4096;
/// Bits a second at which a core reads and precodes blocks, with room to spare.
const LOAD_RATE: u64 = 16_000_000_000;
const IDLE_BEFORE_CAROUSEL: Duration = Duration::from_secs(2);
/// Bits a second at which a receiver with two cores and an ordinary SSD decodes and writes blocks.
/// Staggering saves time for any receiver up to twice as fast.
const DECODE_RATE: f64 = 4e9;
/// Bounds the airtime that staggering can waste.
const MAX_STAGGER: f64 = 0.05;
/// LT's worst block needs some 2% extra, and with this a receiver still hears under 5% in all.
const MAX_LT_STAGGER: f64 = 0.005;
