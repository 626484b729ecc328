//! Hashes all the data in one pass, before the first packet is sent.
//!
//! Threads claim runs of the byte stream and read them a piece at a time. While a piece is in the
//! CPU cache, its block hashes, its checksums and its part of each file's hash are all computed.
//! Files are not memory-mapped, because a mapped file that shrinks kills the process.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use ripplecast_proto::manifest::{Manifest, block_hash, merge_root, runs_of};
use ripplecast_proto::pack::is_zeros;

use super::changes::ChangeDetector;
use super::files::Reader;
use super::renames::Renames;
use super::tree::{Leaf, Owner, TreeMerger};
use super::{PIECE, PIECE_LOG2, Scan, Source, SourceError, checksum};
use crate::estimate::Estimate;

/// The size of a leaf in a file's hash tree, which is not aligned with the stream's pieces. A piece
/// hashes the leaves that start in it, and reads past its end to finish the last one. Larger leaves
/// hash faster, but more bytes are then read twice.
const LEAF_LOG2: u8 = 16;
const LEAF: u64 = 1 << LEAF_LOG2;
/// The most pieces claimed at once: 16 MiB, long enough to benefit from a disk's read-ahead.
const MAX_RUN: u64 = 64;
/// Each thread should have this many bytes or files, to be worth starting.
const BYTES_PER_THREAD: u64 = 1 << 20;
const FILES_PER_THREAD: usize = 128;
/// About how many pieces give a sample for the [`Estimate`].
const SAMPLES: u64 = 128;

impl Scan {
    /// Reads and hashes everything once. `progress` gets a growing count of bytes.
    pub(super) fn hash_pass(
        &self,
        block_log2: u8,
        threads: usize,
        progress: &(dyn Fn(u64) + Sync),
        cancel: &AtomicBool,
    ) -> Result<Hashes, SourceError> {
        let size = self.size();
        let blocks = Manifest::blocks_for(size, block_log2)? as usize;
        let file_count = self.files.list.len();
        let pieces = size.div_ceil(PIECE as u64);
        let useful = (size / BYTES_PER_THREAD).max((file_count / FILES_PER_THREAD) as u64);
        let pass = HashPass {
            scan: self,
            block_log2,
            threads: (threads as u64).min(useful).min(pieces).max(1),
            sample_every: (pieces / SAMPLES).max(4),
            next_piece: AtomicU64::new(0),
            failed: AtomicBool::new(false),
            unreadable: (0..file_count).map(|_| AtomicBool::new(false)).collect(),
            cancel,
            progress,
            hashes: Mutex::new(Hashes {
                block_hashes: vec![[0; 32]; blocks],
                checksums: vec![0; blocks],
                is_zeros: vec![true; blocks],
                estimate: Estimate::default(),
                file_hashes: vec![merge_root(&[]); file_count],
                touched: vec![false; file_count],
                merger: TreeMerger::default(),
                bytes_done: 0,
                error: None,
                failures: BTreeMap::new(),
            }),
        };
        pass.run()
    }

    pub(super) fn into_source(
        mut self,
        block_log2: u8,
        hashes: Hashes,
    ) -> Result<Source, SourceError> {
        let file_count = self.files.list.len();
        self.files.renames = Some(Renames::default());
        for (file, hash) in self.files.list.iter().zip(hashes.file_hashes) {
            self.entries[file.entry as usize].set_hash(hash);
        }
        let manifest = Manifest::new(self.entries, block_log2, hashes.block_hashes)?;
        Ok(Source {
            manifest: Arc::new(manifest.with_zeros(runs_of(hashes.is_zeros))?),
            estimate: hashes.estimate,
            files: self.files,
            checksums: hashes.checksums,
            detector: Mutex::new(ChangeDetector::new(file_count)),
        })
    }
}

struct HashPass<'a> {
    scan: &'a Scan,
    block_log2: u8,
    threads: u64,
    sample_every: u64,
    next_piece: AtomicU64,
    failed: AtomicBool,
    /// The files that have failed. They are not read again, since a bad disk is slow to fail.
    unreadable: Vec<AtomicBool>,
    cancel: &'a AtomicBool,
    progress: &'a (dyn Fn(u64) + Sync),
    hashes: Mutex<Hashes>,
}

