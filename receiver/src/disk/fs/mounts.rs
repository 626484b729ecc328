//! Finding mount points, which a rename can neither cross nor replace.

use std::ffi::OsStr;
use std::io;

use cap_std::fs::{Dir, MetadataExt};
use rustix::io::Errno;

/// Whether a rename can move something from one folder to the other.
pub(crate) fn can_rename(from: &Dir, to: &Dir) -> io::Result<bool> {
    // A bind mount has the device number of its source, so that alone does not tell. Renaming `.`
    // always fails, but Linux first checks that both sides are on one mount.
    Ok(from.dir_metadata()?.dev() == to.dir_metadata()?.dev()
        && rustix::fs::renameat(from, ".", to, ".") != Err(Errno::XDEV))
}

/// Whether something is mounted on `name`. Linux says so from 5.8 on.
#[cfg(target_os = "linux")]
pub(crate) fn is_mount_point(dir: &Dir, name: &OsStr) -> bool {
    use rustix::fs::{AtFlags, StatxAttributes, StatxFlags};
    rustix::fs::statx(dir, name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty())
        .is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn is_mount_point(_: &Dir, _: &OsStr) -> bool {
    false
}
