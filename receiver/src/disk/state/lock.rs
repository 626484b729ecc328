//! Locking and removing state folders, and sweeping away those that are of no more use.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant, SystemTime};

use cap_std::fs::{Dir, Metadata, MetadataExt};
use rustix::fs::{FlockOperation, OFlags};
use rustix::io::Errno;

use super::found::Found;
use super::names;
use super::root::Root;
use crate::disk::checkpoint::checkpoint;
use crate::disk::fs::sys;
use crate::disk::fs::tree::Tree;

/// How long state is kept after it was last touched.
pub(crate) const KEEP: Duration = Duration::from_secs(30 * 24 * 3600);
/// How long to wait for a listing's lock. It is held for microseconds, unless its program is stopped.
const LISTING_PATIENCE: Duration = Duration::from_secs(2);

/// A state folder that no other receiver is using. The lock goes with the value or the process.
#[derive(Debug)]
pub(crate) struct Locked {
    pub(crate) folder: Tree,
    pub(crate) file: LockedFile,
    name: String,
}

impl Locked {
    /// Locks the existing state folder `name`, unless it is in use, or is not ours.
    pub(crate) fn take(root: &Root, name: &str) -> io::Result<Option<Self>> {
        let Some(dir) = open_if_private(root, name)? else {
            return Ok(None);
        };
        let file_name = OsStr::new(names::STATE);
        if sys::look(&dir, file_name)?.is_some_and(|found| !found.is_file()) {
            sys::remove_all(&dir, file_name)?;
        }
        let opened = sys::open(&dir, file_name, OFlags::RDWR | OFlags::CREATE);
        let Some(file) = sys::optional(opened)? else {
            return Ok(None);
        };
        if !lock(&file) {
            return Ok(None);
        }
        let file = LockedFile(file);
        // The last holder may have removed the file between our open and our lock.
        let ours = Metadata::from_file(&file.0)?;
        if sys::look(&dir, file_name)?.is_none_or(|named| named.ino() != ours.ino()) {
            return Ok(None);
        }
        if !sys::is_lone_file(&ours) {
            // Writing would change the file under its other name too.
            dir.remove_file(file_name)?;
            return Ok(None);
        }
        sys::set_mode(&dir, sys::PRIVATE_FOLDER)?;
        let path = root.tree.path.join(name);
        Ok(Some(Self {
            folder: Tree { dir, path },
            file,
            name: name.to_owned(),
        }))
    }

    /// Removes all but the state file.
    pub(crate) fn clear(&self) -> io::Result<()> {
        for name in sys::names(&self.folder.dir)? {
            if name != names::STATE {
                sys::remove_all(&self.folder.dir, &name)?;
            }
        }
        Ok(())
    }

    /// Removes the folder, or warns that it could not.
    pub(crate) fn remove(self, root: &Root) {
        let path = self.folder.path.clone();
        if let Err(error) = self.try_remove(root) {
            tracing::warn!("cannot remove {path:?}: {error}; remove it by hand");
        }
    }

    /// The state file goes last, so that a sweep knows what a kill left.
    pub(crate) fn try_remove(self, root: &Root) -> io::Result<()> {
        self.clear()?;
        checkpoint();
        sys::optional(self.folder.dir.remove_file(names::STATE))?;
        // NFS keeps a removed file in its folder for as long as it is open.
        drop(self.file);
        checkpoint();
        match sys::optional(root.tree.dir.remove_dir(self.name)) {
            // Another receiver has taken the folder meanwhile, and will remove it in turn.
            Err(error) if error.kind() == ErrorKind::DirectoryNotEmpty => Ok(()),
            removed => removed.map(drop),
        }
    }
}

/// The open state file.
#[derive(Debug)]
pub(crate) struct LockedFile(pub(super) File);

impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, has a copy.
        let _ = rustix::fs::flock(&self.0, FlockOperation::Unlock);
    }
}

/// Whether a receiver holds this state file. It takes a shared lock for an instant, which a
/// receiver that starts just then waits out.
pub(crate) fn is_in_use(file: &File) -> bool {
    let is_refused = is_refused(file, FlockOperation::NonBlockingLockShared);
    let _ = rustix::fs::flock(file, FlockOperation::Unlock);
    is_refused
}

/// Removes the unlocked state folders that `stale` picks. It locks no other, even briefly, since
/// a receiver starting just then would skip its own state.
pub(crate) fn sweep(root: &Root, stale: impl Fn(&Found) -> bool) {
    let Ok(entries) = root.tree.dir.entries() else {
        return;
    };
    for name in entries.map_while(Result::ok).map(|entry| entry.file_name()) {
        if let Some(name) = name.to_str()
            && let Some(id) = names::id_of(name)
            && let Ok(Some(dir)) = open_if_private(root, name)
            && stale(&Found { id, dir })
            && let Ok(Some(locked)) = Locked::take(root, name)
        {
            locked.remove(root);
        }
    }
}

/// Removes the state that no receiver is using, and none has touched for 30 days.
pub(crate) fn prune(root: &Root) {
    let is_old = |touched: SystemTime| touched.elapsed().is_ok_and(|age| age >= KEEP);
    sweep(root, |found| found.touched().is_ok_and(is_old));
}

/// Takes the exclusive lock, unless another receiver has it. A shared lock is only a listing's.
fn lock(file: &File) -> bool {
    let deadline = Instant::now() + LISTING_PATIENCE;
    while is_refused(file, FlockOperation::NonBlockingLockExclusive) {
        if is_in_use(file) || Instant::now() >= deadline {
            return false;
        }
        checkpoint();
        std::thread::sleep(Duration::from_millis(1));
    }
    true
}

/// Any other failure is a file system without locks, which still serves one receiver.
fn is_refused(file: &File, operation: FlockOperation) -> bool {
    rustix::fs::flock(file, operation) == Err(Errno::AGAIN)
}

/// Opens `name` if it is a real folder that only we can write.
fn open_if_private(root: &Root, name: &str) -> io::Result<Option<Dir>> {
    let Some(dir) = sys::open_if_folder(&root.tree.dir, name.as_ref())? else {
        return Ok(None);
    };
    Ok(root.is_private(&dir.dir_metadata()?).then_some(dir))
}
