//! Whether two paths reach the same bytes, through partitions and loop devices.
//!
//! LVM and RAID need no such search: they claim their parts, which a receiver then cannot open.

use std::fs::{self, File};
use std::io::{Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

pub(super) fn overlaps(one: &Path, other: &Path) -> bool {
    let Some(((medium, bytes), (other_medium, other_bytes))) = extent(one).zip(extent(other))
    else {
        return false;
    };
    medium == other_medium && bytes.start < other_bytes.end && other_bytes.start < bytes.end
}

#[derive(PartialEq, Eq)]
enum Medium {
    /// Its major and minor number, as sysfs writes them.
    Device(String),
    /// Its file system and inode.
    File(u64, u64),
}

/// What lies beneath a path in the end, and which of its bytes the path has.
fn extent(path: &Path) -> Option<(Medium, Range<u64>)> {
    let len = File::open(path).ok()?.seek(SeekFrom::End(0)).ok()?;
    let (mut medium, mut start) = (Medium::at(path)?, 0);
    while let Some((parent, offset)) = medium.parent() {
        (medium, start) = (parent, start + offset);
    }
    Some((medium, start..start.saturating_add(len)))
}

impl Medium {
    fn at(path: &Path) -> Option<Self> {
        let found = path.metadata().ok()?;
        if !found.file_type().is_block_device() {
            return Some(Self::File(found.dev(), found.ino()));
        }
        let number = found.rdev() as _;
        let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
        Some(Self::Device(format!("{major}:{minor}")))
    }

    /// The disk of a partition or the file of a loop device, and the offset in that.
    fn parent(&self) -> Option<(Self, u64)> {
        let Self::Device(number) = self else {
            return None;
        };
        let read = |name: &str| {
            let text = fs::read_to_string(format!("/sys/dev/block/{number}/{name}")).ok()?;
            Some(text.trim_end_matches('\n').to_owned())
        };
        if let Some(sector) = read("start") {
            return Some((
                Self::Device(read("../dev")?),
                sector.parse::<u64>().ok()? * 512,
            ));
        }
        let file = PathBuf::from(read("loop/backing_file")?);
        Some((Self::at(&file)?, read("loop/offset")?.parse().ok()?))
    }
}
