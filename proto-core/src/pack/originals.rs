//! Lays out the files that a transfer repeats, for a receiver that cannot read its output back.

use std::ops::Range;

use super::Repeats;
use crate::manifest::Manifest;

/// The files that later ones repeat, laid end to end in a store of the caller's.
#[derive(Debug, Default)]
pub struct Originals {
    /// Where each lies in the transfer, in order, and where it starts in the store.
    files: Vec<(Range<u64>, u64)>,
    size: u64,
}

impl Originals {
    /// There are none unless the manifest says that blocks refer to them.
    pub fn of(manifest: &Manifest) -> Self {
        let mut all = Originals::default();
        if manifest.packing().is_some_and(|packing| packing.repeats) {
            for range in Repeats::of(manifest).originals() {
                let start = all.size;
                all.size += range.end - range.start;
                all.files.push((range, start));
            }
        }
        all
    }

    /// The size of the store.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The parts to keep of `data`, which lies at `offset` in the transfer, with their offsets in
    /// the store.
    pub fn parts<'a>(&self, offset: u64, data: &'a [u8]) -> impl Iterator<Item = (u64, &'a [u8])> {
        let end = offset + data.len() as u64;
        let first = self.files.partition_point(|(it, _)| it.end <= offset);
        let inside = self.files[first..]
            .iter()
            .take_while(move |(it, _)| it.start < end);
        inside.map(move |(file, stored_at)| {
            let (from, to) = (file.start.max(offset), file.end.min(end));
            let part = &data[(from - offset) as usize..(to - offset) as usize];
            (stored_at + (from - file.start), part)
        })
    }

    /// Where the store has `len` bytes from `offset` in the transfer, if they lie in one original.
    pub fn find(&self, offset: u64, len: usize) -> Option<u64> {
        let at = self.files.partition_point(|(it, _)| it.end <= offset);
        let (file, stored_at) = self.files.get(at)?;
        let inside = offset.checked_sub(file.start)?;
        (len as u64 <= file.end - offset).then_some(stored_at + inside)
    }
}
