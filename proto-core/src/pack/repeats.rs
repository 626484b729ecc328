//! Finds the files of a transfer that repeat an earlier one. Hard links are among them.

use std::ops::Range;

use super::{MIN_REFERENCE, Reference, Source};
use crate::manifest::Manifest;

/// The repeated files, in the order of the transfer's bytes.
#[derive(Debug, Default)]
pub struct Repeats(Vec<Repeat>);

impl Repeats {
    /// Finds them by their hashes. Files too short for a reference are passed over.
    pub fn of(manifest: &Manifest) -> Self {
        let entries = manifest.entries().iter();
        let mut files: Vec<_> = entries
            .filter(|it| it.size() >= MIN_REFERENCE as u64)
            .collect();
        files.sort_unstable_by_key(|it| (it.size(), it.hash(), it.offset()));
        let mut repeats = Vec::new();
        for same in files.chunk_by(|a, b| (a.size(), a.hash()) == (b.size(), b.hash())) {
            repeats.extend(same[1..].iter().map(|file| Repeat {
                range: file.offset()..file.offset() + file.size(),
                original: same[0].offset(),
            }));
        }
        repeats.sort_unstable_by_key(|it| it.range.start);
        Repeats(repeats)
    }

    /// The repeats that a sender should refer to. A receiver must then decode one block at a time,
    /// in order, so a saving of less than a thousandth is passed up.
    pub fn worth_using(manifest: &Manifest) -> Self {
        let repeats = Self::of(manifest);
        let saving: u64 = repeats.0.iter().map(Repeat::len).sum();
        match saving >= (manifest.size() - manifest.zero_bytes()) / 1000 {
            true => repeats,
            false => Self::default(),
        }
    }

    /// Whether no file repeats another.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The memory that this holds.
    pub fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Repeat>()
    }

    /// The references for the block that takes up `block` of the transfer's bytes.
    pub fn references(&self, block: Range<u64>) -> Vec<Reference> {
        let first = self.0.partition_point(|it| it.range.end <= block.start);
        let inside = self.0[first..]
            .iter()
            .take_while(|it| it.range.start < block.end);
        let references = inside.map(|Repeat { range, original }| {
            let (start, end) = (range.start.max(block.start), range.end.min(block.end));
            Reference {
                at: (start - block.start) as usize,
                len: (end - start) as usize,
                source: Source::Earlier,
                offset: original + (start - range.start),
            }
        });
        references.filter(|it| it.len >= MIN_REFERENCE).collect()
    }

    /// Where the files lie that are repeated later, in order.
    pub(super) fn originals(&self) -> Vec<Range<u64>> {
        let mut ranges: Vec<_> =
            (self.0.iter().map(|it| it.original..it.original + it.len())).collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup();
        ranges
    }
}

#[derive(Debug)]
struct Repeat {
    range: Range<u64>,
    /// Where the first file with this content starts.
    original: u64,
}

impl Repeat {
    fn len(&self) -> u64 {
        self.range.end - self.range.start
    }
}
