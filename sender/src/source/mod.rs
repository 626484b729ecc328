//! What is being sent: finding it, hashing it, reading it back and noticing when it changes.
//!
//! [`Scan`] lists the inputs, [`Scan::hash`] reads them once, and the resulting [`Source`] hands
//! out blocks that are certain to match the manifest.

mod changes;
mod error;
mod exclusions;
mod files;
mod hash;
mod named;
mod renames;
mod retry;
mod scan;
#[cfg(test)]
mod tests;
mod tree;

use std::io;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use ripplecast_proto::manifest::{Manifest, Packing};

use crate::estimate::Estimate;

pub use error::{SkipKind, Skipped, SourceError};
pub(crate) use exclusions::Exclusions;
use files::Files;
pub(crate) use files::Reader;
pub(crate) use scan::Scan;

/// Data that can be read at any offset, from several threads at once.
///
/// The size and the contents must stay the same while it is being sent.
pub trait ReadAt: Send + Sync {
    /// The length in bytes.
    fn size(&self) -> u64;

    /// Fills all of `buf` with the bytes from `offset` on. The range lies within [`Self::size`].
    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()>;
}

/// One top-level name of a transfer.
pub(crate) enum Input {
    /// A file, folder or block device, sent under its base name.
    Path(PathBuf),
    Bytes {
        name: Vec<u8>,
        data: Bytes,
    },
    Reader {
        name: Vec<u8>,
        reader: Box<dyn ReadAt>,
    },
}

/// Hashed inputs, ready to send. Between calls it keeps no file open, except block devices.
pub(crate) struct Source {
    manifest: Arc<Manifest>,
    pub(crate) estimate: Estimate,
    files: Files,
    /// Each block's [`checksum`], from the same bytes as its hash.
    checksums: Vec<u64>,
    detector: Mutex<changes::ChangeDetector>,
}

impl Source {
    pub(crate) fn manifest(&self) -> &Arc<Manifest> {
        &self.manifest
    }

    /// Has the manifest say that the blocks are packed.
    pub(crate) fn with_packing(mut self, packing: Packing) -> Result<Self, SourceError> {
        self.manifest = Arc::new(Arc::unwrap_or_clone(self.manifest).with_packing(packing)?);
        Ok(self)
    }

    /// Reads a block into the start of `buf`, and leaves the rest of `buf` alone.
    ///
    /// # Panics
    ///
    /// If there is no such block, or `buf` is shorter than it.
    pub(crate) fn read_block(&self, index: u32, buf: &mut [u8]) -> Result<(), SourceError> {
        let range = self.manifest.block_range(index);
        let block = &mut buf[..(range.end - range.start) as usize];
        let mut reader = self.reader();
        let mut sum = 0;
        // Piece by piece, so that each is summed while it is still in cache.
        for (piece, at) in block.chunks_mut(PIECE).zip(range.step_by(PIECE)) {
            reader.read(at, piece)?;
            sum ^= checksum(at, piece);
        }
        self.compare_block(index, sum)
    }

    /// The files that were seen to have grown or to have been renamed since they were listed.
    pub(crate) fn outdated(&self) -> Vec<PathBuf> {
        let (files, reader) = (self.files.list.iter().enumerate(), self.reader());
        files
            .filter(|(_, file)| file.is_outdated.load(Ordering::Relaxed))
            .map(|(index, _)| reader.shown(index))
            .collect()
    }

    /// The error for a change that cannot be traced to one file.
    pub(crate) fn changed(&self) -> SourceError {
        let path = self.files.roots[0].shown.clone();
        SourceError::Changed { path }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.manifest.heap_bytes()
            + self.files.heap_bytes()
            + size_of_val(&self.checksums[..])
            + changes::ChangeDetector::heap_bytes(self.files.list.len())
    }

    /// Reads any bytes, without a check that they are the ones that were hashed.
    pub(crate) fn reader(&self) -> Reader<'_> {
        Reader::new(&self.files, self.manifest.entries())
    }
}

/// The unit of reading and hashing: large enough to hide a system call, small enough to stay in a
/// core's own cache from the copy to the last hash.
const PIECE_LOG2: u8 = 18;
pub(crate) const PIECE: usize = 1 << PIECE_LOG2;

/// One piece's share of its block's checksum. Shares combine by XOR, so threads may finish in any
/// order; the odd multiplier ties each to its place in the stream.
fn checksum(offset: u64, piece: &[u8]) -> u64 {
    let crc = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, piece);
    crc.wrapping_mul(offset.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 9 | 1)
}
