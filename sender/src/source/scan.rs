//! Lists what the inputs hold, without reading it.

use std::ffi::OsString;
use std::fs::{self, FileType, Metadata};
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use ripplecast_net::files::may_have_holes;
use ripplecast_proto::manifest::{
    Entry, EntryKind, MAX_BLOCK_LOG2, MAX_ENTRIES, MAX_NAME_BYTES, Manifest, ManifestError,
    Problem, check_link_target, check_path, is_reserved,
};

use super::error::is_exhaustion;
use super::files::{Files, Location, SourceFile, open, stamp};
use super::named::{self, describe, with_metadata};
use super::{Exclusions, Input, SkipKind, Skipped, SourceError};

/// The entries of a transfer, still without their hashes.
pub(crate) struct Scan {
    pub(super) entries: Vec<Entry>,
    pub(super) files: Files,
    /// Whether to go on without a named path that cannot be read, or a file that cannot be hashed.
    pub(super) skip_unreadable: bool,
    pub(crate) skipped: Vec<Skipped>,
}

impl Scan {
    /// Takes the inputs in the order given and each folder's names in byte order, so that every
    /// host lists the same tree alike.
    pub(crate) fn new(
        inputs: Vec<Input>,
        exclusions: &Exclusions,
        skip_unreadable: bool,
        cancel: &AtomicBool,
    ) -> Result<Self, SourceError> {
        Self::with_limit(inputs, exclusions, skip_unreadable, MAX_ENTRIES, cancel)
    }

    /// Lists the old copy of an update. What cannot be read inside it is just not referred to.
    pub(crate) fn old_copy(
        path: PathBuf,
        exclusions: &Exclusions,
        cancel: &AtomicBool,
    ) -> Result<Self, SourceError> {
        let none = Exclusions::default();
        let exclusions = if path.is_dir() { exclusions } else { &none };
        Self::new(vec![Input::Path(path)], exclusions, true, cancel)
    }

    /// The bytes in all files together.
    pub(crate) fn size(&self) -> u64 {
        self.files.size()
    }

    pub(super) fn with_limit(
        inputs: Vec<Input>,
        exclusions: &Exclusions,
        skip_unreadable: bool,
        max_entries: usize,
        cancel: &AtomicBool,
    ) -> Result<Self, SourceError> {
        let mut skipped = Vec::new();
        // Patterns are relative to a folder that is sent alone, or else to one that holds all inputs.
        let is_alone = matches!(&inputs[..], [Input::Path(path)] if path.is_dir());
        let is_excluded =
            |name: &[u8], is_folder| !is_alone && exclusions.excludes(name, is_folder);
        let inputs = named::resolve(inputs, is_excluded, skip_unreadable.then_some(&mut skipped))?;
        // The named inputs are counted against the limits first, so that a large folder cannot
        // displace a later input.
        let name_bytes: usize = inputs.iter().map(|named| named.entry.path().len()).sum();
        let too_many = ManifestError::TooManyEntries(inputs.len() as u64);
        let mut walk = Walk {
            scan: Self {
                entries: Vec::new(),
                files: Files::default(),
                skip_unreadable,
                skipped,
            },
            entries_left: max_entries.checked_sub(inputs.len()).ok_or(too_many)?,
            name_bytes_left: MAX_NAME_BYTES.saturating_sub(name_bytes),
            exclusions,
            unmatched_prefix: if is_alone { name_bytes + 1 } else { 0 },
            cancel,
        };
        for named in inputs {
            let name = named.entry.path().to_vec();
            let is_folder = named.entry.kind() == EntryKind::Folder;
            walk.scan.push(named.entry, named.metadata.as_ref())?;
            if is_folder && let Location::Path(path) = &named.root.location {
                let shown = &named.root.shown;
                let children = list(path).map_err(|error| SourceError::Read {
                    path: shown.clone(),
                    error,
                })?;
                walk.folder(path, shown, &name, children)?;
            }
            walk.scan.files.roots.push(named.root);
        }
        walk.scan.files.list.shrink_to_fit();
        Ok(walk.scan)
    }

    /// Adds an entry of the input that will be the next root.
    fn push(&mut self, entry: Entry, metadata: Option<&Metadata>) -> Result<(), ManifestError> {
        if entry.kind() == EntryKind::File {
            let offset = self.size();
            Manifest::blocks_for(offset.saturating_add(entry.size()), MAX_BLOCK_LOG2)?;
            self.files.list.push(SourceFile {
                entry: self.entries.len() as u32,
                root: self.files.roots.len() as u32,
                offset,
                size: entry.size(),
                stamp: metadata.map_or(0, stamp).into(),
                inode: metadata.map_or(0, Metadata::ino),
                may_have_holes: metadata.is_some_and(may_have_holes),
                is_outdated: false.into(),
            });
        }
        self.entries.push(entry);
        Ok(())
    }
}

type Children = Vec<(OsString, io::Result<FileType>)>;

