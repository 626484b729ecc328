//! One live transfer: its blocks, from the first symbol until each is verified.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::gather::{Exhausted, Gather};
use super::job::{Job, Solve, Work};
use super::pool::Pool;
use super::{Offer, Progress};
use crate::code::Shape;
use crate::drops::{DropReason, Drops};
use crate::wire::{STREAM_TRAILER, Symbol, SymbolKind};

mod jobs;
mod needs;
mod room;

/// How the caller will store a transfer.
#[derive(Debug, Default)]
pub struct Plan {
    /// There is a spool for the symbols that do not fit in memory.
    pub spool: bool,
    /// Every symbol goes to the spool within a second, to survive a kill.
    pub durable: bool,
    /// Blocks are solved one at a time, in order. A stream's always are.
    pub ordered: bool,
    /// Blocks that an earlier run has stored.
    pub done: Vec<u32>,
    /// Blocks of which it spooled so many rows.
    pub spooled: Vec<(u32, u32)>,
}

pub(super) struct Transfer {
    pub(super) offer: Arc<Offer>,
    pub(super) epoch: u64,
    /// What its tables are charged with.
    pub(super) pinned: usize,
    /// `None` until it is accepted.
    plan: Option<Plan>,
    full_shape: Option<Shape>,
    /// What a decoder for its largest block is charged with.
    pub(super) block_cost: usize,
    /// It has dropped a symbol for want of a decoder since this was last cleared.
    pub(super) denied: bool,
    /// Until then it leaves the decoders that it gave up to the others.
    yields_until: Duration,
    open: BTreeMap<u32, Gather>,
    done: Vec<bool>,
    pub(super) whole_below: u32,
    whole: bool,
    /// Blocks that need nothing more, and wait for a decoder or for their turn.
    ready: BTreeSet<u32>,
    /// Cold and hot blocks with rows that are not in the spool, the oldest first.
    unspilled: VecDeque<(Duration, u32)>,
    unsaved: BTreeSet<(Duration, u32)>,
    jobs: VecDeque<Job>,
    /// How often each block has failed its check.
    failures: HashMap<u32, u32>,
    latest_block: u32,
    /// How many blocks may be asked for or await decoding, beside those that are being gathered.
    lead: usize,
    pub(super) progress: Progress,
    pub(super) progress_at: Duration,
    /// Of a stream: since when its sender has promised no more blocks below which one.
    floor: (u32, Duration),
    pub(super) announced_at: Duration,
}

impl Plan {
    /// Whether no earlier run has left anything.
    pub fn is_fresh(&self) -> bool {
        self.done.is_empty() && self.spooled.is_empty()
    }
}

impl Transfer {
    pub(super) fn new(now: Duration, offer: Arc<Offer>, epoch: u64, pinned: usize) -> Self {
        let descriptor = &offer.descriptor;
        Transfer {
            epoch,
            pinned,
            plan: None,
            full_shape: descriptor.largest_shape(),
            block_cost: descriptor.largest_shape().map_or(0, Pool::cost),
            denied: false,
            yields_until: Duration::ZERO,
            open: BTreeMap::new(),
            done: vec![false; descriptor.blocks().unwrap_or(0) as usize],
            whole_below: 0,
            whole: false,
            ready: BTreeSet::new(),
            unspilled: VecDeque::new(),
            unsaved: BTreeSet::new(),
            jobs: VecDeque::new(),
            failures: HashMap::new(),
            latest_block: 0,
            lead: needs::MIN_LEAD,
            progress: Progress::new(descriptor),
            progress_at: now,
            floor: (0, now),
            announced_at: now,
            offer,
        }
    }

    /// The most that the tables of a transfer of `blocks` can take.
    pub(super) fn table_bytes(blocks: Option<u32>) -> usize {
        blocks.unwrap_or(STREAM_WINDOW) as usize * 2 * (size_of::<Gather>() + 16)
    }

