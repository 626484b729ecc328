//! Why a receiver, or one transfer, failed.

use std::io;
use std::time::Duration;

use ripplecast_net::NetError;
use ripplecast_proto::receive::{OnAir, Progress, Refusal};
use ripplecast_proto::{DropReason, FailReason, StopReason};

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
    #[error("the stream was cut off at offset {offset}: {cause}")]
    #[non_exhaustive]
    CutOff {
        /// How many bytes were written. They are all verified.
        offset: u64,
        /// Why the sender has stopped, if it has, and has said why.
        stop_reason: Option<StopReason>,
        /// The likeliest cause and its cure, in words.
        cause: String,
    },
    /// The transfer stalled, and was closed to make room for another.
    #[error("the transfer stalled, and had to make room for another")]
    Stalled,
    /// The receiver has ended, so nothing more will come.
    #[error("the receiver has ended")]
    Ended,
    /// The system denied memory, a thread or randomness, or the socket failed.
    #[error("the receiver cannot run: {0}")]
    System(io::Error),
}

impl Error {
    /// What a sender is told of it.
    pub(crate) fn reason(&self) -> FailReason {
        match self {
            Self::Disk(error) => error.reason(),
            Self::Sink(error) if error.kind() == io::ErrorKind::StorageFull => FailReason::DiskFull,
            Self::Sink(_) => FailReason::CannotWrite,
            Self::Refused(_) | Self::Invalid(_) | Self::Untrusted { .. } => FailReason::Refused,
            Self::Timeout { .. } | Self::Stalled => FailReason::TimedOut,
            Self::Corrupt => FailReason::Corrupt,
            Self::CutOff { .. } => FailReason::CutOff,
            Self::Net(_) | Self::Ended | Self::System(_) => FailReason::Interrupted,
        }
    }

    /// `sender` is `None` if the stream's has not been heard for a while.
    pub(crate) fn cut_off(progress: &Progress, sender: Option<&OnAir>) -> Self {
        let cause = match (progress.stop_reason, sender) {
            (Some(reason), _) if !matches!(reason, StopReason::Sent | StopReason::Confirmed) => {
                format!("the sender {reason}")
            }
            (_, None) => "the sender has gone, or can no longer be heard".into(),
            (_, Some(sender)) if sender.feedback => {
                "the sender went on without this receiver; start the receiver first, and count it \
                 in the sender's --receivers"
                    .into()
            }
            (_, Some(_)) => "the next block can no longer be had; start the receiver first, and \
                             send with more overhead or with feedback"
                .into(),
        };
        Self::CutOff {
            offset: progress.verified,
            stop_reason: progress.stop_reason,
            cause,
        }
    }
}
