//! Divides the live transfers' memory between their tables, the decoders and the write buffer.

use std::sync::Arc;

use super::buffer::{PAGE_COST, PagePool, symbols_per_page};
use super::settings::Settings;
use crate::code::{Decoder, Shape, Workspace};
use crate::pack::Unpacker;
use crate::wire::Descriptor;

pub(super) struct Memory {
    budget: usize,
    has_storage: bool,
    workers: usize,
    pub(super) inactivation: bool,
    /// The sum of the live transfers' tables, and the largest of each of their other needs.
    demand: Demand,
    /// What all solvers together may take, and what those that jobs hold do take.
    solver_limit: usize,
    solvers_lent: usize,
    spare_solvers: Vec<Solver>,
    /// The bytes of unannounced symbols, which have a budget of their own.
    unannounced: usize,
    pub(super) pages: Arc<PagePool>,
    /// The pages of jobs that will store them.
    pub(super) pages_flushing: usize,
}

/// The memory that a transfer cannot do without, in bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Demand {
    /// Its manifest and its table of blocks.
    pub(super) tables: usize,
    /// The part of that which grows with the size, and not with the number of files.
    block_tables: usize,
    solver: usize,
    /// A decoder that sees only seeds, to test a block while the solvers are busy.
    rank_check: usize,
    buffer: usize,
}

/// All that decoding one block takes. Reusing it spares the page faults of fresh memory.
pub(super) struct Solver {
    pub(super) decoder: Decoder,
    pub(super) workspace: Workspace,
    /// `None` unless the blocks are packed.
    pub(super) unpacker: Option<Unpacker>,
    /// The largest block that it is for.
    largest: Shape,
}

impl Solver {
    fn bytes(&self) -> usize {
        solver_bytes(self.largest, self.unpacker.is_some())
    }
}

impl Demand {
    /// `table` is the memory of the transfer's table of blocks, and `manifest` that of its manifest.
    pub(super) fn new(
        descriptor: &Descriptor,
        table: usize,
        manifest: usize,
        has_storage: bool,
    ) -> Self {
        let of = |bytes: &dyn Fn(Shape) -> usize| descriptor.largest_shape().map_or(0, bytes);
        let block_hashes = descriptor.blocks().unwrap_or(0) as usize * blake3::OUT_LEN;
        Demand {
            tables: table + manifest,
            block_tables: table + block_hashes,
            solver: of(&|shape| solver_bytes(shape, descriptor.content().packed)),
            rank_check: of(&Decoder::bytes_for_seeds),
            buffer: match has_storage {
                true => MIN_BUFFER,
                false => of(&|shape| (block_pages(shape) + 1) * PAGE_COST * 5 / 4),
            },
        }
    }

    pub(super) fn of_tables(tables: usize) -> Self {
        Demand {
            tables,
            ..Demand::default()
        }
    }

    pub(super) fn total(self) -> usize {
        self.tables + self.solver + self.rank_check + self.buffer
    }
}

impl Memory {
    pub(super) fn new(settings: &Settings) -> Self {
        Memory {
            budget: settings.live_share(settings.memory),
            has_storage: settings.has_storage,
            workers: settings.workers,
            inactivation: settings.inactivation,
            demand: Demand::default(),
            solver_limit: 0,
            solvers_lent: 0,
            spare_solvers: Vec::new(),
            unannounced: 0,
            pages: Arc::default(),
            pages_flushing: 0,
        }
    }

    /// Makes room for one more transfer, if that takes nothing that is in use.
    pub(super) fn admit(&mut self, new: Demand) -> bool {
        let old = self.demand;
        let both = Demand {
            tables: old.tables + new.tables,
            block_tables: old.block_tables.max(new.block_tables),
            solver: old.solver.max(new.solver),
            rank_check: old.rank_check.max(new.rank_check),
            buffer: old.buffer.max(new.buffer),
        };
        let fits = self.committed(both) <= self.budget;
        if fits {
            self.demand = both;
            self.divide();
        }
        fits
    }

    pub(super) fn release(&mut self, tables: usize) {
        self.demand.tables -= tables;
        if self.demand.tables == 0 {
            self.demand = Demand::default();
        }
        self.divide();
    }

    pub(super) fn note_unannounced(&mut self, bytes: usize) {
        if bytes != std::mem::replace(&mut self.unannounced, bytes) {
            self.divide();
        }
    }

    /// What a new transfer's manifest can take, without freeing the spares.
    pub(super) fn room(&self) -> usize {
        let taken = self.committed(self.demand) + self.spare_bytes();
        self.budget.saturating_sub(taken)
    }

    /// A solver for blocks up to `largest`, unless all that are allowed are in use.
    pub(super) fn take_solver(&mut self, largest: Shape, unpacks: bool) -> Option<Solver> {
        let lent = self.solvers_lent + solver_bytes(largest, unpacks);
        self.solvers_lent = Some(lent).filter(|&lent| lent <= self.solver_limit)?;
        self.spare_solvers
            .retain(|it| (it.largest, it.unpacker.is_some()) == (largest, unpacks));
        Some(self.spare_solvers.pop().unwrap_or_else(|| Solver {
            decoder: Decoder::new(largest),
            workspace: Workspace::default(),
            unpacker: unpacks.then(|| Unpacker::new(largest.block_len())),
            largest,
        }))
    }

    pub(super) fn return_solver(&mut self, solver: Solver) {
        self.solvers_lent -= solver.bytes();
        self.spare_solvers.push(solver);
        self.divide();
    }

