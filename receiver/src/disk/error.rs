//! What can go wrong on disk, in words that name the cause and the cure.

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use ripplecast_proto::FailReason;
use ripplecast_proto::manifest::escape;
use rustix::io::Errno;

/// A failure to store or publish a transfer. What had been received stays on disk for the next try.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DiskError {
    /// The system refused an operation.
    #[error("cannot {action} {}: {cause}; {}", show(.path), cure(.cause))]
    #[non_exhaustive]
    Io {
        /// What was being done, as a verb.
        action: &'static str,
        /// What it was being done to.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// The temporary folder cannot take the packets of unfinished blocks.
    #[error(
        "cannot keep packets in {}: {cause}; set TMPDIR to a writable folder with room for them",
        show(.path)
    )]
    #[non_exhaustive]
    Temporary {
        /// The folder, or a file below it.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// The folder for a device's resume state cannot take it.
    #[error(
        "cannot keep resume state in {}: {cause}; give --state a writable folder with room for it",
        show(.path)
    )]
    #[non_exhaustive]
    State {
        /// The folder, or a file below it.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// A block device was given as the output folder.
    #[error(
        "{0} is a block device, not a folder; to write an image onto it, use --device {0} --overwrite",
        show(.path)
    )]
    #[non_exhaustive]
    IsDevice {
        /// The device.
        path: PathBuf,
    },
    /// The device cannot be opened, read, written or flushed.
    #[error("cannot write to {}: {cause}; {}", show(.path), device_cure(.cause))]
    #[non_exhaustive]
    Device {
        /// The device.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// The device is mounted, or something else uses it. Nothing was written.
    #[error("{} is in use: {by}; release it, or check the name with lsblk", show(.path))]
    #[non_exhaustive]
    DeviceInUse {
        /// The device.
        path: PathBuf,
        /// What is known of its user, in words.
        by: String,
    },
    /// The device is shorter than the transfer. That of a file is known before the first write.
    #[error(
        "{} is too small: it holds {size} bytes ({}), and at least {needed} ({}) are sent",
        show(.path), bytes(*.size), bytes(*.needed)
    )]
    #[non_exhaustive]
    DeviceTooSmall {
        /// The device.
        path: PathBuf,
        /// The file's size, or the stream's so far.
        needed: u64,
        /// The device's size.
        size: u64,
    },
    /// The transfer would not fit.
    #[error(
        "not enough free space in {}: the transfer needs {} and {} is free; free some space \
         (`ripplecast partials` lists unfinished transfers there) or choose another --out",
        show(.path), bytes(*.needed), bytes(*.free)
    )]
    #[non_exhaustive]
    NoSpace {
        /// The output folder.
        path: PathBuf,
        /// Bytes still needed.
        needed: u64,
        /// Bytes free.
        free: u64,
    },
    /// The file system cannot hold that many more files.
    #[error(
        "not enough free inodes in {}: the transfer needs {needed} and {free} are free; \
         remove some files or choose another --out",
        show(.path)
    )]
    #[non_exhaustive]
    NoInodes {
        /// The output folder.
        path: PathBuf,
        /// Inodes needed.
        needed: u64,
        /// Inodes free.
        free: u64,
    },
    /// Something different has the name, and overwriting is off.
    #[error(
        "{} already exists and differs from what is sent; pass --overwrite to replace it, \
         move it away, or choose another --out",
        show(.path)
    )]
    #[non_exhaustive]
    Exists {
        /// What is in the way.
        path: PathBuf,
    },
    /// A folder has the name of a file or link. Folders are never replaced.
    #[error(
        "{} already exists as a folder, and not even --overwrite replaces a folder; \
         move it away or choose another --out",
        show(.path)
    )]
    #[non_exhaustive]
    FolderInTheWay {
        /// The folder.
        path: PathBuf,
    },
    /// The file system takes two of the transfer's names for one.
    #[error(
        "{} clashes with another name in the transfer, as this file system ignores letter case \
         or Unicode form; rename one at the sender or choose an --out on another file system",
        show(.path)
    )]
    #[non_exhaustive]
    Clash {
        /// The later of the two.
        path: PathBuf,
    },
    /// A folder to be merged into is a mount point, which a rename cannot cross.
    #[error(
        "{} is a mount point or a subvolume, so files cannot be moved into it from the output \
         folder; make it the --out and send what it should hold, or unmount it",
        show(.path)
    )]
    #[non_exhaustive]
    OtherFileSystem {
        /// The mount point.
        path: PathBuf,
    },
    /// A file that differs from what is sent is a mount point, which a rename cannot replace.
    #[error(
        "{} differs from what is sent, and is a mount point, which cannot be replaced; \
         unmount it, or mount the folder that holds it and make that the --out",
        show(.path)
    )]
    #[non_exhaustive]
    MountedFile {
        /// The file.
        path: PathBuf,
    },
    /// The name is a path, or is kept for resume state.
    #[error(
        "refused the name \"{}\", which is not a plain name or starts with .ripplecast; \
         send it under another",
        escape(.name)
    )]
    #[non_exhaustive]
    BadName {
        /// The name as sent.
        name: Vec<u8>,
    },
    /// A file that was already there, and so was not received, has since changed or gone.
    #[error(
        "{} was already up to date, but changed during the transfer; receive again to fetch it",
        show(.path)
    )]
    #[non_exhaustive]
    Changed {
        /// The file.
        path: PathBuf,
    },
    /// The old copy that the receiver was given cannot be used.
    #[error("cannot use {} as the old copy (--base): {cause}", show(.path))]
    #[non_exhaustive]
    Base {
        /// The path as it was given.
        path: PathBuf,
        /// Why not.
        cause: io::Error,
    },
    /// The transfer is an update to an old copy that is missing here, or differs.
    #[error(
        "this is an update to {needed}, but {found}; name that old copy with --base, \
         or send it without --since"
    )]
    #[non_exhaustive]
    NoBase {
        /// The old copy, and the size and hash of a file in it, in words.
        needed: String,
        /// What is here instead, in words.
        found: String,
    },
    /// The state of unfinished transfers cannot be listed or removed.
    #[error("cannot {action} {}: {cause}", show(.path))]
    #[non_exhaustive]
    Partial {
        /// What was being done, as a verb.
        action: &'static str,
        /// The folder that was listed, or that of one transfer.
        path: PathBuf,
        /// The system's answer, or `ResourceBusy` if a receiver is using the state.
        cause: io::Error,
    },
    /// All that the transfer would have changed was sent again, by a sender that started later.
    #[error(
        "{} has a version that was sent later, which stands; to go back to this one, \
         start its sender again",
        show(.path)
    )]
    #[non_exhaustive]
    Superseded {
        /// The first such name.
        path: PathBuf,
    },
    /// A received file does not match its hash.
    #[error(
        "{} does not match its hash and was not published; receive again, and if that fails too, \
         check the disk and restart the sender",
        show(.path)
    )]
    #[non_exhaustive]
    Mismatch {
        /// The name it would have had.
        path: PathBuf,
    },
}

