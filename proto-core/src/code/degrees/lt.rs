//! The LT code's default distribution: the robust soliton with a second spike at a high degree.
//!
//! LT has no precode, so a block cannot be solved while any source is in none of its rows. After
//! `n` packets of mean degree `d`, about `k exp(-d n / k)` sources are in none. The robust soliton's
//! mean is near `ln k + 4.4`, so one block in a hundred waits long for a single source. Only a
//! higher mean cures that. Putting it into a few very long rows leaves the ripple nearly as it was.

use super::{DEFAULT_C, DEFAULT_DELTA, RobustSoliton};

/// How far the mean degree is above `ln L`. After 1.03k packets, about one block of 3,000 symbols
/// in 13,000 still has a source in no row. Each 1 more divides that by e.
const MEAN_ABOVE_LN: f64 = 9.0;
/// The second spike's degree, over `sqrt(L)`. Shorter rows must be more, and leave more columns
/// inactive. Longer rows are so few that their count, and with it the overhead, varies widely.
const SPIKE_OVER_SQRT: f64 = 16.0;
/// Long rows are of little use to peeling, so they are at most this share of the packets. Below
/// about k = 1,000 that keeps the mean degree under its target.
const MOST_LONG_ROWS: f64 = 0.01;

pub(super) fn weights(columns: u32) -> Vec<(u32, f64)> {
    let longest = (SPIKE_OVER_SQRT * f64::from(columns).sqrt()) as u32;
    let mut weights = RobustSoliton::luby(columns, DEFAULT_C, DEFAULT_DELTA).weights();
    // A few rows of degree near L would take a large part of a decoder's limit on edges.
    weights.retain(|&(degree, _)| degree <= longest);
    let total: f64 = weights.iter().map(|&(_, weight)| weight).sum();
    let edges: f64 = weights
        .iter()
        .map(|&(degree, weight)| f64::from(degree) * weight)
        .sum();
    let (mean, target) = (edges / total, f64::from(columns).ln() + MEAN_ABOVE_LN);

    // A walk over nearly all columns says as little as one over a few.
    let spike = longest.min(columns / 2);
    let share = ((target - mean) / (f64::from(spike) - mean)).clamp(0.0, MOST_LONG_ROWS);
    weights[spike as usize - 1].1 += total * share / (1.0 - share);
    weights
}
