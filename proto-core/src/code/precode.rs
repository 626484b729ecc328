//! The Raptor code's precode: sparse XOR checks, and a few dense rows over GF(256).
//!
//! The columns are the `k` sources, one parity per check, then the [`DENSE`] dense parities. The
//! checks lie in three bands, and each source is in one check of each band. The dense rows combine
//! the XORs of runs of sources, which makes them cost one XOR a source.

use super::row::mix;
use crate::kernel::{GROUP, Symbols};

/// The number of dense rows. A binary system needs 1.6 extra rows on average to reach full rank;
/// each dense row halves that. Eight factors also pack into one word.
pub(super) const DENSE: usize = 8;

/// The most runs that the sources are cut into.
const RUNS: u32 = 64;

/// The columns that `k` sources need, before rounding up to a prime.
pub(super) fn least_columns(k: u32) -> u32 {
    k + k / 100 + (2 * k).isqrt() + 4 + DENSE as u32
}

#[derive(Clone, Copy)]
pub(super) struct Precode {
    k: u32,
    checks: u32,
    /// The sizes of the bands.
    bands: [Divisor; 3],
    /// The product of the first two sizes: the sources after which their pairs repeat.
    period: Divisor,
    run_len: Divisor,
}

impl Precode {
    pub(super) fn new(k: u32, columns: u32) -> Self {
        let checks = columns - k - DENSE as u32;
        let m = (checks / 3 - 1).max(1);
        Self {
            k,
            checks,
            bands: [m, m + 1, checks - 2 * m - 1].map(Divisor::new),
            period: Divisor::new(m * (m + 1)),
            run_len: Divisor::new(k.div_ceil(RUNS)),
        }
    }

    pub(super) fn checks(&self) -> usize {
        self.checks as usize
    }

    pub(super) fn runs(&self) -> usize {
        self.k.div_ceil(self.run_len.by) as usize
    }

    /// The three checks that a source is in. No two sources share all three.
    #[inline]
    pub(super) fn checks_of(&self, source: u32) -> [usize; 3] {
        let [first, second, third] = self.bands;
        let lap = self.period.quotient(source);
        [
            first.remainder(source),
            first.by + second.remainder(source),
            first.by + second.by + third.remainder(source - lap * self.period.by + lap),
        ]
        .map(|check| check as usize)
    }

    /// The sources in a check.
    pub(super) fn sources_of(self, check: usize) -> impl Iterator<Item = u32> {
        let (k, check, period) = (self.k, check as u32, self.period.by);
        let [first, second, third] = self.bands.map(|band| band.by);
        let (size, offset, shift) = match check {
            _ if check < first => (first, check, 0),
            _ if check < first + second => (second, check - first, 0),
            _ => (third, check - first - second, 1),
        };
        (0..k.div_ceil(period)).flat_map(move |lap| {
            let start = lap * period + (offset + size - lap * shift % size) % size;
            (start..k.min((lap + 1) * period)).step_by(size as usize)
        })
    }

    /// A check's sources, then its parity.
    pub(super) fn columns_of(self, check: usize) -> impl Iterator<Item = u32> {
        self.sources_of(check).chain([self.k + check as u32])
    }

    /// The check whose parity is `column`, if there is one.
    #[inline]
    pub(super) fn check_with_parity(&self, column: u32) -> Option<usize> {
        let check = column.wrapping_sub(self.k);
        (check < self.checks).then_some(check as usize)
    }

    #[inline]
    pub(super) fn run_of(&self, source: u32) -> usize {
        self.run_len.quotient(source) as usize
    }

    /// The sources in each run.
    pub(super) fn run_sources(self) -> impl Iterator<Item = std::ops::Range<u32>> {
        let len = self.run_len.by;
        (0..self.k)
            .step_by(len as usize)
            .map(move |first| first..self.k.min(first + len))
    }

    /// The column of the first dense parity.
    pub(super) fn first_dense(&self) -> usize {
        (self.k + self.checks) as usize
    }

    /// A run's factor in each dense row.
    pub(super) fn factors(run: usize) -> [u8; DENSE] {
        mix(run as u64).to_le_bytes().map(|factor| factor.max(1))
    }

    /// Writes the dense sums to the slots from `out` on, given the runs' XORs from slot `runs` on.
    pub(super) fn sum_dense(&self, symbols: &mut Symbols, runs: usize, out: usize) {
        for first in (0..DENSE).step_by(GROUP) {
            let dsts: [usize; GROUP] = std::array::from_fn(|i| out + first + i);
            let terms = (0..self.runs()).map(|run| {
                let factors = Self::factors(run);
                (runs + run, std::array::from_fn(|i| factors[first + i]))
            });
            symbols.combine(&dsts, None, terms);
        }
    }

    pub(super) fn operations(&self) -> u64 {
        4 * u64::from(self.k) + (DENSE * self.runs()) as u64
    }
}

/// Division by multiplication, exact while the dividend times the divisor is below 2^62.
#[derive(Clone, Copy)]
struct Divisor {
    by: u32,
    reciprocal: u64,
}

impl Divisor {
    fn new(by: u32) -> Self {
        Self {
            by,
            reciprocal: (1u64 << 62).div_ceil(u64::from(by)),
        }
    }

    #[inline]
    fn quotient(self, n: u32) -> u32 {
        ((u128::from(self.reciprocal) * u128::from(u64::from(n) << 2)) >> 64) as u32
    }

    #[inline]
    fn remainder(self, n: u32) -> u32 {
        n - self.quotient(n) * self.by
    }
}
