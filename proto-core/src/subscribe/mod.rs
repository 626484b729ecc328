//! Unicast subscriptions: who gets a sender's or a relay's packets, and for how long.
//!
//! A subscriber repeats a request for as long as it wants packets. [`Leases`] is the serving end,
//! and [`Subscription`] the other. The packets in between are those that a group would get.

mod cookies;
mod leases;
mod subnet;
mod subscription;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Duration;

pub use leases::{Leases, SubscriberChange};
pub use subnet::{Subnet, SubnetError};
pub use subscription::{Subscription, SubscriptionState};

/// The most subscribers of one sender or relay. More are served by a tree of relays.
pub const MAX_SUBSCRIBERS: usize = 256;
/// The least share of a cap on the total rate that a subscriber must get, in bits a second.
pub const MIN_SUBSCRIBER_RATE: u64 = 64_000;
/// A subscription ends this long after its last valid request.
pub const LEASE: Duration = Duration::from_secs(4);

/// How many subscribers can share `max_total_rate`. There is always room for one.
pub fn subscribers_within(max_total_rate: Option<u64>) -> usize {
    let shares = max_total_rate.unwrap_or(u64::MAX) / MIN_SUBSCRIBER_RATE;
    shares.clamp(1, MAX_SUBSCRIBERS as u64) as usize
}

/// What the Ethernet, IP and UDP headers add to each datagram for `address`.
pub fn frame_overhead(address: SocketAddr) -> usize {
    14 + if address.is_ipv4() { 20 } else { 40 } + 8
}
