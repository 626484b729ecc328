//! The files that a run sends, and the check of its copies.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Command;

use rand_xoshiro::rand_core::Rng as _;
use tempfile::TempDir;

use crate::error::{Context, Error, Result};
use crate::{Watch, random};

const CHUNK: u64 = 1 << 20;

/// A folder in `parent` that is removed with all it holds when dropped.
pub(super) fn scratch(parent: &Path) -> Result<TempDir> {
    tempfile::Builder::new()
        .prefix("ripplecast-lab-")
        .tempdir_in(parent)
        .cannot(format!("make a folder in {}", parent.display()))
}

/// The type of the file system that holds `folder`, such as `ext4` or `tmpfs`, if it can be found.
pub(super) fn file_system(folder: &Path) -> Option<String> {
    let mut findmnt = Command::new("findmnt");
    findmnt.args(["--noheadings", "--output", "FSTYPE", "--target"]);
    let output = findmnt.arg(folder).output().ok()?;
    // Of several mounts on one folder, the last hides the others.
    let types = String::from_utf8(output.stdout).ok()?;
    types.split_whitespace().last().map(String::from)
}

/// A path as one word of a command line.
pub(super) fn argument(path: &Path) -> Result<String> {
    let text = path.to_str().map(String::from);
    text.ok_or_else(|| Error::Invalid(format!("{} is not UTF-8. Rename it", path.display())))
}

pub(super) fn write_random(path: &Path, len: u64, seed: u64, watch: &Watch) -> Result<()> {
    let what = format!("write {}", path.display());
    let mut file = File::create(path).cannot(&what)?;
    let (mut rng, mut chunk) = (random::seeded(seed), vec![0; CHUNK as usize]);
    for at in (0..len).step_by(CHUNK as usize) {
        watch.check()?;
        let chunk = &mut chunk[..CHUNK.min(len - at) as usize];
        rng.fill_bytes(chunk);
        file.write_all(chunk).cannot(&what)?;
    }
    Ok(())
}

/// Makes `path` a link to the user's own `file`.
pub(super) fn link(file: &Path, path: &Path) -> Result<()> {
    let target = file
        .canonicalize()
        .cannot(format!("find {}", file.display()))?;
    std::os::unix::fs::symlink(target, path).cannot(format!("make {}", path.display()))
}

/// Copies a file with its holes, and syncs the copy so that writing it is not timed.
pub(super) fn copy_sparse(file: &Path, copy: &Path) -> Result<()> {
    let what = format!("copy {}", file.display());
    let output = Command::new("cp")
        .arg("--sparse=always")
        .arg("--")
        .args([file, copy])
        .output();
    let output = output.cannot(&what)?;
    if !output.status.success() {
        return Err(Error::Failed(
            String::from_utf8_lossy(&output.stderr).trim().into(),
        ));
    }
    File::open(copy)
        .and_then(|copy| copy.sync_all())
        .cannot(&what)
}

pub(super) fn inode(path: &Path) -> Option<u64> {
    Some(fs::metadata(path).ok()?.ino())
}

pub(super) fn same_bytes(original: &Path, copy: &Path, watch: &Watch) -> Result<bool> {
    let what = format!("compare {} with its copy", original.display());
    let Ok(copy) = File::open(copy) else {
        return Ok(false);
    };
    let original = File::open(original).cannot(&what)?;
    let next = |file: &File, chunk: &mut Vec<u8>| -> io::Result<usize> {
        chunk.clear();
        file.take(CHUNK).read_to_end(chunk)
    };
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    loop {
        watch.check()?;
        next(&original, &mut ours).cannot(&what)?;
        next(&copy, &mut theirs).cannot(&what)?;
        if ours != theirs || ours.is_empty() {
            return Ok(ours == theirs);
        }
    }
}

pub(super) fn has_len(path: &Path, len: u64) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.len() == len)
}
