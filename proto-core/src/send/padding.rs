//! Gives a small transfer a least length, in packets and in time.
//!
//! Overhead in proportion to a few packets is over in milliseconds, so one burst of loss can take
//! all of it. Padding is more coded packets, sent slowly after the overhead has gone at full rate.

use std::time::Duration;

pub(super) struct Padding {
    left: u32,
    interval: Duration,
    /// How long the padding may take, from its first packet.
    time_limit: Duration,
    first_at: Option<Duration>,
    next_at: Duration,
}

impl Padding {
    /// The padding that follows `sent` packets, each of which takes `airtime`. There is none if
    /// they were many or slow, or if an `overhead` of 0 asks for no protection against loss.
    pub(super) fn after(sent: u64, overhead: f64, airtime: Duration) -> Option<Self> {
        if sent >= MAX_PACKETS.into() || overhead == 0.0 {
            return None;
        }
        let sent = sent as u32;
        // Twice as much again leaves a whole copy after a burst that takes the first sending and
        // half of the padding.
        let left = (3 * sent).clamp(MIN_PACKETS, MAX_PACKETS) - sent;
        Some(Padding {
            left,
            interval: SPREAD / left,
            time_limit: MAX_TIME.checked_sub(airtime * sent)?,
            first_at: None,
            next_at: Duration::ZERO,
        })
    }

    /// Whether a packet is due, in which case it is counted as sent.
    pub(super) fn take(&mut self, now: Duration) -> bool {
        if self.is_finished() || now < self.next_at {
            return false;
        }
        let first_at = *self.first_at.get_or_insert(now);
        // Waking a little late does not stretch the padding, and waking very late causes no burst.
        let earliest = first_at.max(now.saturating_sub(self.interval));
        self.next_at = self.next_at.max(earliest) + self.interval;
        self.left = match now.saturating_sub(first_at) < self.time_limit {
            true => self.left - 1,
            false => 0,
        };
        true
    }

    /// When the next packet is due, once the first has gone.
    pub(super) fn due_at(&self) -> Option<Duration> {
        self.first_at
            .filter(|_| !self.is_finished())
            .map(|_| self.next_at)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.left == 0
    }
}

/// A transfer of this many packets or more is not padded, and none is padded beyond it.
pub(super) const MAX_PACKETS: u32 = 1024;
const MIN_PACKETS: u32 = 512;
/// The least time that the padding is spread over.
const SPREAD: Duration = Duration::from_secs(1);
/// On a slow link, padding ends when the whole transfer has taken this long.
const MAX_TIME: Duration = Duration::from_secs(10);
