//! A transfer's state, and what an arriving symbol does to it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::block::{Block, Status};
use super::local::LocalWork;
use crate::code::{Code, Shape};
use crate::drops::{DropReason, Drops};
use crate::receive::buffer::{PagePool, SymbolBuffer};
use crate::receive::offer::{Offer, Progress};
use crate::receive::senders::Started;
use crate::wire::{Descriptor, STREAM_TRAILER, Symbol, TransferId};

/// How the caller will store a transfer.
#[derive(Debug, Default)]
pub struct Plan {
    /// Every symbol goes to storage within a second, so that a later run can resume.
    pub durable: bool,
    /// Blocks are delivered one at a time, in order. A stream's always are.
    pub ordered: bool,
    /// There is an old copy, which may have some of the blocks.
    pub reuses: bool,
    /// Blocks that an earlier run has delivered.
    pub done: Vec<u32>,
    /// Blocks of which an earlier run has stored symbols, with their number.
    pub stored: Vec<(u32, u32)>,
}

/// How far the caller has taken a transfer. `O` is whatever it keeps for each that it accepts.
#[derive(Debug)]
pub enum Stage<O> {
    /// It waits for the caller's answer.
    Offered,
    /// The caller is preparing a place for it.
    Opening,
    /// Its symbols are being taken.
    Accepted(O),
}

/// A transfer that has been offered and has not ended.
pub struct Transfer<O> {
    /// What it is.
    pub offer: Arc<Offer>,
    /// How far the caller has taken it.
    pub stage: Stage<O>,
    /// When it was offered, and then when it was accepted.
    pub since: Duration,
    /// Its counters. `Engine::progress` adds the loss.
    pub progress: Progress,
    /// When the latest of its senders started.
    pub started: Started,
    pub(in crate::receive) progress_at: Duration,
    /// The offer id of a later sender whose manifest is being gathered, and since when.
    pub(in crate::receive) next_manifest: Option<(TransferId, Duration)>,
    pub(in crate::receive) is_revised: bool,
    pub(in crate::receive) epoch: u64,
    /// The memory that its manifest and its table of blocks are charged with.
    pub(in crate::receive) table_bytes: usize,
    pub(in crate::receive) whole_below: u32,
    pub(in crate::receive) whole: bool,
    pub(super) durable: bool,
    /// Blocks are decoded in order: for the caller's sake, or because they refer to earlier ones.
    pub(super) ordered: bool,
    pub(super) local: LocalWork,
    pub(super) largest: Option<Shape>,
    /// The blocks from `whole_below` on, as far as any has had a symbol.
    pub(super) blocks: VecDeque<Block>,
    /// The symbols in the write buffer, by block, with the time at which the first came.
    pub(super) buffers: BTreeMap<u32, (Duration, SymbolBuffer)>,
    /// The blocks that a job is working on, each with the job's `solvable` flag.
    pub(super) busy: BTreeMap<u32, Arc<AtomicBool>>,
    /// How many of those jobs decode.
    pub(super) decoding: usize,
    /// The queues of blocks that wait for a job. A busy block is in none of them.
    pub(super) to_flush: BTreeSet<(Duration, u32)>,
    pub(super) to_decode: BTreeSet<u32>,
    pub(super) to_test: BTreeSet<u32>,
    pub(super) to_retry: BTreeSet<u32>,
    /// Whether every rank test so far has found k symbols to be nearly enough; `None` before the
    /// first.
    pub(super) decodes_near_k: Option<bool>,
    /// How many blocks are done, or known to be solvable.
    pub(super) satisfied: u32,
    pub(super) latest_block: u32,
    latest_shape: Option<Shape>,
    /// How many blocks to ask for beyond what the write buffer holds.
    pub(super) lookahead: u32,
    /// Of a stream: the sender will send no block below this one, and since when.
    floor: (u32, Duration),
    announced_at: Duration,
}

impl<O> Transfer<O> {
    /// Its identity.
    pub fn id(&self) -> TransferId {
        self.offer.id()
    }

    /// What the caller gave when it accepted the transfer.
    pub fn output(&self) -> Option<&O> {
        match &self.stage {
            Stage::Accepted(output) => Some(output),
            Stage::Offered | Stage::Opening => None,
        }
    }

