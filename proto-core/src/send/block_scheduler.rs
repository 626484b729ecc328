//! Chooses the block to send next: a requested one if there is any, and otherwise the carousel's.

use std::time::Duration;

use super::block_cache::{Access, BlockCache, Load};
use super::block_sizes::BlockSizes;
use super::carousel::{Carousel, quota};
use super::feedback::{Feedback, MAX_IDLE_TIME};
use super::requests::LOOK_AHEAD;
use super::settings::{Schedule, Settings, SetupError};
use crate::code::{Code, Encoder, Shape};
use crate::random::Random;
use crate::wire::Descriptor;

pub(super) struct BlockScheduler {
    pub(super) cache: BlockCache,
    /// With feedback, a pass over the blocks in order. It runs until the first request arrives.
    first_pass: Option<Carousel>,
    carousel: Carousel,
    /// `None` for a stream.
    pub(super) blocks: Option<BlockSizes>,
    /// The slices of a carousel whose blocks do not fit the cache.
    slices: u32,
    /// How many requested blocks are loaded ahead.
    look_ahead: usize,
    /// The overhead with which a stream's blocks are sent without being requested.
    stream_overhead: Option<f64>,
    /// Data packets picked so far.
    picked: u64,
    awaited: Option<usize>,
    /// Whether the carousel was allowed to send at the last pick.
    carousel_active: bool,
}

/// Packets to send of one block.
pub(super) struct Pick {
    pub(super) block: u32,
    pub(super) packets: u32,
    pub(super) requested: bool,
}

impl BlockScheduler {
    /// `reserved` is the part of the memory limit that is already in other use.
    pub(super) fn new(
        settings: &Settings,
        descriptor: &Descriptor,
        blocks: Option<BlockSizes>,
        rate: u64,
        reserved: usize,
    ) -> Result<Self, SetupError> {
        let slot = descriptor
            .largest_shape()
            .map_or(1, |shape| shape.encoder_bytes());
        // The spare slots are for evicted blocks that a burst still uses, and for the block that a
        // stream reads ahead.
        let (spare, fewest) = (blocks.as_ref()).map_or((3, 2), |it| (1, (it.sent as usize).min(2)));
        let needed = reserved
            + descriptor.blocks().unwrap_or(0) as usize * BYTES_PER_BLOCK
            + (spare + fewest) * slot;
        let slots = settings
            .memory
            .checked_sub(needed)
            .ok_or(SetupError::Memory { needed })?
            / slot
            + fewest;
        let slots = if blocks.is_some() {
            slots
        } else {
            slots.min(STREAM_SLOTS)
        };

        let feedback = settings.wants_feedback();
        let overhead = settings.overhead.filter(|_| !feedback);
        // The blocks of a transfer then finish over about the time that decoding them takes.
        let stagger = (rate as f64 / DECODE_RATE / 2.0).min(match settings.code {
            Code::Lt => MAX_LT_STAGGER,
            _ => MAX_STAGGER,
        });
        let slices = (LOAD_RATE / rate).clamp(2, 32) as u32;
        let carousel = match (&blocks, settings.schedule) {
            (None, _) => Carousel::for_stream(slots),
            (Some(blocks), Schedule::Sequential) => Carousel::sequential(blocks, overhead, slots),
            (Some(blocks), _) if may_fit(blocks, slots) => {
                Carousel::lockstep(blocks, overhead, stagger)
            }
            (Some(blocks), _) => Carousel::sliced(blocks, overhead, slots, slices),
        };
        let is_packed = blocks.as_ref().is_some_and(BlockSizes::is_packed);
        Ok(BlockScheduler {
            cache: BlockCache::new(slots, slot, is_packed),
            first_pass: blocks.as_ref().filter(|_| feedback).map(Carousel::once),
            carousel,
            blocks,
            slices,
            look_ahead: LOOK_AHEAD + if is_packed { settings.packers } else { 0 },
            stream_overhead: settings.stream_overhead(),
            picked: 0,
            awaited: settings.receivers,
            carousel_active: true,
        })
    }

    /// A block's shape, or `None` if the block cannot be sent. For one that has yet to be packed,
    /// it is the largest that it can have.
    pub(super) fn shape(&self, block: u32) -> Option<Shape> {
        match &self.blocks {
            Some(blocks) => blocks.largest_shape(block),
            None => self.cache.shape(block),
        }
    }

    /// Whether the carousel has sent all that it ever will, or for a stream all that it was given.
    pub(super) fn is_finished(&self) -> bool {
        self.carousel.is_finished()
    }

    /// Starts the carousel of files again, without an end.
    pub(super) fn repeat(&mut self) {
        if let Some(blocks) = &self.blocks {
            self.carousel = match may_fit(blocks, self.cache.slots()) {
                true => Carousel::lockstep(blocks, None, 0.0),
                false => Carousel::sliced(blocks, None, self.cache.slots(), 2),
            };
        }
    }

