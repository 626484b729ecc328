//! The order in which blocks are sent when no receiver requests any.
//!
//! The carousel keeps a window of blocks and sends in rounds. In a round, each block gets one turn:
//! a short burst. The order is shuffled every round, so that periodic loss cannot keep hitting the
//! same block. A block's stay in the window is a visit, which ends once its quota of packets has
//! been sent. A pass is one visit to every block. The schedules differ only in the size of the
//! window and in the quota.

use std::collections::VecDeque;

use crate::random::Random;

pub(super) struct Carousel {
    window: usize,
    active: Vec<Visit>,
    upcoming: VecDeque<Visit>,
    /// `None` for a stream, whose blocks are pushed one by one.
    passes: Option<Passes>,
    /// The index in `active` of the block whose turn it is.
    turn: usize,
    /// Packets sent so far in the current turn.
    sent_this_turn: u32,
}

/// How many blocks a transfer of known size has, and how many source symbols are in a full block
/// and in the last one.
#[derive(Clone, Copy)]
pub(super) struct BlockLayout {
    pub(super) count: u32,
    pub(super) k: u32,
    pub(super) last_k: u32,
}

impl Carousel {
    /// Interleaves all blocks. If the cache has fewer `slots` than there are blocks, each pass
    /// sends `1 / slices` of every block. More slices waste less airtime, but read the source more
    /// often.
    ///
    /// If all blocks are cached, the first gets `stagger` more than an equal share of the packets
    /// and the last as much less. Receivers then decode the first while the last are still coming.
    pub(super) fn interleaved(
        blocks: BlockLayout,
        overhead: Option<f64>,
        slots: usize,
        slices: u32,
        stagger: f64,
    ) -> Self {
        let count = blocks.count as usize;
        if count <= slots {
            return Self::new(
                count,
                Some(Passes::new(
                    blocks,
                    Quota::Lockstep(overhead, stagger),
                    Some(1),
                )),
            );
        }
        let passes = Passes::new(
            blocks,
            Quota::Slice(overhead, slices),
            overhead.map(|_| slices),
        );
        Self::new((slots / 2).clamp(1, 32), Some(passes))
    }

    pub(super) fn sequential(blocks: BlockLayout, overhead: Option<f64>, slots: usize) -> Self {
        let passes = Passes::new(blocks, Quota::Whole(overhead), overhead.map(|_| 1));
        Self::new(Self::small_window(slots), Some(passes))
    }

    /// Sends each block once, in order, with almost no overhead.
    pub(super) fn once(blocks: BlockLayout) -> Self {
        Self::new(
            1,
            Some(Passes::new(blocks, Quota::Whole(Some(0.0)), Some(1))),
        )
    }

    /// A carousel for a stream, whose blocks are added with [`Carousel::push`].
    pub(super) fn for_stream(slots: usize) -> Self {
        Self::new(Self::small_window(slots), None)
    }

    pub(super) fn push(&mut self, block: u32, packets: u64) {
        self.upcoming.push_back(Visit::new(block, packets, 1.0));
    }

