//! A seeded model of a bad network, described in the words of `tc-netem(8)`.
//!
//! A [`Channel`] has no socket and no clock. The caller pushes packets in with the time of day,
//! and pops those that have come due.
//!
//! ```
//! use std::time::Duration;
//! use ripplecast_lab::channel::{Channel, Impairment};
//!
//! let impairment: Impairment = "delay 20ms".parse()?;
//! let mut channel = Channel::new(&impairment, 7);
//! channel.push(Duration::ZERO, b"hello", ());
//! assert_eq!(channel.pop(Duration::ZERO), None);
//! let due = channel.next_due().unwrap();
//! assert_eq!(channel.pop(due), Some((b"hello".to_vec(), ())));
//! # Ok::<(), ripplecast_lab::channel::ImpairmentError>(())
//! ```

mod correlated;
mod impairment;
mod jitter;
mod limit;
mod link;
mod loss;
mod parse;
mod print;
#[cfg(test)]
mod tests;
mod trace;
mod value;

use std::time::Duration;
pub(crate) use value::MAX_LIMIT;

pub use impairment::Impairment;
pub use link::Counts;
#[doc(hidden)]
pub use link::Link;
pub use loss::Losses;
pub use parse::ImpairmentError;
pub use trace::{Trace, TraceError, TraceWriter};

/// One direction of an impaired path. A tag of type `T` rides with each packet.
///
/// It holds at most the impairment's `limit` of packets in flight, and 65,536 more that are due
/// but not yet popped. Past either bound it drops what is pushed, as a full queue would.
///
/// Pushes and pops each keep their own time, so a push may be dated earlier than the latest pop.
/// A receiver can thus push a batch with the times at which its packets really came. How full the
/// queue is for `limit`, and how long the link is busy for `rate`, depend only on the pushes' times.
#[derive(Clone, Debug)]
pub struct Channel<T = ()> {
    link: Link<(Vec<u8>, T)>,
}

impl<T: Clone> Channel<T> {
    /// The same impairment, seed and calls always give the same packets at the same times.
    pub fn new(impairment: &Impairment, seed: u64) -> Self {
        Self {
            link: Link::new(impairment, seed),
        }
    }

    /// Sends a UDP payload at `now`, which is measured from any origin. It must not be earlier than
    /// the last push.
    pub fn push(&mut self, now: Duration, packet: &[u8], tag: T) {
        self.link
            .push(now, packet.len(), || (packet.to_vec(), tag.clone()));
    }

    /// The next packet that has arrived by `now`.
    pub fn pop(&mut self, now: Duration) -> Option<(Vec<u8>, T)> {
        let ((mut packet, tag), flipped) = self.link.pop(now)?;
        if let Some(bit) = flipped {
            packet[bit / 8] ^= 1 << (bit % 8);
        }
        Some((packet, tag))
    }

    /// When [`pop`](Self::pop) will next return a packet, if any is in flight.
    pub fn next_due(&self) -> Option<Duration> {
        self.link.next_due()
    }

    /// What has been done to the packets so far.
    pub fn counts(&self) -> Counts {
        self.link.counts()
    }
}