    /// Whether a stream's block has not had all of its carousel quota.
    pub(super) fn is_pending(&self, block: u32) -> bool {
        self.carousel.wanted().any(|pending| pending == block)
    }

    pub(super) fn push_stream_block(&mut self, block: u32, encoder: Encoder) {
        if let Some(overhead) = self.stream_overhead {
            self.carousel
                .push(block, quota(encoder.shape().k(), overhead));
        }
        self.cache.insert(block, encoder);
    }

    pub(super) fn pick(
        &mut self,
        max_packets: u32,
        feedback: Option<&mut Feedback>,
        random: &mut Random,
    ) -> Option<Pick> {
        let Some(feedback) = feedback else {
            return self.pick_from_carousel(max_packets, random);
        };
        if feedback.is_steering || self.first_pass.as_ref().is_some_and(Carousel::is_finished) {
            self.first_pass = None;
        }
        self.carousel_active = self.carousel_may_send(feedback);
        if self.carousel_active
            && let Some(pick) = self.pick_from_carousel(max_packets, random)
        {
            feedback.requests.count_sent(pick.block, pick.packets);
            return Some(pick);
        }
        let (block, packets) = feedback
            .requests
            .next(max_packets, |block| self.cache.contains(block))?;
        if self.blocks.is_none() {
            self.carousel.count_sent(block, packets);
        }
        self.picked += u64::from(packets);
        Some(Pick {
            block,
            packets,
            requested: true,
        })
    }

    pub(super) fn next_load(&mut self, feedback: Option<&Feedback>) -> Option<Load> {
        let blocks = self.blocks.as_ref()?;
        if self.cache.len() == blocks.sent as usize {
            return None;
        }
        let on_request = feedback.is_some() && (!self.carousel_active || self.first_pass.is_some());
        if !on_request && self.carousel.is_lockstep() && self.cache.is_full() {
            self.carousel.slice(blocks, self.cache.slots(), self.slices);
        }
        let requests = feedback.map(|feedback| feedback.requests.wanted(self.look_ahead));
        let mut wanted: Vec<u32> = requests.into_iter().flatten().collect();
        if self.carousel_active {
            wanted.extend(self.first_pass.as_ref().unwrap_or(&self.carousel).wanted());
        }
        let access = match on_request {
            true => Access::OnRequest,
            false if self.carousel.is_lockstep() => Access::All,
            false => Access::Cyclic,
        };
        let mut load = self.cache.next_load(&wanted, access)?;
        load.len = blocks.len(load.block);
        load.needs_precode = !on_request || feedback.is_none_or(|it| it.worst_loss > 0.0);
        if on_request || !self.carousel.revisits() {
            load.evicted.clear();
        }
        Some(load)
    }

    fn pick_from_carousel(&mut self, max_packets: u32, random: &mut Random) -> Option<Pick> {
        let carousel = self.first_pass.as_mut().unwrap_or(&mut self.carousel);
        let loaded = |block| self.cache.contains(block);
        let (block, packets) = carousel.next(max_packets, self.blocks.as_ref(), loaded, random)?;
        self.picked += u64::from(packets);
        Some(Pick {
            block,
            packets,
            requested: false,
        })
    }

    /// Whether the carousel may send now. Receivers that send no reports depend on it.
    fn carousel_may_send(&self, feedback: &Feedback) -> bool {
        let Some(blocks) = &self.blocks else {
            return feedback.requests.is_empty();
        };
        if !feedback.requests.is_empty() {
            // Once the data has been sent three times, deferred requests give an eighth of the link
            // to the carousel, so that stragglers cannot starve receivers that send no reports.
            return !feedback.requests.has_priority()
                && self.picked > 3 * blocks.most_symbols()
                && self.picked / 1024 % 8 == 7;
        }
        // Reporting receivers that request nothing are decoding their last blocks. More packets
        // would only slow them, so the carousel resumes only after an idle period.
        let active = feedback.peers.summary().active;
        let all_joined = self
            .awaited
            .is_some_and(|awaited| active + feedback.peers.done() >= awaited);
        let idle_limit = if all_joined {
            MAX_IDLE_TIME
        } else {
            IDLE_BEFORE_CAROUSEL
        };
        active == 0 || self.first_pass.is_some() || feedback.idle_time >= idle_limit
    }
}

/// Whether all blocks may fit a cache of `slots` full ones. Only packing them can tell for sure.
fn may_fit(blocks: &BlockSizes, slots: usize) -> bool {
    blocks.sent as usize <= slots || blocks.is_packed() && blocks.sent <= MAX_PACKED_LOCKSTEP
}

/// Each round of a lockstep walks all its blocks, however few packets they get.
const MAX_PACKED_LOCKSTEP: u32 = 4096;
/// Bytes of counters and hashes that are kept for every block.
const BYTES_PER_BLOCK: usize = 96;
/// A stream's sender keeps at most this many blocks for receivers that lag.
const STREAM_SLOTS: usize = 64;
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
