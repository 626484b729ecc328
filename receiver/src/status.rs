//! What a receiver knows at one moment.

use std::net::SocketAddr;
use std::time::Duration;

use ripplecast_net::SubscriptionStatus;
use ripplecast_proto::Drops;
use ripplecast_proto::receive::{OnAir, Progress};

/// What a receiver knows, at most a fifth of a second old.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// The group or unicast address.
    pub group: SocketAddr,
    /// The names of the interfaces joined, each with its MTU.
    pub interfaces: Vec<(String, u32)>,
    /// The senders and relays that it subscribes to.
    pub subscriptions: Vec<SubscriptionStatus>,
    /// The socket buffer that the kernel granted, in bytes.
    pub buffer_bytes: usize,
    /// Datagrams that came, of any kind.
    pub datagrams: u64,
    /// Times that the kernel found the socket buffer full, and dropped a packet or a batch of
    /// them. These are in the senders' loss as well, but are no fault of the link.
    pub overruns: u64,
    /// Packets that the kernel dropped for a bad UDP checksum. They were damaged on the way, and
    /// are not among the overruns.
    pub checksum_errors: u64,
    /// Packets that came and were not used, by reason.
    pub drops: Drops,
    /// The senders heard in the last ten seconds.
    pub on_air: Vec<OnAir>,
    /// The transfers that are being received.
    pub transfers: Vec<Progress>,
    /// The time since anything came nearer to being whole.
    pub idle_for: Duration,
    /// `None` unless the datagrams come from a recording.
    #[doc(hidden)]
    pub replay: Option<ReplayState>,
    /// At a recording's end, the name of a wanted transfer that got no further than its announcement.
    #[doc(hidden)]
    pub only_announced: Option<Vec<u8>>,
}

/// How far a recording has been played.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplayState {
    /// More may come.
    Playing,
    /// Its last datagram has been taken.
    Ended,
}

impl Status {
    /// The same, `age` later. An idle receiver does not wake to keep it fresh.
    pub(crate) fn aged(mut self, age: Duration) -> Self {
        // A recording has a clock of its own.
        if self.replay.is_some() {
            return self;
        }
        self.idle_for += age;
        self.on_air.retain_mut(|sender| {
            (sender.heard_for, sender.silent_for) =
                (sender.heard_for + age, sender.silent_for + age);
            sender.silent_for < OnAir::LASTS
        });
        self
    }
}