pub(super) struct Hashes {
    block_hashes: Vec<[u8; 32]>,
    checksums: Vec<u64>,
    is_zeros: Vec<bool>,
    estimate: Estimate,
    file_hashes: Vec<[u8; 32]>,
    /// Files whose times moved since the scan.
    touched: Vec<bool>,
    merger: TreeMerger,
    bytes_done: u64,
    error: Option<SourceError>,
    /// The files to leave out, by their place in the list. If there are any, the hashes are void.
    pub(super) failures: BTreeMap<usize, SourceError>,
}

impl Hashes {
    /// Notes a file to leave out, or returns the error if it has to end the pass.
    fn leave_out(
        &mut self,
        scan: &Scan,
        index: usize,
        error: SourceError,
    ) -> Result<(), SourceError> {
        let has_path = Reader::new(&scan.files, &scan.entries).has_path(index);
        if !(scan.skip_unreadable && has_path && error.is_confined()) {
            return Err(error);
        }
        self.failures.entry(index).or_insert(error);
        Ok(())
    }
}

/// The results from one piece, before they are merged into [`Hashes`].
#[derive(Default)]
struct PieceHashes {
    leaves: Vec<Leaf>,
    /// For each block: its share of the checksum, and whether its part of the piece is zeros.
    blocks: Vec<(usize, u64, bool)>,
    estimate: Estimate,
    touched: Vec<usize>,
}

