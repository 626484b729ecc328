//! Operations on one name in an open folder. None follows a link.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::Path;

use cap_std::fs::{Dir, Metadata, MetadataExt};
use rustix::fs::{AtFlags, FileType, Mode, OFlags, Stat};
use rustix::io::Errno;

pub(crate) use platform::{attribute, punch_hole, rename_new, set_attribute, write_back};

use crate::disk::checkpoint::checkpoint;

/// Writes this long are worth a [`write_back`], so that the last sync has little left to do.
pub(crate) const WRITE_BACK: usize = 512 << 10;
/// The mode of the folders that only we use.
pub(crate) const PRIVATE_FOLDER: u32 = 0o700;
/// The mode of the files that only we use.
pub(crate) const PRIVATE_FILE: u32 = 0o600;

/// Opens a folder that the user has named. Only here are links followed.
pub(crate) fn open_path(path: &Path) -> io::Result<Dir> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let dir = rustix::fs::open(path, flags, Mode::empty())?;
    Ok(Dir::from_std_file(dir.into()))
}

pub(crate) fn open_folder(dir: &Dir, name: &OsStr) -> io::Result<Dir> {
    open(dir, name, OFlags::RDONLY | OFlags::DIRECTORY).map(Dir::from_std_file)
}

/// Opens `name` if it is a real folder that this user may read.
pub(crate) fn open_if_folder(dir: &Dir, name: &OsStr) -> io::Result<Option<Dir>> {
    match open_folder(dir, name) {
        Ok(folder) => Ok(Some(folder)),
        Err(error) => match error.kind() {
            ErrorKind::NotFound | ErrorKind::PermissionDenied => Ok(None),
            _ if look(dir, name)?.is_none_or(|found| !found.is_dir()) => Ok(None),
            _ => Err(error),
        },
    }
}

pub(crate) fn make_folder(dir: &Dir, name: &OsStr) -> io::Result<()> {
    make_folder_with_mode(dir, name, PRIVATE_FOLDER)
}

pub(crate) fn make_folder_with_mode(dir: &Dir, name: &OsStr, bits: u32) -> io::Result<()> {
    Ok(rustix::fs::mkdirat(dir, name, mode(bits))?)
}

/// Opens `name`, which is private if `flags` create it.
pub(crate) fn open(dir: &Dir, name: &OsStr, flags: OFlags) -> io::Result<File> {
    open_with_mode(dir, name, flags, PRIVATE_FILE)
}

pub(crate) fn open_with_mode(
    dir: &Dir,
    name: &OsStr,
    flags: OFlags,
    bits: u32,
) -> io::Result<File> {
    // Without NONBLOCK, a planted FIFO would hang the open.
    let guard = OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
    Ok(rustix::fs::openat(dir, name, flags | guard, mode(bits))?.into())
}

/// What has this name, if anything does.
pub(crate) fn look(dir: &Dir, name: &OsStr) -> io::Result<Option<Metadata>> {
    optional(dir.symlink_metadata(name))
}

/// Turns "not found" into `None`.
pub(crate) fn optional<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Whether this is a regular file with no other name, so that writing it changes nothing else.
pub(crate) fn is_lone_file(found: &Metadata) -> bool {
    found.is_file() && found.nlink() == 1
}

pub(crate) fn read_link(dir: &Dir, name: &OsStr) -> io::Result<Vec<u8>> {
    let target = dir.read_link_contents(name)?;
    Ok(target.into_os_string().into_vec())
}

pub(crate) fn names(dir: &Dir) -> io::Result<Vec<OsString>> {
    dir.entries()?.map(|item| Ok(item?.file_name())).collect()
}

/// Sets the mode of a file or folder that may be unreadable. For use in private folders only,
/// where nobody can put a link in its place.
pub(crate) fn set_private_mode(dir: &Dir, name: &OsStr, bits: u32) -> io::Result<()> {
    let found = rustix::fs::statat(dir, name, AtFlags::SYMLINK_NOFOLLOW)?;
    new_mode(&found, bits).map_or(Ok(()), |mode| {
        where_supported(rustix::fs::chmodat(dir, name, mode, AtFlags::empty()))
    })
}

/// Sets the permission bits. A folder keeps its set-id and sticky bits.
pub(crate) fn set_mode(file: impl AsFd, bits: u32) -> io::Result<()> {
    let mode = new_mode(&rustix::fs::fstat(&file)?, bits);
    mode.map_or(Ok(()), |mode| {
        where_supported(rustix::fs::fchmod(file, mode))
    })
}

/// Lets pass the refusals of file systems that have no modes or times, such as FAT.
pub(crate) fn where_supported(result: Result<(), Errno>) -> io::Result<()> {
    match result {
        Err(errno) if is_unsupported(errno) => Ok(()),
        other => Ok(other?),
    }
}