impl DiskError {
    /// Whether the disk or a quota is full, so that freeing space lets the transfer go on.
    pub fn is_full(&self) -> bool {
        match self {
            Self::NoSpace { .. } | Self::NoInodes { .. } => true,
            _ => self.cause().is_some_and(is_full),
        }
    }

    /// What a sender is told of it.
    pub(crate) fn reason(&self) -> FailReason {
        match self {
            _ if self.is_full() => FailReason::DiskFull,
            Self::DeviceTooSmall { .. } => FailReason::DiskFull,
            Self::Exists { .. } | Self::FolderInTheWay { .. } => FailReason::Exists,
            Self::BadName { .. } | Self::Clash { .. } => FailReason::Refused,
            Self::Superseded { .. } => FailReason::Superseded,
            Self::NoBase { .. } => FailReason::NoBase,
            Self::Mismatch { .. } => FailReason::Corrupt,
            _ => FailReason::CannotWrite,
        }
    }

    pub(super) fn cause(&self) -> Option<&io::Error> {
        match self {
            Self::Io { cause, .. }
            | Self::Temporary { cause, .. }
            | Self::State { cause, .. }
            | Self::Device { cause, .. } => Some(cause),
            _ => None,
        }
    }

    /// For a failure in the temporary folder, which another output folder would not cure.
    pub(super) fn in_temporary_folder(self) -> Self {
        match self {
            Self::Io { path, cause, .. } => Self::Temporary { path, cause },
            other => other,
        }
    }

    /// For a failure in the folder of a device's state.
    pub(super) fn in_state_folder(self) -> Self {
        let full = |path, needed: String, free: String| {
            let text = format!("it needs {needed}, and has {free} free");
            let cause = io::Error::new(ErrorKind::StorageFull, text);
            Self::State { path, cause }
        };
        match self {
            Self::Io { path, cause, .. } => Self::State { path, cause },
            Self::NoSpace { path, needed, free } => full(path, bytes(needed), bytes(free)),
            Self::NoInodes { path, needed, free } => {
                full(path, format!("{needed} inodes"), free.to_string())
            }
            other => other,
        }
    }

    pub(super) fn io(action: &'static str, path: &Path, cause: impl Into<io::Error>) -> Self {
        Self::Io {
            action,
            path: path.to_owned(),
            cause: cause.into(),
        }
    }
}

fn is_full(cause: &io::Error) -> bool {
    matches!(
        cause.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}

fn cure(cause: &io::Error) -> &'static str {
    match cause.kind() {
        _ if is_full(cause) => "free some space there and receive again",
        _ if matches!(
            Errno::from_io_error(cause),
            Some(Errno::MFILE | Errno::NFILE)
        ) =>
        {
            "raise the limit on open files (ulimit -n)"
        }
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
            "make it writable for this user, or choose another --out"
        }
        ErrorKind::NotADirectory | ErrorKind::AlreadyExists => {
            "move away what is in the way, or choose another --out"
        }
        ErrorKind::FileTooLarge => {
            "raise the limit on file size (ulimit -f), or choose an --out on another file system"
        }
        ErrorKind::InvalidFilename => "choose an --out on a file system that takes this name",
        ErrorKind::NotFound => "check that the folder is still there, and receive again",
        _ => "check the disk and receive again, or choose another --out",
    }
}

fn device_cure(cause: &io::Error) -> &'static str {
    match Errno::from_io_error(cause) {
        Some(Errno::NOENT) => "check the name with lsblk",
        Some(Errno::NOTBLK) => "to receive into a file, use --out with its folder",
        Some(Errno::ACCESS | Errno::PERM) => "run as root, or as a user who may write the device",
        Some(Errno::ROFS) => "the device is write-protected",
        _ => "check the disk and the kernel's log, and receive again",
    }
}

pub(super) fn show(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

pub(super) fn bytes(count: u64) -> String {
    match count as f64 {
        count @ 1e9.. => format!("{:.2} GB", count / 1e9),
        count @ 1e6.. => format!("{:.1} MB", count / 1e6),
        count => format!("{:.1} kB", count / 1e3),
    }
}
