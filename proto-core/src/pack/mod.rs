//! Packed blocks, as `docs/packing.md` specifies them.
//!
//! A packed block is a list of references to bytes that the receiver has, and one zstd frame of
//! the other bytes, its *literals*.

mod originals;
mod packer;
mod reference;
mod repeats;
#[cfg(test)]
mod tests;
mod unpacker;

pub use originals::Originals;
pub use packer::{DEFAULT_LEVEL, LEVELS, Packer};
pub use reference::{MIN_REFERENCE, Reference, Source};
pub use repeats::Repeats;
pub use unpacker::Unpacker;

/// Whether every byte is zero.
pub fn is_zeros(bytes: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    (bytes.chunks(ZEROS.len())).all(|page| *page == ZEROS[..page.len()])
}

/// The length of the unpacked block, and the number of references.
const HEADER_LEN: usize = 8;
