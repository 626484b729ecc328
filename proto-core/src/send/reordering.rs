//! Measures how much the path to one receiver reorders packets, from polls that arrive out of turn.
//!
//! Delay from a queue keeps packets in order. Delay that reorders them is jitter, which a lower rate
//! would not cure.

use std::time::Duration;

#[derive(Clone, Copy, Default)]
pub(super) struct Reordering {
    /// When the newest answered poll was sent, and the receiver's clock when it arrived.
    sent_at: Duration,
    clock: u32,
    /// In seconds.
    depth: f32,
}

impl Reordering {
    /// By how much a poll has lately overtaken an earlier one.
    pub(super) fn depth(&self) -> Duration {
        Duration::from_secs_f32(self.depth)
    }

    /// Takes a report on a later poll than any before.
    pub(super) fn on_newest(&mut self, sent_at: Duration, clock: u32) {
        let elapsed = sent_at.saturating_sub(self.sent_at).as_secs_f32();
        let depth = self.depth * (-elapsed / HALF_LIFE).exp2();
        *self = Self {
            sent_at,
            clock,
            depth,
        };
    }

    /// Takes a report on an earlier poll. The receiver's clock tells whether the poll came late, or
    /// only the report.
    pub(super) fn on_overtaken(&mut self, sent_at: Duration, clock: u32) {
        if clock.wrapping_sub(self.clock) as i32 > 0 {
            let depth = self.sent_at.saturating_sub(sent_at).as_secs_f32();
            self.depth = self.depth.max(depth.min(MAX_DEPTH));
        }
    }
}

/// In seconds, as is `MAX_DEPTH`.
const HALF_LIFE: f32 = 4.0;
/// A poll that is later than this is a stray, and says little about the packets around it.
const MAX_DEPTH: f32 = 0.25;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_poll_that_arrived_late_counts_and_it_fades() {
        let ms = Duration::from_millis;
        let mut reordering = Reordering::default();
        reordering.on_newest(ms(1000), u32::MAX);
        reordering.on_overtaken(ms(900), u32::MAX - 100_000);
        assert_eq!(reordering.depth(), Duration::ZERO);
        reordering.on_overtaken(ms(875), 5);
        assert_eq!(reordering.depth(), ms(125));
        reordering.on_newest(ms(9000), 8_000_000);
        assert_eq!(reordering.depth(), ms(125) / 4);
    }
}
