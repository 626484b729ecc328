//! A block device, opened so that nothing else can mount or claim it.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use ripplecast_proto::pack::is_zeros;
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::disk::error::DiskError;
use crate::disk::fs::sys;
use crate::disk::state::Root;

#[derive(Debug)]
pub(crate) struct Device {
    pub(crate) path: PathBuf,
    /// The folder for resume state.
    pub(crate) state: PathBuf,
    size: u64,
    /// `None` once it is closed.
    file: RwLock<Option<File>>,
}

impl Device {
    /// Claims the device and proves that `state` is writable. Nothing is written to the device.
    pub(crate) fn open(path: &Path, state: PathBuf) -> Result<Self, DiskError> {
        let failed = |cause| DiskError::Device {
            path: path.into(),
            cause,
        };
        let in_use = |by: String| DiskError::DeviceInUse {
            path: path.into(),
            by,
        };
        let found = fs::metadata(path).map_err(failed)?;
        if !found.file_type().is_block_device() {
            return Err(failed(Errno::NOTBLK.into()));
        }
        // On Linux this fails while the device or a partition of it is mounted or otherwise
        // claimed, and then keeps such claims off.
        let flags = OFlags::RDWR | OFlags::EXCL | OFlags::CLOEXEC;
        let mut file = match rustix::fs::open(path, flags, Mode::empty()) {
            Err(Errno::BUSY) => return Err(in_use(CLAIMED.into())),
            opened => File::from(opened.map_err(|errno| failed(errno.into()))?),
        };
        if let Some(by) = other_user(&file, found.rdev()) {
            return Err(in_use(by));
        }
        if is_read_only(found.rdev()) {
            return Err(failed(Errno::ROFS.into()));
        }
        let size = file.seek(SeekFrom::End(0)).map_err(failed)?;
        Root::open(&state, false).map_err(DiskError::in_state_folder)?;
        let (path, file) = (path.into(), RwLock::new(Some(file)));
        Ok(Self {
            path,
            state,
            size,
            file,
        })
    }

    pub(super) fn check_size(&self, needed: u64) -> Result<(), DiskError> {
        let (path, size) = (self.path.clone(), self.size);
        match needed <= size {
            true => Ok(()),
            false => Err(DiskError::DeviceTooSmall { path, needed, size }),
        }
    }

    pub(super) fn with<T>(
        &self,
        work: impl FnOnce(&File) -> io::Result<T>,
    ) -> Result<T, DiskError> {
        let file = self.file.read().unwrap_or_else(PoisonError::into_inner);
        let closed = || io::Error::new(ErrorKind::InvalidInput, "it has been closed");
        let done = file.as_ref().ok_or_else(closed).and_then(work);
        done.map_err(|cause| DiskError::Device {
            path: self.path.clone(),
            cause,
        })
    }

    /// Writes every byte, and starts them on their way to the disk. Zeros are left to the device
    /// where it can guarantee them without being sent any.
    pub(super) fn write(&self, offset: u64, data: &[u8]) -> Result<(), DiskError> {
        self.check_size(offset + data.len() as u64)?;
        self.with(|file| {
            let is_long = data.len() >= sys::WRITE_BACK;
            if is_long && is_zeros(data) && sys::punch_hole(file, offset, data.len() as u64) {
                return Ok(());
            }
            file.write_all_at(data, offset)?;
            if is_long {
                sys::write_back(file, offset, data.len() as u64);
            }
            Ok(())
        })
    }

    /// Flushes the system's cache and the disk's, and lets go of the device, so that whoever
    /// hears of the success can mount it.
    pub(super) fn close(&self) -> Result<(), DiskError> {
        // After a failed sync Linux keeps the pages that it could not write, marked clean.
        // Dropping them makes the next run check what is really on the disk.
        self.with(|file| file.sync_all().inspect_err(|_| sys::write_back(file, 0, 0)))?;
        *self.file.write().unwrap_or_else(PoisonError::into_inner) = None;
        Ok(())
    }
}

const CLAIMED: &str = "it or one of its partitions is mounted, is swap, belongs to LVM or RAID, or \
                       is held by another program";

/// Takes the lock that partitioning tools and udev respect, and looks for the users that make no
/// exclusive claim: programs that write the device, such as a virtual machine, and loop devices.
fn other_user(file: &File, device: u64) -> Option<String> {
    // udev holds the lock for a moment after every change.
    let is_locked = |_| {
        let is_locked = matches!(file.try_lock(), Err(TryLockError::WouldBlock));
        std::thread::sleep(Duration::from_millis(50) * u32::from(is_locked));
        is_locked
    };
    if (0..40).all(is_locked) {
        return Some("another program has locked it".into());
    }
    let list = |folder: &Path| fs::read_dir(folder).into_iter().flatten().flatten();
    // Only paths in /dev are examined, since any other may be on a server that does not answer.
    let is_device = |path: &Path| {
        let is_same = |it: fs::Metadata| it.file_type().is_block_device() && it.rdev() == device;
        path.starts_with("/dev") && fs::metadata(path).is_ok_and(is_same)
    };
    for disk in list("/sys/block".as_ref()) {
        let backing = fs::read_to_string(disk.path().join("loop/backing_file"));
        if backing.is_ok_and(|path| is_device(path.trim_end().as_ref())) {
            return Some(format!("{} is attached to it", disk.file_name().display()));
        }
    }
    list("/proc".as_ref()).find_map(|process| {
        let id: u32 = process.file_name().to_str()?.parse().ok()?;
        // The mode of a descriptor's link says how it was opened.
        let writes = |fd: fs::DirEntry| {
            fs::read_link(fd.path()).is_ok_and(|path| is_device(&path))
                && fd.metadata().is_ok_and(|link| link.mode() & 0o200 != 0)
        };
        (id != std::process::id() && list(&process.path().join("fd")).any(writes))
            .then(|| format!("process {id} has it open for writing"))
    })
}

/// Linux lets a write-protected device be opened for writing, and refuses only the writes.
fn is_read_only(device: u64) -> bool {
    let (major, minor) = (
        rustix::fs::major(device as _),
        rustix::fs::minor(device as _),
    );
    fs::read(format!("/sys/dev/block/{major}:{minor}/ro")).is_ok_and(|flag| flag == b"1\n")
}
