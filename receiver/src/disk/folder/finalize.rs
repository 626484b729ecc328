//! The last work on the staged tree before anything in it gets a name: hashes, modes, times, sync.

use std::io;

use ripplecast_proto::manifest::{Entry, EntryKind, Manifest};
use rustix::fs::OFlags;

use super::existing::{self, Inspector, Presence};
use super::layout;
use super::publish::LeftOut;
use crate::disk::checkpoint::checkpoint;
use crate::disk::error::DiskError;
use crate::disk::fs::tree::{Cursor, Tree};
use crate::disk::fs::{attributes, sync, sys};

/// Leaves `staged` on disk exactly as it is to be published.
pub(super) fn finalize(
    inspector: Inspector,
    staged: &Tree,
    presence: &[Presence],
    left_out: &LeftOut,
) -> Result<(), DiskError> {
    let Inspector { root, manifest } = inspector;
    let count = presence.iter().filter(|it| !it.is_there()).count();
    let at_once = sync::at_once(&staged.dir, count);
    let mut cursor = staged.cursor();
    // Backwards, so that a folder gets its time and mode after the last change in it.
    for (index, entry) in manifest.entries().iter().enumerate().rev() {
        checkpoint();
        let failed = root.tree.failed("finish", entry.path());
        let finalized = match entry.kind() {
            _ if presence[index].is_same() || left_out.contains(index) => {
                sys::optional(layout::remove(&mut cursor, entry)).map(|_| true)
            }
            EntryKind::Folder if presence[index] == Presence::Merge => continue,
            EntryKind::Folder => finalize_folder(&mut cursor, entry, !at_once).map(|()| true),
            EntryKind::Link => (cursor.locate(entry.path()))
                .and_then(|(dir, name)| attributes::apply_to_link(dir, name, entry))
                .map(|()| true),
            _ => finalize_file(&mut cursor, entry, is_proved(manifest, entry), !at_once),
        };
        if !finalized
            .inspect_err(|_| drop_cache(manifest, staged))
            .map_err(failed)?
        {
            let path = root.tree.join(entry.path());
            return Err(DiskError::Mismatch { path });
        }
    }
    if at_once {
        sync::file_system(&staged.dir)
            .inspect_err(|_| drop_cache(manifest, staged))
            .map_err(root.tree.failed("sync", b""))?;
    }
    Ok(())
}

/// The block hashes of a file that is the whole transfer are the subtrees of its own hash, and the
/// manifest has checked that they add up to it. A single block is cheap to hash all the same.
fn is_proved(manifest: &Manifest, entry: &Entry) -> bool {
    entry.size() == manifest.size() && manifest.block_count() > 1
}

/// Returns whether the file is what the manifest says.
fn finalize_file(cursor: &mut Cursor, entry: &Entry, proved: bool, sync: bool) -> io::Result<bool> {
    let file = cursor.open(entry.path(), OFlags::RDONLY)?;
    if file.metadata()?.len() != entry.size() || !(proved || existing::matches_hash(&file, entry)?)
    {
        return Ok(false);
    }
    attributes::apply(&file, entry)?;
    if sync {
        sync::file(&file)?;
    }
    Ok(true)
}

fn finalize_folder(cursor: &mut Cursor, entry: &Entry, sync: bool) -> io::Result<()> {
    let dir = cursor.folder(entry.path())?;
    attributes::apply(dir, entry)?;
    if sync {
        sync::where_supported(dir)?;
    }
    Ok(())
}

/// After a failed sync Linux keeps the pages that it could not write, marked clean. Dropping them
/// makes the next run check what is really on the disk.
fn drop_cache(manifest: &Manifest, staged: &Tree) {
    let mut cursor = staged.cursor();
    for entry in manifest.entries().iter().filter(|entry| entry.size() > 0) {
        if let Ok(file) = cursor.open(entry.path(), OFlags::RDONLY) {
            sys::write_back(&file, 0, entry.size());
        }
    }
}