    pub(in crate::receive) fn new(
        now: Duration,
        offer: Arc<Offer>,
        epoch: u64,
        table_bytes: usize,
    ) -> Self {
        Transfer {
            stage: Stage::Offered,
            since: now,
            progress: Progress::new(&offer.descriptor),
            started: Started::EARLIEST,
            progress_at: now,
            next_manifest: None,
            is_revised: false,
            epoch,
            table_bytes,
            whole_below: 0,
            whole: false,
            durable: false,
            ordered: false,
            local: LocalWork::default(),
            largest: offer.descriptor.largest_shape(),
            blocks: VecDeque::new(),
            buffers: BTreeMap::new(),
            busy: BTreeMap::new(),
            decoding: 0,
            to_flush: BTreeSet::new(),
            to_decode: BTreeSet::new(),
            to_test: BTreeSet::new(),
            to_retry: BTreeSet::new(),
            decodes_near_k: None,
            satisfied: 0,
            latest_block: 0,
            latest_shape: None,
            lookahead: 0,
            floor: (0, now),
            announced_at: now,
            offer,
        }
    }

    /// The most that a transfer's table of blocks and its queues can take.
    pub(in crate::receive) fn block_table_bytes(descriptor: &Descriptor) -> usize {
        let blocks = table_len(descriptor) as usize;
        size_of::<Self>() + blocks * (size_of::<Block>() + 24)
    }

    pub(in crate::receive) fn accept(&mut self, now: Duration, plan: Plan, output: O) {
        let count = self.offer.descriptor.blocks();
        (self.blocks).reserve_exact(table_len(&self.offer.descriptor) as usize);
        let packing = self.offer.manifest().and_then(|it| it.packing());
        self.ordered = plan.ordered || count.is_none() || packing.is_some_and(|it| it.repeats);
        self.durable = plan.durable;
        self.whole = count == Some(0);
        for &index in &plan.done {
            if let Some(shape) = self.offer.descriptor.shape(index)
                && !self.is_done(index)
            {
                self.mark_done(index, shape.block_len(), false);
            }
        }
        let is_packed = self.offer.is_compressed();
        for &(index, stored) in &plan.stored {
            if let Some(shape) = self.offer.descriptor.shape(index)
                && !self.is_done(index)
            {
                self.update(index, |block| {
                    if !is_packed {
                        (block.len, block.enough) = (shape.block_len() as u32, shape.k());
                    }
                    (block.rows, block.stored) = (stored, stored);
                });
            }
        }
        self.progress.resumed = self.progress.bytes;
        self.plan_local_work(&plan);
        (self.stage, self.since, self.progress_at) = (Stage::Accepted(output), now, now);
    }

    /// Puts a symbol in the write buffer. It is turned away as surplus only if its block is known
    /// to be solvable. `Ok(false)` says that the buffer is full, and that nothing has been counted.
    pub(in crate::receive) fn feed(
        &mut self,
        now: Duration,
        symbol: &Symbol<'_>,
        pool: &Arc<PagePool>,
        drops: &mut Drops,
    ) -> Result<bool, DropReason> {
        if symbol.kind != self.offer.descriptor.data_kind() {
            return Err(DropReason::Mismatched);
        }
        let index = symbol.block;
        let shape = self.shape_for(symbol, drops);
        let shape = shape.inspect_err(|_| self.progress.heard += 1)?;
        self.latest_block = index;
        let new = || (now, SymbolBuffer::new(pool, shape.symbol_size()));
        let (since, buffer) = self.buffers.entry(index).or_insert_with(new);
        let (since, is_first) = (*since, buffer.pages() == 0);
        if !buffer.push(Symbol::seed_to_bytes(symbol.seed), symbol.payload) {
            if is_first {
                self.buffers.remove(&index);
            }
            return Ok(false);
        }
        if is_first && !self.busy.contains_key(&index) {
            self.to_flush.insert((since, index));
        }
        self.progress.heard += 1;
        self.progress.packets += 1;
        let block = self.update(index, |block| {
            if block.rows == 0 || block.len == 0 {
                (block.len, block.enough) = (shape.block_len() as u32, shape.k());
            }
            (block.rows, block.untested) = (block.rows + 1, block.untested + 1);
        });
        // Symbols of a block that is spoiled again and again are no progress.
        if block.restarts < 2 {
            self.progress_at = now;
        }
        Ok(true)
    }

    /// Notes an announcement, and for a stream the first block that its sender still has.
    pub(in crate::receive) fn announced(&mut self, now: Duration, floor: u32) {
        self.announced_at = now;
        // An unsigned floor may be false, so the next announcement may lower it again.
        if floor > self.floor.0 || self.offer.signer.is_none() {
            // The wait for reordered packets runs from when the next block was first given up.
            let was_passed = self.floor.0 > self.whole_below;
            self.floor = (floor, if was_passed { self.floor.1 } else { now });
        }
    }

