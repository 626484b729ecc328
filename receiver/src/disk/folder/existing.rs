//! What the output folder already holds under a transfer's names.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, ErrorKind};

use cap_std::fs::{Metadata, MetadataExt};
use ripplecast_net::files::{may_have_holes, read_exact_at};
use ripplecast_proto::manifest::{Entry, EntryKind, Manifest};
use rustix::fs::{Access, AtFlags, OFlags};

use crate::disk::error::DiskError;
use crate::disk::fs::tree::{self, Cursor};
use crate::disk::fs::{attributes, inheritance, mounts, sys};
use crate::disk::state::{Root, names};

/// What the output folder has under an entry's name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Presence {
    /// The name is free, or is below one that is not a folder yet.
    Absent,
    /// An identical file or link has it.
    Same(Stamp),
    /// Something that only overwriting may replace has it.
    Different(Stamp),
    /// The entry is a folder, and so is what has its name.
    Merge,
    /// A folder has the name of this file or link.
    Blocked,
}

impl Presence {
    /// Whether the entry needs no move.
    pub(super) fn is_there(self) -> bool {
        matches!(self, Self::Same(_) | Self::Merge)
    }

    pub(super) fn is_same(self) -> bool {
        matches!(self, Self::Same(_))
    }
}

/// Changes whenever a file does, so that a comparison can be reused without hashing it again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Stamp([u8; 8]);

impl Stamp {
    fn of(found: &Metadata) -> Self {
        let times = [
            found.mtime(),
            found.mtime_nsec(),
            found.ctime(),
            found.ctime_nsec(),
        ];
        let identity = [found.dev(), found.ino(), found.len()];
        let mut hasher = blake3::Hasher::new();
        hasher.update(times.map(i64::to_le_bytes).as_flattened());
        hasher.update(identity.map(u64::to_le_bytes).as_flattened());
        let mut stamp = [0; 8];
        hasher.finalize_xof().fill(&mut stamp);
        Self(stamp)
    }
}

/// Compares a transfer with its output folder.
#[derive(Clone, Copy)]
pub(super) struct Inspector<'a> {
    pub(super) root: &'a Root,
    pub(super) manifest: &'a Manifest,
}

