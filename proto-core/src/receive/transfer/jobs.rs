//! Hands out the work on a transfer's blocks, and takes in the results.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::live::Transfer;
use crate::drops::{DropReason, Drops};
use crate::receive::buffer::SymbolBuffer;
use crate::receive::job::{Job, Outcome, Task};
use crate::receive::memory::{Memory, Solver};

impl<O> Transfer<O> {
    /// A job that decodes a block, or else one that makes a block without packets, or else one that
    /// tests a block that has to wait.
    pub(in crate::receive) fn poll_decode(&mut self, memory: &mut Memory) -> Option<Job> {
        if self.whole {
            return None;
        }
        if let Some(index) = self.next_to_decode()
            && let Some(solver) = self.take_solver(memory)
        {
            return Some(self.start_job(Task::Symbols, index, Some(solver), memory));
        }
        self.poll_local(memory).or_else(|| {
            let index = *self.to_test.first()?;
            Some(self.start_job(Task::Symbols, index, None, memory))
        })
    }

    /// When the oldest symbol came that could be stored now. With `durable_only`, a transfer that
    /// cannot be resumed has none.
    pub(in crate::receive) fn oldest_unstored(&self, durable_only: bool) -> Option<Duration> {
        let oldest = self.to_flush.first().map(|&(since, _)| since);
        oldest.filter(|_| self.durable || !durable_only)
    }

    /// A job that stores the symbols of the block that has waited longest.
    pub(in crate::receive) fn flush_oldest(&mut self, memory: &mut Memory) -> Option<Job> {
        let mut job = self.start_job(Task::Symbols, self.to_flush.first()?.1, None, memory);
        job.flushes = job.buffer.pages();
        memory.pages_flushing += job.flushes;
        Some(job)
    }

    /// Takes in a job's result. Its solver stays in it.
    pub(in crate::receive) fn finish(&mut self, now: Duration, job: &mut Job, drops: &mut Drops) {
        let index = job.block;
        self.decoding -= usize::from(job.decodes());
        if job.task != Task::CheckBase {
            self.busy.remove(&index);
        }
        if job.task != Task::Symbols {
            return self.finish_local(now, job, drops);
        }
        let block = self.block(index);
        let near_k = job.shape.k() + 8 + job.shape.k() / 256;
        let is_near_k = match job.outcome {
            Outcome::Tested {
                needed: needed @ 1..,
                ..
            } => Some(job.rows + needed <= near_k),
            Outcome::Tested { kept, .. } | Outcome::Delivered { kept, .. } => Some(kept <= near_k),
            _ => None,
        };
        if let Some(is_near_k) = is_near_k {
            self.decodes_near_k = Some(is_near_k && self.decodes_near_k != Some(false));
        }
        match job.outcome {
            Outcome::Untested | Outcome::Absent => {
                self.requeue(job);
                self.update(index, |block| block.stored = job.stored);
            }
            Outcome::Tested { kept, needed } => {
                let (arrived, reason) = match needed {
                    0 => (0, DropReason::Surplus),
                    _ => (block.rows - job.rows, DropReason::Duplicate),
                };
                if arrived == 0 {
                    self.dequeue(index);
                }
                self.requeue(job);
                let unused = block.rows.saturating_sub(kept + arrived);
                self.count_unused(unused.min(block.untested - arrived), reason, drops);
                self.update(index, |block| {
                    (block.rows, block.stored) = (kept + arrived, job.stored);
                    (block.enough, block.untested) = (kept + needed, arrived);
                    block.solvable = needed == 0;
                    block.failed_tests = block.failed_tests.saturating_add((needed > 0).into());
                });
            }
            Outcome::Delivered { kept, len, last } => {
                let unused = block.rows.saturating_sub(kept).min(block.untested);
                self.count_unused(unused, DropReason::Surplus, drops);
                if self.is_stream() || self.offer.is_compressed() {
                    self.progress.source_symbols += u64::from(job.shape.k());
                }
                self.mark_done(index, len, last);
                self.progress_at = now;
            }
            Outcome::Spoiled => {
                self.restart(index, DropReason::Spoiled, drops);
                self.suspect_base();
            }
            Outcome::OverLimit => self.restart(index, DropReason::OverLimit, drops),
        }
    }

    /// Lets the blocks that have failed many rank tests try again.
    pub(in crate::receive) fn tick(&mut self) {
        while let Some(index) = self.to_retry.pop_first() {
            self.to_decode.insert(index);
        }
    }

