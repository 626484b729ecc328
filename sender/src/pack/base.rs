//! The old copy that an update refers to, and the search for a block's bytes in it.
//!
//! An index holds the old copy's anchors. Where a block has one of them too, the bytes on both
//! sides are compared, so a match is exact and runs as far as they agree.

use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use ripplecast_proto::pack::{self, MIN_REFERENCE, Reference, is_zeros};

use super::anchors::anchors;
use crate::source::{PIECE, Reader, Source};
use crate::{SourceError, lock};

/// A part of the transfer's identity. Any change to what is matched needs a new one.
pub(super) const MATCHER_NAME: &str = ", matcher 1";

pub(crate) struct Base {
    pub(crate) source: Source,
    spacing_log2: u32,
    /// Each anchor's fingerprint and offset, sorted.
    index: Vec<(u32, u64)>,
}

impl Base {
    /// Reads the old copy on up to `threads` threads. The result does not depend on their number.
    /// `progress` gets a growing count of bytes.
    pub(crate) fn index(
        source: Source,
        threads: usize,
        progress: &(dyn Fn(u64) + Sync),
        cancel: &AtomicBool,
    ) -> Result<Self, SourceError> {
        let manifest = source.manifest();
        let spacing = (manifest.size() - manifest.zero_bytes()) / ANCHORS;
        let spacing_log2 = spacing.max(MIN_SPACING).next_power_of_two().ilog2();
        let (next_block, index) = (AtomicU64::new(0), Mutex::new(Vec::new()));
        let work = || loop {
            let block = next_block.fetch_add(1, Relaxed) as u32;
            match manifest.block_range(block) {
                range if range.is_empty() => return Ok(()),
                _ if cancel.load(Relaxed) => return Err(SourceError::Cancelled),
                _ if manifest.is_zeros(block) => {}
                range => {
                    let found = find_anchors(&source, range.clone(), spacing_log2)?;
                    let mut index = lock(&index);
                    index.extend(found);
                    progress(range.end);
                }
            }
        };
        thread::scope(|scope| {
            // If the system refuses a thread, the others take its share.
            let spawn = |_| thread::Builder::new().spawn_scoped(scope, work).ok();
            let others: Vec<_> = (1..threads).filter_map(spawn).collect();
            let joined = others
                .into_iter()
                .map(|it| it.join().unwrap_or_else(|it| std::panic::resume_unwind(it)));
            work().and(joined.collect::<Result<(), _>>())
        })?;
        let mut index = std::mem::take(&mut *lock(&index));
        index.sort_unstable();
        index.shrink_to_fit();
        Ok(Base {
            source,
            spacing_log2,
            index,
        })
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.source.heap_bytes() + size_of_val(&self.index[..])
    }

    /// Adds references to the old copy between those that a `block` has. It lies at `start` in its
    /// transfer.
    pub(super) fn add_matches(
        &self,
        start: u64,
        block: &[u8],
        references: Vec<Reference>,
    ) -> Result<Vec<Reference>, SourceError> {
        let mut search = Search {
            base: self,
            reader: self.source.reader(),
            old: Vec::new(),
            block,
            shift: start,
            references: Vec::new(),
        };
        let mut end = 0;
        for reference in references {
            search.fill(end..reference.at)?;
            search.references.push(reference);
            end = reference.range().end;
        }
        search.fill(end..block.len())?;
        Ok(search.references)
    }
}

/// The index has about this many anchors at most, which take 32 MiB.
const ANCHORS: u64 = 1 << 21;
/// Closer anchors would mostly find matches too short to use.
const MIN_SPACING: u64 = MIN_REFERENCE as u64;

fn find_anchors(
    source: &Source,
    range: Range<u64>,
    spacing_log2: u32,
) -> Result<Vec<(u32, u64)>, SourceError> {
    let (mut reader, mut piece, mut found) = (source.reader(), Vec::new(), Vec::new());
    // Repetitive data has far more anchors than its share, and they add nothing.
    let most = ((2 * (range.end - range.start)) >> spacing_log2) as usize + 1;
    for start in range.clone().step_by(PIECE) {
        piece.resize((range.end - start).min(PIECE as u64) as usize, 0);
        reader.read(start, &mut piece)?;
        if !is_zeros(&piece) {
            let these = anchors(&piece, spacing_log2);
            found.extend(these.map(|(at, fingerprint)| (fingerprint, start + at as u64)));
        }
    }
    found.dedup_by_key(|&mut (fingerprint, _)| fingerprint);
    found.truncate(most);
    Ok(found)
}

