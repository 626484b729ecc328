//! One unfinished block.
//!
//! While memory lasts a block is hot: it has a decoder, which peels each symbol as it comes.
//! Otherwise it is cold: its symbols go to the spool, and are read back once there are enough.

use std::collections::VecDeque;
use std::time::Duration;

use super::job::Load;
use super::pool::{CHUNK, Pool, Slot};
use super::rows::{ROW_HEAD, push_row};
use crate::code::{Push, Shape};
use crate::drops::DropReason;
use crate::wire::Symbol;

pub(super) struct Gather {
    pub(super) shape: Shape,
    state: State,
    /// Rows in the spool, or on their way there.
    spooled: u32,
    /// Packets taken while cold, which no decoder has judged yet.
    untried: u32,
    /// Rows in the spool that an earlier reading found to be of no use.
    useless: u32,
    /// Rows of a cold block that have yet to be spilled.
    chunk: Option<Vec<u8>>,
    /// How many rows a cold block needs before reading it back is worth a try.
    enough: u32,
    /// Since when it has held rows that are not in the spool.
    pub(super) unsaved_since: Option<Duration>,
    /// Of a hot block: when each chunk's worth of those rows began, after the first.
    later_chunks: VecDeque<Duration>,
    pub(super) fed_at: Duration,
    /// It is to give up its decoder once all its rows are in the spool.
    pub(super) evicting: bool,
    /// Symbols that gave this block of a stream another length.
    pub(super) strays: u32,
    /// What it has added to the transfer's progress.
    pub(super) credited: u64,
}

/// The decoder passed a limit on its work, and the block must start again.
pub(super) struct Exhausted;

impl Gather {
    pub(super) fn hot(now: Duration, slot: Slot) -> Self {
        let shape = slot.decoder.shape();
        Gather {
            state: State::Hot { slot, saved: 0 },
            ..Self::cold(now, shape, 0)
        }
    }

    pub(super) fn cold(now: Duration, shape: Shape, spooled: u32) -> Self {
        Gather {
            shape,
            state: State::Cold,
            spooled,
            untried: 0,
            useless: 0,
            chunk: None,
            enough: shape.k(),
            unsaved_since: None,
            later_chunks: VecDeque::new(),
            fed_at: now,
            evicting: false,
            strays: 0,
            credited: 0,
        }
    }

    pub(super) fn is_hot(&self) -> bool {
        matches!(self.state, State::Hot { .. })
    }

    /// A job has its decoder.
    pub(super) fn is_away(&self) -> bool {
        matches!(self.state, State::Loading | State::Solving { .. })
    }

    pub(super) fn has_spool(&self) -> bool {
        self.spooled > 0
    }

    /// The memory that its decoder is charged with, unless a job has it.
    pub(super) fn held(&self) -> usize {
        match &self.state {
            State::Hot { slot, .. } => slot.bytes,
            _ => 0,
        }
    }

    /// How many rows it holds, wherever they are.
    pub(super) fn rows(&self) -> u32 {
        match &self.state {
            State::Hot { slot, .. } => slot.decoder.rows() as u32,
            State::Solving { rows } => *rows,
            State::Cold | State::Loading => self
                .spooled
                .saturating_add(self.chunk.as_deref().map_or(0, |chunk| self.count(chunk))),
        }
    }

    /// How many more packets it needs, as far as is known.
    pub(super) fn need(&self) -> u32 {
        match &self.state {
            State::Hot { slot, .. } if !slot.decoder.is_solvable() => slot.decoder.needed(),
            State::Cold => self.enough.saturating_sub(self.rows()),
            _ => 0,
        }
    }

    /// Whether it is as good as sure to need nothing more. Spooled rows have not been tried yet.
    pub(super) fn is_sated(&self) -> bool {
        match self.state {
            State::Cold | State::Loading => self.rows() >= self.enough.saturating_add(SURE),
            State::Hot { .. } | State::Solving { .. } => self.need() == 0,
        }
    }

    pub(super) fn feed(
        &mut self,
        symbol: &Symbol<'_>,
        pool: &mut Pool,
    ) -> Result<Result<(), DropReason>, Exhausted> {
        let has_plenty = self.rows() >= self.enough.saturating_add(pool.margin(self.shape))
            || self.is_chunk_full();
        Ok(match &mut self.state {
            State::Hot { slot, .. } if !slot.decoder.is_solvable() => {
                self.evicting = false;
                match slot
                    .decoder
                    .push(symbol.seed, symbol.payload)
                    .map_err(|_| Exhausted)?
                {
                    Push::Duplicate => Err(DropReason::Duplicate),
                    _ => Ok(()),
                }
            }
            State::Cold | State::Loading if !has_plenty => {
                self.chunk = self.chunk.take().or_else(|| pool.chunk());
                let chunk = self.chunk.as_mut().ok_or(DropReason::NoRoom);
                self.untried += u32::from(chunk.is_ok());
                chunk.map(|chunk| push_row(chunk, symbol.seed, symbol.payload))
            }
            _ => Err(DropReason::Surplus),
        })
    }

