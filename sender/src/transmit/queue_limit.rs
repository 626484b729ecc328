//! Keeps few of the sender's packets in its own host's queue, while other traffic shares that.
//!
//! Where the host's own interface is the bottleneck, flows share it in proportion to what each has
//! queued. Linux holds a TCP flow to about a millisecond of its traffic there (TCP Small Queues), so
//! a sender that queued more would take most of the link. Alone it keeps a longer queue, which lasts
//! while its thread waits for a core.

use std::time::Duration;

#[derive(Default)]
pub(super) struct QueueLimit {
    last: Option<Reading>,
    next_at: Duration,
    /// Rises with each period that has other traffic, and falls with each that has none.
    evidence: u32,
    /// The sender's highest recent throughput, in bytes a second.
    throughput: f64,
}

/// The bytes that have been sent by a moment.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    pub(super) at: Duration,
    pub(super) ours: u64,
    /// By every program, on the sender's interface.
    pub(super) all: u64,
}

impl QueueLimit {
    /// Whether it is time for a reading. If so, the next is due a period later.
    pub(super) fn take_turn(&mut self, now: Duration) -> bool {
        let is_due = now >= self.next_at;
        if is_due {
            self.next_at = now + PERIOD;
        }
        is_due
    }

    /// How many bytes may be queued from now on; `None` for as many as the socket holds.
    pub(super) fn update(&mut self, reading: Reading) -> Option<usize> {
        let last = self.last.replace(reading)?;
        let (time, ours) = (reading.at - last.at, (reading.ours - last.ours) as f64);
        let all = reading.all.saturating_sub(last.all) as f64;
        self.evidence = match all - ours > all * LEAST_SHARE {
            true => (self.evidence + 1).min(2 * ENOUGH_EVIDENCE),
            false => self.evidence.saturating_sub(1),
        };
        let decay = (-time.div_duration_f64(HALF_LIFE)).exp2();
        self.throughput = (ours / time.as_secs_f64()).max(self.throughput * decay);
        let bytes = self.throughput * QUEUE_TIME.as_secs_f64();
        (self.evidence >= ENOUGH_EVIDENCE).then_some(bytes as usize)
    }
}

/// Linux doubles a socket's buffer, which makes this a millisecond.
const QUEUE_TIME: Duration = Duration::from_micros(500);
const PERIOD: Duration = Duration::from_millis(200);
/// Other traffic counts from this share of the interface's bytes.
const LEAST_SHARE: f64 = 0.04;
/// The sender's own queue, as it drains, looks like other traffic for one period.
const ENOUGH_EVIDENCE: u32 = 2;
/// A pause or a busy moment must not shorten the queue, which would slow the sender further.
const HALF_LIFE: Duration = Duration::from_millis(500);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queue_is_short_only_while_other_traffic_lasts() {
        let (mut limit, mut all) = (QueueLimit::default(), 0);
        // The kilobytes of other traffic in each period, beside 1,000 of the sender's.
        let others = [0, 10, 500, 0, 150, 150, 900, 900, 0, 0, 0];
        let limits = (0..).zip(others).map(|(period, other)| {
            all += 1_000_000 + other * 1000;
            let (at, ours) = (PERIOD * period, u64::from(period) * 1_000_000);
            limit.update(Reading { at, ours, all }).unwrap_or(0)
        });
        let expected = [0, 0, 0, 0, 0, 2500, 2500, 2500, 2500, 2500, 0];
        assert_eq!(limits.collect::<Vec<_>>(), expected);
    }
}
