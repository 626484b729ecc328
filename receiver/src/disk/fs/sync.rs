//! Making files and folders survive a power cut.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use cap_std::fs::Dir;
use rustix::io::Errno;

pub(crate) use platform::file_system;

use super::sys;

/// Up to this many syncs are made singly. One of the whole file system costs a single flush of
/// the disk's cache, but also waits for what other programs have written.
const SINGLE_SYNCS: usize = 16;

/// Whether one sync of the [`file_system`] that holds `dir` should stand in for `count` single ones.
pub(crate) fn at_once(dir: &Dir, count: usize) -> bool {
    count > SINGLE_SYNCS && platform::honours_syncfs(dir)
}

/// Syncs a file that we wrote.
pub(crate) fn file(file: &File) -> io::Result<()> {
    #[cfg(test)]
    record(file);
    file.sync_all()
}

/// Syncs a folder, or a file that we only found. Some network file systems cannot sync a folder,
/// and read-only ones have nothing to sync.
pub(crate) fn where_supported(item: impl AsFd) -> io::Result<()> {
    #[cfg(test)]
    record(&item);
    match rustix::fs::fsync(item) {
        Err(Errno::INVAL | Errno::ROFS) => Ok(()),
        other => sys::where_supported(other),
    }
}

#[cfg(test)]
thread_local! {
    /// The inodes that this thread has synced singly.
    pub(crate) static SYNCED: std::cell::RefCell<Vec<u64>> = Default::default();
}

#[cfg(test)]
fn record(item: impl AsFd) {
    SYNCED.with_borrow_mut(|all| all.push(rustix::fs::fstat(item).unwrap().st_ino));
}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod platform {
    use super::{Dir, io};

    /// The `statfs` types on which `syncfs` does all that an `fsync` of each file would. On others
    /// it can succeed without reaching the server (FUSE) or the disk's cache (FAT).
    const HONOUR_SYNCFS: [u32; 6] = [
        0x0000_ef53, // ext2, ext3 and ext4
        0x5846_5342, // XFS
        0x9123_683e, // Btrfs
        0xf2f5_2010, // F2FS
        0x0102_1994, // tmpfs
        0x794c_7630, // overlayfs, which passes it on to its upper layer
    ];

    pub(super) fn honours_syncfs(dir: &Dir) -> bool {
        rustix::fs::fstatfs(dir).is_ok_and(|found| HONOUR_SYNCFS.contains(&(found.f_type as u32)))
    }

    /// Syncs the whole file system that holds `dir`.
    pub(crate) fn file_system(dir: &Dir) -> io::Result<()> {
        Ok(rustix::fs::syncfs(dir)?)
    }
}

#[cfg(not(all(target_os = "linux", not(feature = "portable"))))]
mod platform {
    use super::{Dir, io};

    pub(super) fn honours_syncfs(_: &Dir) -> bool {
        false
    }

    pub(crate) fn file_system(_: &Dir) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
