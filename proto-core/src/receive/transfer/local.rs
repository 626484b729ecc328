//! Hands out the blocks that may need no packets: zeros, and those that an old copy has.
//!
//! This work goes on while symbols are taken, since a one-way sender does not wait for it.

use std::time::Duration;

use super::block::Status;
use super::live::{Plan, Stage, Transfer};
use crate::drops::{DropReason, Drops};
use crate::receive::job::{Job, Outcome, Task};
use crate::receive::memory::Memory;

#[derive(Default)]
pub(super) struct LocalWork {
    /// How many blocks have yet to be tried.
    pub(super) left: u32,
    /// All blocks below this one have been tried, or are with a job.
    next: u32,
    /// The caller takes blocks only in order.
    in_order: bool,
    base: Base,
}

/// Nothing is delivered until the old copy that blocks refer to has passed its hashes.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Base {
    #[default]
    Ready,
    Unchecked,
    Checking,
}

impl LocalWork {
    pub(super) fn awaits_base(&self) -> bool {
        self.base != Base::Ready
    }
}

impl<O> Transfer<O> {
    /// Whether it is still finding out what it has. Opening takes long only if that reads files.
    pub(in crate::receive) fn is_checking(&self, now: Duration) -> bool {
        let is_slow_to_open = matches!(self.stage, Stage::Opening) && now >= self.since + OPENING;
        is_slow_to_open || self.local.left > 0 || self.local.awaits_base()
    }

    pub(super) fn plan_local_work(&mut self, plan: &Plan) {
        let Some(manifest) = self.offer.manifest.clone() else {
            return;
        };
        for index in self.whole_below..manifest.block_count() {
            if self.is_done(index) {
                continue;
            }
            if manifest.is_zeros(index) {
                self.update(index, |block| block.status = Status::Zeros);
                self.progress.local += self.block_len(index);
            } else if plan.reuses {
                self.update(index, |block| block.status = Status::Unchecked);
            }
        }
        self.progress.resumed =
            (self.progress.resumed).min(self.progress.bytes - self.progress.local);
        self.local.in_order = plan.ordered;
        if manifest.base().is_some() && !self.whole {
            self.local.base = Base::Unchecked;
        }
    }

    /// A job that checks the base, or tries the next block.
    pub(super) fn poll_local(&mut self, memory: &mut Memory) -> Option<Job> {
        if self.local.base == Base::Unchecked {
            let solver = self.take_solver(memory)?;
            self.local.base = Base::Checking;
            return Some(self.new_job(Task::CheckBase, 0, Some(solver), memory));
        }
        let index = self.next_local()?;
        let task = match self.block(index).status {
            Status::Zeros => Task::Zeros,
            _ => Task::Reuse,
        };
        let solver = self.take_solver(memory)?;
        self.local.next += 1;
        Some(self.start_job(task, index, Some(solver), memory))
    }

    /// Takes in the result of a job from [`Self::poll_local`].
    pub(super) fn finish_local(&mut self, now: Duration, job: &mut Job, drops: &mut Drops) {
        let (index, len) = (job.block, self.block_len(job.block));
        self.progress_at = now;
        match (job.task, job.outcome) {
            (Task::CheckBase, Outcome::Untested) => self.local.base = Base::Unchecked,
            (Task::CheckBase, _) => self.local.base = Base::Ready,
            (task, Outcome::Delivered { .. }) => {
                self.count_unused(self.block(index).untested, DropReason::Surplus, drops);
                self.progress.local += if task == Task::Reuse { len } else { 0 };
                if !self.offer.is_compressed() {
                    self.progress.source_symbols -= u64::from(job.shape.k());
                }
                self.mark_done(index, len as usize, false);
            }
            (_, outcome) => {
                self.requeue(job);
                match outcome {
                    Outcome::Untested => self.local.next = self.local.next.min(index),
                    Outcome::Spoiled => self.distrust_zeros(),
                    _ => drop(self.update(index, |block| block.status = Status::Wanted)),
                }
            }
        }
    }

    /// A block has failed its hash, perhaps because the base has changed. Checking that is slow, and
    /// false packets can spoil any number of blocks, so it is done ever more seldom.
    pub(super) fn suspect_base(&mut self) {
        let has_base = self.offer.manifest().is_some_and(|it| it.base().is_some());
        if has_base && self.local.base == Base::Ready && self.progress.spoiled.is_power_of_two() {
            self.local.base = Base::Unchecked;
        }
    }

    fn next_local(&mut self) -> Option<u32> {
        if self.local.left == 0 || self.local.awaits_base() {
            return None;
        }
        let end = self.whole_below + self.blocks.len() as u32;
        let mut untried = self.local.next.max(self.whole_below)..end;
        self.local.next = (untried.find(|&it| self.block(it).may_be_local())).unwrap_or(end);
        let index = self.local.next;
        let is_in_turn = !self.local.in_order || index == self.whole_below;
        (index < end && is_in_turn && !self.busy.contains_key(&index)).then_some(index)
    }

    /// A block that was said to be zeros is not. The others are not even tried, so that a false
    /// manifest cannot keep the receiver hashing.
    fn distrust_zeros(&mut self) {
        self.progress.spoiled += 1;
        for index in self.whole_below..self.whole_below + self.blocks.len() as u32 {
            if self.block(index).status == Status::Zeros {
                self.update(index, |block| block.status = Status::Wanted);
                self.progress.local -= self.block_len(index);
            }
        }
    }

    fn block_len(&self, index: u32) -> u64 {
        self.offer.descriptor.block_len(index).unwrap_or(0) as u64
    }
}

const OPENING: Duration = Duration::from_millis(50);