    pub(super) fn free_pages(&self) -> usize {
        let pages = self.pages.lock();
        pages.limit.saturating_sub(pages.used)
    }

    /// Whether the write buffer is so full that its oldest symbols should go to storage.
    ///
    /// A few `blocks` may yet be finished in it, so it fills up for them. Many are sure to go to
    /// storage, and go early, which leaves room for the time that a disk may stall.
    pub(super) fn needs_flush(&self, blocks: usize) -> bool {
        let headroom = match blocks {
            ..=8 => self.headroom(),
            _ => self.pages.lock().limit / 2,
        };
        self.has_storage && self.free_pages() + self.pages_flushing < headroom
    }

    /// Whether the write buffer is about to overflow, and storage is at work on it.
    pub(super) fn is_congested(&self) -> bool {
        self.pages_flushing > 0 && self.free_pages() < self.headroom() / 2
    }

    /// How many symbols to ask a sender for: what the write buffer takes without a flush, and
    /// `lookahead` more if those have somewhere to go.
    pub(super) fn symbols_to_ask(&self, symbol_size: usize, lookahead: u32) -> u32 {
        let symbols = |pages: usize| pages.saturating_mul(symbols_per_page(symbol_size));
        let (free, lookahead) = (self.free_pages(), lookahead as usize);
        (match self.has_storage {
            true => symbols(free.saturating_sub(self.headroom())) + lookahead,
            false => symbols(free).min(MAX_BUFFER / symbol_size + lookahead),
        }) as u32
    }

    pub(super) fn spare_bytes(&self) -> usize {
        self.spare_solver_bytes() + self.pages.lock().spare.len() * PAGE_COST
    }

    pub(super) fn free_spares(&mut self) {
        (self.spare_solvers, self.pages.lock().spare) = (Vec::new(), Vec::new());
    }

    pub(super) fn bytes(&self) -> usize {
        self.demand.tables + self.solvers_lent + self.buffered_bytes() + self.spare_bytes()
    }

    /// Sets the limits on solvers and pages, and frees the spares that pass them.
    fn divide(&mut self) {
        let demand = self.demand;
        let shared = (self.budget).saturating_sub(demand.tables + demand.rank_check);
        let for_solvers = shared.saturating_sub(self.buffered_bytes().max(shared / 2));
        // Honest packets make a solver touch two thirds of the most that it can take.
        let (touched, least_buffer) = (demand.solver * 2 / 3, MAX_BUFFER / 3);
        let working_set = WORKING_SET.saturating_sub(demand.block_tables + self.unannounced);
        let solvers = (for_solvers / demand.solver.max(1))
            .min(working_set.saturating_sub(least_buffer) / touched.max(1))
            .clamp(1, self.workers);
        self.solver_limit = solvers * demand.solver;
        while self.solvers_lent + self.spare_solver_bytes() > self.solver_limit
            && self.spare_solvers.pop().is_some()
        {}
        let left = shared.saturating_sub(self.solver_limit.max(self.solvers_lent));
        let buffer = match self.has_storage {
            true => {
                let rest = working_set.saturating_sub(solvers * touched);
                left.min(rest.clamp(least_buffer, MAX_BUFFER))
            }
            // These pages cannot be flushed, so some room stays for a new transfer's tables.
            false => left - left / 8,
        };
        let mut pages = self.pages.lock();
        pages.limit = buffer / PAGE_COST;
        let spare = pages.limit.saturating_sub(pages.used);
        pages.spare.truncate(spare);
    }

    /// What `demand` takes, given the solvers and pages that are in use.
    fn committed(&self, demand: Demand) -> usize {
        let in_use = Demand {
            solver: demand.solver.max(self.solvers_lent),
            buffer: demand.buffer.max(self.buffered_bytes()),
            ..demand
        };
        in_use.total()
    }

    /// The pages to keep free, for the symbols that arrive while others are being stored.
    fn headroom(&self) -> usize {
        (self.pages.lock().limit / 2).min(MAX_HEADROOM / PAGE_COST)
    }

    fn buffered_bytes(&self) -> usize {
        self.pages.lock().used * PAGE_COST
    }

    fn spare_solver_bytes(&self) -> usize {
        self.spare_solvers.iter().map(Solver::bytes).sum()
    }
}

/// With storage, a larger write buffer gains little: the system's page cache gathers writes too.
const MAX_BUFFER: usize = 24 << 20;
/// What the solvers, the write buffer, the unannounced symbols and the tables of blocks are kept
/// within, however high the limit. With the program around it, that is under 64 MiB.
const WORKING_SET: usize = 42 << 20;
const MIN_BUFFER: usize = 768 << 10;
/// 16 ms of symbols at 1 Gbit/s.
const MAX_HEADROOM: usize = 2 << 20;

fn solver_bytes(shape: Shape, unpacks: bool) -> usize {
    let unpacker = usize::from(unpacks) * Unpacker::bytes(shape.block_len());
    shape.decoder_bytes() + Workspace::bytes_in_place(shape) + unpacker
}

/// The room that a whole block takes in the write buffer, counted in symbols.
pub(super) fn block_symbols(shape: Shape) -> u32 {
    (block_pages(shape) * symbols_per_page(shape.symbol_size())) as u32
}

/// The pages for a block's symbols, and the few more that it may need.
fn block_pages(shape: Shape) -> usize {
    ((shape.k() + shape.k() / 64 + 8) as usize).div_ceil(symbols_per_page(shape.symbol_size()))
}
