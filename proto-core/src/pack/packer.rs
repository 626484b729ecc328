//! Packs blocks. The same block, references and level always give the same bytes.

use std::ops::RangeInclusive;

use zstd_safe::CCtx;

use super::{HEADER_LEN, Reference};

/// zstd's own default. On a disk image it sends an eighth less than level 1, and one core still
/// fills 500 Mbit/s.
pub const DEFAULT_LEVEL: u8 = 3;
/// zstd's higher levels differ only in windows larger than a block.
pub const LEVELS: RangeInclusive<u8> = 1..=19;

/// A compressor and its buffers, for one thread.
pub struct Packer {
    context: CCtx<'static>,
    level: u8,
    literals: Vec<u8>,
    packed: Vec<u8>,
}

impl Packer {
    /// A packer for one of the [`LEVELS`].
    pub fn new(level: u8) -> Self {
        Packer {
            context: CCtx::create(),
            level,
            literals: Vec::new(),
            packed: Vec::new(),
        }
    }

    /// Names all that decides a packer's output, apart from its input.
    pub fn name(level: u8) -> String {
        format!("zstd {} -{level}", zstd_safe::version_string())
    }

    /// The most memory that a packer takes for blocks of `block_size` bytes.
    pub fn bytes(level: u8, block_size: usize) -> usize {
        // zstd's tables grow with the level, and stop growing at a few times the input.
        let tables: usize = match level {
            ..=4 => 3 << 20,
            5..=8 => 8 << 20,
            9..=10 => 24 << 20,
            _ => 96 << 20,
        };
        2 * block_size + tables.min(24 * block_size + (3 << 20))
    }

    /// Packs `block`, or returns `None` if that would not shorten it. The `references` are in
    /// order, and do not overlap.
    pub fn pack(&mut self, block: &[u8], references: &[Reference]) -> Option<&[u8]> {
        self.literals.clear();
        let mut end = 0;
        for reference in references {
            self.literals.extend_from_slice(&block[end..reference.at]);
            end = reference.range().end;
        }
        let literals = match references {
            [] => block,
            _ => {
                self.literals.extend_from_slice(&block[end..]);
                &self.literals
            }
        };
        // zstd fails when its output does not fit, and the block is then sent as it is.
        let room = block.len().checked_sub(1)?;
        self.packed.resize(self.packed.len().max(room), 0);
        let head_len = HEADER_LEN + references.len() * Reference::LEN;
        let (head, frame) = self.packed[..room].split_at_mut_checked(head_len)?;
        head[..4].copy_from_slice(&(block.len() as u32).to_be_bytes());
        head[4..8].copy_from_slice(&(references.len() as u32).to_be_bytes());
        for (bytes, reference) in head[HEADER_LEN..]
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(references)
        {
            *bytes = reference.to_bytes();
        }
        let frame_len = match literals {
            [] => 0,
            _ => (self.context.compress(frame, literals, self.level.into())).ok()?,
        };
        Some(&self.packed[..head_len + frame_len])
    }

    #[cfg(test)]
    pub(super) fn context_bytes(&self) -> usize {
        self.context.sizeof()
    }
}
