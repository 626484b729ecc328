//! The slow work on one block, which the state machine hands out and takes back.

mod host;
mod local;
mod sources;
mod symbols;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use super::buffer::SymbolBuffer;
use super::memory::Solver;
use super::offer::Offer;
use crate::code::Shape;
use crate::wire::TransferId;
pub use host::{Output, Storage};

/// Work on one block. Every job goes back to `Engine::finish`, whether it has run or not.
///
/// Jobs that decode may run on any threads. The others run one at a time, because the memory
/// budget allows for one rank test beside the solvers.
pub struct Job {
    pub(super) task: Task,
    pub(super) offer: Arc<Offer>,
    /// Tells this opening of the transfer from an earlier one.
    pub(super) epoch: u64,
    pub(super) block: u32,
    pub(super) offset: u64,
    pub(super) shape: Shape,
    pub(super) inactivation: bool,
    /// How many symbols the block had when the job was made.
    pub(super) rows: u32,
    /// How many are in storage. The job keeps this and `buffer` up to date.
    pub(super) stored: u32,
    pub(super) buffer: SymbolBuffer,
    pub(super) buffered_since: Duration,
    pub(super) tests_rank: bool,
    pub(super) solver: Option<Solver>,
    /// The pages that it is to store; 0 if they stay in memory.
    pub(super) flushes: usize,
    /// Set as soon as the block is known to need no more symbols. Delivery may take much longer.
    pub(super) solvable: Arc<AtomicBool>,
    pub(super) outcome: Outcome,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Task {
    /// Tests, decodes or stores the block's symbols.
    Symbols,
    /// Delivers a block of zeros.
    Zeros,
    /// Delivers the block from an old copy.
    Reuse,
    /// Checks the base, which concerns no single block.
    CheckBase,
}

/// What a job found out. `kept` counts the symbols that were of use.
#[derive(Clone, Copy)]
pub(super) enum Outcome {
    Untested,
    /// The block needs at least `needed` more symbols; 0 if it is solvable.
    Tested {
        kept: u32,
        needed: u32,
    },
    /// `last` says that the block ends a stream.
    Delivered {
        kept: u32,
        len: usize,
        last: bool,
    },
    /// The block failed its hash or signature, and its symbols were dropped.
    Spoiled,
    /// The job had no block to deliver: no old copy has it, or the task was to check the base.
    Absent,
    /// The symbols passed a limit of the decoder, and were dropped.
    OverLimit,
}

impl Job {
    /// The transfer.
    pub fn offer(&self) -> &Arc<Offer> {
        &self.offer
    }

    /// The transfer's identity.
    pub fn id(&self) -> TransferId {
        self.offer.id()
    }

    /// Whether it may decode and deliver its block.
    pub fn decodes(&self) -> bool {
        self.solver.is_some()
    }

    /// Does the work. After an error the transfer cannot go on.
    pub fn run<S, E: From<S>>(
        &mut self,
        storage: &dyn Storage<S>,
        output: &mut impl Output<E>,
    ) -> Result<(), E> {
        if self.tests_rank {
            let mut solver = self.solver.take();
            let outcome = match &mut solver {
                Some(solver) if self.task != Task::Symbols => self.run_local(solver, output),
                solver => self.decode(storage, solver.as_mut(), output),
            };
            self.solver = solver;
            self.outcome = outcome?;
            let keeps_symbols = match (self.task, self.outcome) {
                (_, Outcome::Delivered { .. }) => false,
                (Task::Symbols, outcome) => matches!(outcome, Outcome::Tested { .. }),
                _ => true,
            };
            if !keeps_symbols {
                self.buffer.clear();
                self.truncate(storage, 0)?;
            }
        }
        if self.flushes > 0 {
            self.flush(storage)?;
        }
        Ok(())
    }
}
