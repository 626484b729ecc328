//! Why a sender failed.

use std::io;
use std::net::SocketAddr;

use crate::{NetError, Progress, SetupError, SourceError};

/// Why a sender failed. Each message names the cause and how to fix it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The network settings cannot work, or the socket failed.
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
    /// The time or the overhead ran out before the awaited receivers had the transfer, or before
    /// the stream had ended.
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
    /// The system denied a thread or randomness, or a reader of the caller's panicked.
    #[error("the sender cannot run: {0}")]
    System(io::Error),
}

fn incomplete(progress: &Progress, awaited: Option<usize>) -> String {
    let Some(awaited) = awaited else {
        return "time ran out before the stream had ended".into();
    };
    let short: Vec<_> = progress
        .peers
        .iter()
        .filter(|peer| peer.state != crate::PeerState::Done)
        .collect();
    let mut text = format!(
        "only {} of {awaited} receivers have the transfer",
        progress.peers.len() - short.len()
    );
    for (at, peer) in short.iter().take(MAX_NAMED).enumerate() {
        let address = peer
            .address
            .map(|address| format!(" at {}", address.ip()))
            .unwrap_or_default();
        let failed = if peer.state == crate::PeerState::Failed {
            ", failed"
        } else {
            ""
        };
        let lead = if at == 0 { "; short: " } else { ", " };
        text += &format!(
            "{lead}{}{address} ({} bytes{failed})",
            peer.name, peer.bytes
        );
    }
    if short.len() > MAX_NAMED {
        text += &format!(" and {} more", short.len() - MAX_NAMED);
    }
    if progress.peers.len() < awaited {
        text += &format!("; {} never reported", awaited - progress.peers.len());
    }
    text
}

const MAX_NAMED: usize = 20;
