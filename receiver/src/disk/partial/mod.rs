//! Listing and removing the state of unfinished transfers.

mod usage;

use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use cap_std::fs::Dir;

pub use usage::PartialUsage;

use super::error::DiskError;
use super::fs::sys;
use super::fs::tree::Tree;
use super::state::{self, Found, Header, Locked, MAX_NAMES, Root, names};

/// Lists the unfinished transfers in a [`folder`](crate::Builder::folder) or a
/// [`state`](crate::Builder::state) folder, in the order of their paths.
///
/// It writes nothing, follows no link below `folder`, and reads only a few small files of each
/// transfer. State that this user may not read is left out. It fails if `folder` is missing.
pub fn partials(folder: impl AsRef<Path>) -> Result<Vec<Partial>, DiskError> {
    let path = folder.as_ref().to_owned();
    let dir = sys::open_path(&path).map_err(failed("list", &path))?;
    let mut all = Vec::new();
    list(Arc::new(Tree { dir, path }), true, &mut all)?;
    all.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(all)
}

/// What a receiver keeps of a transfer that it has not finished, as [`partials`] found it.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Partial {
    /// The id in its folder's name. For a transfer into a folder, it is that of the transfer, as
    /// [`TransferId::to_u64`](crate::TransferId::to_u64) gives it.
    pub id: u64,
    /// Its folder.
    pub path: PathBuf,
    /// What it is the state of.
    pub kind: PartialKind,
    /// Up to 16 of the transfer's top-level names. A sender chose them, so
    /// [`escape`](crate::escape) them for display.
    pub names: Vec<Vec<u8>>,
    /// How many top-level names there are, those that are not in `names` included.
    pub name_count: usize,
    /// The device that was being written, if that is recorded.
    pub device: Option<PathBuf>,
    /// Whether a receiver was using it.
    pub in_use: bool,
    /// The folder that holds it, and its name there.
    parent: Arc<Tree>,
    name: String,
}

/// What a [`Partial`] is the state of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum PartialKind {
    /// Files on their way into a folder.
    Files,
    /// A file on its way onto a device.
    Device,
    /// A pipe, or the packets that wait for a writer or a sink. It cannot be resumed.
    Stream,
    /// It is damaged, and cannot be resumed.
    Damaged,
    /// A later release wrote it, in a format that this one cannot read.
    LaterVersion,
}

impl Partial {
    /// Measures it as it is now, or returns `None` if it has gone. That looks at every one of its
    /// files, so it takes a while for a large tree.
    pub fn usage(&self) -> Result<Option<PartialUsage>, DiskError> {
        let usage = sys::open_folder(&self.parent.dir, self.name.as_ref())
            .and_then(|dir| PartialUsage::of(&Found { id: self.id, dir }, self.kind));
        sys::optional(usage).map_err(failed("measure", &self.path))
    }

    /// Removes it, unless it has gone already. Fails if a receiver is using it now, or if it is
    /// another user's.
    pub fn remove(&self) -> Result<(), DiskError> {
        let remove = || {
            let root = Root::for_removal(self.parent.clone())?;
            if let Some(locked) = Locked::take(&root, &self.name)? {
                return locked.try_remove(&root);
            }
            match sys::look(&root.tree.dir, self.name.as_ref())? {
                None => Ok(()),
                Some(found) if found.is_dir() && root.is_private(&found) => Err(io::Error::new(
                    ErrorKind::ResourceBusy,
                    "a receiver is using it; stop that receiver first",
                )),
                Some(_) => Err(io::Error::new(
                    ErrorKind::PermissionDenied,
                    "it is another user's, or others may write to it; clear it as its owner, or \
                     remove it by hand",
                )),
            }
        };
        remove().map_err(failed("remove", &self.path))
    }

    fn read(parent: &Arc<Tree>, name: &str, found: &Found) -> Self {
        let file = found.state_file();
        let mut partial = Self {
            id: found.id,
            path: parent.path.join(name),
            kind: PartialKind::Damaged,
            names: Vec::new(),
            name_count: 0,
            device: None,
            in_use: file.as_ref().is_some_and(state::is_in_use),
            parent: parent.clone(),
            name: name.to_owned(),
        };
        let Some(file) = file else {
            return partial;
        };
        let len = file.metadata().map_or(0, |found| found.len());
        match Header::read(&file) {
            Some(header) if header.id == found.id && header.file_len() == len => {
                partial.describe(found, &header);
            }
            None if Header::is_of_later_version(&file) => partial.kind = PartialKind::LaterVersion,
            _ => {}
        }
        partial
    }

    fn describe(&mut self, found: &Found, header: &Header) {
        let tree = found.folder(names::TREE);
        if let Some(summary) = found.summary(header) {
            let device = Some(summary.device).filter(|path| !path.is_empty());
            self.device = device.map(|path| OsString::from_vec(path).into());
            self.names = summary.names;
        } else if let Some(Ok(staged)) = tree.as_ref().map(Dir::entries) {
            let staged = staged.map_while(Result::ok).take(MAX_NAMES);
            self.names = staged.map(|it| it.file_name().into_vec()).collect();
            self.names.sort();
        }
        // A transfer into a folder makes its tree first.
        let is_device = tree.is_none() && found.folder(names::SYMBOLS).is_some();
        (self.kind, self.name_count) = match is_device {
            _ if header.stream => (PartialKind::Stream, self.names.len()),
            true => (PartialKind::Device, header.names.len()),
            false => (PartialKind::Files, header.names.len()),
        };
    }
}

/// Adds the state in `parent`. At the `top`, that includes the state of `recv --keep-shard`, which
/// receives into a hidden folder of its own.
fn list(parent: Arc<Tree>, top: bool, all: &mut Vec<Partial>) -> Result<(), DiskError> {
    for entry in parent.dir.entries().map_err(failed("list", &parent.path))? {
        let name = entry.map_err(failed("list", &parent.path))?.file_name();
        let Some(name) = name.to_str() else {
            continue;
        };
        let id = names::id_of(name);
        if id.is_none() && !(top && names::is_shard_folder(name)) {
            continue;
        }
        let path = parent.join(name.as_bytes());
        let opened = sys::open_if_folder(&parent.dir, name.as_ref());
        match (opened.map_err(failed("list", &path))?, id) {
            (Some(dir), Some(id)) if holds_state(&dir) => {
                all.push(Partial::read(&parent, name, &Found { id, dir }));
            }
            (Some(dir), None) => list(Arc::new(Tree { dir, path }), false, all)?,
            _ => {}
        }
    }
    Ok(())
}

/// Whether a folder with the name of state has any. If not, it is either not ours, or one that a
/// receiver has only just made.
fn holds_state(dir: &Dir) -> bool {
    let look = |name: &str| sys::look(dir, name.as_ref()).ok().flatten();
    look(names::STATE).is_some_and(|found| found.is_file() && found.len() > 0)
        || [names::TREE, names::SYMBOLS, names::SPOOL]
            .into_iter()
            .any(|name| look(name).is_some_and(|found| found.is_dir()))
}

fn failed(action: &'static str, path: &Path) -> impl Fn(io::Error) -> DiskError {
    move |cause| DiskError::Partial {
        action,
        path: path.to_owned(),
        cause,
    }
}
