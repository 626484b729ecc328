//! Modes and modification times.

use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;
use std::time::UNIX_EPOCH;

use cap_std::fs::Dir;
use ripplecast_proto::manifest::{Entry, EntryKind};
use rustix::fs::{AtFlags, Timespec, Timestamps, UTIME_OMIT};

use super::sys;

/// Write permission for the owner, which moving a folder or adding to it takes.
pub(crate) const OWNER_WRITE: u32 = 0o200;

/// The mode to give an entry: never a set-id bit, and never one that hides it from this user,
/// since a later run must be able to see that it is there already.
pub(crate) fn mode(entry: &Entry) -> u32 {
    let readable = match entry.kind() {
        _ if rustix::process::geteuid().is_root() => 0,
        EntryKind::Folder => 0o500,
        _ => 0o400,
    };
    entry.mode() & 0o777 | readable
}

/// Gives an open file or folder the mode and time of `entry`.
pub(crate) fn apply(file: impl AsFd, entry: &Entry) -> io::Result<()> {
    apply_time(&file, entry)?;
    sys::set_mode(file, mode(entry))
}

pub(crate) fn apply_time(file: impl AsFd, entry: &Entry) -> io::Result<()> {
    times(entry).map_or(Ok(()), |times| {
        sys::where_supported(rustix::fs::futimens(file, &times))
    })
}

/// Gives a link itself the time of `entry`.
pub(crate) fn apply_to_link(dir: &Dir, name: &OsStr, entry: &Entry) -> io::Result<()> {
    let Some(times) = times(entry) else {
        return Ok(());
    };
    let flags = AtFlags::SYMLINK_NOFOLLOW;
    sys::where_supported(rustix::fs::utimensat(dir, name, &times, flags))
}

fn times(entry: &Entry) -> Option<Timestamps> {
    let last_modification = match entry.modified()?.duration_since(UNIX_EPOCH) {
        Ok(after) => after.try_into().ok()?,
        Err(before) => Timespec::default().checked_sub(before.duration().try_into().ok()?)?,
    };
    let last_access = Timespec {
        tv_sec: 0,
        tv_nsec: UTIME_OMIT,
    };
    Some(Timestamps {
        last_access,
        last_modification,
    })
}