    /// The blocks in the window, followed by those that will enter it next.
    pub(super) fn wanted(&self) -> impl Iterator<Item = u32> + '_ {
        self.active
            .iter()
            .chain(&self.upcoming)
            .filter(|visit| visit.left > 0)
            .map(|visit| visit.block)
    }

    pub(super) fn is_finished(&self) -> bool {
        self.wanted().next().is_none() && self.passes.as_ref().is_none_or(Passes::is_finished)
    }

    /// Deducts packets that were sent on request from the block's quota.
    pub(super) fn count_sent(&mut self, block: u32, packets: u32) {
        if let Some(visit) = self
            .active
            .iter_mut()
            .chain(&mut self.upcoming)
            .find(|v| v.block == block)
        {
            visit.left = visit.left.saturating_sub(packets.into());
        }
    }

    /// Returns the next block to send, among those that are `loaded`, and how many packets of it to
    /// send, up to `max_packets`.
    pub(super) fn next(
        &mut self,
        max_packets: u32,
        loaded: impl Fn(u32) -> bool,
        random: &mut Random,
    ) -> Option<(u32, u32)> {
        loop {
            while let Some(visit) = self.active.get_mut(self.turn) {
                let due = (visit.credit as u64)
                    .min(visit.left)
                    .min((MAX_PER_TURN - self.sent_this_turn).into())
                    as u32;
                if due > 0 && loaded(visit.block) {
                    let packets = due.min(max_packets);
                    visit.credit -= f64::from(packets);
                    visit.left -= u64::from(packets);
                    self.sent_this_turn += packets;
                    return Some((visit.block, packets));
                }
                (self.turn, self.sent_this_turn) = (self.turn + 1, 0);
            }
            if !self.start_round(&loaded, random) {
                return None;
            }
        }
    }

    fn new(window: usize, passes: Option<Passes>) -> Self {
        Carousel {
            window,
            active: Vec::new(),
            upcoming: VecDeque::new(),
            passes,
            turn: 0,
            sent_this_turn: 0,
        }
    }

    fn small_window(slots: usize) -> usize {
        (slots / 2).clamp(1, 4)
    }

    /// Refills and shuffles the window. Returns false if the round must wait for a block to load.
    fn start_round(&mut self, loaded: impl Fn(u32) -> bool, random: &mut Random) -> bool {
        self.active.retain(|visit| visit.left > 0);
        self.upcoming.retain(|visit| visit.left > 0);
        while self.active.len() + self.upcoming.len() < 2 * self.window
            && let Some(visit) = self.passes.as_mut().and_then(|passes| passes.next(random))
        {
            self.upcoming.push_back(visit);
        }
        let joining = (self.window - self.active.len()).min(self.upcoming.len());
        self.active.extend(self.upcoming.drain(..joining));
        // Sending starts before every block is loaded. A block that is still loading accumulates
        // credit, and catches up later. The credit is capped, so that the loaded blocks do not get
        // so far ahead that their packets are wasted.
        let max_credit = self
            .passes
            .as_ref()
            .map_or(f64::MAX, |passes| f64::from(passes.blocks.k) / 2.0 + BURST);
        let can_start = self.active.iter().any(|visit| loaded(visit.block))
            && self
                .active
                .iter()
                .all(|visit| visit.credit < max_credit || loaded(visit.block));
        if can_start {
            self.active
                .iter_mut()
                .for_each(|visit| visit.credit += BURST * visit.share);
            random.shuffle(&mut self.active);
            self.turn = 0;
        }
        can_start
    }
}

/// How many packets to send of a block of `k` symbols, when `overhead` is all that it gets.
///
/// Loss varies more over few packets, so a small block gets extra: enough to survive reliably half
/// the loss that a large block survives.
pub(super) fn quota(k: u32, overhead: f64) -> u64 {
    let (k, half) = (f64::from(k), overhead / 2.0);
    let safe = (k + 8.0) * (1.0 + half) + 5.0 * ((k + 8.0) * half * (1.0 + half)).sqrt();
    safe.max(k * (1.0 + overhead)).ceil() as u64
}

/// The packets that a full-size block gets in one round.
const BURST: f64 = 8.0;
/// The most packets in one turn of a block that is catching up.
const MAX_PER_TURN: u32 = 32;
/// The overhead of each visit in the sequential schedule, when the carousel repeats without end.
const SEQUENTIAL_OVERHEAD: f64 = 0.1;

struct Visit {
    block: u32,
    /// Packets left of the visit's quota.
    left: u64,
    /// The block's packets per round, as a fraction of `BURST`.
    share: f64,
    /// Packets that the block may send now, as in deficit round robin.
    credit: f64,
}

impl Visit {
    fn new(block: u32, left: u64, share: f64) -> Self {
        Visit {
            block,
            left,
            share,
            credit: 0.0,
        }
    }
}

/// How many packets one visit sends. Each variant holds the overhead at which the transfer ends, or
/// `None` if the carousel repeats without end.
enum Quota {
    /// All of the block's packets, with every block in the window. They advance at the same pace,
    /// but for this stagger.
    Lockstep(Option<f64>, f64),
    /// One of this many equal slices of the block's packets.
    Slice(Option<f64>, u32),
    /// Enough packets to decode the block from this visit alone.
    Whole(Option<f64>),
}

