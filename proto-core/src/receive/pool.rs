//! The memory that all transfers share: decoders, and buffers on their way to the spool.

use crate::code::{Decoder, Shape, Workspace};

pub(super) const CHUNK: usize = 128 << 10;

pub(super) struct Pool {
    budget: usize,
    /// Decoders in use.
    used: usize,
    lent: usize,
    /// The live transfers' tables.
    pinned: usize,
    spare: Vec<Slot>,
    workers: usize,
    /// Each worker keeps the largest workspace that it has needed.
    workspace: usize,
    inactivation: bool,
    /// A decoder was denied since this was last cleared.
    pub(super) starved: bool,
    max_chunks: usize,
    chunks: usize,
    /// The chunks that are with the spool.
    pub(super) spilling: usize,
    spare_chunks: Vec<Vec<u8>>,
}

/// A decoder, and the memory that it is charged with.
pub(super) struct Slot {
    pub(super) decoder: Box<Decoder>,
    pub(super) bytes: usize,
}

impl Pool {
    pub(super) fn new(
        budget: usize,
        chunk_budget: usize,
        workers: usize,
        inactivation: bool,
    ) -> Self {
        Pool {
            budget,
            used: 0,
            lent: 0,
            pinned: 0,
            spare: Vec::new(),
            workers,
            workspace: 0,
            inactivation,
            starved: false,
            max_chunks: (chunk_budget / CHUNK).max(4),
            chunks: 0,
            spilling: 0,
            spare_chunks: Vec::new(),
        }
    }

    /// The least that lets blocks of `shape` through.
    pub(super) fn least(&self, shape: Shape) -> usize {
        2 * Self::cost(shape) + self.workers * Workspace::bytes_in_place(shape)
    }

    /// Charges a transfer's tables, if that leaves room to decode it.
    /// `largest` is the largest block of all the live transfers, which must not be crowded out.
    pub(super) fn pin(&mut self, bytes: usize, shape: Option<Shape>, largest: usize) -> bool {
        let workspace = self
            .workspace
            .max(shape.map_or(0, Workspace::bytes_in_place));
        let decoders = self.used.max(2 * largest.max(shape.map_or(0, Self::cost)));
        if self.pinned + bytes + decoders + self.workers * workspace > self.budget {
            return false;
        }
        (self.pinned, self.workspace) = (self.pinned + bytes, workspace);
        self.shed(self.free());
        true
    }

    /// What a newcomer's manifest could take without any spare being given up.
    pub(super) fn room(&self) -> usize {
        self.free().saturating_sub(self.spare_bytes())
    }

    pub(super) fn unpin(&mut self, bytes: usize) {
        self.pinned -= bytes;
    }

    /// The workers have freed their workspaces, and nothing is in progress.
    pub(super) fn forget_workspaces(&mut self) {
        self.workspace = 0;
    }

    /// Decoders to leave for blocks that are read back from the spool.
    pub(super) fn reserve(&self) -> usize {
        self.workers + 1
    }

    /// How many more blocks of this `cost` could have a decoder from their first symbol.
    pub(super) fn decoders_to_spare(&self, cost: usize) -> usize {
        let free = self.free().saturating_sub(self.newcomers_share());
        (free / cost.max(1)).saturating_sub(self.reserve())
    }

    /// How many symbols past the least are worth spooling for a block that waits for a decoder.
    pub(super) fn margin(&self, shape: Shape) -> u32 {
        32 + shape.k() / if self.inactivation { 64 } else { 4 }
    }

    /// An empty decoder, if that leaves `leave` bytes for more urgent blocks.
    pub(super) fn decoder(&mut self, shape: Shape, leave: usize) -> Option<Slot> {
        let (bytes, free) = (Self::cost(shape), self.free());
        let for_newcomers = match self.lent {
            0 | 1 => 0,
            _ => self.newcomers_share().saturating_sub(self.pinned),
        };
        let leave = if leave > 0 { leave + for_newcomers } else { 0 };
        let Some(most) = free.checked_sub(leave).filter(|&most| most >= bytes) else {
            self.starved = true;
            return None;
        };
        let mut slot = match self
            .spare
            .iter()
            .rposition(|slot| (bytes..=most.min(16 * bytes)).contains(&slot.bytes))
        {
            Some(at) => {
                let mut slot = self.spare.swap_remove(at);
                slot.decoder.reset(shape);
                slot
            }
            None => {
                self.shed(free - bytes);
                Slot {
                    decoder: Box::new(Decoder::new(shape)),
                    bytes,
                }
            }
        };
        slot.decoder.set_inactivation(self.inactivation);
        (self.used, self.lent) = (self.used + slot.bytes, self.lent + 1);
        Some(slot)
    }

    pub(super) fn give_decoder(&mut self, slot: Slot) {
        (self.used, self.lent) = (self.used - slot.bytes, self.lent - 1);
        if self.spare.len() < MAX_SPARE {
            self.spare.push(slot);
        }
    }

    pub(super) fn chunk(&mut self) -> Option<Vec<u8>> {
        (self.free_chunks() > 0).then(|| {
            self.chunks += 1;
            self.spare_chunks
                .pop()
                .unwrap_or_else(|| Vec::with_capacity(CHUNK))
        })
    }

    pub(super) fn give_chunk(&mut self, mut chunk: Vec<u8>) {
        chunk.clear();
        self.chunks -= 1;
        self.spare_chunks.push(chunk);
    }

    pub(super) fn free_chunks(&self) -> usize {
        self.max_chunks - self.chunks
    }

    /// So many chunks are half full that the oldest should go now.
    pub(super) fn is_crowded(&self) -> bool {
        self.chunks - self.spilling > self.max_chunks / 2
    }

    pub(super) fn has_spares(&self) -> bool {
        !self.spare.is_empty() || !self.spare_chunks.is_empty()
    }

    pub(super) fn free_spares(&mut self) {
        (self.spare, self.spare_chunks) = (Vec::new(), Vec::new());
    }

    pub(super) fn bytes(&self) -> usize {
        let chunks = (self.chunks + self.spare_chunks.len()) * CHUNK;
        self.used + self.pinned + self.spare_bytes() + chunks
    }

    /// What a decoder is charged with.
    pub(super) fn cost(shape: Shape) -> usize {
        shape.decoder_bytes() + size_of::<Decoder>()
    }

    /// The room that stays for the tables of a transfer that has yet to come.
    fn newcomers_share(&self) -> usize {
        self.budget / 16
    }

    fn free(&self) -> usize {
        self.budget
            .saturating_sub(self.used + self.pinned + self.workers * self.workspace)
    }

    /// Frees spare decoders until they take no more than `most`.
    fn shed(&mut self, most: usize) {
        let mut bytes = self.spare_bytes();
        while bytes > most
            && let Some(slot) = self.spare.pop()
        {
            bytes -= slot.bytes;
        }
    }

    fn spare_bytes(&self) -> usize {
        self.spare.iter().map(|slot| slot.bytes).sum()
    }
}

const MAX_SPARE: usize = 256;
