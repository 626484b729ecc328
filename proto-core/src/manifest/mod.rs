//! What a transfer holds: its files, folders and links, and the hashes that prove them.
//!
//! The files are concatenated in manifest order, without padding, into one byte stream, which is
//! cut into blocks. `docs/manifest.md` specifies the encoding.

mod decode;
mod encode;
mod entry;
mod error;
mod hash;
mod links;
mod name;
mod packing;
#[cfg(test)]
mod tests;
mod validate;

use std::collections::BTreeSet;
use std::fmt;
use std::ops::Range;

pub use entry::{Entry, EntryKind};
pub use error::{ManifestError, Problem};
#[doc(hidden)]
pub use hash::{BlockHasher, block_hash, merge_root, merge_subtree};
pub use name::escape;
#[doc(hidden)]
pub use name::{check_link_target, check_name, check_path, is_reserved};
#[doc(hidden)]
pub use packing::{Packing, runs_of};

/// The most files, folders and links in one transfer.
pub const MAX_ENTRIES: usize = 1_000_000;
/// The most bytes in one part of a path, as on common file systems.
pub const MAX_PART_LEN: usize = 255;
/// The most bytes in a path or a link's target, as on Linux.
pub const MAX_PATH_LEN: usize = 4095;
/// The most parts in a path.
pub const MAX_DEPTH: usize = 256;
/// The most bytes in all paths and link targets together. Paths share prefixes when encoded, so
/// [`MAX_ENCODED_LEN`] alone would not bound them.
pub const MAX_NAME_BYTES: usize = 256 << 20;
/// The most blocks in one transfer.
pub const MAX_BLOCKS: u32 = 1 << 22;
/// The most bytes in an encoded manifest.
pub const MAX_ENCODED_LEN: usize = 256 << 20;
/// The smallest block is one BLAKE3 chunk, 1 KiB.
pub const MIN_BLOCK_LOG2: u8 = 10;
/// The largest block is 64 MiB.
pub const MAX_BLOCK_LOG2: u8 = 26;

/// The checked list of everything in one transfer.
///
/// Every path is relative, unique and free of `.` and `..`, and lies in a folder listed before it.
#[derive(Clone, PartialEq, Eq)]
pub struct Manifest {
    entries: Box<[Entry]>,
    /// Entry indices, sorted by path.
    by_path: Box<[u32]>,
    block_hashes: Box<[[u8; 32]]>,
    block_log2: u8,
    size: u64,
    file_count: usize,
    heap_bytes: usize,
    content_hash: [u8; 32],
    zeros: Box<[Range<u32>]>,
    packing: Option<Box<Packing>>,
}

impl Manifest {
    /// Every file, folder and link. A folder comes before what it holds.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The bytes in all files together.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The first top-level name. Print it with [`escape`].
    pub fn name(&self) -> &[u8] {
        self.entries[0].path()
    }

