//! Unpacks blocks. The input is untrusted.

use zstd_safe::DCtx;

use super::{Reference, Source};

/// A decompressor and room for one block, for one thread.
///
/// zstd writes straight into that room, and so allocates no window, whatever a frame asks for.
pub struct Unpacker {
    context: DCtx<'static>,
    block: Vec<u8>,
}

impl Unpacker {
    /// An unpacker for blocks of up to `block_size` bytes.
    pub fn new(block_size: usize) -> Self {
        Unpacker {
            context: DCtx::create(),
            block: vec![0; block_size],
        }
    }

    /// The memory that an unpacker takes.
    pub fn bytes(block_size: usize) -> usize {
        block_size + CONTEXT_BYTES
    }

    /// Unpacks the block that starts at `start` in its transfer; `None` if it is malformed.
    ///
    /// `read` fills a buffer from an offset in a source, and returns false if the source has no
    /// such bytes. It is asked for [`Source::Earlier`] only below `start`.
    pub fn unpack<E>(
        &mut self,
        packed: &[u8],
        start: u64,
        mut read: impl FnMut(Source, u64, &mut [u8]) -> Result<bool, E>,
    ) -> Result<Option<&[u8]>, E> {
        let Some((len, references, mut literal)) = self.decompress(packed) else {
            return Ok(None);
        };
        // The literals lie at the block's end. Each moves forward to its place, and no reference
        // reaches one that has yet to move.
        let (block, mut end) = (&mut self.block[..len], 0);
        for reference in references
            .iter()
            .filter_map(|it| Reference::parse(it, 0..len))
        {
            let Reference {
                at, source, offset, ..
            } = reference;
            block.copy_within(literal..literal + (at - end), end);
            (literal, end) = (literal + (at - end), reference.range().end);
            let outside = match source {
                Source::Base => reference.len,
                Source::Earlier if offset + reference.len as u64 > start + at as u64 => {
                    return Ok(None);
                }
                Source::Earlier => start.saturating_sub(offset).min(reference.len as u64) as usize,
            };
            if outside > 0 && !read(source, offset, &mut block[at..at + outside])? {
                return Ok(None);
            }
            if outside < reference.len {
                let from = offset.saturating_sub(start) as usize;
                block.copy_within(from..from + reference.len - outside, at + outside);
            }
        }
        Ok(Some(block))
    }

    #[cfg(test)]
    pub(super) fn context_bytes(&self) -> usize {
        self.context.sizeof()
    }

    /// Checks the references, and decompresses the literals to the block's end. Returns the
    /// block's length, its references, and where the literals start.
    fn decompress<'a>(&mut self, packed: &'a [u8]) -> Option<(usize, &'a [Encoded], usize)> {
        let (len, rest) = packed.split_first_chunk()?;
        let (count, rest) = rest.split_first_chunk()?;
        let [len, count] = [len, count].map(|it| u32::from_be_bytes(*it) as usize);
        let (references, frame) = rest.split_at_checked(count.checked_mul(Reference::LEN)?)?;
        let (references, mut end, mut copied) = (references.as_chunks().0, 0, 0);
        for bytes in references {
            let reference = Reference::parse(bytes, end..len)?;
            (end, copied) = (reference.range().end, copied + reference.len);
        }
        let literals = self.block.get_mut(copied..len)?;
        let is_sound = match literals.len() {
            0 => frame.is_empty(),
            expected => {
                zstd_safe::find_frame_compressed_size(frame) == Ok(frame.len())
                    && self.context.decompress(literals, frame) == Ok(expected)
            }
        };
        is_sound.then_some((len, references, copied))
    }
}

type Encoded = [u8; Reference::LEN];

const CONTEXT_BYTES: usize = 192 << 10;
