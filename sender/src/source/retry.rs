//! Leaves out the files that fail while they are hashed, and hashes the others again.
//!
//! The files lie end to end, so every block after one that is left out gets another hash.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::AtomicBool;

use super::{Scan, SkipKind, Skipped, Source, SourceError};

/// One pass finds all the files that fail, so only a folder that keeps changing needs a third.
const MAX_PASSES: usize = 5;

impl Scan {
    /// Reads and hashes everything on up to `threads` threads, the caller's among them.
    ///
    /// `block_log2` gives the block size for a total size. `progress` gets the bytes so far and in
    /// all, from one thread at a time. Files that are left out are added to `skipped`.
    pub(crate) fn hash(
        mut self,
        block_log2: &dyn Fn(u64) -> u8,
        threads: usize,
        progress: &(dyn Fn(u64, u64) + Sync),
        cancel: &AtomicBool,
        skipped: &mut Vec<Skipped>,
    ) -> Result<Source, SourceError> {
        let mut passes = 0;
        loop {
            let (size, block_log2) = (self.size(), block_log2(self.size()));
            let progress = |bytes| progress(bytes, size);
            let mut hashes = self.hash_pass(block_log2, threads, &progress, cancel)?;
            passes += 1;
            let is_hopeless = passes == MAX_PASSES || hashes.failures.len() == self.entries.len();
            match hashes.failures.first_entry() {
                None => return self.into_source(block_log2, hashes),
                Some(first) if is_hopeless => return Err(first.remove()),
                Some(_) => {}
            }
            self.remove(&hashes.failures);
            for failure in hashes.failures.into_values() {
                skipped.push(Skipped::after(failure)?);
            }
        }
    }

    /// Removes files, given by their places in the list.
    fn remove(&mut self, failures: &BTreeMap<usize, SourceError>) {
        let gone: HashSet<usize> = (failures.keys())
            .map(|&index| self.files.list[index].entry as usize)
            .collect();
        let mut places = 0..;
        self.entries
            .retain(|_| places.next().is_some_and(|place| !gone.contains(&place)));
        let (mut removed, mut offset) = (0, 0);
        self.files.list.retain_mut(|file| {
            if gone.contains(&(file.entry as usize)) {
                removed += 1;
                return false;
            }
            (file.entry, file.offset) = (file.entry - removed, offset);
            offset = file.end();
            true
        });
    }
}

impl Skipped {
    /// The record of a file that is left out after `error`, or the error if it is about no file.
    pub(super) fn after(error: SourceError) -> Result<Self, SourceError> {
        let (path, reason) = match error {
            SourceError::Read { path, error } => (path, format!("it cannot be read: {error}")),
            SourceError::Changed { path } => {
                (path, "it vanished or changed while it was read".into())
            }
            other => return Err(other),
        };
        let kind = SkipKind::Unreadable;
        Ok(Skipped { path, reason, kind })
    }
}
