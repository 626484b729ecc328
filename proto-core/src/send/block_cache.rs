//! A cache of the blocks that have been read and precoded.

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

/// The order in which blocks are wanted, which decides what to evict.
#[derive(Clone, Copy)]
pub(super) enum Access {
    /// Recent blocks are asked for again, so the least recently used goes.
    OnRequest,
    /// The carousel comes back last to the block that it has just left, so that one goes.
    Cyclic,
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

    pub(super) fn slots(&self) -> usize {
        self.slots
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
    pub(super) fn next_load(&mut self, wanted: &[u32], access: Access) -> Option<Load> {
        let soft_limit = match access {
            Access::OnRequest => REQUEST_SLOTS,
            Access::Cyclic => usize::MAX,
        };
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
            let victim = match access {
                Access::OnRequest => unwanted.min_by_key(|(_, slot)| slot.last_used),
                // The memory of a block that a burst still uses cannot be used again.
                Access::Cyclic => unwanted.max_by_key(|(_, slot)| {
                    (Arc::strong_count(&slot.encoder) == 1, slot.last_used)
                }),
            };
            match victim {
                Some((&victim, _)) => reuse = self.remove(victim),
                None if occupied >= self.slots => return None,
                None => {}
            }
        }
        self.loading.push(block);
        Some(Load { block, reuse })
    }
}

/// On request, the cache grows past this many blocks only when all are wanted, because reusing
/// memory is faster than touching new memory.
const REQUEST_SLOTS: usize = 8;

struct Slot {
    encoder: Arc<Encoder>,
    last_used: u64,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, Shape};

    #[test]
    fn a_carousel_that_nearly_fits_reloads_only_what_does_not() {
        let shape = Shape::new(Code::Raptor, 64, 64).unwrap();
        let (mut cache, mut loads) = (BlockCache::new(18), 0);
        for turn in 0..10 * 20 {
            let wanted = [turn % 20, (turn + 1) % 20];
            while let Some(load) = cache.next_load(&wanted, Access::Cyclic) {
                cache.insert(load.block, Encoder::new(shape, &[0; 64]).unwrap());
                loads += 1;
            }
            assert!(cache.use_block(wanted[0]).is_some());
        }
        assert!((20..=20 + 10 * 3).contains(&loads), "{loads}");
    }
}
