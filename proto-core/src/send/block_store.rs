//! The blocks that all paths draw on, and how the memory limit is divided.

use super::block_cache::{Access, BlockCache, Load};
use super::block_scheduler::Wanted;
use super::block_sizes::BlockSizes;
use super::carousel::MAX_SLICED_WINDOW;
use super::requests::LOOK_AHEAD;
use super::settings::{Settings, SetupError};
use crate::code::Shape;
use crate::subscribe::subscribers_within;
use crate::wire::Descriptor;

pub(super) struct BlockStore {
    pub(super) cache: BlockCache,
    /// `None` for a stream.
    pub(super) sizes: Option<BlockSizes>,
    /// How many requested blocks each path has loaded ahead.
    pub(super) look_ahead: usize,
    pub(super) max_subscribers: usize,
    /// The memory for symbols that subscribers share.
    pub(super) symbol_cache_bytes: usize,
    /// The slots that subscribers leave to the group, whose carousel needs its whole window loaded.
    group_slots: usize,
}

impl BlockStore {
    /// `reserved` is the part of the memory limit that is already in other use.
    pub(super) fn new(
        settings: &Settings,
        descriptor: &Descriptor,
        sizes: Option<BlockSizes>,
        reserved: usize,
    ) -> Result<Self, SetupError> {
        let slot = descriptor
            .largest_shape()
            .map_or(1, |shape| shape.encoder_bytes());
        // The spare slots are for evicted blocks that a burst still uses, and for the block that a
        // stream reads ahead.
        let (spare, fewest) = (sizes.as_ref()).map_or((3, 2), |it| (1, (it.sent as usize).min(2)));
        let tables = descriptor.blocks().unwrap_or(0) as usize * BYTES_PER_BLOCK;
        let subscriber = usize::from(settings.listens) * (BYTES_PER_SUBSCRIBER + tables);
        let needed = reserved + tables + subscriber + (spare + fewest) * slot;
        let free = (settings.memory.checked_sub(needed)).ok_or(SetupError::Memory { needed })?;

        let (mut max_subscribers, mut symbol_cache_bytes) = (0, 0);
        if settings.listens {
            let affordable = 1 + free / 4 / subscriber;
            max_subscribers = affordable.min(subscribers_within(settings.max_total_rate));
            symbol_cache_bytes = (free / 16).min(MAX_SYMBOL_CACHE);
        }
        let for_subscribers = max_subscribers.saturating_sub(1) * subscriber + symbol_cache_bytes;
        let mut slots = (free - for_subscribers) / slot + fewest;
        let mut group_slots = 0;
        match &sizes {
            None => slots = slots.min(STREAM_SLOTS),
            Some(sizes) if sizes.sent as usize <= slots => {}
            // Every subscriber may be at another block, and must not have to wait for a slot.
            Some(_) => {
                let window = (slots / 2).min(MAX_SLICED_WINDOW + LOOK_AHEAD);
                group_slots = usize::from(settings.has_group) * window;
                max_subscribers = max_subscribers.min(slots - group_slots);
            }
        }
        let is_packed = sizes.as_ref().is_some_and(BlockSizes::is_packed);
        Ok(BlockStore {
            cache: BlockCache::new(slots, slot, is_packed),
            sizes,
            look_ahead: LOOK_AHEAD + if is_packed { settings.packers } else { 0 },
            max_subscribers,
            symbol_cache_bytes,
            group_slots,
        })
    }

    /// A block's shape, or `None` if the block cannot be sent. For one that has yet to be packed,
    /// it is the largest that it can have.
    pub(super) fn shape(&self, block: u32) -> Option<Shape> {
        match &self.sizes {
            Some(sizes) => sizes.largest_shape(block),
            None => self.cache.shape(block),
        }
    }

    /// Whether there are blocks to be read from the files.
    pub(super) fn lacks_blocks(&self) -> bool {
        (self.sizes.as_ref()).is_some_and(|sizes| self.cache.len() < sizes.sent as usize)
    }

    /// The block to read next, given what the group's path and the subscribers' paths want.
    pub(super) fn next_load(
        &mut self,
        group: Option<Wanted>,
        subscribers: &[Wanted],
    ) -> Option<Load> {
        let all = || subscribers.iter().chain(&group);
        let access = all().map(|it| it.access).max()?;
        let longest = subscribers.iter().map(|it| it.blocks.len()).max();
        // Each subscriber's first block goes before anyone's second.
        let by_urgency = (0..longest.unwrap_or(0))
            .flat_map(|rank| (subscribers.iter()).filter_map(move |it| it.blocks.get(rank)));
        let mut wanted = Vec::from_iter(by_urgency.copied());
        if access != Access::All && self.group_slots > 0 {
            wanted.truncate(self.cache.slots() - self.group_slots);
        }
        wanted.extend(group.iter().flat_map(|it| &it.blocks));
        let mut load = self.cache.next_load(&wanted, access, all().count())?;
        load.len = self.sizes.as_ref()?.len(load.block);
        load.needs_precode = all().any(|it| it.needs_precode && it.blocks.contains(&load.block));
        if subscribers.len() < 2 && !all().any(|it| it.revisits) {
            load.evicted.clear();
        }
        Some(load)
    }
}

/// Bytes of counters and hashes that each path keeps for every block.
const BYTES_PER_BLOCK: usize = 96;
/// The most that a subscriber's requests and its log of sent packets take.
const BYTES_PER_SUBSCRIBER: usize = 512 << 10;
const MAX_SYMBOL_CACHE: usize = 16 << 20;
/// A stream's sender keeps at most this many blocks for receivers that lag.
const STREAM_SLOTS: usize = 64;
