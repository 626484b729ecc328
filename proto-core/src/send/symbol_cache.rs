//! Keeps recently encoded symbols, so that subscribers who are at the same block share the work.
//!
//! It is direct-mapped: a symbol has one slot, and replaces whatever is there.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use crate::code::{Encoder, Seed};

pub(super) struct SymbolCache {
    symbol_size: usize,
    /// The block and the seed of each slot's symbol.
    keys: Vec<Option<(u32, Seed)>>,
    payloads: Vec<u8>,
}

impl SymbolCache {
    /// `None` if `bytes` do not hold one symbol.
    pub(super) fn new(bytes: usize, symbol_size: usize) -> Option<Self> {
        let slots = bytes / (symbol_size + size_of::<Option<(u32, Seed)>>());
        (slots > 0).then(|| SymbolCache {
            symbol_size,
            keys: vec![None; slots],
            payloads: vec![0; slots * symbol_size],
        })
    }

    /// Writes the symbol of `seed` to `out`. `encoder` is that of `block`.
    pub(super) fn encode(&mut self, block: u32, encoder: &Encoder, seed: Seed, out: &mut [u8]) {
        let key = (block, seed);
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(key);
        let slot = (hash % self.keys.len() as u64) as usize;
        let payload = &mut self.payloads[slot * self.symbol_size..][..self.symbol_size];
        if self.keys[slot].replace(key) != Some(key) {
            encoder.encode(seed, payload);
        }
        out.copy_from_slice(payload);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::code::{Code, Shape};

    #[test]
    fn a_symbol_is_encoded_once_and_never_taken_for_another_blocks() {
        let shape = Shape::new(Code::Lt, 64, 64).unwrap();
        let encoder = |byte| Encoder::new(shape, &[byte; 64]).unwrap();
        let (mut cache, mut out) = (SymbolCache::new(100, 64).unwrap(), [0; 64]);
        // The second encoder stands in for the first, to show that it is not used.
        for (block, byte, expected) in [(0, 1, 1), (0, 2, 1), (1, 3, 3), (0, 4, 4)] {
            cache.encode(block, &encoder(byte), Seed::column(0), &mut out);
            assert_eq!(out, [expected; 64]);
        }
    }
}
