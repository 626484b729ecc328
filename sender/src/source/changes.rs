//! Notices that a source has changed, even while its blocks are sent from memory.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::PoisonError;
use std::sync::atomic::Ordering;

use super::files::Reader;
use super::{PIECE, Source, SourceError, checksum};

/// The most files inspected and bytes compared in one [`Source::check`]. Each takes a few
/// milliseconds when the files are cached.
const FILES_PER_CHECK: usize = 2048;
const BYTES_PER_CHECK: u64 = 32 << 20;
/// What opening a file costs, in bytes that could be compared in that time.
const OPEN_COST: u64 = BYTES_PER_CHECK / FILES_PER_CHECK as u64;

impl Source {
    /// Looks at the next few files, and fails if one has changed. Call it about once a second.
    ///
    /// A file that has grown, or has new times or a new inode, has the bytes that were hashed
    /// compared, over several calls if it is large.
    pub(crate) fn check(&self) -> Result<(), SourceError> {
        self.check_some(FILES_PER_CHECK, BYTES_PER_CHECK)
    }

    pub(super) fn check_some(&self, files: usize, mut bytes: u64) -> Result<(), SourceError> {
        let detector = &mut *self.detector.lock().unwrap_or_else(PoisonError::into_inner);
        let list = &self.files.list;
        let reader = self.reader();
        for _ in 0..files.min(list.len()) {
            let index = detector.next;
            if let Some(stamp) = reader.inspect(index)? {
                list[index].stamp.store(stamp, Ordering::Relaxed);
                if !std::mem::replace(&mut detector.is_queued[index], true) {
                    detector.queue.push_back(index as u32);
                }
            }
            detector.next = (index + 1) % list.len();
        }
        while bytes > 0
            && let Some((index, left)) = detector.resume(self)
        {
            let compared = self.compare_next(*index, left)?;
            bytes = bytes.saturating_sub(compared + OPEN_COST);
        }
        Ok(())
    }

    /// Checks a block's checksum, and names the file at fault if it is wrong.
    pub(super) fn compare_block(&self, block: u32, sum: u64) -> Result<(), SourceError> {
        if sum == self.checksums[block as usize] {
            return Ok(());
        }
        let mut reader = self.reader();
        let mut suspects: Vec<_> = self
            .files
            .within(self.manifest.block_range(block))
            .collect();
        // The largest file need not be hashed: if the others are unchanged, it is the one that
        // changed.
        suspects.sort_by_key(|(_, file)| file.size);
        let (largest, _) = suspects.pop().expect("a block has at least one byte");
        for (index, _) in suspects {
            self.compare_file(&mut reader, index)?;
        }
        Err(reader.changed(largest))
    }

    /// Compares the start of what is `left` of a file, and returns the bytes read.
    fn compare_next(&self, index: usize, left: &mut Range<u64>) -> Result<u64, SourceError> {
        let mut reader = self.reader();
        let size = self.files.list[index].size;
        let block_log2 = self.manifest.block_log2();
        // Many small files share a block, which must not be read again for each.
        if size < 1 << block_log2 {
            self.compare_file(&mut reader, index)?;
            left.start = left.end;
            return Ok(size);
        }
        let block = (left.start >> block_log2) as u32;
        let range = self.manifest.block_range(block);
        let mut buf = vec![0; PIECE.min(1 << block_log2)];
        let mut sum = 0;
        for at in range.clone().step_by(PIECE) {
            let piece = &mut buf[..(range.end - at).min(PIECE as u64) as usize];
            reader.read(at, piece)?;
            sum ^= checksum(at, piece);
        }
        self.compare_block(block, sum)?;
        left.start = range.end;
        Ok(range.end - range.start)
    }

    fn compare_file(&self, reader: &mut Reader<'_>, index: usize) -> Result<(), SourceError> {
        let entry = &self.manifest.entries()[self.files.list[index].entry as usize];
        if entry.hash() != Some(&reader.hash_file(index, || Ok(()))?) {
            return Err(reader.changed(index));
        }
        Ok(())
    }
}

/// Where [`Source::check`] left off.
pub(super) struct ChangeDetector {
    /// The next file to look at.
    next: usize,
    /// Files whose content is yet to be compared, each at most once.
    queue: VecDeque<u32>,
    is_queued: Vec<bool>,
    /// The file being compared, and what is left of it in the stream.
    current: (usize, Range<u64>),
}

impl ChangeDetector {
    pub(super) fn new(files: usize) -> Self {
        Self {
            next: 0,
            queue: VecDeque::with_capacity(files),
            is_queued: vec![false; files],
            current: (0, 0..0),
        }
    }

    pub(super) fn heap_bytes(files: usize) -> usize {
        files * (size_of::<u32>() + size_of::<bool>())
    }

    /// The file to compare next, and its remaining range. A file that is touched again during its
    /// comparison is queued again.
    fn resume(&mut self, source: &Source) -> Option<&mut (usize, Range<u64>)> {
        while self.current.1.is_empty() {
            let index = self.queue.pop_front()? as usize;
            self.is_queued[index] = false;
            let file = &source.files.list[index];
            self.current = (index, file.offset..file.end());
        }
        Some(&mut self.current)
    }
}