pub(crate) fn is_unsupported(errno: Errno) -> bool {
    [Errno::PERM, Errno::NOTSUP, Errno::OPNOTSUPP, Errno::NOSYS].contains(&errno)
}

/// Removes whatever has this name in a private folder, with all below it, read-only or not.
pub(crate) fn remove_all(dir: &Dir, name: &OsStr) -> io::Result<()> {
    match look(dir, name)? {
        None => Ok(()),
        Some(found) if found.is_dir() => {
            set_private_mode(dir, name, PRIVATE_FOLDER)?;
            let inner = open_folder(dir, name)?;
            for child in names(&inner)? {
                remove_all(&inner, &child)?;
            }
            checkpoint();
            dir.remove_dir(name)
        }
        Some(_) => optional(dir.remove_file(name)).map(drop),
    }
}

/// [`rename_new`] for systems and file systems (NFS) whose rename always replaces.
pub(crate) fn rename_new_by_link(from: &Dir, old: &OsStr, to: &Dir, new: &OsStr) -> io::Result<()> {
    match rustix::fs::linkat(from, old, to, new, AtFlags::empty()) {
        Ok(()) => from.remove_file(old),
        Err(Errno::EXIST) => Err(Errno::EXIST.into()),
        Err(_) if look(to, new)?.is_some() => Err(Errno::EXIST.into()),
        // A folder has no hard links, but its rename can replace nothing except an empty folder.
        Err(_) => match rustix::fs::renameat(from, old, to, new) {
            Err(Errno::NOTEMPTY | Errno::NOTDIR | Errno::ISDIR) => Err(Errno::EXIST.into()),
            other => Ok(other?),
        },
    }
}

/// The mode with these permission bits, unless `found` has it. Even a `chmod` that changes nothing
/// clears the set-group-id bit when the user is not in the group.
fn new_mode(found: &Stat, bits: u32) -> Option<Mode> {
    let (old, mut new) = (Mode::from_raw_mode(found.st_mode), mode(bits));
    if FileType::from_raw_mode(found.st_mode).is_dir() {
        new |= old & (Mode::SUID | Mode::SGID | Mode::SVTX);
    }
    (new != old).then_some(new)
}

fn mode(bits: u32) -> Mode {
    Mode::from_bits_truncate(bits as _)
}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod platform {
    use std::num::NonZeroU64;

    use rustix::fs::{Advice, FallocateFlags, RenameFlags, XattrFlags};

    use super::{Dir, Errno, File, OsStr, io};

    /// Starts writing a range to disk without waiting, and drops its clean pages from the cache.
    /// A length of 0 means all the rest.
    pub(crate) fn write_back(file: &File, offset: u64, len: u64) {
        let _ = rustix::fs::fadvise(file, offset, NonZeroU64::new(len), Advice::DontNeed);
    }

    /// Turns a range into a hole, and returns whether it could.
    pub(crate) fn punch_hole(file: &File, offset: u64, len: u64) -> bool {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        rustix::fs::fallocate(file, punch, offset, len).is_ok()
    }

    /// An extended attribute, if the file has it and it fits `buffer`.
    pub(crate) fn attribute<'a>(file: &File, name: &str, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let len = rustix::fs::fgetxattr(file, name, &mut *buffer).ok()?;
        Some(&buffer[..len])
    }

    /// Sets an extended attribute, where the file system and the file's mode allow that.
    pub(crate) fn set_attribute(file: &File, name: &str, value: &[u8]) {
        let _ = rustix::fs::fsetxattr(file, name, value, XattrFlags::empty());
    }

    /// Renames, or fails with `AlreadyExists` if the new name is taken.
    pub(crate) fn rename_new(from: &Dir, old: &OsStr, to: &Dir, new: &OsStr) -> io::Result<()> {
        match rustix::fs::renameat_with(from, old, to, new, RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::OPNOTSUPP) => {
                super::rename_new_by_link(from, old, to, new)
            }
            other => Ok(other?),
        }
    }
}

#[cfg(not(all(target_os = "linux", not(feature = "portable"))))]
mod platform {
    use super::{Dir, File, OsStr, io};

    pub(crate) fn write_back(_: &File, _: u64, _: u64) {}

    pub(crate) fn attribute<'a>(_: &File, _: &str, _: &'a mut [u8]) -> Option<&'a [u8]> {
        None
    }

    pub(crate) fn set_attribute(_: &File, _: &str, _: &[u8]) {}

    pub(crate) fn punch_hole(_: &File, _: u64, _: u64) -> bool {
        false
    }

    pub(crate) fn rename_new(from: &Dir, old: &OsStr, to: &Dir, new: &OsStr) -> io::Result<()> {
        super::rename_new_by_link(from, old, to, new)
    }
}
