//! What a receiver tells its owner.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ripplecast_net::SubscriptionStatus;
use ripplecast_proto::TransferId;
use ripplecast_proto::manifest::{Entry, EntryKind};
use ripplecast_proto::receive::{Offer, Progress, Refusal};

use crate::error::Error;
use crate::status::Status;

/// Something that happened.
///
/// [`Event::Started`], [`Event::Complete`] and [`Event::Failed`] are never missed: while they go
/// unread, the receiver takes up no more transfers. The others are dropped for an owner that lags.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// A transfer was accepted.
    #[non_exhaustive]
    Started {
        /// What it is.
        offer: Arc<Offer>,
        /// Bytes that an earlier run had gathered, or that the folder already held.
        resumed: u64,
        /// Whether damaged resume state was found and dropped.
        damaged: bool,
    },
    /// Comes several times a second for each transfer that moves.
    Progress(Progress),
    /// A transfer is verified and stored.
    Complete(Received),
    /// A transfer failed, and the receiver goes on.
    #[non_exhaustive]
    Failed {
        /// The transfer.
        offer: Arc<Offer>,
        /// Why.
        error: Error,
    },
    /// A transfer passes a limit, and the receiver goes on.
    Refused(Refusal),
    /// A transfer did not match the name, or was not accepted.
    Declined(Arc<Offer>),
    /// A block failed its hash, and is gathered again.
    #[non_exhaustive]
    Spoiled {
        /// The transfer.
        id: TransferId,
        /// The block's index.
        block: u32,
    },
    /// Datagrams of any kind came, after none for two seconds. If no transfer follows,
    /// [`Receiver::status`](crate::Receiver::status) tells why.
    Heard,
    /// An interface stopped or started working.
    #[non_exhaustive]
    Link {
        /// Its name.
        interface: String,
        /// Whether it works now.
        up: bool,
    },
    /// It waits for an interface or an address, or has stopped waiting.
    #[non_exhaustive]
    Waiting {
        /// All that is not there, in words such as `interface usb0`. Empty once all has come.
        missing: Vec<String>,
    },
    /// A subscription has been granted, refused or lost, or rests.
    Subscription(SubscriptionStatus),
    /// The host refused a join or a report, and the receiver goes on. Each cause is told once.
    #[non_exhaustive]
    Warning {
        /// The cause and its cure, in words.
        message: String,
    },
    /// What an observer knew at one moment of a recording. It is never missed.
    #[doc(hidden)]
    Snapshot(Box<Status>),
}

/// A whole, verified transfer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Received {
    /// What it is.
    pub offer: Arc<Offer>,
    /// What it took.
    pub progress: Progress,
    /// The time since it was accepted.
    pub elapsed: Duration,
    /// In a folder: its top-level files and folders. On a device: the device.
    pub paths: Vec<PathBuf>,
    /// In a folder: what was left out, and why.
    pub skipped: Vec<String>,
    /// In a folder: all of it was there before.
    pub already_there: bool,
    /// In memory: the one file or the stream, or all the files end to end.
    pub data: Option<Bytes>,
}

impl Received {
    /// In memory: each file with its content. A stream has none, only [`Received::data`].
    pub fn files(&self) -> impl Iterator<Item = (&Entry, Bytes)> {
        let entries = self
            .offer
            .manifest()
            .into_iter()
            .flat_map(|manifest| manifest.entries());
        entries
            .filter(|entry| entry.kind() == EntryKind::File)
            .filter_map(|entry| {
                let start = entry.offset() as usize;
                Some((
                    entry,
                    self.data
                        .as_ref()?
                        .slice(start..start + entry.size() as usize),
                ))
            })
    }
}
