//! Holds one path to a rate, by dropping what passes it. A sender with `--rate auto` sees that as
//! congestion, and slows down.

use std::time::Duration;

/// A token bucket, kept as the time at which all that has passed would have been sent.
#[derive(Default)]
pub(crate) struct Policer {
    spent_until: Duration,
}

impl Policer {
    /// How many of so many `packets`, with frames of `frame` bytes, may pass now.
    pub(crate) fn admit(
        &mut self,
        now: Duration,
        rate: u64,
        packets: usize,
        frame: usize,
    ) -> usize {
        let airtime = Duration::from_secs_f64(frame as f64 * 8.0 / rate as f64);
        let from = self.spent_until.max(now);
        let room = (now + BUCKET).saturating_sub(from);
        let admitted = packets.min(room.div_duration_f64(airtime).ceil() as usize);
        self.spent_until = from + airtime * admitted as u32;
        admitted
    }
}

/// Packets come in bursts, after any thread on their way has waited for a core.
const BUCKET: Duration = Duration::from_millis(30);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_held_to_the_rate_and_a_slower_stream_passes_whole() {
        for (offered, expected) in [(50, 10_300), (5, 5000)] {
            let mut policer = Policer::default();
            let admit = |at| policer.admit(Duration::from_millis(at), 80_000_000, offered, 1000);
            let passed: usize = (0..1000).map(admit).sum();
            assert!(passed.abs_diff(expected) <= 15, "{passed}");
        }
    }
}
