//! Carry Ripplecast transfers to where their multicast does not reach.
//!
//! ```no_run
//! let builder = ripplecast_relay::Builder::new().subscribe("files.example.org:7677");
//! for event in builder.group(ripplecast_relay::DEFAULT_GROUP).start()? {
//!     println!("{:?}", event?);
//! }
//! # Ok::<(), ripplecast_relay::Error>(())
//! ```
//!
//! A relay passes on each packet as it is, and carries the receivers' reports back. It decodes
//! nothing, so it needs no key and no disk. It runs on a thread of its own.

mod builder;
mod event;
mod handle;
mod input;
mod output;
mod policer;
mod seen;
mod service;
mod sources;

pub use builder::Builder;
pub use event::{Error, Event, Route, Status};
pub use handle::{Relay, Remote};
pub use ripplecast_net::{
    DEFAULT_GROUP, Listen, NetError, SubscriberEvent, SubscriptionStatus, parse_group,
};
pub use ripplecast_proto::subscribe::{Subnet, SubnetError, SubscriberChange, SubscriptionState};
