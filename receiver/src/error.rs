//! Why a receiver, or one transfer, failed.

use std::io;
use std::time::Duration;

use ripplecast_net::NetError;
use ripplecast_proto::DropReason;
use ripplecast_proto::receive::Refusal;

use crate::disk::DiskError;
use crate::status::Status;

/// Why a receiver, or one transfer, failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The network settings cannot work.
    #[error(transparent)]
    Net(#[from] NetError),
    /// The folder or the device cannot take the transfer. What had come is kept for the next try.
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// Another setting cannot work.
    #[error("{0}")]
    Invalid(String),
    /// The transfer passes a limit, or does not suit the destination.
    #[error("{0}")]
    Refused(Refusal),
    /// The caller's own sink or writer failed.
    #[error("cannot write what was received: {0}")]
    Sink(io::Error),
    /// Nothing came nearer to being whole for the time allowed.
    #[error("timed out: no progress for {after:.1?}")]
    #[non_exhaustive]
    Timeout {
        /// The time allowed.
        after: Duration,
        /// What the receiver knew by then.
        status: Box<Status>,
    },
    /// The time ran out, and packets had come that failed a key or a signature.
    #[error("nothing could be accepted: {packets} packets {reason}")]
    #[non_exhaustive]
    Untrusted {
        /// The commonest way in which they failed.
        reason: DropReason,
        /// How many failed so.
        packets: u64,
        /// What the receiver knew by then.
        status: Box<Status>,
    },
    /// The data did not match its hashes, and nothing better came.
    #[error(
        "the data failed its hash: someone may be sending false packets, which a shared key would stop"
    )]
    Corrupt,
    /// A block of a stream was missed, and will not be sent again.
    #[error(
        "the stream was cut off at offset {offset}: the next block can no longer be had; start the \
         receiver first, and send with more overhead or with feedback"
    )]
    #[non_exhaustive]
    CutOff {
        /// How many bytes were written. They are all verified.
        offset: u64,
    },
    /// The transfer stalled, and was closed to make room for another.
    #[error("the transfer stalled, and had to make room for another")]
    Stalled,
    /// The receiver has ended, so nothing more will come.
    #[error("the receiver has ended")]
    Ended,
    /// The system denied a thread or randomness, or the socket failed.
    #[error("the receiver cannot run: {0}")]
    System(io::Error),
}
