//! A link with a rate and a drop-tail queue, which behaves as `tc-tbf(8)` does.

use std::collections::VecDeque;
use std::time::Duration;

/// The Ethernet, IPv4 and UDP headers of a datagram.
pub(crate) const HEADERS: usize = 42;
/// The size of the token bucket, in bytes.
const BURST: f64 = 3100.0;

/// How much a queue holds. One that counts bytes still admits a poll when a symbol no longer fits.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Queue {
    Milliseconds(u64),
    Packets(usize),
}

pub(crate) struct Bottleneck {
    bytes_per_second: f64,
    limit: Queue,
    /// Each datagram, and when it leaves.
    queue: VecDeque<(Duration, Vec<u8>)>,
    queued_bytes: usize,
    /// When the bucket will be full again, in seconds.
    full_at: f64,
    /// The bytes of all frames that were pushed.
    pub(crate) offered: usize,
}

impl Bottleneck {
    pub(crate) fn new(rate: u64, limit: Queue) -> Self {
        Bottleneck {
            bytes_per_second: rate as f64 / 8.0,
            limit,
            queue: VecDeque::new(),
            queued_bytes: 0,
            full_at: 0.0,
            offered: 0,
        }
    }

    pub(crate) fn push(&mut self, now: Duration, datagram: &[u8]) {
        let frame = datagram.len() + HEADERS;
        self.offered += frame;
        let fits = match self.limit {
            Queue::Milliseconds(time) => {
                (self.queued_bytes + frame) as f64
                    <= self.bytes_per_second * time as f64 / 1e3 + BURST
            }
            Queue::Packets(count) => self.queue.len() < count,
        };
        if fits {
            self.queued_bytes += frame;
            let now = now.as_secs_f64();
            self.full_at = self.full_at.max(now) + frame as f64 / self.bytes_per_second;
            let leaves = now.max(self.full_at - BURST / self.bytes_per_second);
            (self.queue).push_back((Duration::from_secs_f64(leaves), datagram.to_vec()));
        }
    }

    pub(crate) fn pop(&mut self, now: Duration) -> Option<Vec<u8>> {
        let (_, datagram) = self.queue.pop_front_if(|it| it.0 <= now)?;
        self.queued_bytes -= datagram.len() + HEADERS;
        Some(datagram)
    }

    pub(crate) fn next_due(&self) -> Option<Duration> {
        Some(self.queue.front()?.0)
    }
}
