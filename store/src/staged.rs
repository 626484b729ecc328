//! Files that appear whole or not at all.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::error::{Context, Error};

/// A file being written beside its target. Dropping it before [`Self::commit`] removes it.
///
/// Its name follows from the target's, so that the next attempt clears what a killed process
/// left. A lock tells such leftovers from the work of a process that is still running.
pub(crate) struct Staged {
    pub(crate) file: File,
    pub(crate) target: PathBuf,
    partial: PathBuf,
}

/// Folders made for staged files. Dropping it removes those that stayed empty.
#[derive(Default)]
pub(crate) struct NewFolders(Vec<PathBuf>);

const PREFIX: &str = ".ripplecast-";
const SUFFIX: &str = ".partial";

impl Staged {
    /// `mode` is that of the file that the content comes from: what was private stays private.
    pub(crate) fn create(target: &Path, mode: u32) -> Result<Self, Error> {
        let name = target.file_name().unwrap_or_default();
        let hash = blake3::hash(name.as_encoded_bytes()).to_hex();
        let partial = folder_of(target).join(format!("{PREFIX}{}{SUFFIX}", &hash[..16]));
        let busy = || Error::Busy(target.to_owned());

        if fs::symlink_metadata(&partial).is_ok_and(|found| found.is_file()) {
            let action = "clear an unfinished copy of";
            let _locked = claim_leftover(&partial)
                .context(action, target)?
                .ok_or_else(busy)?;
            fs::remove_file(&partial).context(action, target)?;
        }
        let mut options = OpenOptions::new();
        options.read(true).write(true).create_new(true);
        let file = match options.mode(mode & 0o666 | 0o600).open(&partial) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Err(busy()),
            other => other.context("create", target)?,
        };
        if !claim(&file, &partial, File::try_lock).context("lock", target)? {
            return Err(busy());
        }
        Ok(Self {
            file,
            target: target.to_owned(),
            partial,
        })
    }

    /// Makes the content durable. Done for all files of an operation before any is committed,
    /// it brings a full disk to light while nothing has changed yet.
    pub(crate) fn sync(&self) -> Result<(), Error> {
        self.file.sync_all().context("write", &self.target)
    }

    pub(crate) fn commit(self) -> Result<(), Error> {
        fs::rename(&self.partial, &self.target).context("write", &self.target)?;
        let folder = folder_of(&self.target).to_owned();
        // Closed first, so that a process at its limit of open files can open the folder.
        drop(self);
        sync_folder(&folder)
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if is_at(&self.file, &self.partial) {
            let _ = fs::remove_file(&self.partial);
        }
    }
}

impl NewFolders {
    pub(crate) fn ensure(&mut self, folder: &Path) -> Result<(), Error> {
        let absent: Vec<_> = folder
            .ancestors()
            .take_while(|path| !path.as_os_str().is_empty() && !path.exists())
            .collect();
        self.0
            .extend(absent.iter().rev().map(|path| path.to_path_buf()));
        fs::create_dir_all(folder).context("create the folder", folder)?;
        absent
            .into_iter()
            .try_for_each(|path| sync_folder(folder_of(path)))
    }
}

impl Drop for NewFolders {
    fn drop(&mut self) {
        for folder in self.0.iter().rev() {
            let _ = fs::remove_dir(folder);
        }
    }
}

pub(crate) fn is_partial(name: &str) -> bool {
    name.starts_with(PREFIX) && name.ends_with(SUFFIX)
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    match path.parent() {
        Some(folder) if !folder.as_os_str().is_empty() => folder,
        _ => Path::new("."),
    }
}

pub(crate) fn same_file(a: io::Result<fs::Metadata>, b: io::Result<fs::Metadata>) -> bool {
    matches!((a, b), (Ok(a), Ok(b)) if (a.dev(), a.ino()) == (b.dev(), b.ino()))
}

fn is_at(file: &File, path: &Path) -> bool {
    same_file(file.metadata(), fs::symlink_metadata(path))
}

/// Locks the file, where the file system has locks, and checks that nobody moved it meanwhile.
fn claim(
    file: &File,
    path: &Path,
    lock: fn(&File) -> Result<(), TryLockError>,
) -> io::Result<bool> {
    let has_no_locks = |error: &io::Error| {
        error.kind() == ErrorKind::Unsupported
            || matches!(
                error.raw_os_error(),
                Some(libc::ENOLCK | libc::ENOTSUP | libc::EINVAL)
            )
    };
    match lock(file) {
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) if !has_no_locks(&error) => Err(error),
        _ => Ok(is_at(file, path)),
    }
}

/// Locks a partial file, or gives `None` if a running process is still writing it.
///
/// NFS grants an exclusive lock only to a descriptor that can write. Another user's file may not
/// open that way, but a shared lock also fails while its writer lives.
fn claim_leftover(path: &Path) -> io::Result<Option<File>> {
    let (file, lock): (_, fn(&File) -> _) = match OpenOptions::new().write(true).open(path) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            (File::open(path)?, File::try_lock_shared)
        }
        writable => (writable?, File::try_lock),
    };
    Ok(claim(&file, path, lock)?.then_some(file))
}

pub(crate) fn sync_folder(folder: &Path) -> Result<(), Error> {
    use ErrorKind::{InvalidInput, PermissionDenied, Unsupported};
    match File::open(folder).and_then(|folder| folder.sync_all()) {
        // Some file systems cannot sync a folder, and a drop box cannot be opened.
        Err(error) if matches!(error.kind(), InvalidInput | PermissionDenied | Unsupported) => {
            Ok(())
        }
        other => other.context("write", folder),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_leftover_is_locked_through_a_descriptor_that_can_write() {
        let leftover = tempfile::NamedTempFile::new().unwrap();
        let mut locked = claim_leftover(leftover.path()).unwrap().unwrap();
        locked.write_all(b"as NFS demands").unwrap();
        assert!(claim_leftover(leftover.path()).unwrap().is_none());
    }

    #[test]
    fn a_refused_lock_is_not_taken_for_a_file_system_without_locks() {
        fn fails<const CODE: i32>(_: &File) -> Result<(), TryLockError> {
            Err(TryLockError::Error(io::Error::from_raw_os_error(CODE)))
        }
        let partial = tempfile::NamedTempFile::new().unwrap();
        let claimed = |lock| claim(partial.as_file(), partial.path(), lock).ok();
        assert_eq!(claimed(fails::<{ libc::EBADF }>), None);
        assert_eq!(claimed(fails::<{ libc::ENOLCK }>), Some(true));
    }
}
