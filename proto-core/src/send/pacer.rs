//! A token bucket, kept as the time at which the next burst may go.

use std::time::Duration;

pub(super) struct Pacer {
    ready_at: Option<Duration>,
}

impl Pacer {
    pub(super) fn new() -> Self {
        Pacer { ready_at: None }
    }

    pub(super) fn ready_at(&self) -> Duration {
        self.ready_at.unwrap_or_default()
    }

    /// How many packets of `frame` bytes make one burst: two milliseconds' worth, within what one
    /// system call takes.
    pub(super) fn burst(rate: u64, frame: usize) -> u32 {
        let limit = (BURST_BYTES / frame).clamp(1, 64);
        (rate / 4000 / frame as u64).clamp(1, limit as u64) as u32
    }

    /// Rescales the rest of the current wait when the rate changes from `from` to `to`.
    pub(super) fn change_rate(&mut self, now: Duration, from: u64, to: u64) {
        if let Some(ready_at) = self
            .ready_at
            .as_mut()
            .filter(|ready_at| **ready_at > now && from != to)
        {
            let left = ((*ready_at - now).as_nanos() * u128::from(from)).div_ceil(to.max(1).into());
            *ready_at = now + Duration::from_nanos(left.min(MAX_WAIT.as_nanos()) as u64);
        }
    }

    /// Counts `bytes` as sent at `now`.
    pub(super) fn on_sent(&mut self, now: Duration, bytes: usize, rate: u64) {
        let limit = if rate > FAST_RATE {
            FAST_CATCH_UP_BYTES
        } else {
            CATCH_UP_BYTES
        };
        let catch_up = airtime(limit, rate).clamp(MIN_CATCH_UP, MAX_CATCH_UP);
        let from = self
            .ready_at
            .unwrap_or(now)
            .max(now.saturating_sub(catch_up));
        self.ready_at = Some(from + airtime(bytes, rate));
    }
}

/// The time that `bytes` take at `rate`. It is rounded up, so that the rate is never exceeded.
pub(super) fn airtime(bytes: usize, rate: u64) -> Duration {
    Duration::from_nanos((bytes as u64 * 8_000_000_000).div_ceil(rate.max(1)))
}

const BURST_BYTES: usize = 65_507;
/// A sender that wakes late catches up, but by no more than a default socket buffer holds.
const CATCH_UP_BYTES: usize = 240 << 10;
/// Above this rate a receiver's socket buffer is seldom empty, so the sender catches up by less.
const FAST_RATE: u64 = 500_000_000;
const FAST_CATCH_UP_BYTES: usize = 96 << 10;
const MIN_CATCH_UP: Duration = Duration::from_micros(500);
const MAX_CATCH_UP: Duration = Duration::from_millis(20);
/// Longer than the largest packet takes at the lowest rate.
const MAX_WAIT: Duration = Duration::from_secs(60);
