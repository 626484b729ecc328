//! Hooks for experiments on live traffic.

use std::net::SocketAddr;
use std::time::Duration;

/// A channel model that every datagram passes before the receiver sees it.
pub trait Impair: Send {
    /// Takes a datagram, with the time at which it reached the host. That never goes back, but it may
    /// be before the latest [`Impair::pop`].
    fn push(&mut self, came_at: Duration, datagram: &[u8], from: SocketAddr);

    /// A datagram that is due.
    fn pop(&mut self, now: Duration) -> Option<(Vec<u8>, SocketAddr)>;

    /// When the next will be.
    fn next_due(&self) -> Option<Duration>;
}

#[derive(Default)]
pub(crate) struct Taps {
    pub(crate) impair: Option<Box<dyn Impair>>,
    /// The time of the latest push to that.
    pub(crate) pushed_at: Duration,
    /// Told of each packet of a sender, with the number that are missing just before it.
    pub(crate) arrival: Option<Box<dyn FnMut(u32) + Send>>,
}