/// The search in one block.
struct Search<'a> {
    base: &'a Base,
    reader: Reader<'a>,
    /// The bytes of the old copy that are being compared.
    old: Vec<u8>,
    block: &'a [u8],
    /// What the last match added to a position in the block, to get its offset in the old copy.
    /// It wraps. The data that follows has most likely moved as far.
    shift: u64,
    references: Vec<Reference>,
}

impl Search<'_> {
    /// Adds the matches within a `gap` of the block.
    fn fill(&mut self, mut gap: Range<usize>) -> Result<(), SourceError> {
        while let Some(found) = self.first_match(gap.clone())? {
            self.shift = found.offset.wrapping_sub(found.at as u64);
            self.references.push(found);
            gap.start = found.range().end;
        }
        Ok(())
    }

    fn first_match(&mut self, gap: Range<usize>) -> Result<Option<Reference>, SourceError> {
        let (index, block) = (&self.base.index, self.block);
        for (at, fingerprint) in anchors(&block[gap.clone()], self.base.spacing_log2) {
            let (at, first) = (
                gap.start + at,
                index.partition_point(|it| it.0 < fingerprint),
            );
            let is_same = |place: &usize| index.get(*place).is_some_and(|it| it.0 == fingerprint);
            if !is_same(&first) {
                continue;
            }
            // The old copy may have these bytes many times. The likeliest place is tried, and the first.
            let likeliest = (fingerprint, self.shift.wrapping_add(at as u64));
            let likeliest = index.partition_point(|&it| it < likeliest);
            let mut best = self.extend(at, index[first].1, &gap)?;
            if likeliest != first && is_same(&likeliest) {
                let other = self.extend(at, index[likeliest].1, &gap)?;
                best = if other.len >= best.len { other } else { best };
            }
            if best.len >= MIN_REFERENCE {
                return Ok(Some(best));
            }
        }
        Ok(None)
    }

    /// The bytes around `at` that equal those around `offset` in the old copy, within `gap`.
    fn extend(
        &mut self,
        at: usize,
        offset: u64,
        gap: &Range<usize>,
    ) -> Result<Reference, SourceError> {
        let limit = |in_gap: usize, in_old: u64| in_old.min(in_gap as u64) as usize;
        let (block, size) = (self.block, self.base.source.manifest().size());
        let before = self.count_equal(limit(at - gap.start, offset), |search, done, len| {
            let old = search.read(offset - (done + len) as u64, len)?;
            let pairs = old.iter().rev().zip(block[..at - done].iter().rev());
            Ok(pairs.take_while(|(old, new)| old == new).count())
        })?;
        let after = self.count_equal(limit(gap.end - at, size - offset), |search, done, len| {
            let (old, new) = (
                search.read(offset + done as u64, len)?,
                &block[at + done..][..len],
            );
            Ok(match old == new {
                true => len,
                false => old
                    .iter()
                    .zip(new)
                    .take_while(|(old, new)| old == new)
                    .count(),
            })
        })?;
        Ok(Reference {
            at: at - before,
            len: before + after,
            source: pack::Source::Base,
            offset: offset - before as u64,
        })
    }

    /// Counts up to `most` equal bytes, in steps that grow, since most matches are short. `compare`
    /// gets the count so far and a step's length, and returns how many of those are equal.
    fn count_equal(
        &mut self,
        most: usize,
        compare: impl Fn(&mut Self, usize, usize) -> Result<usize, SourceError>,
    ) -> Result<usize, SourceError> {
        let mut done: usize = 0;
        while let len @ 1.. = done.clamp(1024, 64 << 10).min(most - done) {
            let equal = compare(self, done, len)?;
            done += equal;
            if equal < len {
                break;
            }
        }
        Ok(done)
    }

    fn read(&mut self, offset: u64, len: usize) -> Result<&[u8], SourceError> {
        self.old.resize(self.old.len().max(len), 0);
        self.reader.read(offset, &mut self.old[..len])?;
        Ok(&self.old[..len])
    }
}
