//! A part of a block that is copied from bytes that the receiver has.

use std::ops::Range;

/// The shortest reference. Each costs a receiver a read, so this bounds the time that a block takes.
pub const MIN_REFERENCE: usize = 256;

/// Says that some bytes of a block equal those at `offset` in `source`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    /// Where they start in the block.
    pub at: usize,
    /// How many there are.
    pub len: usize,
    /// What they are copied from.
    pub source: Source,
    /// Where they start there.
    pub offset: u64,
}

/// What a reference copies from. Each is files laid end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The old copy that the transfer is an update to.
    Base,
    /// The transfer itself, before the reference.
    Earlier,
}

impl Reference {
    pub(super) const LEN: usize = 17;

    /// The bytes of the block that it stands for.
    pub fn range(&self) -> Range<usize> {
        self.at..self.at + self.len
    }

    pub(super) fn to_bytes(self) -> [u8; Self::LEN] {
        let mut bytes = [self.source as u8; Self::LEN];
        bytes[..4].copy_from_slice(&(self.at as u32).to_be_bytes());
        bytes[4..8].copy_from_slice(&(self.len as u32).to_be_bytes());
        bytes[9..].copy_from_slice(&self.offset.to_be_bytes());
        bytes
    }

    /// `None` unless it is long enough, and lies within `room`.
    pub(super) fn parse(bytes: &[u8; Self::LEN], room: Range<usize>) -> Option<Self> {
        let at = u32::from_be_bytes(*bytes.first_chunk()?) as usize;
        let len = u32::from_be_bytes(*bytes[4..].first_chunk()?) as usize;
        let source = *[Source::Base, Source::Earlier].get(usize::from(bytes[8]))?;
        let offset = u64::from_be_bytes(*bytes.last_chunk()?);
        let fits = at >= room.start && at.checked_add(len)? <= room.end;
        offset.checked_add(len as u64)?;
        (fits && len >= MIN_REFERENCE).then_some(Reference {
            at,
            len,
            source,
            offset,
        })
    }
}