    /// The entries that appear directly in the output folder.
    pub fn top_level(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|e| !e.path().contains(&b'/'))
    }

    /// The number of files, empty ones included.
    pub fn file_count(&self) -> usize {
        self.file_count
    }

    /// Describes files held in memory, adding the folders that their paths imply.
    ///
    /// The stream is the files' contents in the order given.
    #[doc(hidden)]
    pub fn from_memory(files: &[(&[u8], &[u8])], block_log2: u8) -> Result<Self, ManifestError> {
        let mut entries = Vec::new();
        let mut folders = BTreeSet::new();
        let mut stream = Vec::new();
        for &(path, data) in files {
            check_path(path).map_err(|problem| problem.at(path))?;
            for slash in (0..path.len()).filter(|&i| path[i] == b'/') {
                if folders.insert(&path[..slash]) {
                    entries.push(Entry::folder(&path[..slash]));
                }
            }
            let hash = blake3::hash(data).into();
            entries.push(Entry::file(path, data.len() as u64, hash));
            stream.extend_from_slice(data);
        }
        let size = stream.len() as u64;
        Self::blocks_for(size, block_log2)?;
        let hashes = (0..)
            .zip(stream.chunks(1 << block_log2))
            .map(|(index, block)| block_hash(index, block_log2, size, block))
            .collect();
        Self::new(entries, block_log2, hashes)
    }

    /// The memory that this manifest holds, with an allowance for the allocator's overhead.
    #[doc(hidden)]
    pub fn heap_bytes(&self) -> usize {
        self.heap_bytes
    }

    /// Every block but the last has 2 to this power bytes.
    #[doc(hidden)]
    pub fn block_log2(&self) -> u8 {
        self.block_log2
    }

    /// The number of blocks; zero when there are no bytes.
    #[doc(hidden)]
    pub fn block_count(&self) -> u32 {
        self.block_hashes.len() as u32
    }

    /// Where a block lies in the stream; empty for a block past the end.
    #[doc(hidden)]
    pub fn block_range(&self, index: u32) -> Range<u64> {
        let edge = |index: u64| (index << self.block_log2).min(self.size);
        edge(index.into())..edge(u64::from(index) + 1)
    }

    /// Whether `data` is exactly the block with this index.
    #[doc(hidden)]
    pub fn verify_block(&self, index: u32, data: &[u8]) -> bool {
        let mut hasher = self.block_hasher(index);
        hasher.update(data);
        hasher.matches()
    }

    /// Whether the block with this index has the hash of zeros.
    #[doc(hidden)]
    pub fn verify_zeros(&self, index: u32) -> bool {
        // This much stays in a core's own cache, where a whole block would not.
        const PIECE: u64 = 256 << 10;
        let (range, mut hasher) = (self.block_range(index), self.block_hasher(index));
        let zeros = vec![0; PIECE.min(range.end - range.start) as usize];
        for at in range.clone().step_by(PIECE as usize) {
            hasher.update(&zeros[..PIECE.min(range.end - at) as usize]);
        }
        hasher.matches()
    }

    /// Like [`Self::verify_block`], for a block that comes in pieces.
    #[doc(hidden)]
    pub fn block_hasher(&self, index: u32) -> BlockHasher {
        let (range, hash) = (
            self.block_range(index),
            self.block_hashes.get(index as usize),
        );
        let len = (range.end - range.start) as usize;
        BlockHasher::new(index, self.block_log2, self.size, len, hash.copied())
    }

    /// The pieces of files in a range of the stream, in order, as (entry index, offset in the
    /// file, length). No piece is empty.
    #[doc(hidden)]
    pub fn extents(&self, range: Range<u64>) -> impl Iterator<Item = (usize, u64, usize)> {
        let end_of = |entry: &Entry| entry.offset() + entry.size();
        let (mut at, end) = (range.start, range.end.min(self.size));
        let mut index = self.entries.partition_point(|entry| end_of(entry) <= at);
        std::iter::from_fn(move || {
            if at >= end {
                return None;
            }
            while end_of(&self.entries[index]) <= at {
                index += 1;
            }
            let entry = &self.entries[index];
            let len = usize::try_from(end_of(entry).min(end) - at).unwrap_or(usize::MAX);
            let offset = at - entry.offset();
            at += len as u64;
            Some((index, offset, len))
        })
    }

    /// Identifies the content. Modes and times are left out, so that two hosts' copies of a tree
    /// are one transfer.
    #[doc(hidden)]
    pub fn content_hash(&self) -> [u8; 32] {
        self.content_hash
    }

    /// The index of the entry with this path.
    #[doc(hidden)]
    pub fn find(&self, path: &[u8]) -> Option<usize> {
        validate::find(&self.entries, &self.by_path, path)
    }
}

// Prints a summary, since a manifest can have a million entries.
impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Manifest")
            .field("name", &escape(self.name()))
            .field("entries", &self.entries.len())
            .field("size", &self.size)
            .field("block_log2", &self.block_log2)
            .finish_non_exhaustive()
    }
}