impl Inspector<'_> {
    /// The presence of every entry. Files unchanged since an `earlier` look are not read again.
    pub(super) fn all(&self, earlier: &[Presence]) -> Result<Vec<Presence>, DiskError> {
        let mut cursor = self.root.tree.cursor();
        let mut merged = HashSet::from([&b""[..]]);
        let mut presence = Vec::with_capacity(self.manifest.entries().len());
        for (index, entry) in self.manifest.entries().iter().enumerate() {
            let (parent, name) = tree::split(entry.path());
            if parent.is_empty() && names::is_reserved(name) {
                return Err(DiskError::BadName { name: name.into() });
            }
            let mut current = Presence::Absent;
            if merged.contains(parent) {
                let earlier = earlier.get(index).copied().unwrap_or(current);
                current = self.one(&mut cursor, entry, earlier)?;
            }
            if current == Presence::Merge {
                merged.insert(entry.path());
            }
            presence.push(current);
        }
        Ok(presence)
    }

    /// The presence of an entry whose parent is a folder in the output.
    pub(super) fn one(
        &self,
        cursor: &mut Cursor,
        entry: &Entry,
        earlier: Presence,
    ) -> Result<Presence, DiskError> {
        let failed = self.root.tree.failed("examine", entry.path());
        let (dir, name) = cursor.locate(entry.path()).map_err(&failed)?;
        let Some(found) = sys::look(dir, name).map_err(&failed)? else {
            return Ok(Presence::Absent);
        };
        if found.is_dir() {
            return Ok(match entry.kind() {
                EntryKind::Folder => Presence::Merge,
                _ => Presence::Blocked,
            });
        }
        let stamp = Stamp::of(&found);
        if matches!(earlier, Presence::Same(old) | Presence::Different(old) if old == stamp) {
            return Ok(earlier);
        }
        let same = match entry.kind() {
            EntryKind::File if found.is_file() && found.len() == entry.size() => {
                sys::open(dir, name, OFlags::RDONLY).and_then(|file| self.is_copy(&file, entry))
            }
            EntryKind::Link if found.is_symlink() => {
                sys::read_link(dir, name).map(|target| entry.link_target() == Some(&target))
            }
            _ => Ok(false),
        };
        match same {
            Ok(true) => Ok(Presence::Same(stamp)),
            Ok(false) => Ok(Presence::Different(stamp)),
            Err(error) => match error.kind() {
                ErrorKind::NotFound => Ok(Presence::Absent),
                ErrorKind::PermissionDenied | ErrorKind::UnexpectedEof => {
                    Ok(Presence::Different(stamp))
                }
                _ => Err(failed(error)),
            },
        }
    }

    /// Fails unless every entry that is `wanted` is there or can be moved to its place.
    pub(super) fn check(
        &self,
        presence: &[Presence],
        wanted: impl Fn(usize) -> bool,
    ) -> Result<(), DiskError> {
        let mut cursor = self.root.tree.cursor();
        let mut checked = HashSet::new();
        for (index, entry) in self.manifest.entries().iter().enumerate() {
            if presence[index].is_there() || !wanted(index) {
                continue;
            }
            self.check_one(&mut cursor, entry, presence[index])?;
            if let Some(parent) = self.manifest.find(tree::split(entry.path()).0)
                && presence[parent] == Presence::Merge
                && checked.insert(parent)
            {
                self.must_unlock(&mut cursor, &self.manifest.entries()[parent])?;
            }
        }
        Ok(())
    }

    /// Fails if the entry would replace what it may not.
    pub(super) fn check_one(
        &self,
        cursor: &mut Cursor,
        entry: &Entry,
        current: Presence,
    ) -> Result<(), DiskError> {
        let path = || self.root.tree.join(entry.path());
        let mut is_mounted = || {
            let place = cursor.locate(entry.path());
            place.is_ok_and(|(dir, name)| mounts::is_mount_point(dir, name))
        };
        match current {
            Presence::Different(_) if is_mounted() => Err(DiskError::MountedFile { path: path() }),
            Presence::Blocked => Err(DiskError::FolderInTheWay { path: path() }),
            Presence::Different(_) if !self.root.overwrite => {
                Err(DiskError::Exists { path: path() })
            }
            _ => Ok(()),
        }
    }

    /// Whether an existing folder must be made writable before anything is moved into it. That is
    /// allowed if it is ours, and is just as this transfer would leave it or may be overwritten.
    pub(super) fn must_unlock(
        &self,
        cursor: &mut Cursor,
        folder: &Entry,
    ) -> Result<bool, DiskError> {
        let failed = self.root.tree.failed("add to", folder.path());
        let dir = cursor.folder(folder.path()).map_err(&failed)?;
        let found = dir.dir_metadata().map_err(&failed)?;
        if !mounts::can_rename(&self.root.tree.dir, dir).map_err(&failed)? {
            let path = self.root.tree.join(self.mount_point_of(folder.path()));
            return Err(DiskError::OtherFileSystem { path });
        }
        // Another receiver may have it unlocked at this moment.
        let sent = attributes::mode(folder);
        let as_sent = [sent, sent | sys::PRIVATE_FOLDER].contains(&(found.mode() & 0o777));
        let may_unlock = self.root.is_ours(&found)
            && (self.root.overwrite || as_sent)
            && !inheritance::is_lost_by_chmod(&found);
        match rustix::fs::accessat(dir, ".", Access::WRITE_OK, AtFlags::EACCESS) {
            Ok(()) => Ok(false),
            Err(rustix::io::Errno::ACCESS) if may_unlock => Ok(true),
            Err(errno) => Err(failed(errno.into())),
        }
    }

    /// The highest folder on the way to `path` that a rename cannot reach.
    fn mount_point_of<'p>(&self, mut path: &'p [u8]) -> &'p [u8] {
        let (root, mut cursor) = (&self.root.tree.dir, self.root.tree.cursor());
        loop {
            let parent = tree::split(path).0;
            match (cursor.folder(parent)).and_then(|dir| mounts::can_rename(root, dir)) {
                Ok(false) if !parent.is_empty() => path = parent,
                _ => return path,
            }
        }
    }

    fn is_copy(&self, file: &File, entry: &Entry) -> io::Result<bool> {
        if !file.metadata()?.is_file() {
            return Ok(false);
        }
        // One block tells most other versions of a large file apart, without reading it all. The
        // base of an update shows which block to try.
        let (manifest, end) = (self.manifest, entry.offset() + entry.size());
        let first = entry.offset().div_ceil(1 << manifest.block_log2()) as u32;
        let blocks =
            (first..manifest.block_count()).take_while(|&it| manifest.block_range(it).end <= end);
        let (has_holes, mut data) = (may_have_holes(&file.metadata()?), Vec::new());
        let mut differs = |block| {
            let range = manifest.block_range(block);
            data.resize((range.end - range.start) as usize, 0);
            read_exact_at(file, &mut data, range.start - entry.offset(), has_holes)?;
            Ok::<_, io::Error>(!manifest.verify_block(block, &data))
        };
        if let Some(block) = blocks.clone().find(|&block| !manifest.is_as_in_base(block))
            && differs(block)?
        {
            return Ok(false);
        }
        if entry.size() < manifest.size() {
            return matches_hash(file, entry);
        }
        // The blocks are all of the file, and the first that differs ends the reading.
        for block in blocks {
            if differs(block)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Whether a file has the size and the hash of `entry`.
pub(super) fn matches_hash(file: &File, entry: &Entry) -> io::Result<bool> {
    const PIECE: u64 = 256 << 10;
    let (found, size) = (file.metadata()?, entry.size());
    if found.len() != size {
        return Ok(false);
    }
    let (mut hasher, mut piece) = (blake3::Hasher::new(), Vec::new());
    for offset in (0..size).step_by(PIECE as usize) {
        piece.resize(PIECE.min(size - offset) as usize, 0);
        read_exact_at(file, &mut piece, offset, may_have_holes(&found))?;
        hasher.update(&piece);
    }
    Ok(entry.hash() == Some(hasher.finalize().as_bytes()))
}