/// Generates the visits, pass after pass.
struct Passes {
    blocks: BlockLayout,
    quota: Quota,
    total: Option<u32>,
    pass: u32,
    position: u32,
}

impl Passes {
    fn new(blocks: BlockLayout, quota: Quota, total: Option<u32>) -> Self {
        Passes {
            blocks,
            quota,
            total,
            pass: 0,
            position: 0,
        }
    }

    fn is_finished(&self) -> bool {
        self.blocks.count == 0 || self.total.is_some_and(|total| self.pass >= total)
    }

    fn next(&mut self, random: &mut Random) -> Option<Visit> {
        if self.is_finished() {
            return None;
        }
        let (block, full) = (self.position, self.blocks.k);
        let k = if block + 1 == self.blocks.count {
            self.blocks.last_k
        } else {
            full
        };
        // Loss varies proportionally more for a small block, so it gets more than its size
        // suggests.
        let weight = |k: u32, overhead: Option<f64>| match overhead {
            Some(overhead) => quota(k, overhead) as f64,
            None => f64::from(k) + 2.0 * f64::from(k).sqrt() + 4.0,
        };
        let visit = match self.quota {
            Quota::Lockstep(overhead, stagger) => {
                let position = (f64::from(block) + 0.5) / f64::from(self.blocks.count);
                let lead = 1.0 + stagger * (1.0 - 2.0 * position);
                let packets = overhead.map_or(u64::MAX, |overhead| quota(k, overhead));
                Visit::new(
                    block,
                    packets,
                    lead * weight(k, overhead) / weight(full, overhead),
                )
            }
            Quota::Slice(overhead, slices) => {
                let length_jitter =
                    overhead.map_or_else(|| self.length_jitter(slices, random), |_| 1.0);
                Visit::new(
                    block,
                    (weight(k, overhead) * length_jitter / f64::from(slices)).ceil() as u64,
                    1.0,
                )
            }
            Quota::Whole(overhead) => {
                let packets = quota(k, overhead.unwrap_or(SEQUENTIAL_OVERHEAD));
                Visit::new(
                    block,
                    (packets as f64 * self.length_jitter(1, random)) as u64,
                    1.0,
                )
            }
        };
        self.position = (block + 1) % self.blocks.count;
        self.pass = self.pass.saturating_add((self.position == 0).into());
        Some(visit)
    }

    /// A random factor for a visit's quota. After the data has been sent twice, passes vary in
    /// length, so that an outage with the same period as a pass does not always hit the same
    /// blocks.
    fn length_jitter(&self, slices: u32, random: &mut Random) -> f64 {
        if self.pass < 2 * slices {
            return 1.0;
        }
        let of_pass = Random::from_seed(self.pass.into()).fraction();
        1.0 + 0.2 * of_pass + 0.05 * random.fraction()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The packets that each of ten blocks gets among the first `limit`.
    fn shares(overhead: Option<f64>, limit: u32) -> Vec<u32> {
        let (count, k, last_k) = (10, 1000, 1000);
        let layout = BlockLayout { count, k, last_k };
        let mut carousel = Carousel::interleaved(layout, overhead, 10, 1, 0.05);
        let (mut sent, mut random) = (vec![0; 10], Random::from_seed(1));
        while sent.iter().sum::<u32>() < limit
            && let Some((block, packets)) = carousel.next(64, |_| true, &mut random)
        {
            sent[block as usize] += packets;
        }
        sent
    }

    #[test]
    fn staggering_favours_the_first_blocks_and_leaves_each_its_overhead() {
        let endless = shares(None, 100_000);
        assert!(endless.is_sorted_by(|a, b| a > b), "{endless:?}");
        assert!(endless[0] <= 10_500 && endless[9] >= 9_500, "{endless:?}");
        assert_eq!(shares(Some(0.5), u32::MAX), [1500; 10]);
    }
}
