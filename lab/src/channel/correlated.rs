//! netem's correlated random numbers.

use super::impairment::Chance;
use crate::random::{self, Rng};

/// The number of different draws.
const RANGE: f64 = (1u64 << 32) as f64;

/// Draws 32-bit numbers, each a weighted mean of a fresh uniform number and the last result.
///
/// The mean crowds around the middle of the range, so correlation lowers a small chance. The kernel
/// has that flaw, and it is kept so that the model and `tc` agree.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Correlated {
    last: Option<f64>,
}

impl Correlated {
    /// Whether the event happens this time.
    #[inline]
    pub(super) fn happens(&mut self, chance: Chance, rng: &mut Rng) -> bool {
        chance.p > 0.0 && f64::from(self.draw(chance.correlation, rng)) < chance.p * RANGE
    }

    #[inline]
    pub(super) fn draw(&mut self, correlation: f64, rng: &mut Rng) -> u32 {
        let mut value = random::unit(rng);
        if correlation > 0.0 {
            let last = self.last.unwrap_or_else(|| random::unit(rng));
            value += (last - value) * correlation;
            self.last = Some(value);
        }
        (value * RANGE) as u32
    }
}
