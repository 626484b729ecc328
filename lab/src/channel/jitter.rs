//! How a random number becomes a packet's delay.

use std::f64::consts::TAU;
use std::sync::LazyLock;
use std::time::Duration;

use super::impairment::{Delay, Distribution};

/// The kernel holds the jitter as a signed 32-bit count of nanoseconds.
const MAX_JITTER: Duration = Duration::from_nanos(i32::MAX as u64);
/// Each of tc's tables lists this many evenly spaced quantiles, as multiples of the jitter.
const TABLE_SIZE: usize = 4096;
/// The tables are cut off at this multiple, either way.
const TABLE_BOUND: u32 = 4;

static NORMAL: LazyLock<Vec<f64>> = LazyLock::new(|| {
    // tc samples each entry an eighth of a step in, which keeps the first one finite.
    let share = |index| (index as f64 + 0.125) / TABLE_SIZE as f64;
    let entry = |index| normal_quantile(share(index)).max(-f64::from(TABLE_BOUND));
    (0..TABLE_SIZE).map(entry).collect()
});

impl Delay {
    /// The delay for a random `draw`, in nanoseconds. Jitter can make it negative.
    ///
    /// The kernel takes the draw's remainder, where correlation shows only in its high bits. So
    /// correlation neither narrows nor smooths the jitter, unless that is uniform and near a second.
    pub(super) fn nanoseconds(self, draw: u32) -> i64 {
        let jitter = self.jitter.min(MAX_JITTER).as_nanos() as i64;
        let index = draw as usize % TABLE_SIZE;
        let scaled = |multiple: f64| (multiple * jitter as f64) as i64;
        let offset = match self.distribution {
            Distribution::Uniform => i64::from(draw) % (2 * jitter).max(1) - jitter,
            Distribution::Normal => scaled(NORMAL[index]),
            Distribution::Pareto => scaled(pareto(index)),
            // A mix of the same quantile of both, not of two independent draws.
            Distribution::ParetoNormal => scaled(0.25 * NORMAL[index] + 0.75 * pareto(index)),
        };
        self.mean.as_nanos() as i64 + offset
    }

    /// No packet is delayed for longer.
    pub(super) fn longest(self) -> Duration {
        let multiple = match self.distribution {
            Distribution::Uniform => 1,
            _ => TABLE_BOUND,
        };
        self.mean + self.jitter.min(MAX_JITTER) * multiple
    }
}

/// A Pareto distribution of shape 3, less its mean of 1.5, and scaled as tc scales it.
fn pareto(index: usize) -> f64 {
    let tail = 1.0 - index as f64 / TABLE_SIZE as f64;
    ((tail.cbrt().recip() - 1.5) * 4.0 / 3.0).min(TABLE_BOUND.into())
}

/// The value that this share of a standard normal distribution is below, by Newton's method.
fn normal_quantile(share: f64) -> f64 {
    let mut x = 0.0f64;
    loop {
        // The area from 0 to x is the density at x times x + x^3/3 + x^5/(3 * 5) + ...
        let (mut term, mut series, mut odd) = (x, 0.0, 1.0);
        while term.abs() > 1e-12 {
            series += term;
            odd += 2.0;
            term *= x * x / odd;
        }
        let density = (-x * x / 2.0).exp() / TAU.sqrt();
        let step = (share - 0.5) / density - series;
        x += step;
        if step.abs() < 1e-6 {
            return x;
        }
    }
}