impl HashPass<'_> {
    fn run(self) -> Result<Hashes, SourceError> {
        let work = || {
            if let Err(error) = self.work() {
                self.lock().error.get_or_insert(error);
                self.failed.store(true, Relaxed);
            }
        };
        thread::scope(|scope| {
            for _ in 1..self.threads {
                // If the system refuses a thread, the others take its share.
                let builder = thread::Builder::new().name("ripplecast-hash".into());
                drop(builder.spawn_scoped(scope, work));
            }
            work();
        });
        let (scan, cancel) = (self.scan, self.cancel);
        let hashes = self.hashes.into_inner();
        let mut hashes = hashes.unwrap_or_else(PoisonError::into_inner);
        if let Some(error) = hashes.error {
            return Err(error);
        }
        for (index, file) in scan.files.list.iter().enumerate() {
            if file.size == scan.size() {
                hashes.file_hashes[index] = merge_root(&hashes.block_hashes);
            }
            // A file written to during the pass may have been read half old and half new.
            if hashes.touched[index] && !hashes.failures.contains_key(&index) {
                let mut reader = Reader::new(&scan.files, &scan.entries);
                match reader.hash_file(index, || stop_if(cancel)) {
                    Ok(hash) if hash == hashes.file_hashes[index] => {}
                    Ok(_) => hashes.leave_out(scan, index, reader.changed(index))?,
                    Err(error) => hashes.leave_out(scan, index, error)?,
                }
            }
        }
        Ok(hashes)
    }

    fn work(&self) -> Result<(), SourceError> {
        let size = self.scan.size();
        let mut reader = Reader::new(&self.scan.files, &self.scan.entries);
        let mut buf = vec![0; size.min(PIECE as u64 + LEAF) as usize];
        let mut found = PieceHashes::default();
        while let Some(run) = self.claim() {
            for piece in run.clone() {
                stop_if(self.cancel)?;
                stop_if(&self.failed)?;
                let start = piece << PIECE_LOG2;
                let range = start..size.min(start + PIECE as u64);
                self.read_piece(&mut reader, range.clone(), &mut buf, &mut found)?;
                let data = &buf[..(range.end - start) as usize];
                self.hash_blocks(start, data, &mut found);
                found.estimate = Estimate::of(data, piece % self.sample_every == 0);
                self.record(&mut found, data.len(), piece + 1 == run.end);
            }
        }
        Ok(())
    }

    /// Claims the next run of pieces. Runs get shorter towards the end, so that the threads finish
    /// together.
    fn claim(&self) -> Option<Range<u64>> {
        let pieces = self.scan.size().div_ceil(PIECE as u64);
        let end = |first: u64| first + ((pieces - first) / (2 * self.threads)).clamp(1, MAX_RUN);
        let claim = |first| (first < pieces).then(|| end(first));
        let first = self.next_piece.fetch_update(Relaxed, Relaxed, claim).ok()?;
        Some(first..end(first))
    }

    /// Reads a piece into the start of `buf` and hashes the file leaves that start in it.
    fn read_piece(
        &self,
        reader: &mut Reader<'_>,
        piece: Range<u64>,
        buf: &mut [u8],
        found: &mut PieceHashes,
    ) -> Result<(), SourceError> {
        for (index, file) in self.scan.files.within(piece.clone()) {
            let in_buf = |range: Range<u64>| {
                let place = |offset| (file.offset + offset - piece.start) as usize;
                place(range.start)..place(range.end)
            };
            let from = piece.start.saturating_sub(file.offset);
            let to = (piece.end - file.offset).next_multiple_of(LEAF);
            let to = to.min(file.size);
            if self.unreadable[index].load(Relaxed) {
                continue;
            }
            let read = reader.read_file(index, from, &mut buf[in_buf(from..to)]);
            match read.and_then(|()| reader.inspect(index)) {
                Ok(stamp) => found.touched.extend(stamp.map(|_| index)),
                Err(error) => {
                    self.unreadable[index].store(true, Relaxed);
                    self.lock().leave_out(self.scan, index, error)?;
                    continue;
                }
            }
            // A file that is the whole stream gets its hash from the block hashes.
            if file.size == self.scan.size() {
                continue;
            }
            for leaf in from.div_ceil(LEAF)..to.div_ceil(LEAF) {
                let data = &buf[in_buf(leaf * LEAF..to.min((leaf + 1) * LEAF))];
                found.leaves.push(Leaf {
                    owner: Owner::File(index),
                    index: leaf,
                    count: file.size.div_ceil(LEAF),
                    hash: block_hash(leaf as u32, LEAF_LOG2, file.size, data),
                });
            }
        }
        Ok(())
    }

    /// Hashes a piece for the blocks' hashes and checksums. A piece is either several whole blocks
    /// or one leaf of a block.
    fn hash_blocks(&self, start: u64, piece: &[u8], found: &mut PieceHashes) {
        let size = self.scan.size();
        let log2 = self.block_log2.min(PIECE_LOG2);
        for (data, at) in piece.chunks(1 << log2).zip((start..).step_by(1 << log2)) {
            let block = at >> self.block_log2;
            let block_start = block << self.block_log2;
            let block_len = (size - block_start).min(1 << self.block_log2);
            (found.blocks).push((block as usize, checksum(at, data), is_zeros(data)));
            found.leaves.push(Leaf {
                owner: Owner::Block(block as usize),
                index: (at - block_start) >> log2,
                count: block_len.div_ceil(1 << log2),
                hash: block_hash((at >> log2) as u32, log2, size, data),
            });
        }
    }

    fn record(&self, found: &mut PieceHashes, bytes: usize, report: bool) {
        let hashes = &mut *self.lock();
        for leaf in found.leaves.drain(..) {
            let only_block = hashes.block_hashes.len() == 1;
            let (slot, is_root) = match leaf.owner {
                Owner::Block(index) => (&mut hashes.block_hashes[index], only_block),
                Owner::File(index) => (&mut hashes.file_hashes[index], true),
            };
            if let Some(hash) = hashes.merger.add(&leaf, is_root) {
                *slot = hash;
            }
        }
        for (block, share, is_zeros) in found.blocks.drain(..) {
            hashes.checksums[block] ^= share;
            hashes.is_zeros[block] &= is_zeros;
        }
        hashes.estimate += found.estimate;
        for index in found.touched.drain(..) {
            hashes.touched[index] = true;
        }
        hashes.bytes_done += bytes as u64;
        if report {
            (self.progress)(hashes.bytes_done);
        }
    }

    /// Ignores poisoning, since a panic on any thread reaches the caller when the scope ends.
    fn lock(&self) -> std::sync::MutexGuard<'_, Hashes> {
        self.hashes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn stop_if(flag: &AtomicBool) -> Result<(), SourceError> {
    if flag.load(Relaxed) {
        return Err(SourceError::Cancelled);
    }
    Ok(())
}