    /// Whether time alone can give it something to do.
    pub(in crate::receive) fn needs_ticks(&self) -> bool {
        self.is_stream() || !self.to_retry.is_empty() || self.oldest_unstored(true).is_some()
    }

    pub(in crate::receive) fn buffered_blocks(&self) -> usize {
        self.buffers.len()
    }

    /// The pages of the write buffer that its blocks hold.
    pub(in crate::receive) fn pages(&self) -> usize {
        self.buffers.values().map(|(_, it)| it.pages()).sum()
    }

    /// Without storage, frees pages by dropping the block that is furthest from delivery. If that is
    /// for the sake of this transfer's block `wanted`, only a block behind that one is dropped.
    pub(in crate::receive) fn evict(&mut self, wanted: Option<u32>, drops: &mut Drops) -> bool {
        let distance = |index: u32| match self.block(index) {
            _ if self.ordered => (0, index),
            block => (block.shortfall(), index),
        };
        if wanted.is_some_and(|index| !self.ordered && self.block(index).rows == 0) {
            return false;
        }
        let farthest = self
            .to_flush
            .iter()
            .map(|&(_, index)| distance(index))
            .max();
        let victim = farthest.filter(|_| farthest > wanted.map(distance));
        let dropped = victim.map_or(0, |(_, index)| self.reset(index));
        drops.add(DropReason::NoRoom, dropped);
        dropped > 0
    }

    pub(super) fn take_solver(&mut self, memory: &mut Memory) -> Option<Solver> {
        let solver = memory.take_solver(self.largest?, self.offer.is_compressed())?;
        self.decoding += 1;
        Some(solver)
    }

    /// A job that takes over block `index`, with its buffered symbols.
    pub(super) fn start_job(
        &mut self,
        task: Task,
        index: u32,
        solver: Option<Solver>,
        memory: &Memory,
    ) -> Job {
        let mut job = self.new_job(task, index, solver, memory);
        self.busy.insert(index, job.solvable.clone());
        job.buffered_since = (self.buffers.get(&index)).map_or(Duration::ZERO, |it| it.0);
        if let Some(buffer) = self.dequeue(index) {
            job.buffer = buffer;
        }
        job
    }

    pub(super) fn new_job(
        &self,
        task: Task,
        index: u32,
        solver: Option<Solver>,
        memory: &Memory,
    ) -> Job {
        let (block, offer) = (self.block(index), self.offer.clone());
        let shape = match task {
            Task::Symbols => offer.descriptor.shape_of(block.len as usize),
            _ => offer.descriptor.shape(index),
        };
        let shape = shape.expect("a block with a job has a valid length");
        Job {
            task,
            epoch: self.epoch,
            block: index,
            offset: match &offer.manifest {
                Some(manifest) => manifest.block_range(index).start,
                None => self.progress.verified,
            },
            shape,
            inactivation: memory.inactivation,
            rows: block.rows,
            stored: block.stored,
            buffer: SymbolBuffer::new(&memory.pages, shape.symbol_size()),
            buffered_since: Duration::ZERO,
            tests_rank: solver.is_some() || (block.shortfall() == 0 && !block.solvable),
            solver,
            flushes: 0,
            solvable: Arc::new(AtomicBool::new(block.solvable)),
            outcome: Outcome::Untested,
            offer,
        }
    }

    /// Puts back the symbols that a job has left in memory, before those that came meanwhile.
    pub(super) fn requeue(&mut self, job: &mut Job) {
        if job.buffer.pages() > 0 {
            let mut buffer = job.buffer.take();
            self.dequeue(job.block)
                .into_iter()
                .for_each(|it| buffer.append(it));
            self.buffers.insert(job.block, (job.buffered_since, buffer));
        }
        if let Some(&(since, _)) = self.buffers.get(&job.block) {
            self.to_flush.insert((since, job.block));
        }
    }

    /// Starts a block again from nothing.
    fn restart(&mut self, index: u32, reason: DropReason, drops: &mut Drops) {
        drops.add(reason, self.reset(index));
        self.update(index, |it| it.restarts = it.restarts.saturating_add(1));
        self.progress.spoiled += 1;
    }

    /// Takes packets that turned out to be of no use out of the progress.
    pub(super) fn count_unused(&mut self, packets: u32, reason: DropReason, drops: &mut Drops) {
        self.progress.packets -= u64::from(packets);
        drops.add(reason, packets.into());
    }
}
