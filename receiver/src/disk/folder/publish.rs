//! Moves a finalized tree into the output folder.

use std::collections::{BTreeSet, HashSet};
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use cap_std::fs::{Metadata, MetadataExt};
use ripplecast_proto::manifest::{Entry, EntryKind, Manifest, escape};
use rustix::fs::OFlags;

use super::existing::{Inspector, Presence};
use super::versions::Outdated;
use crate::disk::checkpoint::checkpoint;
use crate::disk::error::DiskError;
use crate::disk::fs::attributes::{self, OWNER_WRITE};
use crate::disk::fs::tree::{self, Cursor, Tree};
use crate::disk::fs::{inheritance, sync, sys};
use crate::disk::state::{Contents, Mark, State};

/// How often to try a rename that may be losing races.
pub(super) const ATTEMPTS: usize = 8;

/// A transfer that is in the output folder.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Published {
    /// Its top-level files, folders and links.
    pub(crate) paths: Vec<PathBuf>,
    /// What was left out, each as a printable line with the reason.
    pub(crate) skipped: Vec<String>,
    /// Whether some of that gave way to later versions.
    pub(crate) superseded: bool,
}

/// The entries of a manifest that are not published, by index.
pub(super) struct LeftOut {
    pub(super) links: BTreeSet<usize>,
    pub(super) outdated: Outdated,
}

impl LeftOut {
    pub(super) fn contains(&self, index: usize) -> bool {
        self.links.contains(&index) || self.outdated.content.contains(&index)
    }

    /// Fails if the others cannot be moved to their places, or if later versions have replaced all
    /// that the transfer would bring.
    pub(super) fn check(
        &self,
        inspector: Inspector,
        presence: &[Presence],
    ) -> Result<(), DiskError> {
        let brings = |index: usize| !presence[index].is_there() && !self.contains(index);
        match self.outdated.content.first() {
            Some(&index) if !(0..presence.len()).any(brings) => {
                let entry = &inspector.manifest.entries()[index];
                let path = inspector.root.tree.join(entry.path());
                Err(DiskError::Superseded { path })
            }
            _ => inspector.check(presence, |index| !self.contains(index)),
        }
    }
}

/// Gives every entry its name: a new folder by one rename, and an existing one's contents singly.
pub(super) fn move_all(
    state: &State,
    manifest: &Manifest,
    staged: &Tree,
    presence: &mut [Presence],
    left_out: &LeftOut,
) -> Result<(), DiskError> {
    let root = &state.root;
    let mut mover = Mover {
        state,
        inspector: Inspector { root, manifest },
        from: staged.cursor(),
        to: root.tree.cursor(),
    };
    let mut merged = HashSet::from([&b""[..]]);
    for (index, entry) in manifest.entries().iter().enumerate() {
        if !merged.contains(tree::split(entry.path()).0) || left_out.contains(index) {
            continue;
        }
        presence[index] = mover.place(index, presence[index])?;
        if presence[index] == Presence::Merge {
            merged.insert(entry.path());
        }
    }
    Ok(())
}

/// The last work on a transfer whose entries all have their names.
pub(super) fn conclude(
    state: &State,
    manifest: &Manifest,
    presence: &[Presence],
    left_out: &LeftOut,
) -> Result<Published, DiskError> {
    let root = &state.root;
    set_attributes(state, manifest, presence, &left_out.outdated)?;
    sync_output(&root.tree, manifest, presence)?;
    Ok(report(Inspector { root, manifest }, left_out))
}

struct Mover<'a> {
    state: &'a State,
    inspector: Inspector<'a>,
    from: Cursor<'a>,
    to: Cursor<'a>,
}

impl Mover<'_> {
    /// Moves one entry unless it is there. Returns what had its name just before.
    fn place(&mut self, index: usize, mut current: Presence) -> Result<Presence, DiskError> {
        let entry = &self.inspector.manifest.entries()[index];
        let failed = self.inspector.root.tree.failed("publish", entry.path());
        let mut attempts = 1..ATTEMPTS;
        loop {
            current = self.inspector.one(&mut self.to, entry, current)?;
            self.inspector.check_one(&mut self.to, entry, current)?;
            if current == Presence::Merge {
                // If the folder appeared only now, ours may be read-only, and its contents must move.
                let ours = sys::optional(self.from.folder(entry.path())).map_err(&failed)?;
                let opened = ours.map(|dir| sys::set_mode(dir, sys::PRIVATE_FOLDER));
                opened.transpose().map_err(&failed)?;
            }
            if current.is_there() {
                return Ok(current);
            }
            self.open_parent(entry)?;
            let is_folder = entry.kind() == EntryKind::Folder;
            if is_folder {
                self.state.set(Mark::NeedsAttributes(index), true)?;
            }
            let moved = self.rename(entry, current != Presence::Absent);
            if is_folder && moved.is_err() {
                self.state.set(Mark::NeedsAttributes(index), false)?;
            }
            match moved {
                Err(error) if may_be_race(&error) && attempts.next().is_some() => {}
                moved => return moved.map(|()| current).map_err(failed),
            }
        }
    }

    fn open_parent(&mut self, entry: &Entry) -> Result<(), DiskError> {
        let Inspector { root, manifest } = self.inspector;
        let Some(index) = manifest.find(tree::split(entry.path()).0) else {
            return Ok(());
        };
        let parent = &manifest.entries()[index];
        // Asked each time, since another receiver may have just finished with the folder.
        if self.inspector.must_unlock(&mut self.to, parent)? {
            self.state.set(Mark::NeedsAttributes(index), true)?;
            checkpoint();
            (self.to.folder(parent.path()))
                .and_then(|dir| sys::set_mode(dir, attributes::mode(parent) | sys::PRIVATE_FOLDER))
                .map_err(root.tree.failed("add to", parent.path()))?;
        }
        Ok(())
    }

    fn rename(&mut self, entry: &Entry, replace: bool) -> io::Result<()> {
        let is_folder = entry.kind() == EntryKind::Folder;
        let mode = attributes::mode(entry);
        if is_folder && mode & OWNER_WRITE == 0 {
            // A move rewrites the folder's `..`, which takes permission to write it.
            sys::set_mode(self.from.folder(entry.path())?, mode | OWNER_WRITE)?;
        }
        let (from, name) = self.from.locate(entry.path())?;
        let (to, _) = self.to.locate(entry.path())?;
        checkpoint();
        if replace && !is_folder {
            return Ok(rustix::fs::renameat(from, name, to, name)?);
        }
        if replace {
            sys::optional(to.remove_file(name))?;
            checkpoint();
        }
        sys::rename_new(from, name, to, name)
    }
}

