//! The visits of each pass over the files' blocks, and the packets that each visit gets.

use std::collections::HashMap;

use crate::random::Random;
use crate::send::block_sizes::BlockSizes;

/// How many packets to send of a block of `k` symbols, when `overhead` is all that it gets.
///
/// Loss varies more over few packets, so a small block gets extra: enough to survive reliably half
/// the loss that a large block survives.
pub(in crate::send) fn quota(k: u32, overhead: f64) -> u64 {
    let (k, half) = (f64::from(k), overhead / 2.0);
    let safe = (k + 8.0) * (1.0 + half) + 5.0 * ((k + 8.0) * half * (1.0 + half)).sqrt();
    safe.max(k * (1.0 + overhead)).ceil() as u64
}

/// How many packets one visit sends. Each variant holds the overhead at which the transfer ends, or
/// `None` if the carousel repeats without end.
#[derive(Clone, Copy)]
pub(super) enum Quota {
    /// All of the block's packets, with every block in the window. They advance at the same pace,
    /// but for this stagger.
    Lockstep(Option<f64>, f64),
    /// One of this many equal slices of the block's packets.
    Slice(Option<f64>, u32),
    /// Enough packets to decode the block from this visit alone.
    Whole(Option<f64>),
}

/// Generates the visits, pass after pass.
pub(super) struct Passes {
    quota: Quota,
    total: Option<u32>,
    /// The visits in one pass.
    visits: u32,
    full_k: u32,
    next: Position,
    next_block: u32,
    /// Packets that blocks have had already, which their first visits leave out.
    pub(super) sent_ahead: HashMap<u32, u64>,
}

/// Which visit of which pass.
#[derive(Clone, Copy, Default)]
pub(super) struct Position {
    pass: u32,
    visit: u32,
}

impl Passes {
    pub(super) fn new(blocks: &BlockSizes, quota: Quota, total: Option<u32>) -> Self {
        Passes {
            quota,
            total,
            visits: blocks.sent,
            full_k: blocks.full_k,
            next: Position::default(),
            next_block: 0,
            sent_ahead: HashMap::new(),
        }
    }

    pub(super) fn is_finished(&self) -> bool {
        self.visits == 0 || self.total.is_some_and(|total| self.next.pass >= total)
    }

    pub(super) fn is_lockstep(&self) -> bool {
        matches!(self.quota, Quota::Lockstep(..))
    }

    pub(super) fn revisits(&self) -> bool {
        self.total != Some(1)
    }

    pub(super) fn overhead(&self) -> Option<f64> {
        let (Quota::Lockstep(overhead, _) | Quota::Slice(overhead, _) | Quota::Whole(overhead)) =
            self.quota;
        overhead
    }

    /// How many packets a full block may be ahead of one that is still loading. That one gets them
    /// in a single burst, so in a lockstep that ends they are half of what it can afford to lose.
    pub(super) fn max_lead(&self) -> f64 {
        f64::from(self.full_k) / 2.0
            * match self.quota {
                Quota::Lockstep(Some(overhead), _) => overhead.min(1.0),
                _ => 1.0,
            }
    }

    /// The block of the next visit.
    pub(super) fn next(&mut self, blocks: &BlockSizes) -> Option<(u32, Position)> {
        let block = (blocks.next_sent(self.next_block)).filter(|_| !self.is_finished())?;
        let position = self.next;
        (self.next_block, self.next.visit) = (block + 1, position.visit + 1);
        if self.next.visit == self.visits {
            (self.next_block, self.next.visit) = (0, 0);
            self.next.pass = position.pass.saturating_add(1);
        }
        Some((block, position))
    }

    /// The packets of a visit to a block of `k` symbols, and its share of each round.
    pub(super) fn allot(
        &mut self,
        block: u32,
        at: Position,
        k: u32,
        random: &mut Random,
    ) -> (u64, f64) {
        // Loss varies proportionally more for a small block, so it gets more than its size
        // suggests.
        let weight = |k: u32, overhead: Option<f64>| match overhead {
            Some(overhead) => quota(k, overhead) as f64,
            None => f64::from(k) + 2.0 * f64::from(k).sqrt() + 4.0,
        };
        let (packets, share) = match self.quota {
            Quota::Lockstep(overhead, stagger) => {
                let position = (f64::from(at.visit) + 0.5) / f64::from(self.visits);
                let lead = 1.0 + stagger * (1.0 - 2.0 * position);
                let packets = overhead.map_or(u64::MAX, |overhead| quota(k, overhead));
                (
                    packets,
                    lead * weight(k, overhead) / weight(self.full_k, overhead),
                )
            }
            Quota::Slice(overhead, slices) => {
                let jitter = overhead.map_or_else(|| jitter(at.pass, slices, random), |_| 1.0);
                // Rounding the running total, and not each slice, spares a tiny block a packet in
                // every pass.
                let total = weight(k, overhead) * jitter;
                let after = |done: u32| (total * f64::from(done) / f64::from(slices)).ceil() as u64;
                (after(at.pass % slices + 1) - after(at.pass % slices), 1.0)
            }
            Quota::Whole(overhead) => {
                let packets = quota(k, overhead.unwrap_or(SEQUENTIAL_OVERHEAD));
                ((packets as f64 * jitter(at.pass, 1, random)) as u64, 1.0)
            }
        };
        let Some(ahead) = self.sent_ahead.get_mut(&block) else {
            return (packets, share);
        };
        let skipped = packets.min(*ahead);
        *ahead -= skipped;
        (packets - skipped, share)
    }
}

/// The overhead of each visit in the sequential schedule, when the carousel repeats without end.
const SEQUENTIAL_OVERHEAD: f64 = 0.1;

/// A random factor for a visit's quota. After the data has been sent twice, passes vary in length,
/// so that an outage with the same period as a pass does not always hit the same blocks.
fn jitter(pass: u32, slices: u32, random: &mut Random) -> f64 {
    if pass < 2 * slices {
        return 1.0;
    }
    let of_pass = Random::from_seed(pass.into()).fraction();
    1.0 + 0.2 * of_pass + 0.05 * random.fraction()
}
