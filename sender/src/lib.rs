//! Broadcast files, folders, bytes and streams to Ripplecast receivers over UDP multicast.
//!
//! ```no_run
//! # async fn example() -> Result<(), ripplecast_sender::Error> {
//! let mut sender = ripplecast_sender::Builder::new().path("disk.img").receivers(8).start()?;
//! let summary = sender.finish().await?;
//! println!("{} receivers have it", summary.peers.len());
//! # Ok(()) }
//! ```
//!
//! The work runs on the sender's own threads, so it never holds up the caller's runtime. Programs
//! without one use [`blocking`], and other transports [`proto::send`].

pub mod blocking;

mod builder;
mod error;
mod estimate;
mod event;
mod event_queue;
mod handle;
mod loader;
mod pack;
mod prepare;
mod session;
mod source;
mod transmit;

pub use builder::Builder;
pub use bytes::Bytes;
pub use error::Error;
pub use event::{Event, Progress, Route, Transfer};
pub use handle::{Remote, Sender};
pub use ripplecast_net::{DEFAULT_GROUP, Listen, NetError, SubscriberEvent, parse_group};
pub use ripplecast_proto as proto;
pub use ripplecast_proto::code::{Code, Degrees};
pub use ripplecast_proto::keys::{SharedKey, SigningKey};
pub use ripplecast_proto::pack::DEFAULT_LEVEL;
pub use ripplecast_proto::send::{
    Ending, Packed, Peer, PeerFault, PeerState, Rate, Schedule, SetupError, Waiting,
};
pub use ripplecast_proto::subscribe::{Subnet, SubnetError, SubscriberChange};
pub use ripplecast_proto::{FailReason, TransferId};
pub use source::{ReadAt, SkipKind, Skipped, SourceError};

use ripplecast_net::lock;
