//! Loss and duplicates, from one sender's sequence numbers.

#[derive(Default)]
pub(super) struct LossMeter {
    highest: Option<u32>,
    /// Bit `i` is set if `highest - i` has come.
    window: u128,
    pub(super) received: u64,
    pub(super) lost: u64,
    /// Packets sent and lost, halved now and then.
    recent: (u32, u32),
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
            self.recent = (self.recent.0 + counted + 1, self.recent.1 + counted);
        } else {
            let bit = 1u128.unbounded_shl(ahead.unsigned_abs());
            if self.window & bit != 0 {
                return None;
            }
            self.window |= bit;
            self.lost = self.lost.saturating_sub(1);
            self.recent.1 = self.recent.1.saturating_sub(1);
        }
        self.received += 1;
        if self.recent.0 > RECENT {
            self.recent = (self.recent.0 / 2, self.recent.1 / 2);
        }
        Some(gap)
    }

    pub(super) fn recent_loss(&self) -> f64 {
        f64::from(self.recent.1) / f64::from(self.recent.0.max(32))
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
    fn a_wild_number_is_not_loss() {
        let mut meter = LossMeter::default();
        for sequence in [1, 2, 1 << 30, 3, 4] {
            assert_eq!(meter.count(sequence), Some(0));
        }
        assert_eq!(meter.lost, 0);
    }
}
