//! What the other threads send to the service.

use std::io;

use ripplecast_net::{Batch, Update};
use ripplecast_proto::receive::Job;
use ripplecast_proto::{FailReason, TransferId};

use crate::error::Error;
use crate::output::{Opened, Stored};

/// The channel holds no more than the batches and tasks that exist.
pub(crate) enum Input {
    Packets(Batch),
    Network(Update),
    SocketFailed(io::Error),
    /// A recording's reader has datagrams to take.
    Recorded,
    RecordingEnded,
    Done(Done),
    /// The owner has stored a complete transfer in its own way, or could not.
    Confirm(TransferId, Result<(), FailReason>),
    Stop,
}

/// The result of a worker's task.
pub(crate) enum Done {
    Opened(TransferId, Result<Opened, Error>),
    Job(Box<Job>, Result<(), Error>),
    Stored(TransferId, Result<Stored, Error>),
    /// An output was let go, and its resume state perhaps removed.
    Released,
}