    pub(super) fn is_chunk_full(&self) -> bool {
        self.chunk
            .as_ref()
            .is_some_and(|chunk| chunk.len() + self.row_len() > CHUNK)
    }

    /// A cold block's rows for the spool. While it is being loaded they wait for its decoder.
    pub(super) fn take_chunk(&mut self) -> Option<Vec<u8>> {
        let chunk = self.chunk.take_if(|_| matches!(self.state, State::Cold))?;
        self.spooled += self.count(&chunk);
        self.unsaved_since = None;
        Some(chunk)
    }

    /// Notes the time of a hot block's newest rows, if they begin a chunk.
    pub(super) fn date_unsaved(&mut self, now: Duration) {
        if let State::Hot { slot, saved } = &self.state {
            let dated = (self.later_chunks.len() + 1) * (CHUNK / self.row_len());
            if slot.decoder.rows() - saved > dated {
                self.later_chunks.push_back(now);
            }
        }
    }

    /// Fills `chunk` with a hot block's oldest unsaved rows, and moves `unsaved_since` past them.
    pub(super) fn copy_unsaved(&mut self, chunk: &mut Vec<u8>) {
        let row_len = self.row_len();
        let State::Hot { slot, saved } = &mut self.state else {
            return;
        };
        while *saved < slot.decoder.rows() && chunk.len() + row_len <= CHUNK {
            let (seed, payload) = slot.decoder.row(*saved);
            push_row(chunk, seed, payload);
            *saved += 1;
            self.spooled += 1;
        }
        let next = self.later_chunks.pop_front().filter(|_| !self.evicting);
        self.unsaved_since = next
            .or(self.unsaved_since)
            .filter(|_| *saved < slot.decoder.rows());
    }

    /// Turns a hot block cold. All its rows have been saved.
    pub(super) fn cool(&mut self, pool: &mut Pool) {
        self.enough = self.spooled + self.need();
        self.evicting = false;
        if let State::Hot { slot, .. } = std::mem::replace(&mut self.state, State::Cold) {
            pool.give_decoder(slot);
        }
    }

    pub(super) fn start_load(&mut self, slot: Slot) -> Load {
        self.state = State::Loading;
        Load {
            slot,
            exhausted: false,
        }
    }

    /// Makes the block hot, with the rows that came while it was read back. Returns how many of
    /// the packets that it took while cold were of no use.
    pub(super) fn end_load(&mut self, mut load: Load, pool: &mut Pool) -> Result<u32, Exhausted> {
        let (offered, saved) = (self.rows(), load.slot.decoder.rows());
        if let Some(chunk) = self.chunk.take() {
            load.feed(&chunk);
            pool.give_chunk(chunk);
        }
        self.unsaved_since = None;
        self.state = State::Hot {
            slot: load.slot,
            saved,
        };
        if load.exhausted {
            return Err(Exhausted);
        }
        let unused = offered
            .saturating_sub(self.rows())
            .saturating_sub(self.useless);
        self.useless = self.spooled.saturating_sub(saved as u32);
        Ok(unused.min(std::mem::take(&mut self.untried)))
    }

    /// The decoder of a hot block, for solving.
    pub(super) fn start_solve(&mut self) -> Option<Slot> {
        let solving = State::Solving { rows: self.rows() };
        match self
            .is_hot()
            .then(|| std::mem::replace(&mut self.state, solving))?
        {
            State::Hot { slot, .. } => Some(slot),
            _ => None,
        }
    }

    pub(super) fn release(self, pool: &mut Pool) {
        if let State::Hot { slot, .. } = self.state {
            pool.give_decoder(slot);
        }
        if let Some(chunk) = self.chunk {
            pool.give_chunk(chunk);
        }
    }

    fn row_len(&self) -> usize {
        ROW_HEAD + self.shape.symbol_size()
    }

    fn count(&self, chunk: &[u8]) -> u32 {
        (chunk.len() / self.row_len()) as u32
    }
}

/// Spare rows with which a decoder all but never falls short.
const SURE: u32 = 32;

enum State {
    /// The decoder's first `saved` rows are in the spool.
    Hot {
        slot: Slot,
        saved: usize,
    },
    Cold,
    Loading,
    Solving {
        rows: u32,
    },
}