struct Walk<'a> {
    scan: Scan,
    entries_left: usize,
    name_bytes_left: usize,
    exclusions: &'a Exclusions,
    /// The bytes at the start of each path that the patterns do not see.
    unmatched_prefix: usize,
    cancel: &'a AtomicBool,
}

impl Walk<'_> {
    /// Recurses no deeper than a manifest's paths may go, and holds no folder open meanwhile.
    fn folder(
        &mut self,
        real: &Path,
        shown: &Path,
        path: &[u8],
        children: Children,
    ) -> Result<(), SourceError> {
        let mut children = children.into_iter();
        while let Some((name, kind)) = children.next() {
            if self.cancel.load(Ordering::Relaxed) {
                return Err(SourceError::Cancelled);
            }
            let real = real.join(&name);
            let path = [path, name.as_bytes()].join(&b'/');
            let is_folder = kind.as_ref().is_ok_and(FileType::is_dir);
            if self
                .exclusions
                .excludes(&path[self.unmatched_prefix..], is_folder)
            {
                continue;
            }
            let added = match kind {
                _ if is_reserved(name.as_bytes()) => Err(Skip::State),
                Ok(kind) => self.add(&real, &path, kind),
                Err(error) => Err(error.into()),
            };
            let reason = match added {
                Ok(inside) if inside.is_empty() => continue,
                Ok(inside) => {
                    self.folder(&real, &shown.join(name), &path, inside)?;
                    continue;
                }
                Err(Skip::Unreadable(error)) if is_exhaustion(&error) => {
                    let path = shown.join(name);
                    return Err(SourceError::Read { path, error });
                }
                Err(reason) => reason,
            };
            // One message covers the rest of the folder, which keeps the list of skipped files
            // bounded.
            let (mut text, mut kind) = (reason.to_string(), reason.kind());
            if (matches!(reason, Skip::Full) || self.scan.skipped.len() >= MAX_ENTRIES)
                && let rest @ 1.. = children.by_ref().count()
            {
                text += &format!(" (the {rest} after it in its folder are left out too)");
                kind = SkipKind::OverLimit;
            }
            self.scan.skipped.push(Skipped {
                path: shown.join(name),
                reason: text,
                kind,
            });
        }
        Ok(())
    }

    /// Adds one entry, and returns its children if it is a folder.
    fn add(&mut self, real: &Path, path: &[u8], kind: FileType) -> Result<Children, Skip> {
        check_path(path)?;
        let mut children = Vec::new();
        let (entry, metadata) = if kind.is_file() {
            // Only opening a file shows whether ACLs and security modules let us read it.
            let metadata = open(real, libc::O_NOFOLLOW)?.metadata()?;
            (Entry::file(path, metadata.len(), [0; 32]), metadata)
        } else if kind.is_dir() {
            children = list(real)?;
            (Entry::folder(path), fs::symlink_metadata(real)?)
        } else if kind.is_symlink() {
            let target = fs::read_link(real)?.into_os_string().into_vec();
            check_link_target(&target)?;
            (Entry::link(path, target), fs::symlink_metadata(real)?)
        } else {
            return Err(Skip::Special(describe(kind)));
        };
        let name_bytes = path.len() + entry.link_target().map_or(0, <[u8]>::len);
        if self.entries_left == 0 || self.name_bytes_left < name_bytes {
            return Err(Skip::Full);
        }
        let entry = with_metadata(entry, &metadata);
        self.scan.push(entry, Some(&metadata))?;
        self.entries_left -= 1;
        self.name_bytes_left -= name_bytes;
        Ok(children)
    }
}

#[derive(Debug, thiserror::Error)]
enum Skip {
    #[error("it is {0}")]
    Special(&'static str),
    #[error("it cannot be read: {0}")]
    Unreadable(#[from] io::Error),
    #[error("names that start with \".ripplecast\" are a receiver's state")]
    State,
    #[error("it {0}")]
    Name(#[from] Problem),
    #[error("with it, {0}")]
    TooLarge(#[from] ManifestError),
    #[error(
        "a transfer holds at most {MAX_ENTRIES} entries and {} MiB of names",
        MAX_NAME_BYTES >> 20
    )]
    Full,
}

impl Skip {
    fn kind(&self) -> SkipKind {
        match self {
            Skip::Special(_) | Skip::State => SkipKind::Special,
            Skip::Unreadable(_) => SkipKind::Unreadable,
            Skip::Name(_) | Skip::TooLarge(_) | Skip::Full => SkipKind::OverLimit,
        }
    }
}

fn list(folder: &Path) -> io::Result<Children> {
    let children = fs::read_dir(folder)?.map(|child| child.map(|c| (c.file_name(), c.file_type())));
    let mut children = children.collect::<io::Result<Children>>()?;
    children.sort_unstable_by(|a, b| a.0.as_bytes().cmp(b.0.as_bytes()));
    Ok(children)
}
