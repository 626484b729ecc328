//! How many symbols each block of the files makes. Of a packed block, that is known only once it
//! has been packed.

use std::sync::Arc;

use crate::code::Shape;
use crate::manifest::Manifest;
use crate::wire::Descriptor;

/// How much compression has saved so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packed {
    /// The bytes that have been compressed, or that are in blocks of zeros.
    pub from: u64,
    /// The bytes that they have become.
    pub to: u64,
}

pub(super) struct BlockSizes {
    descriptor: Arc<Descriptor>,
    count: u32,
    /// How many blocks have packets: all but a packed transfer's blocks of zeros.
    pub(super) sent: u32,
    /// The symbols of a full block that is sent as it is.
    pub(super) full_k: u32,
    /// Each block's packed length, `ZEROS` or `UNKNOWN`. Empty if the transfer is not packed.
    lens: Vec<u32>,
    packed: Packed,
    /// The symbols of the blocks that have been packed, and what they would make unpacked.
    symbols: u64,
    unpacked_symbols: u64,
    /// What the blocks that have yet to be packed would make unpacked.
    unknown_symbols: u64,
}

impl BlockSizes {
    pub(super) fn new(descriptor: &Arc<Descriptor>, manifest: &Manifest) -> Self {
        let count = manifest.block_count();
        let mut sizes = BlockSizes {
            descriptor: descriptor.clone(),
            count,
            sent: count,
            full_k: descriptor.largest_shape().map_or(1, |shape| shape.k()),
            lens: Vec::new(),
            packed: Packed::default(),
            symbols: 0,
            unpacked_symbols: 0,
            unknown_symbols: descriptor.source_symbols(),
        };
        if sizes.is_packed() {
            sizes.lens = vec![UNKNOWN; count as usize];
            sizes.packed.from = manifest.zero_bytes();
            for block in manifest.zeros().iter().cloned().flatten() {
                sizes.lens[block as usize] = ZEROS;
                sizes.sent -= 1;
                sizes.unknown_symbols -= u64::from(sizes.unpacked_k(block));
            }
        }
        sizes
    }

    pub(super) fn is_packed(&self) -> bool {
        self.descriptor.content().packed
    }

    pub(super) fn packed(&self) -> Option<Packed> {
        self.is_packed().then_some(self.packed)
    }

    /// The first block from `block` on that has packets.
    pub(super) fn next_sent(&self, block: u32) -> Option<u32> {
        (block..self.count).find(|&block| self.lens.get(block as usize) != Some(&ZEROS))
    }

    /// A block's length as it is sent, if it has packets and that is known.
    pub(super) fn len(&self, block: u32) -> Option<usize> {
        match self.lens.get(block as usize) {
            None => self.descriptor.block_len(block),
            Some(&(UNKNOWN | ZEROS)) => None,
            Some(&len) => Some(len as usize),
        }
    }

    /// A block's symbols, if it has packets and that is known.
    pub(super) fn k(&self, block: u32) -> Option<u32> {
        Some(self.len(block)?.div_ceil(self.descriptor.symbol_size()) as u32)
    }

    /// A block's shape if that is known, or else its unpacked shape. `None` if it has no packets.
    pub(super) fn largest_shape(&self, block: u32) -> Option<Shape> {
        match self.lens.get(block as usize) {
            Some(&UNKNOWN) => self.descriptor.shape(block),
            _ => self.descriptor.shape_of(self.len(block)?),
        }
    }

    /// Notes the shape that a block was loaded with, and returns whether that was news.
    pub(super) fn learn(&mut self, block: u32, shape: Shape) -> bool {
        let Some(len @ &mut UNKNOWN) = self.lens.get_mut(block as usize) else {
            return false;
        };
        *len = shape.block_len() as u32;
        self.packed.from += self.descriptor.block_len(block).unwrap_or(0) as u64;
        self.packed.to += shape.block_len() as u64;
        self.symbols += u64::from(shape.k());
        self.unpacked_symbols += u64::from(self.unpacked_k(block));
        self.unknown_symbols -= u64::from(self.unpacked_k(block));
        true
    }

    /// The most symbols that all blocks can make.
    pub(super) fn most_symbols(&self) -> u64 {
        self.symbols + self.unknown_symbols
    }

    /// The symbols of all blocks, if the rest shrink as those so far have.
    pub(super) fn likely_symbols(&self) -> u64 {
        match self.unpacked_symbols {
            0 => self.unknown_symbols,
            unpacked => {
                let ratio = self.symbols as f64 / unpacked as f64;
                self.symbols + (self.unknown_symbols as f64 * ratio).ceil() as u64
            }
        }
    }

    fn unpacked_k(&self, block: u32) -> u32 {
        let len = self.descriptor.block_len(block).unwrap_or(0);
        len.div_ceil(self.descriptor.symbol_size()) as u32
    }
}

const UNKNOWN: u32 = 0;
const ZEROS: u32 = u32::MAX;