    /// Whether a stream's next block can no longer be had.
    pub(in crate::receive) fn is_cut_off(&self, now: Duration) -> bool {
        let given_up = self.whole_below < self.floor.0 && now >= self.floor.1 + REORDERING;
        let sender_gone = now >= self.announced_at.max(self.progress_at) + STREAM_SILENCE;
        let next = self.block(self.whole_below);
        let is_short = next.rows == 0 || next.shortfall() > 0;
        self.is_stream() && self.is_receiving() && is_short && (given_up || sender_gone)
    }

    /// Whether it has made no progress for `patience`, and this host's slowness is not the cause.
    pub fn is_stalled(&self, now: Duration, patience: Duration) -> bool {
        // A stream cannot be had again, so one whose input pauses lives on its announcements.
        let alive_at = match self.is_stream() && self.progress.verified > 0 {
            true => self.progress_at.max(self.announced_at),
            false => self.progress_at,
        };
        let has_work = self.decoding > 0 || self.next_to_decode().is_some();
        self.is_receiving() && now >= alive_at + patience && !has_work
    }

    pub(in crate::receive) fn is_receiving(&self) -> bool {
        self.output().is_some() && !self.whole
    }

    pub(in crate::receive) fn has_all_symbols(&self) -> bool {
        self.output().is_some() && Some(self.satisfied) == self.offer.descriptor.blocks()
    }

    pub(super) fn is_stream(&self) -> bool {
        self.offer.manifest.is_none()
    }

    pub(in crate::receive) fn is_done(&self, index: u32) -> bool {
        self.whole || index < self.whole_below || self.block(index).status == Status::Done
    }

    /// The last block that may be delivered now.
    fn last_in_turn(&self) -> u32 {
        match self.ordered {
            true => self.whole_below,
            false => u32::MAX,
        }
    }

    pub(super) fn next_to_decode(&self) -> Option<u32> {
        let next = self.to_decode.range(..=self.last_in_turn()).next();
        next.copied().filter(|_| !self.local.awaits_base())
    }

    pub(super) fn block(&self, index: u32) -> Block {
        let at = index.wrapping_sub(self.whole_below) as usize;
        self.blocks.get(at).copied().unwrap_or_default()
    }

    /// Changes an unfinished block, and brings the progress and the queues in line with it.
    pub(super) fn update(&mut self, index: u32, change: impl FnOnce(&mut Block)) -> Block {
        let at = (index - self.whole_below) as usize;
        if at >= self.blocks.len() {
            self.blocks.resize(at + 1, Block::default());
        }
        let before = self.blocks[at];
        let trusts_counts = self.trusts_counts();
        let block = &mut self.blocks[at];
        change(block);
        let plenty = block.enough + 16 + block.enough / 256;
        block.solvable |= trusts_counts && block.len > 0 && block.rows >= plenty;
        let (block, size) = (self.blocks[at], self.offer.symbol_size());
        if let Some(len) = self.offer.descriptor.block_len(index) {
            self.satisfied += u32::from(block.is_satisfied());
            self.satisfied -= u32::from(before.is_satisfied());
            self.local.left += u32::from(block.may_be_local());
            self.local.left -= u32::from(before.may_be_local());
            self.progress.bytes += block.held_bytes(size, len as u64);
            self.progress.bytes -= before.held_bytes(size, len as u64);
        }
        if block.rows == 0 || block.shortfall() > 0 || self.busy.contains_key(&index) {
            return block;
        }
        let extra = block.rows - block.enough;
        if !block.solvable && block.failed_tests > PROMPT_TESTS && extra < block.enough / 32 {
            self.to_retry.insert(index);
            return block;
        }
        self.to_decode.insert(index);
        // A block that has to wait is tested meanwhile, to learn whether it needs more.
        if !block.solvable && (extra >= TEST_AFTER || index > self.last_in_turn()) {
            self.to_test.insert(index);
        }
        block
    }

    /// Takes a block out of every queue, and returns its buffered symbols.
    pub(super) fn dequeue(&mut self, index: u32) -> Option<SymbolBuffer> {
        for queue in [&mut self.to_decode, &mut self.to_test, &mut self.to_retry] {
            queue.remove(&index);
        }
        let (since, buffer) = self.buffers.remove(&index)?;
        self.to_flush.remove(&(since, index));
        Some(buffer)
    }

