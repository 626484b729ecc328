//! What a folder passes on to whatever is made in it: its group, if it is set-group-id, and its
//! default ACL. A rename passes on neither, so a staged file has to inherit them where it is made.

use std::io;

use cap_std::fs::{Dir, Metadata, MetadataExt};
use rustix::fs::{Gid, Mode};

use super::sys;

const SET_GROUP_ID: u32 = 0o2000;

/// Makes the private folder `ours` pass on what `model` does. Returns false if this user may not,
/// which is so for a group that the user is not in.
pub(crate) fn copy(model: &Dir, ours: &Dir) -> io::Result<bool> {
    let group = |dir: &Dir| dir.dir_metadata().map(|found| group_passed_on(&found));
    let wanted = group(model)?;
    if group(ours)? != wanted {
        // Whether these worked is checked below.
        let _ = rustix::fs::fchown(ours, None, wanted.map(Gid::from_raw));
        let bits = sys::PRIVATE_FOLDER | wanted.map_or(0, |_| SET_GROUP_ID);
        let _ = rustix::fs::fchmod(ours, Mode::from_bits_truncate(bits as _));
    }
    Ok(copy_default_acl(model, ours)? && group(ours)? == wanted)
}

/// Whether a change of mode would cost this folder its set-group-id bit. The system clears the bit
/// when the user is not in the folder's group.
pub(crate) fn is_lost_by_chmod(folder: &Metadata) -> bool {
    use rustix::process::{getegid, geteuid, getgroups};
    let is_member = |group| getegid() == group || getgroups().is_ok_and(|it| it.contains(&group));
    group_passed_on(folder)
        .is_some_and(|group| !geteuid().is_root() && !is_member(Gid::from_raw(group)))
}

fn group_passed_on(folder: &Metadata) -> Option<u32> {
    (folder.is_dir() && folder.mode() & SET_GROUP_ID != 0).then(|| folder.gid())
}

#[cfg(target_os = "linux")]
fn copy_default_acl(model: &Dir, ours: &Dir) -> io::Result<bool> {
    use rustix::fs::{XattrFlags, fgetxattr, fremovexattr, fsetxattr};
    use rustix::io::Errno;
    const NAME: &str = "system.posix_acl_default";
    /// No extended attribute is longer.
    const MAX_LEN: usize = 64 << 10;

    let read = |dir: &Dir| {
        let mut acl = Vec::with_capacity(MAX_LEN);
        match fgetxattr(dir, NAME, rustix::buffer::spare_capacity(&mut acl)) {
            Err(errno) if errno != Errno::NODATA && !sys::is_unsupported(errno) => Err(errno),
            _ => Ok(acl),
        }
    };
    Ok(match read(model)? {
        acl if acl == read(ours)? => true,
        acl if acl.is_empty() => fremovexattr(ours, NAME).is_ok(),
        acl => fsetxattr(ours, NAME, &acl, XattrFlags::empty()).is_ok(),
    })
}

#[cfg(not(target_os = "linux"))]
fn copy_default_acl(_: &Dir, _: &Dir) -> io::Result<bool> {
    Ok(true)
}
