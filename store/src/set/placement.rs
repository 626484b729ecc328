//! Where a rebuilt shard goes, and what happens to whatever is there.

use std::fs;
use std::path::{Path, PathBuf};

use super::{ShardHealth, ShardSet};
use crate::error::{Context, Error};
use crate::format::{Header, shard_name};
use crate::staged::{folder_of, same_file};

impl ShardSet {
    /// A damaged file is replaced where it lies. A missing shard goes to `out`, or else where it
    /// was dealt if the folders are in their first order, or else to the folder with the fewest
    /// shards, which is how a replaced disk looks.
    pub(super) fn targets(&self, faults: &[ShardHealth], out: Option<&Path>) -> Vec<PathBuf> {
        let mut folders: Vec<_> = self.folders.iter().map(PathBuf::as_path).collect();
        if let Some(out) = out {
            folders = vec![out];
        } else if folders.is_empty() {
            let first = self.members.first().map(|member| folder_of(&member.path));
            folders.push(first.unwrap_or(Path::new(".")));
        }
        let mut counts = vec![0; folders.len()];
        let mut as_dealt = true;
        for member in &self.members {
            let home = folders.iter().position(|&f| f == folder_of(&member.path));
            as_dealt &= home == Some(member.shard % folders.len());
            if let Some(home) = home {
                counts[home] += 1;
            }
        }
        let mut target = |fault: &ShardHealth| match &fault.path {
            // Through a link, so that the shard stays on its disk.
            Some(path) if path.is_symlink() => path.canonicalize().unwrap_or(path.clone()),
            Some(path) => path.clone(),
            None => {
                let emptiest = (0..folders.len()).min_by_key(|&folder| counts[folder]);
                let dealt = fault.shard % folders.len();
                let folder = emptiest.filter(|_| !as_dealt).unwrap_or(dealt);
                counts[folder] += 1;
                folders[folder].join(shard_name(fault.shard))
            }
        };
        faults.iter().map(&mut target).collect()
    }

    /// Frees the name for `shard` by renaming what has it, and returns the new name. A copy of that
    /// very shard, as from an earlier repair, stays to be replaced.
    pub(super) fn set_aside(&self, path: &Path, shard: usize) -> Result<Option<PathBuf>, Error> {
        let is_free = |path: &Path| {
            let found = fs::symlink_metadata(path).if_usable("examine", path);
            found.map(|found| found.is_none())
        };
        let is_copy = |header: Header| header.shard == shard && header.set.id() == self.id;
        if is_free(path)? || Header::if_shard(path)?.is_some_and(is_copy) {
            return Ok(None);
        }
        // One of our own under the wrong name gets the right one.
        let mut members = self.members.iter();
        let own = members.find(|member| same_file(fs::metadata(&member.path), fs::metadata(path)));
        let rightful = own.map(|member| path.with_file_name(shard_name(member.shard)));
        let spares = (1..).map(|number| match number {
            1 => path.with_extension("foreign"),
            _ => path.with_extension(format!("foreign-{number}")),
        });
        for aside in rightful.into_iter().chain(spares) {
            if is_free(&aside)? {
                fs::rename(path, &aside).context("move aside", path)?;
                return Ok(Some(aside));
            }
        }
        Ok(None)
    }
}
