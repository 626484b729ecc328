//! A least-recently-used cache of the blocks that have been read and precoded.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::code::Encoder;

pub(super) struct BlockCache {
    slots: usize,
    blocks: BTreeMap<u32, Slot>,
    loading: Vec<u32>,
    clock: u64,
}

/// A block that the caller is to read and precode.
pub struct Load {
    /// Which one.
    pub block: u32,
    /// An encoder whose memory may be used again.
    pub reuse: Option<Encoder>,
}

impl BlockCache {
    pub(super) fn new(slots: usize) -> Self {
        BlockCache {
            slots,
            blocks: BTreeMap::new(),
            loading: Vec::new(),
            clock: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.blocks.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.blocks.len() >= self.slots
    }

    pub(super) fn lowest(&self) -> Option<u32> {
        self.blocks.keys().next().copied()
    }

    /// The block's number of source symbols, if it is cached.
    pub(super) fn k(&self, block: u32) -> Option<u32> {
        self.blocks.get(&block).map(|slot| slot.encoder.shape().k())
    }

    pub(super) fn contains(&self, block: u32) -> bool {
        self.blocks.contains_key(&block)
    }

    pub(super) fn use_block(&mut self, block: u32) -> Option<Arc<Encoder>> {
        self.clock += 1;
        let slot = self.blocks.get_mut(&block)?;
        slot.last_used = self.clock;
        Some(slot.encoder.clone())
    }

    pub(super) fn insert(&mut self, block: u32, encoder: Encoder) {
        self.loading.retain(|&loading| loading != block);
        self.blocks.insert(
            block,
            Slot {
                encoder: Arc::new(encoder),
                last_used: self.clock,
            },
        );
    }

    /// Evicts a block, and returns its encoder unless a burst still uses it.
    pub(super) fn remove(&mut self, block: u32) -> Option<Encoder> {
        Arc::into_inner(self.blocks.remove(&block)?.encoder)
    }

    /// Picks the first of the `wanted` blocks that is neither cached nor loading, if a slot can be
    /// found for it.
    ///
    /// The cache grows past `soft_limit` blocks only when every cached block is wanted, because
    /// reusing memory is faster than touching new memory.
    pub(super) fn next_load(&mut self, wanted: &[u32], soft_limit: usize) -> Option<Load> {
        let wanted = &wanted[..wanted.len().min(self.slots)];
        let &block = wanted
            .iter()
            .find(|&block| !self.contains(*block) && !self.loading.contains(block))?;
        let occupied = self.blocks.len() + self.loading.len();
        let mut reuse = None;
        if occupied >= soft_limit.min(self.slots) {
            let unwanted = self
                .blocks
                .iter()
                .filter(|(block, _)| !wanted.contains(block));
            match unwanted.min_by_key(|(_, slot)| slot.last_used) {
                Some((&victim, _)) => reuse = self.remove(victim),
                None if occupied >= self.slots => return None,
                None => {}
            }
        }
        self.loading.push(block);
        Some(Load { block, reuse })
    }
}

struct Slot {
    encoder: Arc<Encoder>,
    last_used: u64,
}
