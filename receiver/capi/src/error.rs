//! Codes and their messages.

use std::ffi::CString;
use std::fmt::Display;

use ripplecast_receiver::{DiskError, Error};

/// How a call or a transfer ended.
/// cbindgen:rename-all=ScreamingSnakeCase
/// cbindgen:prefix-with-name
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Code {
    /// It worked.
    #[default]
    Ok = 0,
    /// Nothing came in the time that the call was to wait. The receiver goes on.
    Again = 1,
    /// The receiver has ended or was stopped, so nothing more will come.
    Ended = 2,
    /// An argument or a setting cannot work.
    Invalid = 3,
    /// A key file cannot be read, or does not hold a key of the right kind.
    Key = 4,
    /// The host's network does not allow it: an interface is down, say, or the port is in use.
    Network = 5,
    /// The folder or the device cannot take the transfer. What had come is kept for the next try.
    Disk = 6,
    /// The disk is full. What had come is kept for the next try.
    DiskFull = 7,
    /// Something else already has the name in the folder.
    Exists = 8,
    /// The transfer passes a limit, or does not suit the destination.
    Refused = 9,
    /// Your own sink or descriptor failed.
    Sink = 10,
    /// There was no progress for the time set with ripplecast_builder_timeout().
    Timeout = 11,
    /// That time ran out, and packets had come that failed a key or a signature.
    Untrusted = 12,
    /// The data did not match its hashes, and nothing better came.
    Corrupt = 13,
    /// A block of a stream was missed, and will not be sent again.
    CutOff = 14,
    /// The transfer stalled, and was closed to make room for another.
    Stalled = 15,
    /// The system denied a thread or randomness, or the socket failed.
    System = 16,
    /// A bug in this library.
    Internal = 17,
    /// The transfer is an update to an old copy that is missing here, or differs.
    NoBase = 18,
}

pub(crate) struct Failure {
    pub(crate) code: Code,
    pub(crate) message: CString,
}

impl Code {
    pub(crate) fn because(self, message: impl Display) -> Failure {
        Failure {
            code: self,
            message: c_string(message.to_string()),
        }
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::Net(error) if error.is_usage() => Code::Invalid,
            Error::Net(_) => Code::Network,
            Error::Disk(error) if error.is_full() => Code::DiskFull,
            Error::Disk(DiskError::Exists { .. } | DiskError::FolderInTheWay { .. }) => {
                Code::Exists
            }
            Error::Disk(DiskError::Mismatch { .. }) | Error::Corrupt => Code::Corrupt,
            Error::Disk(DiskError::NoBase { .. }) => Code::NoBase,
            Error::Disk(_) => Code::Disk,
            Error::Invalid(_) => Code::Invalid,
            Error::Refused(_) => Code::Refused,
            Error::Sink(_) => Code::Sink,
            Error::Timeout { .. } => Code::Timeout,
            Error::Untrusted { .. } => Code::Untrusted,
            Error::CutOff { .. } => Code::CutOff,
            Error::Stalled => Code::Stalled,
            Error::Ended => Code::Ended,
            _ => Code::System,
        };
        code.because(error)
    }
}

/// Only a name that has been announced and not yet checked can hold a NUL. C sees a `?` there.
pub(crate) fn c_string(bytes: impl Into<Vec<u8>>) -> CString {
    let mut bytes = bytes.into();
    for byte in bytes.iter_mut().filter(|byte| **byte == 0) {
        *byte = b'?';
    }
    CString::new(bytes).unwrap_or_default()
}