    pub(super) fn accept(&mut self, now: Duration, mut plan: Plan) {
        plan.ordered |= self.is_stream();
        for block in std::mem::take(&mut plan.done) {
            if let Some(shape) = self
                .offer
                .descriptor
                .shape(block)
                .filter(|_| !self.is_done(block))
            {
                self.mark_done(block, shape.block_len(), false);
            }
        }
        for (block, rows) in std::mem::take(&mut plan.spooled) {
            if let Some(shape) = self
                .offer
                .descriptor
                .shape(block)
                .filter(|_| !self.is_done(block))
            {
                self.open.insert(block, Gather::cold(now, shape, rows));
                self.review(block);
            }
        }
        self.whole |= !self.is_stream() && self.done.is_empty();
        self.progress.resumed = self.progress.bytes;
        (self.plan, self.progress_at) = (Some(plan), now);
    }

    pub(super) fn is_accepted(&self) -> bool {
        self.plan.is_some()
    }

    pub(super) fn is_whole(&self) -> bool {
        self.whole
    }

    pub(super) fn is_stream(&self) -> bool {
        self.offer.manifest.is_none()
    }

    pub(super) fn has_spool(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.spool)
    }

    pub(super) fn feed(
        &mut self,
        now: Duration,
        symbol: &Symbol<'_>,
        pool: &mut Pool,
        drops: &mut Drops,
    ) -> Result<(), DropReason> {
        let (block, stream) = (symbol.block, self.is_stream());
        if symbol.kind
            != if stream {
                SymbolKind::Stream
            } else {
                SymbolKind::File
            }
        {
            return Err(DropReason::Mismatched);
        }
        self.progress.heard += 1;
        if self.is_done(block) {
            return Err(DropReason::Surplus);
        }
        if stream {
            self.settle_length(symbol, pool, drops)?;
        }
        let shape = self
            .open
            .get(&block)
            .map(|gather| gather.shape)
            .or_else(|| self.shape_for(symbol));
        let fits = |shape: &Shape| {
            shape.accepts(symbol.seed) && symbol.payload.len() == shape.symbol_size()
        };
        let shape = shape.filter(fits).ok_or(DropReason::Mismatched)?;
        self.latest_block = block;
        if !self.open.contains_key(&block) {
            let gather = self
                .begin(now, block, shape, pool, drops)
                .ok_or(DropReason::NoRoom)?;
            self.open.insert(block, gather);
        }
        let gather = self.open.get_mut(&block).expect("it has just been opened");
        match gather.feed(symbol, pool) {
            Ok(fed) => fed?,
            Err(Exhausted) => {
                self.start_again(block, DropReason::OverLimit, pool, drops);
                return Err(DropReason::OverLimit);
            }
        }
        gather.fed_at = now;
        self.progress.packets += 1;
        // A block that is spoiled again and again is getting nowhere.
        if self.failures.is_empty()
            || self
                .failures
                .get(&block)
                .is_none_or(|&failures| failures < 2)
        {
            self.progress_at = now;
        }
        self.note_unsaved(now, block, pool);
        self.review(block);
        Ok(())
    }

    /// Takes back a solve, and returns false if the block failed its check.
    pub(super) fn solved(
        &mut self,
        now: Duration,
        solve: &Solve,
        pool: &mut Pool,
        drops: &mut Drops,
    ) -> bool {
        let Some((len, last)) = solve.verified else {
            self.start_again(solve.block, DropReason::Spoiled, pool, drops);
            return false;
        };
        if self.is_stream() {
            self.progress.source_symbols += u64::from(solve.slot.decoder.shape().k());
        }
        self.close_block(solve.block, pool);
        self.failures.remove(&solve.block);
        self.mark_done(solve.block, len, last);
        self.progress_at = now;
        true
    }

    pub(super) fn raise_floor(&mut self, now: Duration, floor: u32) {
        self.announced_at = now;
        // Unless it is signed, a floor may be false, and the next announcement puts it right.
        if floor > self.floor.0 || self.offer.signer.is_none() {
            // The wait for stray packets runs from when the next block was first given up.
            self.floor = (
                floor,
                if self.floor.0 > self.whole_below {
                    self.floor.1
                } else {
                    now
                },
            );
        }
    }

    /// Whether a stream's next block can no longer be had.
    pub(super) fn is_cut_off(&self, now: Duration) -> bool {
        let given_up = self.whole_below < self.floor.0 && now >= self.floor.1 + REORDERING;
        let sender_gone = now >= self.announced_at.max(self.progress_at) + STREAM_SILENCE;
        let short = self
            .open
            .get(&self.whole_below)
            .is_none_or(|gather| gather.need() > 0);
        self.is_stream() && self.is_accepted() && !self.whole && short && (given_up || sender_gone)
    }

    /// Gives back all that it holds, and returns the jobs that were never handed out.
    pub(super) fn release(self, pool: &mut Pool) -> VecDeque<Job> {
        self.open
            .into_values()
            .for_each(|gather| gather.release(pool));
        pool.unpin(self.pinned);
        self.jobs
    }

    fn is_done(&self, block: u32) -> bool {
        self.whole || block < self.whole_below || self.done.get(block as usize) == Some(&true)
    }

    fn is_ordered(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.ordered)
    }

    /// The last block that may be solved now.
    fn last_in_turn(&self) -> u32 {
        if self.is_ordered() {
            self.whole_below
        } else {
            u32::MAX
        }
    }

    fn shape_for(&self, symbol: &Symbol<'_>) -> Option<Shape> {
        match self.is_stream() {
            true if (symbol.block_len as usize) < STREAM_TRAILER => None,
            true => self.offer.descriptor.shape_of(symbol.block_len as usize),
            false if symbol.block as usize + 1 < self.done.len() => self.full_shape,
            false => self.offer.descriptor.shape(symbol.block),
        }
    }

    /// A stream's block has the length that most of its symbols give it.
    fn settle_length(
        &mut self,
        symbol: &Symbol<'_>,
        pool: &mut Pool,
        drops: &mut Drops,
    ) -> Result<(), DropReason> {
        let differs = |gather: &&mut Gather| gather.shape.block_len() != symbol.block_len as usize;
        if let Some(gather) = self.open.get_mut(&symbol.block).filter(differs) {
            gather.strays = gather.strays.saturating_add(1);
            if gather.strays <= gather.rows() || gather.is_away() {
                return Err(DropReason::Mismatched);
            }
            self.drop_block(symbol.block, DropReason::Mismatched, pool, drops);
        }
        Ok(())
    }

    /// Brings the progress and the ready set in line with a block that has changed.
    fn review(&mut self, block: u32) {
        let stream = self.is_stream();
        let Some(gather) = self.open.get_mut(&block) else {
            return;
        };
        let (need, shape) = (gather.need(), gather.shape);
        if !stream {
            let held = u64::from(shape.k().saturating_sub(need)) * shape.symbol_size() as u64;
            let held = held.min(shape.block_len() as u64);
            self.progress.bytes =
                self.progress.bytes + held - std::mem::replace(&mut gather.credited, held);
        }
        if need == 0 && !gather.is_away() {
            self.ready.insert(block);
        }
    }

    fn start_again(&mut self, block: u32, reason: DropReason, pool: &mut Pool, drops: &mut Drops) {
        self.drop_block(block, reason, pool, drops);
        self.progress.spoiled += 1;
        let failures = self.failures.entry(block).or_default();
        *failures = failures.saturating_add(1);
    }

    fn close_block(&mut self, block: u32, pool: &mut Pool) {
        let Some(gather) = self.open.remove(&block) else {
            return;
        };
        self.ready.remove(&block);
        if let Some(since) = gather.unsaved_since {
            self.unsaved.remove(&(since, block));
        }
        self.progress.bytes -= gather.credited;
        if gather.has_spool() {
            self.queue(block, Work::Forget);
        }
        gather.release(pool);
    }

    fn mark_done(&mut self, block: u32, len: usize, ends_stream: bool) {
        self.progress.bytes += len as u64;
        self.progress.verified += len as u64;
        if self.is_stream() {
            (self.whole_below, self.whole) = (block.saturating_add(1), ends_stream);
            return;
        }
        self.done[block as usize] = true;
        self.whole_below += self.done[self.whole_below as usize..]
            .iter()
            .take_while(|&&done| done)
            .count() as u32;
        self.whole = self.whole_below as usize == self.done.len();
    }
}

/// How far a stream's symbols may run ahead of what has been written.
const STREAM_WINDOW: u32 = 4096;
/// How long a packet may still come after the announcement that followed it.
const REORDERING: Duration = Duration::from_millis(300);
/// A stream's sender announces even while its input is idle, and cannot be restarted.
const STREAM_SILENCE: Duration = Duration::from_secs(60);
