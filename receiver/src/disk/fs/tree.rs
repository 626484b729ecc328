//! An open folder, and the only way to reach the paths below it.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use cap_std::fs::{Dir, Metadata};
use rustix::fs::OFlags;

use super::sys;
use crate::disk::error::DiskError;

/// An open folder with its path, which is used in messages only.
#[derive(Debug)]
pub(crate) struct Tree {
    pub(crate) dir: Dir,
    pub(crate) path: PathBuf,
}

impl Tree {
    pub(crate) fn cursor(&self) -> Cursor<'_> {
        Cursor {
            root: &self.dir,
            last: None,
        }
    }

    /// Opens the private folder `name` in this private folder, replacing whatever else is there.
    pub(crate) fn private_child(&self, name: &str) -> Result<Self, DiskError> {
        let open = |name: &OsStr| {
            if sys::look(&self.dir, name)?.is_some_and(|found| found.is_dir()) {
                sys::set_private_mode(&self.dir, name, sys::PRIVATE_FOLDER)?;
            } else {
                sys::remove_all(&self.dir, name)?;
                sys::make_folder(&self.dir, name)?;
            }
            sys::open_folder(&self.dir, name)
        };
        Ok(Self {
            dir: open(name.as_ref()).map_err(self.failed("create", name.as_bytes()))?,
            path: self.path.join(name),
        })
    }

    pub(crate) fn join(&self, path: &[u8]) -> PathBuf {
        match path {
            [] => self.path.clone(),
            _ => self.path.join(OsStr::from_bytes(path)),
        }
    }

    /// Makes the error for a failure to do `action` to `path`.
    pub(crate) fn failed(
        &self,
        action: &'static str,
        path: &[u8],
    ) -> impl Fn(io::Error) -> DiskError {
        move |cause| DiskError::io(action, &self.join(path), cause)
    }
}

/// Walks down from a [`Tree`] through real folders only. It keeps the last folder open, as
/// neighbours in a manifest mostly share it.
pub(crate) struct Cursor<'a> {
    root: &'a Dir,
    last: Option<(Vec<u8>, Dir)>,
}

impl Cursor<'_> {
    /// The folder at `path`; the empty path is the root.
    pub(crate) fn folder(&mut self, path: &[u8]) -> io::Result<&Dir> {
        if path.is_empty() {
            return Ok(self.root);
        }
        let last = match self.last.take() {
            Some(last) if last.0 == path => last,
            _ => {
                let mut names = path.split(|&byte| byte == b'/');
                let first = plain(names.next().unwrap_or_default())?;
                let mut dir = sys::open_folder(self.root, first)?;
                for name in names {
                    dir = sys::open_folder(&dir, plain(name)?)?;
                }
                (path.to_vec(), dir)
            }
        };
        Ok(&self.last.insert(last).1)
    }

    /// The folder that holds `path`, and its name there.
    pub(crate) fn locate<'p>(&mut self, path: &'p [u8]) -> io::Result<(&Dir, &'p OsStr)> {
        if path.starts_with(b"/") {
            return Err(not_plain());
        }
        let (parent, name) = split(path);
        Ok((self.folder(parent)?, plain(name)?))
    }

    pub(crate) fn open(&mut self, path: &[u8], flags: OFlags) -> io::Result<File> {
        let (dir, name) = self.locate(path)?;
        sys::open(dir, name, flags)
    }

    pub(crate) fn look(&mut self, path: &[u8]) -> io::Result<Option<Metadata>> {
        let (dir, name) = self.locate(path)?;
        sys::look(dir, name)
    }
}

/// A path's parent (empty at the top level) and its last name.
pub(crate) fn split(path: &[u8]) -> (&[u8], &[u8]) {
    match path.iter().rposition(|&byte| byte == b'/') {
        Some(slash) => (&path[..slash], &path[slash + 1..]),
        None => (&[], path),
    }
}

/// The path of `name` in the folder `parent`.
pub(crate) fn child(parent: &[u8], name: &[u8]) -> Vec<u8> {
    match parent {
        [] => name.to_vec(),
        _ => [parent, name].join(&b'/'),
    }
}

/// Manifests are validated already; this is the second line of defence.
fn plain(name: &[u8]) -> io::Result<&OsStr> {
    match name {
        b"" | b"." | b".." => Err(not_plain()),
        _ => Ok(OsStr::from_bytes(name)),
    }
}

fn not_plain() -> io::Error {
    io::Error::new(ErrorKind::InvalidInput, "not a plain relative path")
}
