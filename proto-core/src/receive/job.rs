//! The slow work on one block, which the state machine hands out and takes back.
//!
//! A job takes the block's buffered symbols with it. Once there may be enough, it tests the rank of
//! their seeds together with the stored ones. A solvable block is decoded if the job was given a
//! solver. Otherwise the job drops the redundant symbols, and stores the others if asked to.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::buffer::{SymbolBuffer, WireSeed};
use super::memory::Solver;
use super::offer::Offer;
use crate::code::{CodeError, Decoder, Push, Shape};
use crate::wire::{StreamBlock, Symbol, TransferId};

/// Where the symbols of a transfer's unfinished blocks wait, in slots that are numbered from 0 for
/// each block. Only one job at a time works on a block.
pub trait Storage<E> {
    /// The seeds in the first `count` slots, or in as many of those as exist.
    fn seeds(&self, block: u32, count: u32) -> Result<Vec<WireSeed>, E>;

    /// Fills `payloads` from slot `first` on, and returns the slots that are missing. With `check`,
    /// those that fail their checksum count as missing too.
    fn read(&self, block: u32, first: u32, payloads: &mut [u8], check: bool)
    -> Result<Vec<u32>, E>;

    /// Stores symbols from slot `first` on. Their payloads lie end to end.
    fn write(&self, block: u32, first: u32, seeds: &[WireSeed], payloads: &[u8]) -> Result<(), E>;

    /// Frees the slots from `count` on.
    fn truncate(&self, block: u32, count: u32) -> Result<(), E>;
}

/// For a receiver without storage, whose jobs never use a slot.
impl<E> Storage<E> for () {
    fn seeds(&self, _: u32, _: u32) -> Result<Vec<WireSeed>, E> {
        Ok(Vec::new())
    }

    fn read(&self, _: u32, _: u32, _: &mut [u8], _: bool) -> Result<Vec<u32>, E> {
        unreachable!("nothing was stored")
    }

    fn write(&self, _: u32, _: u32, _: &[WireSeed], _: &[u8]) -> Result<(), E> {
        unreachable!("symbols are flushed only with `Settings::has_storage`")
    }

    fn truncate(&self, _: u32, _: u32) -> Result<(), E> {
        Ok(())
    }
}

/// Work on one block. Every job goes back to `Engine::finish`, whether it has run or not.
///
/// Jobs that decode may run on any threads. The others run one at a time, because the memory
/// budget allows for one rank test beside the solvers.
pub struct Job {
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

