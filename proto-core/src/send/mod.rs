//! Sending without I/O, for any transport that carries datagrams.

mod announce_timer;
mod block_cache;
mod block_scheduler;
mod block_sizes;
mod block_store;
mod burst;
mod carousel;
mod engine;
mod feedback;
mod history;
mod manifest_scheduler;
mod pacer;
mod padding;
mod peer;
mod peers;
mod quorum;
mod reordering;
mod reporters;
mod requests;
mod row_plan;
mod seeds;
mod sender;
mod settings;
mod symbol_cache;

pub use block_sizes::Packed;
pub use peer::{Peer, PeerFault, PeerState, Waiting};
pub use sender::{Config, Sender};
pub use settings::{Rate, Schedule, SetupError};
#[doc(hidden)]
pub use {
    block_cache::Load,
    burst::Burst,
    engine::{Engine, StreamCoder, To, Totals},
    settings::Settings,
};

/// Why a sender ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It sent all that its overhead allows.
    Sent,
    /// The awaited number of receivers have verified the transfer.
    Confirmed,
    /// It was told to stop, or its time ran out.
    Stopped,
    /// It left receivers behind, and all the others have verified the transfer.
    LeftBehind,
}
