//! The staged tree: every folder and link, and every file at its full length but empty.
//!
//! Laying it out before any data arrives lets the file system refuse a name, or take two for one,
//! while nothing is lost by it.

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;

use cap_std::fs::{Dir, MetadataExt};
use ripplecast_proto::manifest::{Entry, EntryKind, Manifest};
use rustix::fs::OFlags;

use super::existing::Presence;
use super::files::StagedFiles;
use crate::disk::checkpoint::checkpoint;
use crate::disk::error::DiskError;
use crate::disk::fs::{attributes, inheritance, sys, tree};
use crate::disk::state::{Root, names};

/// Fills the empty staged folder.
pub(super) fn create(root: &Root, files: &StagedFiles) -> Result<(), DiskError> {
    let mut cursor = files.staged.cursor();
    for (index, entry) in files.manifest.entries().iter().enumerate() {
        checkpoint();
        let place = cursor.locate(entry.path());
        match place.and_then(|(dir, name)| create_one(dir, name, root, files, index)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                let path = files.output.join(entry.path());
                return Err(DiskError::Clash { path });
            }
            made => made.map_err(files.output.failed("create", entry.path()))?,
        }
    }
    Ok(())
}

/// Brings a tree that an earlier run left, perhaps half published, back to the form that
/// [`create`] gives, keeping the files' contents. Returns whether it held anything that we never
/// put there.
pub(super) fn repair(root: &Root, files: &StagedFiles) -> Result<bool, DiskError> {
    let (manifest, staged) = (&files.manifest, &files.staged);
    let mut damaged =
        remove_strays(&staged.dir, b"", manifest).map_err(staged.failed("read", b""))?;
    let mut cursor = staged.cursor();
    for (index, entry) in manifest.entries().iter().enumerate() {
        checkpoint();
        let place = cursor.locate(entry.path());
        damaged |= place
            .and_then(|(dir, name)| repair_one(dir, name, root, files, index))
            .map_err(staged.failed("restore", entry.path()))?;
    }
    Ok(damaged)
}

/// The length of an entry's staged file. One that is in the output already only tries its name.
pub(super) fn staged_len(entry: &Entry, presence: Presence) -> u64 {
    if presence.is_same() { 0 } else { entry.size() }
}

/// The bytes of the staged files that take no space yet.
pub(super) fn unallocated(files: &StagedFiles) -> u64 {
    let mut cursor = files.staged.cursor();
    let found = (files.manifest.entries().iter()).filter_map(|it| cursor.look(it.path()).ok()?);
    (found.map(|it| it.len().saturating_sub(it.blocks() * 512))).sum()
}

/// Removes a file that is in the output already, so that its empty staged file is never published.
pub(super) fn remove(cursor: &mut tree::Cursor, entry: &Entry) -> io::Result<()> {
    checkpoint();
    let (dir, name) = cursor.locate(entry.path())?;
    sys::remove_all(dir, name)
}

fn create_one(
    dir: &Dir,
    name: &OsStr,
    root: &Root,
    files: &StagedFiles,
    index: usize,
) -> io::Result<()> {
    let (manifest, entry) = (&files.manifest, &files.manifest.entries()[index]);
    match entry.link_target() {
        Some(_) if !(root.unsafe_links || manifest.link_stays_inside(index)) => Ok(()),
        Some(target) => sys::where_supported(rustix::fs::symlinkat(target, dir, name)),
        None if files.presence[index] == Presence::Merge => {
            create_stand_in(dir, name, files, entry)
        }
        None if entry.kind() == EntryKind::Folder => {
            // Mostly this is its final mode, which spares a `chmod` that could clear an inherited
            // set-group-id bit. The state folder keeps others out meanwhile.
            sys::make_folder_with_mode(dir, name, attributes::mode(entry) | sys::PRIVATE_FOLDER)
        }
        None => {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
            sys::open(dir, name, flags)?.set_len(staged_len(entry, files.presence[index]))
        }
    }
}

/// Makes the staged folder for one that the output has already, so that what is made in it gets
/// the group and the ACL that it would get there.
fn create_stand_in(dir: &Dir, name: &OsStr, files: &StagedFiles, entry: &Entry) -> io::Result<()> {
    sys::make_folder(dir, name)?;
    let mut cursor = files.output.cursor();
    // If it has gone or changed, publishing deals with that.
    let Ok(model) = cursor.folder(entry.path()) else {
        return Ok(());
    };
    if inheritance::copy(model, &sys::open_folder(dir, name)?)? {
        return Ok(());
    }
    // The only way to a group that the user is not in: make the folder there, and move it here.
    let temporary = names::folder_name(names::random_id()?, 1);
    if sys::make_folder(model, temporary.as_ref()).is_err() {
        // No file can be moved in either, and the transfer is refused if one has to be.
        return Ok(());
    }
    if rustix::fs::renameat(model, &temporary, dir, name).is_err() {
        return model.remove_dir(&temporary);
    }
    // Others who may write there could have swapped it meanwhile, for a folder that must not
    // become part of our state.
    let moved = sys::open_folder(dir, name)?;
    if moved.dir_metadata()?.uid() != dir.dir_metadata()?.uid() || !sys::names(&moved)?.is_empty() {
        rustix::fs::renameat(dir, name, model, &temporary)?;
        return Err(io::Error::other("another program interfered"));
    }
    Ok(())
}

fn repair_one(
    dir: &Dir,
    name: &OsStr,
    root: &Root,
    files: &StagedFiles,
    index: usize,
) -> io::Result<bool> {
    let (manifest, entry) = (&files.manifest, &files.manifest.entries()[index]);
    let Some(found) = sys::look(dir, name)? else {
        return create_one(dir, name, root, files, index).map(|()| false);
    };
    let private = |bits| match found.mode() & 0o777 == bits {
        true => Ok(()),
        false => sys::set_private_mode(dir, name, bits),
    };
    match entry.kind() {
        EntryKind::Folder if found.is_dir() => {
            private(found.mode() & 0o777 | sys::PRIVATE_FOLDER)?;
            remove_strays(&sys::open_folder(dir, name)?, entry.path(), manifest)
        }
        EntryKind::File if sys::is_lone_file(&found) => {
            private(sys::PRIVATE_FILE)?;
            let resized = found.len() != entry.size() && !files.presence[index].is_same();
            if resized {
                sys::open(dir, name, OFlags::WRONLY)?.set_len(entry.size())?;
            }
            // An empty one was only caught between its creation and its sizing.
            Ok(resized && found.len() != 0)
        }
        EntryKind::Link
            if found.is_symlink() && entry.link_target() == Some(&sys::read_link(dir, name)?) =>
        {
            Ok(false)
        }
        kind => {
            sys::remove_all(dir, name)?;
            create_one(dir, name, root, files, index)?;
            // A file has a second name when publishing by hard link was cut short.
            Ok(!(kind == EntryKind::File && found.is_file()))
        }
    }
}

/// A folder is published whole, so it may hold nothing that the manifest does not list.
fn remove_strays(dir: &Dir, path: &[u8], manifest: &Manifest) -> io::Result<bool> {
    let mut removed = false;
    for name in sys::names(dir)? {
        if manifest.find(&tree::child(path, name.as_bytes())).is_none() {
            sys::remove_all(dir, &name)?;
            removed = true;
        }
    }
    Ok(removed)
}
