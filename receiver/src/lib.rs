//! Receive Ripplecast broadcasts into a folder, onto a disk, into memory or into a sink of your own.
//!
//! ```no_run
//! # async fn example() -> Result<(), ripplecast_receiver::Error> {
//! let mut receiver = ripplecast_receiver::Builder::new().folder("downloads").start()?;
//! let received = receiver.receive().await?;
//! println!("{:?}", received.paths);
//! # Ok(()) }
//! ```
//!
//! The work runs on the receiver's own threads, so it never holds up the caller's runtime.
//! Programs without one use [`blocking`], and other transports [`proto::receive`].

pub mod blocking;

mod builder;
mod disk;
mod error;
mod event;
mod event_queue;
mod handle;
mod identity;
mod input;
mod options;
mod output;
mod recording;
mod reporter;
mod service;
mod socket;
mod status;
mod tap;
mod workers;

pub use builder::Builder;
pub use bytes::Bytes;
pub use disk::{DiskError, Partial, PartialKind, PartialUsage, partials};
pub use error::Error;
pub use event::{Event, Received};
pub use handle::{Receiver, Remote};
pub use output::Sink;
pub use ripplecast_net::{DEFAULT_GROUP, NetError, SubscriptionStatus, parse_group};
pub use ripplecast_proto as proto;
pub use ripplecast_proto::keys::{PublicKey, SharedKey};
pub use ripplecast_proto::manifest::{Entry, EntryKind, Manifest, escape};
pub use ripplecast_proto::receive::{Offer, OnAir, Progress, Refusal};
pub use ripplecast_proto::subscribe::SubscriptionState;
pub use ripplecast_proto::{DropReason, Drops, FailReason, StopReason, TransferId};
pub use status::Status;
#[doc(hidden)]
pub use {
    recording::Recorded, ripplecast_net::files::temporary_folder, status::ReplayState, tap::Impair,
};
