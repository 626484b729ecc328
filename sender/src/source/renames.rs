//! Finds a file again after it was renamed within its folder, as a log is when it is rotated.

use std::collections::HashMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

/// The most files that are looked for. Each search lists a folder, and a tool that replaces every
/// file of a large one must not cause as many searches.
const MAX_FILES: usize = 64;

/// The present path of each file that was looked for, by its place in the list.
#[derive(Default)]
pub(super) struct Renames(Mutex<HashMap<usize, Option<PathBuf>>>);

impl Renames {
    /// Where the file with this `inode` is now, given that it is no longer at `path`.
    pub(super) fn find(&self, index: usize, path: &Path, inode: u64) -> Option<PathBuf> {
        let mut known = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        match known.get(&index) {
            Some(Some(renamed)) if !is_file_with(renamed, inode) => {}
            Some(found) => return found.clone(),
            None if known.len() >= MAX_FILES => return None,
            None => {}
        }
        let found = search(path, inode);
        known.insert(index, found.clone());
        found
    }
}

/// Tries the names that start alike, as `app.log.1` and `app-2024.log` do for `app.log`.
fn search(path: &Path, inode: u64) -> Option<PathBuf> {
    let stem = path.file_stem()?.as_bytes();
    let siblings = fs::read_dir(path.parent()?).ok()?.map_while(Result::ok);
    siblings
        .filter(|sibling| sibling.file_name().as_bytes().starts_with(stem))
        .map(|sibling| sibling.path())
        .find(|sibling| is_file_with(sibling, inode))
}

fn is_file_with(path: &Path, inode: u64) -> bool {
    fs::symlink_metadata(path).is_ok_and(|found| found.is_file() && found.ino() == inode)
}
