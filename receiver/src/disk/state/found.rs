//! Reading a state folder without taking it. A receiver may be changing it meanwhile.

use std::fs::File;
use std::io;
use std::time::SystemTime;

use cap_std::fs::{Dir, Metadata, MetadataExt};
use ripplecast_proto::manifest::MAX_DEPTH;
use rustix::fs::OFlags;

use super::header::Header;
use super::names;
use super::summary::Summary;
use crate::disk::fs::sys;

/// A state folder that a sweep or a listing has come across.
pub(crate) struct Found {
    pub(crate) id: u64,
    pub(crate) dir: Dir,
}

impl Found {
    pub(crate) fn state_file(&self) -> Option<File> {
        sys::open(&self.dir, names::STATE.as_ref(), OFlags::RDONLY).ok()
    }

    pub(crate) fn header(&self) -> Option<Header> {
        Header::read(&self.state_file()?)
    }

    pub(crate) fn summary(&self, header: &Header) -> Option<Summary> {
        Summary::read(&self.dir, header)
    }

    pub(crate) fn folder(&self, name: &str) -> Option<Dir> {
        sys::open_folder(&self.dir, name.as_ref()).ok()
    }

    /// When a receiver last opened it, or stored a block or a symbol in it.
    pub(crate) fn touched(&self) -> io::Result<SystemTime> {
        let mut latest = self.dir.dir_metadata()?.modified()?;
        let logs = [names::SYMBOLS, names::SPOOL].map(|name| self.folder(name));
        for dir in [&self.dir].into_iter().chain(logs.iter().flatten()) {
            for name in sys::names(dir)? {
                if let Some(found) = sys::look(dir, &name)? {
                    latest = latest.max(found.modified()?);
                }
            }
        }
        Ok(latest.into_std())
    }

    /// The length of the staged files together.
    pub(crate) fn staged_len(&self) -> io::Result<u64> {
        let len = |found: &Metadata| if found.is_file() { found.len() } else { 0 };
        (self.folder(names::TREE)).map_or(Ok(0), |tree| sum(&tree, MAX_DEPTH, len))
    }

    /// The disk space that removing it would free.
    pub(crate) fn disk_bytes(&self) -> io::Result<u64> {
        let space = |found: &Metadata| found.blocks() * 512;
        Ok(space(&self.dir.dir_metadata()?) + sum(&self.dir, MAX_DEPTH + 1, space)?)
    }
}

/// Adds up a figure of everything in `dir`, and in its folders down to `depth`.
fn sum(dir: &Dir, depth: usize, figure: fn(&Metadata) -> u64) -> io::Result<u64> {
    let mut total = 0u64;
    for name in sys::names(dir)? {
        let Some(found) = sys::look(dir, &name)? else {
            continue;
        };
        total = total.saturating_add(figure(&found));
        if found.is_dir() && depth > 0 {
            let below = sys::open_folder(dir, &name).and_then(|it| sum(&it, depth - 1, figure));
            total = total.saturating_add(sys::optional(below)?.unwrap_or(0));
        }
    }
    Ok(total)
}
