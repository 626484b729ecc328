//! A cache of the blocks that have been read and precoded.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::code::{Encoder, Seed, Shape};

pub(super) struct BlockCache {
    /// How many blocks of the largest size it holds.
    slots: usize,
    slot_bytes: usize,
    /// Packed blocks take only their own size, so their memory does not suit another block.
    is_packed: bool,
    used_bytes: usize,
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
    /// Whether more than its sources are likely to be sent. If not, its precode can wait.
    pub needs_precode: bool,
    /// The length that it must be sent with, unless it is to be packed for the first time.
    pub len: Option<usize>,
    /// Packed blocks that make room for it and will be asked for again. Keeping their bytes spares
    /// packing them anew.
    pub evicted: Vec<(u32, Arc<Encoder>)>,
}

/// The order in which blocks are wanted, which decides what to evict. Where paths differ, the
/// last of these holds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Access {
    /// The carousel comes back last to the block that it has just left, so that one goes.
    Cyclic,
    /// Recent blocks are asked for again, so the least recently used goes.
    OnRequest,
    /// All blocks are wanted at once, so none goes.
    All,
}

impl BlockCache {
    pub(super) fn new(slots: usize, slot_bytes: usize, is_packed: bool) -> Self {
        BlockCache {
            slots,
            slot_bytes,
            is_packed,
            used_bytes: 0,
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
        !self.has_room_for(1)
    }

    pub(super) fn lowest(&self) -> Option<u32> {
        self.blocks.keys().next().copied()
    }

    pub(super) fn shape(&self, block: u32) -> Option<Shape> {
        self.blocks.get(&block).map(|slot| slot.encoder.shape())
    }

    pub(super) fn contains(&self, block: u32) -> bool {
        self.blocks.contains_key(&block)
    }

    /// The block's encoder, for `seeds`. If it was loaded without a precode that they need, it gets
    /// that now.
    pub(super) fn use_block(&mut self, block: u32, seeds: &[Seed]) -> Option<Arc<Encoder>> {
        self.clock += 1;
        let slot = self.blocks.get_mut(&block)?;
        let shape = slot.encoder.shape();
        if !slot.encoder.is_precoded() && seeds.iter().any(|&it| shape.source_of(it).is_none()) {
            match Arc::get_mut(&mut slot.encoder) {
                Some(encoder) => encoder.precode(),
                None => slot.encoder = Arc::new(Encoder::new(shape, slot.encoder.source()).ok()?),
            }
        }
        slot.last_used = self.clock;
        Some(slot.encoder.clone())
    }

    pub(super) fn insert(&mut self, block: u32, encoder: Encoder) {
        self.loading.retain(|&loading| loading != block);
        self.used_bytes += self.bytes_of(&encoder);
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
        Arc::into_inner(self.take(block)?)
    }

    /// Picks the first of the blocks `wanted` by so many `paths` that is neither cached nor loading,
    /// if a slot can be found for it.
    pub(super) fn next_load(
        &mut self,
        wanted: &[u32],
        access: Access,
        paths: usize,
    ) -> Option<Load> {
        let soft_limit = match access {
            Access::OnRequest if self.is_packed => paths * PACKED_REQUEST_SLOTS,
            Access::OnRequest => paths * REQUEST_SLOTS,
            Access::All | Access::Cyclic => usize::MAX,
        };
        let wanted = match access {
            Access::All => wanted,
            _ => &wanted[..wanted.len().min(self.slots)],
        };
        let &block = wanted
            .iter()
            .find(|&block| !self.contains(*block) && !self.loading.contains(block))?;
        let mut evicted = Vec::new();
        loop {
            let has_room = self.has_room_for(self.loading.len() + 1);
            let is_large = self.blocks.len() + self.loading.len() >= soft_limit;
            if has_room && !(is_large && evicted.is_empty()) {
                break;
            }
            match self.victim(wanted, access) {
                Some(victim) => evicted.extend(self.take(victim).map(|it| (victim, it))),
                None if has_room => break,
                None => return None,
            }
        }
        self.loading.push(block);
        let reuse = evicted.pop_if(|_| !self.is_packed);
        Some(Load {
            block,
            reuse: reuse.and_then(|(_, encoder)| Arc::into_inner(encoder)),
            needs_precode: true,
            len: None,
            evicted,
        })
    }

    fn victim(&self, wanted: &[u32], access: Access) -> Option<u32> {
        let unwanted = self.blocks.iter().filter(|it| !wanted.contains(it.0));
        let victim = match access {
            Access::All => None,
            Access::OnRequest => unwanted.min_by_key(|(_, slot)| slot.last_used),
            // The memory of a block that a burst still uses cannot be used again.
            Access::Cyclic => unwanted
                .max_by_key(|(_, slot)| (Arc::strong_count(&slot.encoder) == 1, slot.last_used)),
        };
        victim.map(|(&block, _)| block)
    }

    fn take(&mut self, block: u32) -> Option<Arc<Encoder>> {
        let encoder = self.blocks.remove(&block)?.encoder;
        self.used_bytes -= self.bytes_of(&encoder);
        Some(encoder)
    }

    fn has_room_for(&self, blocks: usize) -> bool {
        self.used_bytes + blocks * self.slot_bytes <= self.slots * self.slot_bytes
    }

    fn bytes_of(&self, encoder: &Encoder) -> usize {
        match self.is_packed {
            true => encoder.shape().encoder_bytes().min(self.slot_bytes),
            false => self.slot_bytes,
        }
    }
}

/// On request, the cache grows past this many blocks for each path only when all are wanted, because reusing
/// memory is faster than touching new memory.
const REQUEST_SLOTS: usize = 8;
/// Packed blocks pass more quickly, and cost more to load again for a late request.
const PACKED_REQUEST_SLOTS: usize = 48;

struct Slot {
    encoder: Arc<Encoder>,
    last_used: u64,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::Code;

    #[test]
    fn a_carousel_that_nearly_fits_reloads_only_what_does_not() {
        let shape = Shape::new(Code::Raptor, 64, 64).unwrap();
        let (mut cache, mut loads) = (BlockCache::new(18, 1, false), 0);
        for turn in 0..10 * 20 {
            let wanted = [turn % 20, (turn + 1) % 20];
            while let Some(load) = cache.next_load(&wanted, Access::Cyclic, 1) {
                cache.insert(load.block, Encoder::new(shape, &[0; 64]).unwrap());
                loads += 1;
            }
            assert!(cache.use_block(wanted[0], &[]).is_some());
        }
        assert!((20..=20 + 10 * 3).contains(&loads), "{loads}");
    }
}
