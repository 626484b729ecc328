//! A job's work on a block's symbols.
//!
//! A job takes the block's buffered symbols with it. Once there may be enough, it tests the rank of
//! their seeds together with the stored ones. A solvable block is decoded if the job was given a
//! solver. Otherwise the job drops the redundant symbols, and stores the others if asked to.

use std::sync::atomic::Ordering;

use super::{Job, Outcome, Output, Storage, sources};
use crate::code::{CodeError, Decoder, Push, Shape};
use crate::pack::Unpacker;
use crate::receive::buffer::WireSeed;
use crate::receive::memory::Solver;
use crate::wire::{StreamBlock, Symbol};

impl Job {
    pub(super) fn decode<S, E: From<S>>(
        &mut self,
        storage: &dyn Storage<S>,
        solver: Option<&mut Solver>,
        output: &mut impl Output<E>,
    ) -> Result<Outcome, E> {
        let mut seeds_only = Decoder::new(self.shape);
        let (decoder, mut workspace, mut unpacker) = match solver {
            Some(it) => (
                &mut it.decoder,
                Some(&mut it.workspace),
                it.unpacker.as_mut(),
            ),
            None => (&mut seeds_only, None, None),
        };
        if let Some(sources) = workspace.as_ref().and_then(|_| self.sources()) {
            self.solvable.store(true, Ordering::Relaxed);
            let (block, offer) = (decoder.scratch(self.shape), self.offer.clone());
            let is_as_in_files = offer.descriptor.block_len(self.block) == Some(block.len());
            let manifest = offer.manifest().filter(|_| is_as_in_files);
            let mut hasher = manifest.map(|it| it.block_hasher(self.block));
            sources::join(&sources, block, hasher.as_mut());
            self.buffer.clear();
            let verified = match hasher {
                Some(hasher) => hasher.matches().then_some((&*block, false)),
                None => self.verify(block, unpacker, output)?,
            };
            return match verified {
                Some(verified) => self.deliver(verified, self.shape.k(), output),
                None => Ok(Outcome::Spoiled),
            };
        }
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
            let verified = match decoder.solve_in_place(workspace) {
                Some(solved) => self.verify(solved, unpacker.as_deref_mut(), output)?,
                None => None,
            };
            let Some(verified) = verified else {
                if is_final {
                    return Ok(Outcome::Spoiled);
                }
                check = true;
                continue;
            };
            self.buffer.clear();
            return self.deliver(verified, kept, output);
        }
    }

    fn deliver<E>(
        &self,
        (data, last): (&[u8], bool),
        kept: u32,
        output: &mut impl Output<E>,
    ) -> Result<Outcome, E> {
        output.deliver(self.block, self.offset, data)?;
        let len = data.len();
        Ok(Outcome::Delivered { kept, len, last })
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

    /// The unpacked bytes of a solved block that passes its hash, and whether it ends a stream.
    fn verify<'a, E>(
        &self,
        solved: &'a [u8],
        unpacker: Option<&'a mut Unpacker>,
        output: &mut impl Output<E>,
    ) -> Result<Option<(&'a [u8], bool)>, E> {
        let (offer, index) = (&self.offer, self.block);
        let block = match offer.descriptor.block_len(index) {
            Some(len) => Some(StreamBlock {
                data: solved,
                last: false,
                packed: solved.len() < len,
            }),
            None => StreamBlock::verify(&offer.descriptor, index, offer.signer.as_ref(), solved),
        };
        let Some(StreamBlock { data, last, packed }) = block else {
            return Ok(None);
        };
        let data = match unpacker.filter(|_| packed) {
            Some(unpacker) => unpacker.unpack(data, self.offset, |source, offset, bytes| {
                Ok(offer.may_refer_to(source) && output.read(source, offset, bytes)?)
            })?,
            None => Some(data),
        };
        let passes = |data: &&[u8]| {
            offer
                .manifest()
                .is_none_or(|it| it.verify_block(index, data))
        };
        Ok(data.filter(passes).map(|data| (data, last)))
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

    pub(super) fn truncate<E>(&mut self, storage: &dyn Storage<E>, count: u32) -> Result<(), E> {
        match std::mem::replace(&mut self.stored, count) > count {
            true => storage.truncate(self.block, count),
            false => Ok(()),
        }
    }

    pub(super) fn flush<E>(&mut self, storage: &dyn Storage<E>) -> Result<(), E> {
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