    /// Forgets all symbols of a block that no job has, and returns how many there were.
    pub(super) fn reset(&mut self, index: u32) -> u64 {
        let rows = self.block(index).rows;
        self.dequeue(index);
        self.update(index, |block| {
            *block = Block {
                restarts: block.restarts,
                status: block.status,
                ..Block::default()
            }
        });
        rows.into()
    }

    pub(super) fn mark_done(&mut self, index: u32, len: usize, ends_stream: bool) {
        self.reset(index);
        self.update(index, |block| block.status = Status::Done);
        self.progress.bytes += len as u64;
        self.progress.verified += len as u64;
        while self
            .blocks
            .pop_front_if(|it| it.status == Status::Done)
            .is_some()
        {
            self.whole_below = self.whole_below.saturating_add(1);
        }
        self.whole = ends_stream || Some(self.whole_below) == self.offer.descriptor.blocks();
    }

    /// Whether 16 extra symbols and 0.4% can stand in for a rank test, which costs a seventh of a
    /// decode. They are five times what a block needs in 99 cases of 100. That holds for the Raptor
    /// code alone, and only until a test finds otherwise, as it does with duplicates or a poor
    /// degree distribution. A consumer that takes blocks in order can keep them waiting for any
    /// time, so there each is tested.
    fn trusts_counts(&self) -> bool {
        self.decodes_near_k == Some(true) && self.offer.code() == Code::Raptor && !self.ordered
    }

    /// The shape of a symbol's block, or the reason why the block has no use for the symbol.
    fn shape_for(&mut self, symbol: &Symbol<'_>, drops: &mut Drops) -> Result<Shape, DropReason> {
        let (index, block) = (symbol.block, self.block(symbol.block));
        let job = self.busy.get(&index);
        let is_solved = job.is_some_and(|it| it.load(Ordering::Relaxed));
        if self.is_done(index) || block.is_satisfied() || is_solved {
            return Err(DropReason::Surplus);
        }
        let descriptor = &self.offer.descriptor;
        let sent_len = symbol.block_len as usize;
        let len = match descriptor.block_len(index) {
            Some(len) if !descriptor.content().packed => len,
            Some(len) if sent_len <= len => sent_len,
            None if self.is_stream() && sent_len >= STREAM_TRAILER => sent_len,
            _ => return Err(DropReason::Mismatched),
        };
        // Making a shape searches for a prime, which is too slow to do for every packet.
        let mut known = self.latest_shape.into_iter().chain(self.largest);
        self.latest_shape =
            (known.find(|it| it.block_len() == len)).or_else(|| descriptor.shape_of(len));
        let shape = (self.latest_shape)
            .filter(|it| it.accepts(symbol.seed) && it.symbol_size() == symbol.payload.len())
            .ok_or(DropReason::Mismatched)?;
        if self.is_stream() && index - self.whole_below >= table_len(descriptor) {
            return Err(DropReason::NoRoom);
        }
        // A packed block, or a stream's, has the length that most of its symbols give it.
        if block.rows > 0 && block.len > 0 && block.len as usize != len {
            let others = block.other_lengths.saturating_add(1);
            if others <= block.rows || job.is_some() {
                self.update(index, |block| block.other_lengths = others);
                return Err(DropReason::Mismatched);
            }
            drops.add(DropReason::Mismatched, self.reset(index));
        }
        Ok(shape)
    }
}

/// The blocks of files, or how far a stream's symbols may run ahead of what has been delivered.
fn table_len(descriptor: &Descriptor) -> u32 {
    match descriptor.blocks() {
        Some(count) => count,
        // A sender gets through packed zeros much faster than a disk can write them.
        None if descriptor.content().packed => 32_768,
        None => 4096,
    }
}

/// How long a packet may still come after the announcement that followed it.
const REORDERING: Duration = Duration::from_millis(300);
/// A stream's sender announces even while its input is idle, and cannot be restarted.
const STREAM_SILENCE: Duration = Duration::from_secs(60);
/// How many symbols past `enough` a block collects, while it waits for a decoder, before a rank
/// test of its own is worth its time.
const TEST_AFTER: u32 = 64;
/// After this many failed rank tests, a block is tried again only at the next tick or with 3% more
/// symbols, so that a trickle of useless packets cannot keep a core busy.
const PROMPT_TESTS: u8 = 16;