    /// Does the work. `deliver` takes the block's index, its offset in the transfer and its bytes,
    /// once they have passed their hash. After an error the transfer cannot go on.
    pub fn run<S, E: From<S>>(
        &mut self,
        storage: &dyn Storage<S>,
        deliver: impl FnOnce(u32, u64, &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        if self.tests_rank {
            let mut solver = self.solver.take();
            let outcome = self.decode(storage, solver.as_mut(), deliver);
            self.solver = solver;
            self.outcome = outcome?;
            if !matches!(self.outcome, Outcome::Tested { .. }) {
                self.buffer.clear();
                self.truncate(storage, 0)?;
            }
        }
        if self.flushes > 0 {
            self.flush(storage)?;
        }
        Ok(())
    }

    fn decode<S, E: From<S>>(
        &mut self,
        storage: &dyn Storage<S>,
        solver: Option<&mut Solver>,
        deliver: impl FnOnce(u32, u64, &[u8]) -> Result<(), E>,
    ) -> Result<Outcome, E> {
        let mut seeds_only = Decoder::new(self.shape);
        let (decoder, mut workspace) = match solver {
            Some(solver) => (&mut solver.decoder, Some(&mut solver.workspace)),
            None => (&mut seeds_only, None),
        };
        decoder.set_inactivation(self.inactivation);
        // The block's hash covers the stored symbols. Their own checksums are needed only if it
        // fails, to find the damaged ones and go round again without them.
        let mut check = false;
        loop {
            let mut seeds = match self.stored {
                0 => Vec::new(),
                stored => storage.seeds(self.block, stored)?,
            };
            self.stored = seeds.len() as u32;
            seeds.extend(self.buffer.iter().map(|(seed, _)| seed));
            let Some(useful) = test_rank(decoder, self.shape, &seeds) else {
                return Ok(Outcome::OverLimit);
            };
            let (kept, needed) = (decoder.rows() as u32, decoder.needed());
            self.solvable.store(needed == 0, Ordering::Relaxed);
            let (in_storage, in_buffer) = useful.split_at(self.stored as usize);
            let Some(workspace) = workspace.as_deref_mut().filter(|_| needed == 0) else {
                self.retain_stored(storage, &seeds, in_storage)?;
                self.buffer.retain(in_buffer);
                if self.stored + (self.buffer.iter().count() as u32) < kept {
                    continue;
                }
                return Ok(Outcome::Tested { kept, needed });
            };
            let damaged = self.load(storage, &useful, decoder.payloads_mut(), check)?;
            if !damaged.is_empty() {
                let mut sound = vec![true; in_storage.len()];
                (damaged.iter()).for_each(|&slot| sound[slot as usize] = false);
                self.retain_stored(storage, &seeds, &sound)?;
                continue;
            }
            let is_final = check || self.stored == 0;
            if is_final {
                self.buffer.clear();
            }
            let solved = decoder.solve_in_place(workspace);
            let Some(StreamBlock { data, last }) = solved.and_then(|it| self.verify(it)) else {
                if is_final {
                    return Ok(Outcome::Spoiled);
                }
                check = true;
                continue;
            };
            self.buffer.clear();
            deliver(self.block, self.offset, data)?;
            let len = data.len();
            return Ok(Outcome::Delivered { kept, len, last });
        }
    }

    /// Puts the payloads of the `useful` symbols end to end, and returns the damaged slots.
    fn load<E>(
        &self,
        storage: &dyn Storage<E>,
        useful: &[bool],
        mut payloads: &mut [u8],
        check: bool,
    ) -> Result<Vec<u32>, E> {
        let (in_storage, in_buffer) = useful.split_at(self.stored as usize);
        let (size, mut slot, mut damaged) = (self.shape.symbol_size(), 0, Vec::new());
        for run in in_storage.chunk_by(bool::eq) {
            if run[0] {
                let these;
                (these, payloads) = payloads.split_at_mut(run.len() * size);
                damaged.extend(storage.read(self.block, slot, these, check)?);
            }
            slot += run.len() as u32;
        }
        let buffered = self.buffer.iter().zip(in_buffer).filter(|row| *row.1);
        for (to, ((_, payload), _)) in payloads.chunks_exact_mut(size).zip(buffered) {
            to.copy_from_slice(payload);
        }
        Ok(damaged)
    }

    fn verify<'a>(&self, solved: &'a [u8]) -> Option<StreamBlock<'a>> {
        let (offer, block) = (&self.offer, self.block);
        let Some(manifest) = &offer.manifest else {
            return StreamBlock::verify(&offer.descriptor, block, offer.signer.as_ref(), solved);
        };
        manifest.verify_block(block, solved).then_some(StreamBlock {
            data: solved,
            last: false,
        })
    }

    /// Frees the slots whose place in `keep` is false, by moving the last symbols into them.
    fn retain_stored<E>(
        &mut self,
        storage: &dyn Storage<E>,
        seeds: &[WireSeed],
        keep: &[bool],
    ) -> Result<(), E> {
        let mut payload = vec![0; self.shape.symbol_size()];
        let (mut gap, mut end) = (0, self.stored);
        while gap < end {
            if keep[gap as usize] {
                gap += 1;
                continue;
            }
            end -= 1;
            if keep[end as usize]
                && storage
                    .read(self.block, end, &mut payload, true)?
                    .is_empty()
            {
                storage.write(self.block, gap, &[seeds[end as usize]], &payload)?;
                gap += 1;
            }
        }
        self.truncate(storage, end)
    }

    fn truncate<E>(&mut self, storage: &dyn Storage<E>, count: u32) -> Result<(), E> {
        match std::mem::replace(&mut self.stored, count) > count {
            true => storage.truncate(self.block, count),
            false => Ok(()),
        }
    }

    fn flush<E>(&mut self, storage: &dyn Storage<E>) -> Result<(), E> {
        let (mut seeds, mut payloads) = (Vec::new(), Vec::with_capacity(WRITE_BYTES));
        let mut symbols = self.buffer.iter().peekable();
        while let Some((seed, payload)) = symbols.next() {
            seeds.push(seed);
            payloads.extend_from_slice(payload);
            if payloads.len() + payload.len() > WRITE_BYTES || symbols.peek().is_none() {
                storage.write(self.block, self.stored, &seeds, &payloads)?;
                self.stored += seeds.len() as u32;
                seeds.clear();
                payloads.clear();
            }
        }
        drop(symbols);
        self.buffer.clear();
        Ok(())
    }
}

/// The most that goes to storage in one call: enough to hide the cost of the call, and little
/// enough to stay in a core's cache.
const WRITE_BYTES: usize = 256 << 10;

/// Gives `seeds` to the decoder, and returns which it kept; `None` if they pass its limits.
fn test_rank(decoder: &mut Decoder, shape: Shape, seeds: &[WireSeed]) -> Option<Vec<bool>> {
    decoder.reset(shape);
    let mut useful = vec![false; seeds.len()];
    for (&seed, useful) in seeds.iter().zip(&mut useful) {
        let before = decoder.rows();
        let pushed = decoder.push_seed(Symbol::seed_from_bytes(seed));
        *useful = decoder.rows() > before;
        match pushed {
            Ok(Push::Solvable) => break,
            Err(CodeError::Exhausted(_)) => return None,
            // A seed that is out of range was damaged in storage, and is dropped like a duplicate.
            _ => {}
        }
    }
    Some(useful)
}
