//! Loss and duplicates, from one sender's sequence numbers.

#[derive(Default)]
pub(super) struct LossMeter {
    highest: Option<u32>,
    /// Bit `i` is set if `highest - i` has come.
    window: u128,
    pub(super) received: u64,
    pub(super) lost: u64,
    recent: Recent,
}

/// Counts that are halved now and then.
#[derive(Default)]
struct Recent {
    sent: u32,
    /// Packets that are lost, or were overtaken and will yet come.
    missing: u32,
    /// For each packet that came late, how many had been sent after it by then.
    lateness: u32,
}

impl LossMeter {
    /// How many packets are missing just before this one; `None` for a duplicate.
    pub(super) fn count(&mut self, sequence: u32) -> Option<u32> {
        let ahead = self
            .highest
            .map_or(i32::MAX, |highest| sequence.wrapping_sub(highest) as i32);
        let mut gap = 0;
        if ahead.unsigned_abs() > MAX_JUMP {
            (self.highest, self.window) = (Some(sequence), 1);
        } else if ahead > 0 {
            gap = ahead as u32 - 1;
            (self.highest, self.window) =
                (Some(sequence), self.window.unbounded_shl(ahead as u32) | 1);
            self.lost += u64::from(gap);
            // One long outage must not dominate the recent loss.
            let counted = gap.min(RECENT / 8);
            self.recent.sent += counted + 1;
            self.recent.missing += counted;
        } else {
            let bit = 1u128.unbounded_shl(ahead.unsigned_abs());
            if self.window & bit != 0 {
                return None;
            }
            self.window |= bit;
            self.lost = self.lost.saturating_sub(1);
            self.recent.missing = self.recent.missing.saturating_sub(1);
            let lateness = ahead.unsigned_abs().min(RECENT);
            self.recent.lateness = self.recent.lateness.saturating_add(lateness);
        }
        self.received += 1;
        if self.recent.sent > RECENT {
            self.recent.halve();
        }
        Some(gap)
    }

    pub(super) fn recent_loss(&self) -> f64 {
        f64::from(self.recent.lost()) / f64::from(self.recent.sent.max(32))
    }
}

impl Recent {
    /// By Little's law, the mean lateness is how many overtaken packets are on their way at a time.
    fn lost(&self) -> u32 {
        (self.missing).saturating_sub(self.lateness / self.sent.max(1))
    }

    fn halve(&mut self) {
        self.missing -= self.lost().div_ceil(2);
        (self.sent, self.lateness) = (self.sent / 2, self.lateness / 2);
    }
}

/// A longer jump starts the count afresh, so that one false packet cannot ruin it.
const MAX_JUMP: u32 = 1 << 20;
const RECENT: u32 = 4096;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_gaps_late_packets_and_duplicates_across_the_wrap() {
        let mut meter = LossMeter::default();
        let seen = [u32::MAX - 1, 2, 0, 0, 2, 3].map(|sequence| meter.count(sequence));
        assert_eq!(seen, [Some(0), Some(3), Some(0), None, None, Some(0)]);
        assert_eq!((meter.received, meter.lost), (4, 2));
    }

    #[test]
    fn overtaken_packets_are_not_recent_loss() {
        for (lost_of_ten, expected) in [(0, 0.0), (2, 0.2)] {
            // Each packet is delayed by the time of up to 999 others.
            let mut arrivals = Vec::from_iter((0..40_000u32).filter(|it| it % 10 >= lost_of_ten));
            arrivals.sort_by_key(|it| it + it.wrapping_mul(2_654_435_761) % 1000);
            let mut meter = LossMeter::default();
            for (count, &sequence) in arrivals.iter().enumerate().take(30_000) {
                meter.count(sequence);
                let error = (meter.recent_loss() - expected).abs();
                assert!(count < 15_000 || error < 0.04, "{error} after {count}");
            }
        }
    }

    #[test]
    fn a_wild_number_is_not_loss() {
        let mut meter = LossMeter::default();
        for sequence in [1, 2, 1 << 30, 3, 4] {
            assert_eq!(meter.count(sequence), Some(0));
        }
        assert_eq!(meter.lost, 0);
    }
}
