//! The short way for a block whose sources have all come: there is nothing to solve.

use super::Job;
use crate::kernel::prefetch;
use crate::manifest::BlockHasher;
use crate::wire::Symbol;

impl Job {
    /// The source symbols in order, if the write buffer has them all. Stored ones would have to be
    /// read one by one, and a block that was stored came too slowly for decoding to matter.
    pub(super) fn sources(&self) -> Option<Vec<&[u8]>> {
        let source = |seed| self.shape.source_of(Symbol::seed_from_bytes(seed));
        // Sources come first or hardly at all, so the start tells whether to look further.
        if self.stored > 0 || !self.buffer.iter().take(2).all(|it| source(it.0).is_some()) {
            return None;
        }
        let mut sources = vec![None; self.shape.k() as usize];
        for (seed, payload) in self.buffer.iter() {
            if let Some(source) = source(seed) {
                sources[source as usize] = Some(payload);
            }
        }
        sources.into_iter().collect()
    }
}

/// Lays `sources` end to end in `block`, whose end may cut the last one short. Each piece goes to
/// `hasher` while it is still in the core's own cache.
pub(super) fn join(sources: &[&[u8]], block: &mut [u8], mut hasher: Option<&mut BlockHasher>) {
    let (mut filled, mut hashed) = (0, 0);
    for (at, source) in sources.iter().enumerate() {
        sources.get(at + 2).into_iter().for_each(|it| prefetch(it));
        let len = source.len().min(block.len() - filled);
        block[filled..][..len].copy_from_slice(&source[..len]);
        filled += len;
        while let Some(hasher) = &mut hasher
            && let end = block.len().min(hashed + PIECE)
            && (hashed + 1..=filled).contains(&end)
        {
            hasher.update(&block[hashed..end]);
            hashed = end;
        }
    }
}

/// A power of two, since BLAKE3 is fastest on whole subtrees.
const PIECE: usize = 256 << 10;
