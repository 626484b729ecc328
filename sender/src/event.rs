//! The events that a sender gives to the application.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ripplecast_proto::manifest::Manifest;

use crate::{
    Code, Ending, Listen, Packed, Peer, Rate, Skipped, SubscriberEvent, TransferId, Waiting,
};

/// Something that happened. An application that reads events too slowly never slows the sender. It
/// may miss any but [`Event::Skipped`], [`Event::Started`], [`Event::Outdated`] and [`Event::Finished`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// These are not sent. It may come twice: after the sources are listed, and after they are
    /// hashed.
    Skipped(Vec<Skipped>),
    /// The sources are being hashed, which comes before the first packet.
    #[non_exhaustive]
    Reading {
        /// Bytes so far.
        bytes: u64,
        /// Bytes in all.
        size: u64,
    },
    /// The first packet is about to go.
    Started(Transfer),
    /// Comes several times a second.
    Progress(Progress),
    /// The link dropped or returned. Sending waits while it is down.
    #[non_exhaustive]
    Link {
        /// Whether it works now.
        up: bool,
    },
    /// No packet has left the host for a second, though the link is up: a firewall refuses them, or
    /// the receiver's machine does not answer. The sender waits, and may then fail.
    #[non_exhaustive]
    Blocked {
        /// The cause and the cure, for people.
        reason: String,
    },
    /// A subscriber has come, gone or been refused.
    Subscriber(SubscriberEvent),
    /// Packets to the group cannot leave the host. The sender goes on for its subscribers.
    #[non_exhaustive]
    Warning {
        /// The cause and the cure, for people.
        message: String,
    },
    /// These files grew or were renamed, and were sent as they had been hashed. It comes just
    /// before the end.
    Outdated(Vec<PathBuf>),
    /// The last event.
    Finished(Progress),
}

/// Where and how fast a sender sends, with the defaults filled in.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Route {
    /// The group or unicast address.
    pub group: SocketAddr,
    /// Whether anything is sent to the group. If not, the fields that describe the way there are empty.
    pub multicast: bool,
    /// Where it takes subscriptions, if it does.
    pub listen: Option<Listen>,
    /// The interface's name.
    pub interface: String,
    /// Whether the interface is wireless, where multicast is slow and crowds out other traffic.
    pub wireless: bool,
    /// Whether it is the loopback interface, so that only this host can receive.
    pub loopback: bool,
    /// The rate of each path.
    pub rate: Rate,
    /// The UDP port that it sends from, and that reports come to.
    pub report_port: u16,
}

/// What is being sent.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transfer {
    /// Its identity.
    pub id: TransferId,
    /// The first top-level name.
    pub name: Vec<u8>,
    /// The names, sizes and hashes; `None` for a stream.
    pub manifest: Option<Arc<Manifest>>,
    /// The code.
    pub code: Code,
    /// The bytes of data in each packet.
    pub symbol_size: usize,
    /// The bytes in a full block.
    pub block_size: usize,
    /// The fewest data packets that could make the files; 0 for a stream. Compression lowers it:
    /// see [`Progress::source_symbols`].
    pub source_symbols: u64,
    /// The fraction that is sent on top of the data before it ends, if that is what ends it.
    pub overhead: Option<f64>,
    /// The level of compression, if there is any.
    pub compression: Option<u8>,
}

/// How far a sender has come.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// The time since the first packet.
    pub elapsed: Duration,
    /// Packets of every type.
    pub packets: u64,
    /// Those among them that carry data.
    pub data_packets: u64,
    /// Bytes of whole Ethernet frames.
    pub bytes: u64,
    /// The size of the files, or what has been read of the stream.
    pub size: u64,
    /// The fewest data packets that could make the files; 0 for a stream. With compression it is an
    /// estimate, until every block has been compressed.
    pub source_symbols: u64,
    /// With compression: what it has saved so far. Blocks that no receiver needs are not compressed.
    pub packed: Option<Packed>,
    /// Without compression: roughly the bytes that `size` would compress to, by a few samples.
    pub packed_estimate: Option<u64>,
    /// The rate that it aims at now, in bits a second; `None` for no limit.
    pub rate: Option<u64>,
    /// Every receiver that has reported.
    pub peers: Vec<Peer>,
    /// How many are subscribed now. A relay counts as one.
    pub subscribers: usize,
    /// The receivers that hold it up, if any do.
    pub waiting: Option<Waiting>,
    /// How many of the skipped files and folders [are missing](crate::SkipKind::is_missing). Unless
    /// it is 0, a receiver that has verified the transfer still has an incomplete copy.
    pub missing: usize,
    /// Why it ended, once it has.
    pub ending: Option<Ending>,
}
