//! What a relay tells its owner.

use std::io;
use std::net::SocketAddr;

use crate::{Listen, NetError, SubscriberEvent, SubscriptionStatus};

/// Something that happened. An owner that reads events too slowly misses some, and never slows the
/// relay.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// One of its own subscriptions has been granted, refused or lost, or rests.
    Subscription(SubscriptionStatus),
    /// A subscriber has come, gone or been refused.
    Subscriber(SubscriberEvent),
    /// The host refused a join or a packet, and the relay goes on.
    #[non_exhaustive]
    Warning {
        /// The cause and its cure, in words.
        message: String,
    },
}

/// Where a relay's packets come from and go, with the defaults filled in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Route {
    /// The interfaces on which it has joined its input group.
    pub input_interfaces: Vec<String>,
    /// The group that it sends to.
    pub group: Option<SocketAddr>,
    /// The interface for that.
    pub interface: Option<String>,
    /// The UDP port that the group's reports come to.
    pub report_port: Option<u16>,
    /// Where it takes subscriptions.
    pub listen: Option<Listen>,
}

/// What a relay has done so far.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Status {
    /// Packets that it has passed on, each counted once however many it went to.
    pub packets: u64,
    /// The bytes of their datagrams.
    pub bytes: u64,
    /// Reports that it has carried back.
    pub reports: u64,
    /// Packets and reports that had come before, as they do in a loop of relays.
    pub duplicates: u64,
    /// Datagrams that were not Ripplecast's, or came from where none were expected.
    pub ignored: u64,
    /// Copies that it dropped to keep to a rate, or that the host would not send.
    pub dropped: u64,
    /// How many are subscribed to it now.
    pub subscribers: usize,
    /// How its own subscriptions stand.
    pub subscriptions: Vec<SubscriptionStatus>,
}

/// Why a relay failed. Each message names the cause and how to fix it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The network settings cannot work.
    #[error(transparent)]
    Net(#[from] NetError),
    /// Another setting cannot work.
    #[error("{0}")]
    Invalid(String),
    /// The system denied a thread, or a socket failed.
    #[error("the relay cannot run: {0}")]
    System(io::Error),
}
