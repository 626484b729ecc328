//! Slow work that the state machine hands out, and takes back when it is done.
//!
//! Solves may run on any threads. The other jobs touch the spool, and must run in the order given.

use std::sync::Arc;

use super::Offer;
use super::pool::Slot;
use super::rows::rows;
use crate::code::Workspace;
use crate::wire::{StreamBlock, TransferId};

/// A piece of work on one block. Every job goes back to `Engine::finish`, done or not.
pub struct Job {
    /// The transfer.
    pub transfer: TransferId,
    /// The block.
    pub block: u32,
    /// What to do.
    pub work: Work,
    /// Tells this opening of the transfer from an earlier one.
    pub(super) epoch: u64,
}

/// What a job does.
pub enum Work {
    /// Decode and verify the block, and store it.
    Solve(Solve),
    /// Read the block's rows back from the spool.
    Load(Load),
    /// Append these rows to the block's spool.
    Spill(Vec<u8>),
    /// Remove the block's spool.
    Forget,
}

/// A block that has enough symbols.
pub struct Solve {
    pub(super) slot: Slot,
    pub(super) offer: Arc<Offer>,
    pub(super) block: u32,
    pub(super) offset: u64,
    /// Its length, and whether it ends a stream, once it has been verified.
    pub(super) verified: Option<(usize, bool)>,
}

/// A decoder that waits for a block's spooled rows.
pub struct Load {
    pub(super) slot: Slot,
    pub(super) exhausted: bool,
}

impl Solve {
    /// The block's offset and bytes, unless they fail their hash or signature.
    pub fn run<'w>(&'w mut self, workspace: &'w mut Workspace) -> Option<(u64, &'w [u8])> {
        let (solved, offer) = (self.slot.decoder.solve_in_place(workspace)?, &self.offer);
        let StreamBlock { data, last } = match &offer.manifest {
            Some(manifest) => manifest
                .verify_block(self.block, solved)
                .then_some(StreamBlock {
                    data: solved,
                    last: false,
                }),
            None => {
                StreamBlock::verify(&offer.descriptor, self.block, offer.signer.as_ref(), solved)
            }
        }?;
        self.verified = Some((data.len(), last));
        Some((self.offset, data))
    }
}

impl Load {
    /// Takes whole rows as they were spilled. False once it wants no more.
    pub fn feed(&mut self, spilled: &[u8]) -> bool {
        let decoder = &mut self.slot.decoder;
        for (seed, payload) in rows(spilled, decoder.shape().symbol_size()) {
            if self.exhausted || decoder.is_solvable() {
                break;
            }
            self.exhausted = decoder.shape().accepts(seed) && decoder.push(seed, payload).is_err();
        }
        !self.exhausted && !decoder.is_solvable()
    }
}
