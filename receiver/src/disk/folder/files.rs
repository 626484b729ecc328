//! A transfer's staged files, addressed as if they lay end to end.

use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use ripplecast_proto::manifest::Manifest;
use rustix::fs::OFlags;

use super::existing::Presence;
use crate::disk::checkpoint::checkpoint;
use crate::disk::error::DiskError;
use crate::disk::fs::sparse::{self, Beneath};
use crate::disk::fs::sys;
use crate::disk::fs::tree::Tree;
use crate::disk::state::BlockStorage;
use crate::disk::symbols::Place;

pub(super) struct StagedFiles {
    pub(super) manifest: Arc<Manifest>,
    /// As it was at the start. A file that the output folder had then is not staged.
    pub(super) presence: Vec<Presence>,
    pub(super) staged: Tree,
    pub(super) output: Arc<Tree>,
    /// For each block, how far into its place symbols have been written.
    pub(super) filled: Box<[AtomicU32]>,
    /// What the places hold after that: holes, unless an earlier run has used them.
    pub(super) unfilled: Beneath,
}

/// The place of a block: all of it, unless a part lies in a file that is not staged.
pub(super) fn place_of(manifest: &Manifest, presence: &[Presence], block: u32) -> Range<u64> {
    let range = manifest.block_range(block);
    match (manifest.extents(range.clone())).any(|(entry, ..)| presence[entry].is_same()) {
        true => 0..0,
        false => range,
    }
}

/// Whether a block lies wholly in files that the output folder has already.
pub(super) fn is_in_output(manifest: &Manifest, presence: &[Presence], block: u32) -> bool {
    (manifest.extents(manifest.block_range(block))).all(|(entry, ..)| presence[entry].is_same())
}

impl StagedFiles {
    /// Writes a decoded block, and starts it on its way to the disk. The part that needs new space
    /// goes first, so that a full disk does not cost the symbols in the other.
    pub(super) fn write_block(&self, block: u32, data: &[u8]) -> Result<(), DiskError> {
        let start = self.manifest.block_range(block).start;
        let filled = self.filled[block as usize].load(Ordering::Relaxed) as usize;
        // Splitting between pages keeps a page of zeros a hole.
        let (front, back) = data.split_at(filled.next_multiple_of(4096).min(data.len()));
        self.write_files(start + front.len() as u64, back, self.unfilled)?;
        self.write_files(start, front, Beneath::OldData)?;
        let mut cursor = self.staged.cursor();
        for (entry, offset, len) in self.manifest.extents(start..start + data.len() as u64) {
            if len >= sys::WRITE_BACK
                && self.manifest.block_count() > 1
                && let Ok(file) = cursor.open(self.manifest.entries()[entry].path(), OFlags::RDWR)
            {
                sys::write_back(&file, offset, len as u64);
            }
        }
        Ok(())
    }

    /// Makes a block read as zeros, which it does already unless something was stored in it.
    pub(super) fn clear_block(&self, block: u32) -> Result<(), DiskError> {
        if self.unfilled == Beneath::Holes
            && self.filled[block as usize].load(Ordering::Relaxed) == 0
        {
            return Ok(());
        }
        let range = self.manifest.block_range(block);
        self.write_files(
            range.start,
            &vec![0; (range.end - range.start) as usize],
            Beneath::OldData,
        )
    }

    pub(super) fn storage(&self, block: u32) -> BlockStorage {
        if is_in_output(&self.manifest, &self.presence, block) {
            BlockStorage::Output
        } else if self.of_block(block).is_empty() {
            BlockStorage::Log
        } else {
            BlockStorage::Place
        }
    }

    fn write_files(&self, start: u64, mut data: &[u8], beneath: Beneath) -> Result<(), DiskError> {
        let mut cursor = self.staged.cursor();
        for (entry, offset, len) in self.manifest.extents(start..start + data.len() as u64) {
            let piece;
            (piece, data) = data.split_at(len);
            if self.presence[entry].is_same() {
                continue;
            }
            checkpoint();
            let path = self.manifest.entries()[entry].path();
            let failed = self.output.failed("write", path);
            let file = cursor.open(path, OFlags::RDWR).map_err(&failed)?;
            sparse::write(&file, piece, offset, beneath).map_err(&failed)?;
        }
        Ok(())
    }
}

impl Place for StagedFiles {
    fn of_block(&self, block: u32) -> Range<u64> {
        place_of(&self.manifest, &self.presence, block)
    }

    /// Files that are not staged are read from the output folder.
    fn read(&self, start: u64, mut bytes: &mut [u8]) -> Result<(), DiskError> {
        let mut cursors = [self.staged.cursor(), self.output.cursor()];
        for (entry, offset, len) in self.manifest.extents(start..start + bytes.len() as u64) {
            let (piece, path);
            (piece, bytes) = bytes.split_at_mut(len);
            path = self.manifest.entries()[entry].path();
            cursors[usize::from(self.presence[entry].is_same())]
                .open(path, OFlags::RDONLY)
                .and_then(|file| file.read_exact_at(piece, offset))
                .map_err(self.output.failed("read", path))?;
        }
        Ok(())
    }

    fn write(&self, offset: u64, payloads: &[u8], _: u64) -> Result<(), DiskError> {
        let block = offset >> self.manifest.block_log2();
        let start = (offset - (block << self.manifest.block_log2())) as u32;
        let end = start + payloads.len() as u32;
        let beneath = match self.filled[block as usize].fetch_max(end, Ordering::Relaxed) > start {
            true => Beneath::OldData,
            false => self.unfilled,
        };
        self.write_files(offset, payloads, beneath)
    }
}
