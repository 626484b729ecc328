//! Why a sender failed.

use std::io;
use std::net::SocketAddr;

use crate::{Ending, NetError, PeerState, Progress, SetupError, SourceError};

/// Why a sender failed. Each message names the cause and how to fix it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The network settings cannot work, the socket failed, or packets cannot leave the host.
    #[error(transparent)]
    Net(#[from] NetError),
    /// Another setting cannot work.
    #[error(transparent)]
    Setup(#[from] SetupError),
    /// A source cannot be read, or changed while it was sent.
    #[error(transparent)]
    Source(#[from] SourceError),
    /// The packets could cross a router, and no rate was chosen.
    #[error(
        "packets to {0} can leave the local link, where a default rate could swamp others; choose a rate (--rate)"
    )]
    RateRequired(SocketAddr),
    /// The stream could not be read to its end. Its receivers are told that it was cut off.
    #[error("cannot read the stream: {0}")]
    Stream(io::Error),
    /// The time or the overhead ran out before the awaited receivers had the transfer, before
    /// the stream had ended, or before any data was sent. Or receivers were left behind: see
    /// [`Ending::LeftBehind`].
    #[error("{}", incomplete(.progress, *.awaited))]
    #[non_exhaustive]
    Incomplete {
        /// How far it had come.
        progress: Box<Progress>,
        /// How many receivers were awaited, if any were.
        awaited: Option<usize>,
    },
    /// The sender has ended, and an earlier event or error gave the outcome.
    #[error("the sender has ended")]
    Ended,
    /// The system denied memory, a thread or randomness, or a reader of the caller's panicked.
    #[error("the sender cannot run: {0}")]
    System(io::Error),
}

fn incomplete(progress: &Progress, awaited: Option<usize>) -> String {
    let (peers, left_behind) = (&progress.peers, progress.ending == Some(Ending::LeftBehind));
    let Some(awaited) = awaited.or(left_behind.then_some(peers.len())) else {
        return match (progress.data_packets, progress.size) {
            (0, 1..) => "time ran out before any data was sent".into(),
            _ => "time ran out before the stream had ended".into(),
        };
    };
    let mut short: Vec<_> = peers
        .iter()
        .filter(|peer| peer.state != PeerState::Done)
        .collect();
    // If not all can be named, those with a known cause are the ones to name.
    short.sort_by_key(|peer| peer.fault.is_none());
    let mut text = format!(
        "only {} of {awaited} receivers have the transfer",
        peers.len() - short.len()
    );
    let first_lead = if left_behind {
        "; left behind: "
    } else {
        "; short: "
    };
    for (at, peer) in short.iter().take(MAX_NAMED).enumerate() {
        text += &format!("{}{peer}", if at == 0 { first_lead } else { ", " });
    }
    if short.len() > MAX_NAMED {
        text += &format!(" and {} more", short.len() - MAX_NAMED);
    }
    if peers.len() < awaited {
        text += &format!("; {} never reported", awaited - peers.len());
    }
    text
}

const MAX_NAMED: usize = 20;
