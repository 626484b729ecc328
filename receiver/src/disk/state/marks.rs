//! One transfer's locked state folder, and the marks in its state file.

use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::{Mutex, PoisonError, RwLock};

use super::flusher::Flusher;
use super::found::Found;
use super::header::{Header, Mark};
use super::lock::{self, Locked};
use super::names;
use super::root::Root;
use super::summary::Summary;
use crate::disk::checkpoint::checkpoint;
use crate::disk::error::DiskError;
use crate::disk::fs::sys;
use crate::disk::fs::tree::Tree;

/// How many receivers of one transfer may share a root folder.
const MAX_RECEIVERS: u32 = 256;

/// What a state folder held when it was locked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Contents {
    Nothing,
    /// State of this very transfer.
    Progress,
    /// Something damaged or foreign.
    Invalid,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) root: Root,
    pub(crate) header: Header,
    /// `None` once removed.
    locked: RwLock<Option<Locked>>,
    flusher: Mutex<Flusher>,
}

impl State {
    /// Takes the state folder that an earlier run left for this transfer, if one is free.
    pub(crate) fn find(root: Root, header: Header) -> Result<Self, DiskError> {
        let locked = first_free(&root, header.id, false)?;
        Ok(Self {
            root,
            header,
            locked: RwLock::new(locked),
            flusher: Mutex::default(),
        })
    }

    /// What the folder holds, where [`Self::find`] found one.
    pub(crate) fn contents(&self) -> Contents {
        let contents = self.with(|locked| {
            let file = &locked.file.0;
            let len = file.metadata()?.len();
            if len == 0 && sys::names(&locked.folder.dir)?.len() == 1 {
                return Ok(Contents::Nothing);
            }
            if len != self.header.file_len() || Header::read(file).as_ref() != Some(&self.header) {
                return Ok(Contents::Invalid);
            }
            let mut ready = [0];
            file.read_exact_at(&mut ready, self.header.position(Mark::Ready) as u64)?;
            Ok(match ready {
                [0] => Contents::Nothing,
                [1] => Contents::Progress,
                _ => Contents::Invalid,
            })
        });
        contents.unwrap_or(Contents::Nothing)
    }

    /// Starts afresh, in the folder that was found or else in a new one.
    pub(crate) fn start(&mut self) -> Result<(), DiskError> {
        let slot = self.locked.get_mut();
        let slot = slot.unwrap_or_else(PoisonError::into_inner);
        if slot.is_none() {
            *slot = first_free(&self.root, self.header.id, true)?;
        }
        // The marks are written out now so that setting one needs no space later.
        let mut bytes = self.header.encode();
        bytes.resize(self.header.file_len() as usize, 0);
        self.with(|locked| {
            locked.file.0.set_len(0)?;
            checkpoint();
            locked.clear()?;
            checkpoint();
            locked.file.0.write_all_at(&bytes, 0)
        })
    }

    /// Records what a listing shows. The transfer does not need it, so a failure is no error.
    pub(crate) fn describe(&self, summary: &Summary) {
        let _ = self.with(
            |locked| match Summary::read(&locked.folder.dir, &self.header) {
                Some(old) if old == *summary => Ok(()),
                _ => summary.write(&locked.folder.dir),
            },
        );
    }

    /// Opens or makes a folder in the state folder.
    pub(crate) fn folder(&self, name: &str) -> Result<Tree, DiskError> {
        self.with(|locked| Ok(locked.folder.private_child(name)))?
    }

    pub(crate) fn set(&self, mark: Mark, value: bool) -> Result<(), DiskError> {
        checkpoint();
        let position = self.header.position(mark) as u64;
        self.with(|locked| locked.file.0.write_all_at(&[value.into()], position))
    }

    /// Notes that `bytes` of staged files were written back, for the [`Flusher`].
    pub(crate) fn written(&self, bytes: usize) -> Result<(), DiskError> {
        self.with(|locked| ripplecast_net::lock(&self.flusher).written(bytes, &locked.file.0))
    }

    /// Fails if a flush that [`Self::written`] started has failed.
    pub(crate) fn wait_for_flush(&self) -> Result<(), DiskError> {
        self.with(|_| ripplecast_net::lock(&self.flusher).wait())
    }

