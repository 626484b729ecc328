//! Substitution for a large block of a binary code, a few cache lines of every symbol at a time.
//!
//! A pass reads columns at random, and a whole block does not stay in a core's own cache. A stripe
//! of it does. So the passes are written down once as programs, and run on one stripe after another.

use std::ops::{Range, RangeFrom};

use super::binary;
use super::dense::{Dense, Places};
use super::graph::{Graph, Origin};
use super::limits::Limits;
use crate::code::precode::DENSE;
use crate::code::{Code, Shape};
use crate::kernel::{Program, Symbols, WIDTHS, prefetch, resident_bytes};

/// A smaller block stays in the cache whole.
const SMALLEST: usize = 512 << 10;
/// What a core has to itself, on the processors of recent years.
const CACHE: usize = 1 << 20;
/// How many symbols ahead of a copy to prefetch.
const AHEAD: usize = 16;

#[derive(Default)]
pub(super) struct Stripes {
    /// One stripe of the columns, then of the slots that `system` starts with.
    table: Symbols,
    /// Whole symbols: the runs' totals, the dense parities and the right-hand sides, then scratch,
    /// then the inactive columns' values.
    system: Symbols,
    /// The slot of `system` that each inactive column's value ends in.
    values: Vec<u32>,
    /// Computes the processed columns, given the inactive ones.
    columns: Program,
    /// Then computes what the dense system needs.
    residuals: Program,
}

impl Stripes {
    /// Whether blocks of this shape are solved in stripes.
    pub(super) fn suit(shape: Shape) -> bool {
        shape.code() != Code::Repairable
            && shape.symbol_size() >= WIDTHS[WIDTHS.len() - 1]
            && shape.block_len() >= SMALLEST
    }

    pub(super) fn bytes(shape: Shape) -> usize {
        let limits = Limits::new(shape);
        let slots = Slots::new(shape, limits.inactive);
        let (sums, inputs) = program_size(shape, limits.edges, limits.inactive);
        resident_bytes(slots.in_table() * width(shape))
            + resident_bytes(slots.in_system() * shape.symbol_size())
            + size_of::<u32>() * limits.inactive
            + 2 * Program::bytes(sums, inputs)
    }

    /// Finds the inactive columns' values, and returns the symbol operations of the whole solve.
    pub(super) fn prepare(
        &mut self,
        shape: Shape,
        graph: &Graph,
        dense: &Dense,
        payloads: &Symbols,
    ) -> u64 {
        let slots = Slots::new(shape, graph.inactive().len());
        self.compile(shape, graph, dense, slots);
        // Room for the most that is allowed, so that each table is allocated once.
        let most = Slots::new(shape, slots.inactive.max(Limits::new(shape).inactive));
        self.table.reshape(most.in_table(), width(shape));
        self.system.reshape(most.in_system(), shape.symbol_size());
        self.values.clear();
        self.values.reserve_exact(most.inactive);
        self.values
            .extend(slots.values() as u32..slots.in_system() as u32);
        if slots.inactive == 0 {
            return self.columns.operations();
        }
        for stripe in Stripe::all(shape) {
            self.table.reshape(slots.in_table(), stripe.window.len());
            for &column in graph.inactive() {
                self.table.get_mut(column as usize).fill(0);
            }
            self.columns
                .run(&mut self.table, payloads, stripe.window.start);
            self.residuals
                .run(&mut self.table, payloads, stripe.window.start);
            self.store(slots.columns, slots.shared(), &stripe, None);
        }
        let settled = dense.settle(shape, &mut self.system, slots.places(), &self.values);
        2 * self.columns.operations() + self.residuals.operations() + settled
    }

    /// After `prepare`, writes the source symbols to `block`, or else over the payloads.
    pub(super) fn finish(
        &mut self,
        shape: Shape,
        inactive: &[u32],
        payloads: &mut Symbols,
        mut block: Option<&mut Symbols>,
    ) {
        let slots = Slots::new(shape, inactive.len());
        for stripe in Stripe::all(shape) {
            self.table.reshape(slots.in_table(), stripe.window.len());
            for (&column, &value) in inactive.iter().zip(&self.values) {
                let value = &self.system.get(value as usize)[stripe.own.clone()];
                self.table.get_mut(column as usize)[stripe.in_slot()].copy_from_slice(value);
            }
            self.columns
                .run(&mut self.table, payloads, stripe.window.start);
            let block = block.as_deref_mut().unwrap_or(payloads);
            self.store(0, shape.k() as usize, &stripe, Some(block));
        }
    }