/// Whether a rename may have failed because, since our look, something took the name, or another
/// receiver made the folder read-only again.
pub(super) fn may_be_race(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::AlreadyExists | ErrorKind::IsADirectory | ErrorKind::PermissionDenied
    )
}

/// Gives their modes and times to the folders that are marked as needing them. Overwriting also
/// brings those of merged folders and identical files up to date, unless a later sender has set them.
fn set_attributes(
    state: &State,
    manifest: &Manifest,
    presence: &[Presence],
    outdated: &Outdated,
) -> Result<(), DiskError> {
    let root = &state.root;
    let marks = match state.contents() {
        Contents::Progress => Some(state.marks()?),
        _ => None,
    };
    let mut cursor = root.tree.cursor();
    for (index, entry) in manifest.entries().iter().enumerate().rev() {
        let pending = entry.kind() == EntryKind::Folder
            && (marks.as_ref()).is_some_and(|is_set| is_set(Mark::NeedsAttributes(index)));
        let refresh = root.overwrite && presence[index].is_there() && !outdated.contains(index);
        if !(pending || refresh) || entry.kind() == EntryKind::Link {
            continue;
        }
        checkpoint();
        let mut apply = || {
            let file = cursor.open(entry.path(), OFlags::RDONLY)?;
            let found = Metadata::from_file(&file)?;
            let fits = match entry.kind() {
                EntryKind::Folder => found.is_dir(),
                // Its other names may lie outside the output folder.
                _ => sys::is_lone_file(&found),
            };
            let modified = found.modified()?.into_std();
            let differs = found.mode() & 0o777 != attributes::mode(entry)
                || entry.modified().is_some_and(|time| time != modified);
            if !(fits && differs && root.is_ours(&found)) {
                Ok(())
            } else if !pending && inheritance::is_lost_by_chmod(&found) {
                attributes::apply_time(&file, entry)
            } else {
                attributes::apply(&file, entry)
            }
        };
        match sys::optional(apply()) {
            // A read-only mount that holds the right content is no reason to fail.
            Err(error) if !pending && error.kind() == ErrorKind::ReadOnlyFilesystem => {}
            applied => drop(applied.map_err(root.tree.failed("set the mode of", entry.path()))?),
        }
    }
    Ok(())
}

/// Syncs what the staged tree did not cover: the folders that hold the new names, and the files
/// that were there already.
fn sync_output(root: &Tree, manifest: &Manifest, presence: &[Presence]) -> Result<(), DiskError> {
    checkpoint();
    let found = (manifest.entries().iter().zip(presence))
        .filter(|(entry, presence)| presence.is_there() && entry.kind() != EntryKind::Link)
        .map(|(entry, _)| entry.path());
    let at_once = sync::at_once(&root.dir, found.clone().count());
    let failed = root.failed("sync", b"");
    let device = root.dir.dir_metadata().map_err(&failed)?.dev();
    let mut cursor = root.cursor();
    for path in found {
        let synced = cursor.open(path, OFlags::RDONLY).and_then(|item| {
            // It may lie on another file system that is mounted inside the output folder.
            match at_once && Metadata::from_file(&item)?.dev() == device {
                true => Ok(()),
                false => sync::where_supported(item),
            }
        });
        // Whoever watches the output folder may have taken it away already.
        sys::optional(synced).map_err(root.failed("sync", path))?;
    }
    match at_once {
        true => sync::file_system(&root.dir).map_err(failed),
        false => sync::where_supported(&root.dir).map_err(failed),
    }
}

fn report(Inspector { root, manifest }: Inspector, left_out: &LeftOut) -> Published {
    let entries = manifest.entries().iter().enumerate();
    let paths = entries
        .filter(|(index, entry)| !entry.path().contains(&b'/') && !left_out.contains(*index))
        .map(|(_, entry)| root.tree.join(entry.path()));
    let line = |&index: &usize| {
        let link = &manifest.entries()[index];
        let reason = match manifest.link_stays_inside(index) {
            _ if root.unsafe_links => "this file system has no links",
            true => "the link would lead outside from here, or this file system has no links",
            false => "the link does not stay inside the transfer",
        };
        let target = link.link_target().unwrap_or_default();
        format!("{} -> {}: {reason}", escape(link.path()), escape(target))
    };
    let superseded = &left_out.outdated.content;
    let later = superseded.iter().map(|&index| {
        let path = escape(manifest.entries()[index].path());
        format!("{path}: a version that was sent later has come first")
    });
    let links = left_out.links.difference(superseded).map(line);
    Published {
        paths: paths.collect(),
        skipped: links.chain(later).collect(),
        superseded: !superseded.is_empty(),
    }
}