    /// Reads every mark, and returns the way to look one up.
    pub(crate) fn marks(&self) -> Result<impl Fn(Mark) -> bool, DiskError> {
        let mut bytes = vec![0; self.header.file_len() as usize];
        self.with(|locked| locked.file.0.read_exact_at(&mut bytes, 0))?;
        Ok(move |mark| bytes[self.header.position(mark)] == 1)
    }

    /// Writes the header again. That raises an older version, and keeps the state from being
    /// pruned for a while.
    pub(crate) fn reopen(&self) -> Result<(), DiskError> {
        checkpoint();
        self.with(|locked| locked.file.0.write_all_at(&self.header.encode(), 0))
    }

    pub(crate) fn has(&self, name: &str) -> Result<bool, DiskError> {
        self.with(|locked| Ok(sys::look(&locked.folder.dir, name.as_ref())?.is_some()))
    }

    pub(crate) fn remove_folder(&self, name: &str) -> Result<(), DiskError> {
        self.with(|locked| sys::remove_all(&locked.folder.dir, name.as_ref()))
    }

    pub(crate) fn remove(&self) {
        // NFS cannot remove a file that the flusher still has open.
        drop(self.wait_for_flush());
        let mut slot = self.locked.write().unwrap_or_else(PoisonError::into_inner);
        if let Some(locked) = slot.take() {
            locked.remove(&self.root);
        }
    }

    /// Removes the unlocked state that publishing this transfer has made pointless: its own, and
    /// that of older versions. Content under the same names counts as one only if it is at most
    /// twice as large, so that a small correction never costs the progress of a large transfer.
    pub(crate) fn sweep_superseded(&self) {
        self.sweep_covered(|_, other| other.blocks.div_ceil(2) <= self.header.blocks);
    }

    /// [`Self::sweep_superseded`] for a stream of `len` bytes, whose header counts no blocks.
    pub(crate) fn sweep_superseded_by_stream(&self, len: u64) {
        self.sweep_covered(|found, other| {
            let size = (found.summary(other)).map_or_else(|| found.staged_len(), |it| Ok(it.size));
            other.stream || size.is_ok_and(|size| size.div_ceil(2) <= len)
        });
    }

    /// Removes what killed receivers of a stream of this name left.
    pub(crate) fn sweep_streams(&self) {
        lock::sweep(&self.root, |found| {
            let same = |other: Header| other.stream && other.names == self.header.names;
            found.header().is_some_and(same)
        });
    }

    fn sweep_covered(&self, is_small_enough: impl Fn(&Found, &Header) -> bool) {
        lock::sweep(&self.root, |found| {
            let is_older = |other| self.header.covers(&other) && is_small_enough(found, &other);
            found.id == self.header.id || found.header().is_some_and(is_older)
        });
    }

    fn with<T>(&self, work: impl FnOnce(&Locked) -> io::Result<T>) -> Result<T, DiskError> {
        let slot = self.locked.read().unwrap_or_else(PoisonError::into_inner);
        let Some(locked) = slot.as_ref() else {
            let path = &self.root.tree.path;
            let cause = io::Error::new(ErrorKind::NotFound, "it was discarded");
            return Err(DiskError::io("use the resume state in", path, cause));
        };
        work(locked).map_err(locked.folder.failed("update", names::STATE.as_bytes()))
    }
}

/// Locks the first of a transfer's numbered folders that is free. With `create` there always is one.
fn first_free(root: &Root, id: u64, create: bool) -> Result<Option<Locked>, DiskError> {
    for number in 1..=MAX_RECEIVERS {
        let name = names::folder_name(id, number);
        let failed = root.tree.failed("keep resume state in", name.as_bytes());
        if create {
            // Only a folder made just now will do: any other may hold another run's progress.
            match sys::make_folder(&root.tree.dir, name.as_ref()) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => continue,
                made => made.map_err(&failed)?,
            }
            checkpoint();
        }
        if let Some(locked) = Locked::take(root, &name).map_err(failed)? {
            return Ok(Some(locked));
        }
    }
    if !create {
        return Ok(None);
    }
    let cause = format!("all {MAX_RECEIVERS} names for this transfer's state are taken");
    let cause = io::Error::new(ErrorKind::AlreadyExists, cause);
    Err(root.tree.failed("keep resume state in", b"")(cause))
}