    fn compile(&mut self, shape: Shape, graph: &Graph, dense: &Dense, slots: Slots) {
        let (sums, inputs) = program_size(shape, graph.edges(), slots.inactive);
        self.columns.reset(sums, inputs);
        self.residuals.reset(sums, inputs);
        let precode = shape.precode();
        let evaluate = |program: &mut Program, origin, output| match origin {
            Origin::Packet(packet) => {
                let row = graph.packet(packet).0.iter().copied();
                program.sum(output, Some(packet as u32), row);
            }
            Origin::Check(check) => {
                let row = precode.into_iter().flat_map(|it| it.columns_of(check));
                program.sum(output, None, row);
            }
        };
        let order = graph.order();
        for (i, &step) in order.iter().enumerate() {
            graph.prefetch(&order[i..]);
            if let Some(origin) = graph.pivot(step) {
                evaluate(&mut self.columns, origin, step.column);
            }
        }
        if slots.inactive == 0 {
            return;
        }
        let (at, places) = (|slot: usize| (slots.columns + slot) as u32, slots.places());
        for &(origin, pivot) in dense.equations() {
            evaluate(&mut self.residuals, origin, at(places.rhs + pivot));
        }
        if let Some(precode) = precode {
            for run in 0..precode.runs() {
                self.residuals
                    .sum(at(places.runs + run), None, precode.run(run));
            }
            for row in 0..DENSE {
                let parity = (precode.first_dense() + row) as u32;
                self.residuals
                    .sum(at(places.parities + row), None, [parity]);
            }
        }
    }

    /// Copies `count` slots of `table`, from `first` on, to the start of `to` or else of `system`.
    fn store(&mut self, first: usize, count: usize, stripe: &Stripe, to: Option<&mut Symbols>) {
        let to = to.unwrap_or(&mut self.system);
        for slot in 0..count {
            if slot + AHEAD < count {
                prefetch(&to.get(slot + AHEAD)[stripe.own.clone()]);
            }
            to.get_mut(slot)[stripe.own.clone()]
                .copy_from_slice(&self.table.get(first + slot)[stripe.in_slot()]);
        }
    }
}

/// The numbers of slots that lay out `table` and `system`.
#[derive(Clone, Copy)]
struct Slots {
    columns: usize,
    runs: usize,
    inactive: usize,
}

impl Slots {
    fn new(shape: Shape, inactive: usize) -> Self {
        Slots {
            columns: shape.unknowns() as usize,
            runs: shape.precode().map_or(0, |precode| precode.runs()),
            inactive,
        }
    }

    fn places(self) -> Places {
        Places {
            runs: 0,
            parities: self.runs,
            rhs: self.runs + DENSE,
        }
    }

    /// The slots that the first pass hands to the dense system.
    fn shared(self) -> usize {
        self.places().rhs + self.inactive
    }

    fn values(self) -> usize {
        self.shared() + binary::scratch(self.inactive)
    }

    fn in_table(self) -> usize {
        self.columns + self.shared()
    }

    fn in_system(self) -> usize {
        self.values() + self.inactive
    }
}

/// A bound on the sums and inputs of either program. A source is in three checks and one run.
fn program_size(shape: Shape, edges: usize, inactive: usize) -> (usize, usize) {
    let slots = Slots::new(shape, inactive).in_table();
    (slots, edges + 4 * slots)
}

/// A wider stripe spreads the cost of each step over more bytes, until it outgrows the cache. At one
/// cache line the steps cost more than any cache saves.
fn width(shape: Shape) -> usize {
    let [_, narrow, wide] = WIDTHS;
    if shape.unknowns() as usize * wide <= CACHE {
        wide
    } else {
        narrow
    }
}

/// The same few bytes of every symbol.
struct Stripe {
    /// What the table's slots stand for. Bytes never mix, so those outside `own` can be anything.
    window: Range<usize>,
    own: Range<usize>,
}

impl Stripe {
    fn all(shape: Shape) -> impl Iterator<Item = Self> {
        let (size, width) = (shape.symbol_size(), width(shape));
        (0..size).step_by(width).map(move |start| {
            let own = start..size.min(start + width);
            let width = own.len().next_power_of_two().max(WIDTHS[0]);
            Stripe {
                window: own.end - width..own.end,
                own,
            }
        })
    }

    /// Where its own bytes lie in a slot of the table.
    fn in_slot(&self) -> RangeFrom<usize> {
        self.own.start - self.window.start..
    }
}
