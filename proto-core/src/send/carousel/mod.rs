//! The order in which blocks are sent when no receiver requests any.
//!
//! The carousel keeps a window of blocks and sends in rounds. In a round, each block gets one turn:
//! a short burst. The order is shuffled every round, so that periodic loss cannot keep hitting the
//! same block. A block's stay in the window is a visit, which ends once its quota of packets has
//! been sent. A pass is one visit to every block. The schedules differ only in the size of the
//! window and in the quota.

mod passes;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;

use super::block_sizes::BlockSizes;
use crate::random::Random;
pub(super) use passes::quota;
use passes::{Passes, Position, Quota};

pub(super) const MAX_SLICED_WINDOW: usize = 32;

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

impl Carousel {
    /// Interleaves all blocks, which must fit the cache together.
    ///
    /// The first gets `stagger` more than an equal share of the packets and the last as much less.
    /// Receivers then decode the first while the last are still coming.
    pub(super) fn lockstep(blocks: &BlockSizes, overhead: Option<f64>, stagger: f64) -> Self {
        let passes = Passes::new(blocks, Quota::Lockstep(overhead, stagger), Some(1));
        Self::new(blocks.sent as usize, Some(passes))
    }

    /// Interleaves all blocks through a cache with fewer `slots`. Each pass sends `1 / slices` of
    /// every block. More slices waste less airtime, but read the source more often.
    pub(super) fn sliced(
        blocks: &BlockSizes,
        overhead: Option<f64>,
        slots: usize,
        slices: u32,
    ) -> Self {
        let quota = Quota::Slice(overhead, slices);
        let passes = Passes::new(blocks, quota, overhead.map(|_| slices));
        Self::new((slots / 2).clamp(1, MAX_SLICED_WINDOW), Some(passes))
    }

    pub(super) fn sequential(blocks: &BlockSizes, overhead: Option<f64>, slots: usize) -> Self {
        let passes = Passes::new(blocks, Quota::Whole(overhead), overhead.map(|_| 1));
        Self::new(Self::small_window(slots), Some(passes))
    }

    /// Sends each block once, in order, with almost no overhead.
    pub(super) fn once(blocks: &BlockSizes) -> Self {
        let passes = Passes::new(blocks, Quota::Whole(Some(0.0)), Some(1));
        Self::new(1, Some(passes))
    }

    /// Goes on in slices, when the blocks of a lockstep turn out not to fit the cache. What has
    /// been sent of each counts towards its first slices.
    pub(super) fn slice(&mut self, blocks: &BlockSizes, slots: usize, slices: u32) {
        let Some(passes) = self.passes.take() else {
            return;
        };
        let mut sliced = Self::sliced(blocks, passes.overhead(), slots, slices);
        if let Some(passes) = &mut sliced.passes {
            passes.sent_ahead = self.active.iter().map(|it| (it.block, it.sent)).collect();
        }
        *self = sliced;
    }

    pub(super) fn is_lockstep(&self) -> bool {
        self.passes.as_ref().is_some_and(Passes::is_lockstep)
    }

    /// Whether a block that leaves the window will come back to it.
    pub(super) fn revisits(&self) -> bool {
        self.passes.as_ref().is_some_and(Passes::revisits)
    }

    /// A carousel for a stream, whose blocks are added with [`Carousel::push`].
    pub(super) fn for_stream(slots: usize) -> Self {
        Self::new(Self::small_window(slots), None)
    }

    pub(super) fn push(&mut self, block: u32, packets: u64) {
        self.upcoming.push_back(Visit::new(block, packets, None));
    }

