//! The short way for a block whose sources have all come: there is nothing to solve.

use super::Job;
use crate::wire::Symbol;

impl Job {
    /// Whether the write buffer has every source symbol. Stored ones would have to be read one by
    /// one, and a block that was stored came too slowly for decoding to matter.
    pub(super) fn has_all_sources(&self) -> bool {
        let k = self.shape.k() as usize;
        if self.stored > 0 || self.sources().take(k).count() < k {
            return false;
        }
        let mut is_missing = vec![true; k];
        self.sources()
            .for_each(|(source, _)| is_missing[source] = false);
        !is_missing.contains(&true)
    }

    /// Copies each source to its place in `block`, whose end may cut the last one short.
    pub(super) fn place_sources(&self, block: &mut [u8]) {
        for (source, payload) in self.sources() {
            let place = &mut block[source * payload.len()..];
            let len = payload.len().min(place.len());
            place[..len].copy_from_slice(&payload[..len]);
        }
    }

    fn sources(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.buffer.iter().filter_map(|(seed, payload)| {
            let source = self.shape.source_of(Symbol::seed_from_bytes(seed))?;
            Some((source as usize, payload))
        })
    }
}
