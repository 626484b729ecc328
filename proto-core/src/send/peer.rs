//! What a sender tells its owner about the receivers.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use crate::wire::FailReason;

/// A receiver, as its last report showed it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Peer {
    /// Tells receivers apart, also on one host.
    pub id: u64,
    /// The name that it gave, with control characters escaped.
    pub name: String,
    /// Where its reports come from.
    pub address: Option<SocketAddr>,
    /// How far it has come.
    pub state: PeerState,
    /// About how many bytes it holds.
    pub bytes: u64,
    /// The fraction of recent packets that it lost.
    pub loss: f64,
    /// The time since its last report.
    pub silent_for: Duration,
    /// Why it gave up, if it has and said why.
    pub fail_reason: Option<FailReason>,
    /// What keeps it from finishing, if the sender can tell.
    pub fault: Option<PeerFault>,
    /// The sender no longer waits for it. It counts again if it recovers while the sender still
    /// has all that it needs.
    pub left_behind: bool,
}

/// How far a receiver has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PeerState {
    /// It needs more, or is still decoding.
    Receiving,
    /// It has verified and stored the transfer.
    Done,
    /// It has given up, for instance on a full disk.
    Failed,
}

/// What keeps a receiver from finishing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PeerFault {
    /// It has given up.
    Failed,
    /// It no longer answers polls.
    Quiet,
    /// It answers polls, but takes no more of a stream.
    Stalled,
    /// It needs a part of a stream that the sender no longer has.
    CutOff,
}

/// The receivers that a sender waits for, when the healthy ones have nothing left to do.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Waiting {
    /// Those that have reported. Each has a [`Peer::fault`].
    pub peers: Vec<Peer>,
    /// How many have never reported.
    pub absent: usize,
}

impl PeerFault {
    /// A stable name in snake case, for programs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Failed => "failed",
            Self::Quiet => "quiet",
            Self::Stalled => "stalled",
            Self::CutOff => "cut_off",
        }
    }
}

/// Its name, address and bytes, and what is wrong with it.
impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        if let Some(address) = self.address {
            write!(f, " at {}", address.ip())?;
        }
        write!(f, " ({} bytes", self.bytes)?;
        match (self.fault, self.fail_reason) {
            (_, Some(reason)) => write!(f, ", failed: {reason}")?,
            (Some(PeerFault::Failed), _) => f.write_str(", failed")?,
            (Some(PeerFault::Quiet), _) => {
                write!(f, ", quiet for {} s", self.silent_for.as_secs())?
            }
            (Some(PeerFault::Stalled), _) => f.write_str(", makes no progress")?,
            (Some(PeerFault::CutOff), _) => write!(f, ", {}", FailReason::CutOff)?,
            (None, _) => {}
        }
        f.write_str(")")
    }
}