    /// Takes a stream's block out, whatever is left of its quota.
    pub(super) fn remove(&mut self, block: u32) {
        self.upcoming.retain(|visit| visit.block != block);
        self.count_sent(block, u32::MAX);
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
    /// send, up to `max_packets`. `blocks` is `None` for a stream.
    pub(super) fn next(
        &mut self,
        max_packets: u32,
        blocks: Option<&BlockSizes>,
        loaded: impl Fn(u32) -> bool,
        random: &mut Random,
    ) -> Option<(u32, u32)> {
        loop {
            while let Some(visit) = self.active.get_mut(self.turn) {
                let due = (visit.credit as u64)
                    .min(visit.left)
                    .min((MAX_PER_TURN - self.sent_this_turn).into())
                    as u32;
                if due > 0 && visit.unsized_at.is_none() && loaded(visit.block) {
                    let packets = due.min(max_packets);
                    visit.credit -= f64::from(packets);
                    visit.left -= u64::from(packets);
                    visit.sent += u64::from(packets);
                    self.sent_this_turn += packets;
                    return Some((visit.block, packets));
                }
                (self.turn, self.sent_this_turn) = (self.turn + 1, 0);
            }
            if !self.start_round(blocks, &loaded, random) {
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
    fn start_round(
        &mut self,
        blocks: Option<&BlockSizes>,
        loaded: impl Fn(u32) -> bool,
        random: &mut Random,
    ) -> bool {
        self.refill(blocks, random);
        // Sending starts before every block is loaded. A block that is still loading accumulates
        // credit, and catches up later. The credit is capped, so that the loaded blocks do not get
        // so far ahead that their packets are wasted. At the cap, blocks only catch up.
        let max_credit = (self.passes.as_ref()).map_or(f64::MAX, |it| it.max_lead() + BURST);
        let advances = (self.active.iter()).all(|it| it.credit < max_credit || loaded(it.block));
        let can_send = |visit: &Visit| (advances || visit.credit >= 1.0) && loaded(visit.block);
        if !self.active.iter().any(can_send) {
            return false;
        }
        if advances {
            (self.active.iter_mut()).for_each(|visit| visit.credit += BURST * visit.share);
        }
        random.shuffle(&mut self.active);
        self.turn = 0;
        true
    }

    /// Replaces the visits that are over, and gives a quota to those whose block's size is known.
    fn refill(&mut self, blocks: Option<&BlockSizes>, random: &mut Random) {
        loop {
            self.active.retain(|visit| visit.left > 0);
            self.upcoming.retain(|visit| visit.left > 0);
            let Some((passes, blocks)) = self.passes.as_mut().zip(blocks) else {
                break;
            };
            while self.active.len() + self.upcoming.len() < 2 * self.window
                && let Some((block, position)) = passes.next(blocks)
            {
                (self.upcoming).push_back(Visit::new(block, u64::MAX, Some(position)));
            }
            let mut any_empty = false;
            for visit in self.active.iter_mut().chain(&mut self.upcoming) {
                if let Some(position) = visit.unsized_at
                    && let Some(k) = blocks.k(visit.block)
                {
                    (visit.left, visit.share) = passes.allot(visit.block, position, k, random);
                    (visit.credit, visit.unsized_at) = (visit.credit * visit.share, None);
                    any_empty |= visit.left == 0;
                }
            }
            if !any_empty {
                break;
            }
        }
        let joining = (self.window - self.active.len()).min(self.upcoming.len());
        self.active.extend(self.upcoming.drain(..joining));
    }
}

/// The packets that a full-size block gets in one round.
const BURST: f64 = 8.0;
/// The most packets in one turn of a block that is catching up.
const MAX_PER_TURN: u32 = 32;

struct Visit {
    block: u32,
    /// Its place in the passes, for as long as its block's size is unknown and it has no quota.
    unsized_at: Option<Position>,
    /// Packets left of the visit's quota.
    left: u64,
    sent: u64,
    /// The block's packets per round, as a fraction of `BURST`.
    share: f64,
    /// Packets that the block may send now, as in deficit round robin.
    credit: f64,
}

impl Visit {
    fn new(block: u32, left: u64, unsized_at: Option<Position>) -> Self {
        Visit {
            block,
            unsized_at,
            left,
            sent: 0,
            share: 1.0,
            credit: 0.0,
        }
    }
}
