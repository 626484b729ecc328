//! Keeps an id from other receivers on this machine, until its holder ends or is killed.
//!
//! Both kinds are descriptors that close on exec, so a child cannot outlive the receiver with one.

use std::io;

cfg_select! {
    all(target_os = "linux", not(feature = "portable")) => {
        pub(super) use socket::Reservation;
    }
    _ => {
        pub(super) use file::Reservation;
    }
}

fn name(id: u64) -> String {
    format!("ripplecast-receiver-{id:016x}")
}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod socket {
    use std::os::linux::net::SocketAddrExt;
    use std::os::unix::net::{SocketAddr, UnixDatagram};

    use super::{io, name};

    /// An abstract socket's name. Like the interfaces, it belongs to the network namespace, and it
    /// needs no writable folder.
    pub(crate) struct Reservation {
        _socket: UnixDatagram,
    }

    impl Reservation {
        /// Gives `None` if another receiver holds `id`.
        pub(crate) fn take(id: u64) -> io::Result<Option<Self>> {
            match UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(name(id))?) {
                Ok(socket) => Ok(Some(Self { _socket: socket })),
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => Ok(None),
                Err(error) => Err(error),
            }
        }
    }
}

#[cfg(not(all(target_os = "linux", not(feature = "portable"))))]
mod file {
    use std::fs::{self, File, TryLockError};
    use std::os::unix::fs::MetadataExt;
    use std::path::{Path, PathBuf};

    use rustix::fs::{Mode, OFlags};
    use rustix::io::Errno;

    use super::{io, name};

    /// A locked file in `/tmp`, which all users share. `TMPDIR` is often one user's own.
    pub(crate) struct Reservation {
        path: PathBuf,
        _file: File,
    }

    impl Reservation {
        /// Gives `None` if another receiver holds `id`.
        pub(crate) fn take(id: u64) -> io::Result<Option<Self>> {
            let path = Path::new("/tmp").join(name(id));
            for _ in 0..ATTEMPTS {
                let file = match open(&path) {
                    Err(Errno::EXIST) => continue,
                    opened => opened?,
                };
                match file.try_lock() {
                    Ok(()) => {}
                    Err(TryLockError::WouldBlock) => return Ok(None),
                    Err(TryLockError::Error(error)) => return Err(error),
                }
                // The last holder may have removed the file between the opening and the locking.
                let locked = file.metadata()?.ino();
                if fs::symlink_metadata(&path).is_ok_and(|named| named.ino() == locked) {
                    return Ok(Some(Self { path, _file: file }));
                }
            }
            Ok(None)
        }
    }

    impl Drop for Reservation {
        fn drop(&mut self) {
            // A file that stays, such as another user's, is only locked again by the next run.
            let _ = fs::remove_file(&self.path);
        }
    }

    /// Each failed attempt means that another receiver has just taken or left the id.
    const ATTEMPTS: usize = 4;

    /// Opens before it creates, since a sticky folder may refuse `O_CREAT` on another user's file.
    fn open(path: &Path) -> Result<File, Errno> {
        // For writing, without which NFS refuses an exclusive lock.
        let flags = OFlags::RDWR | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        match rustix::fs::open(path, flags, Mode::empty()) {
            Err(Errno::NOENT) => {
                let for_all = Mode::from_raw_mode(0o666);
                let file = rustix::fs::open(path, flags | OFlags::CREATE | OFlags::EXCL, for_all)?;
                // Whatever the umask, other users' receivers must be able to test the lock.
                rustix::fs::fchmod(&file, for_all)?;
                Ok(file.into())
            }
            opened => Ok(opened?.into()),
        }
    }
}
