//! Substitution for a large block of a binary code, two cache lines of every symbol at a time.
//!
//! A pass reads columns at random, and a whole block does not stay in a core's own cache. A stripe
//! of it does. So the passes are written down once as programs, and run on one stripe after another.

use std::ops::Range;

use super::dense::Dense;
use super::graph::{Graph, Origin};
use super::limits::Limits;
use super::pass::Layout;
use crate::code::{Code, Shape};
use crate::kernel::{Program, STRIPE, Symbols, prefetch, resident_bytes};

/// A smaller block stays in the cache whole.
pub(super) const SMALLEST: usize = 512 << 10;
/// Fewer runs do not repay writing the programs, in time or in memory.
const FEWEST: usize = 4;
/// How many symbols ahead of a copy to prefetch.
const AHEAD: usize = 16;

#[derive(Default)]
pub(super) struct Stripes {
    /// One stripe of the slots of a pass.
    table: Symbols,
    /// Computes the processed columns, given the inactive ones.
    columns: Program,
    /// Then computes what the dense system needs.
    residuals: Program,
}

impl Stripes {
    /// Whether blocks of this shape are solved in stripes.
    pub(super) fn suit(shape: Shape) -> bool {
        shape.code() != Code::Repairable
            && shape.symbol_size() >= FEWEST * STRIPE
            && shape.block_len() >= SMALLEST
    }

    pub(super) fn bytes(shape: Shape) -> usize {
        let (sums, inputs) = program_size(shape, Limits::new(shape).edges, 0);
        resident_bytes(Dense::slots(shape, 0) * STRIPE) + 2 * Program::bytes(sums, inputs)
    }

    /// Writes the source symbols to `block`, or else over the payloads. Returns the symbol
    /// operations.
    pub(super) fn solve(
        &mut self,
        shape: Shape,
        graph: &Graph,
        dense: &Dense,
        payloads: &mut Symbols,
        mut block: Option<&mut Symbols>,
    ) -> u64 {
        self.compile(shape, graph, dense);
        let Stripes {
            table,
            columns,
            residuals,
        } = self;
        let (inactive, size, mut first_pass) = (graph.inactive(), shape.symbol_size(), 0);
        table.reshape(Dense::slots(shape, inactive.len()), STRIPE);
        for start in (0..size).step_by(STRIPE) {
            // The last stripe reaches back to fill a slot. Bytes never mix, so those do no harm.
            let offset = start.min(size - STRIPE);
            if !inactive.is_empty() {
                for &column in inactive {
                    table.get_mut(column as usize).fill(0);
                }
                columns.run(table, payloads, offset);
                residuals.run(table, payloads, offset);
                let settled = dense.settle(shape, inactive, table);
                first_pass = columns.operations() + residuals.operations() + settled;
            }
            columns.run(table, payloads, offset);
            let block = block.as_deref_mut().unwrap_or(payloads);
            copy_out(table, block, shape.k() as usize, start..offset + STRIPE);
        }
        first_pass + columns.operations()
    }

    fn compile(&mut self, shape: Shape, graph: &Graph, dense: &Dense) {
        let (sums, inputs) = program_size(shape, graph.edges(), graph.inactive().len());
        self.columns.reset(sums, inputs);
        self.residuals.reset(sums, inputs);
        let (precode, layout) = (shape.precode(), Layout::new(shape));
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
        if graph.inactive().is_empty() {
            return;
        }
        for &(origin, pivot) in dense.equations() {
            evaluate(&mut self.residuals, origin, (layout.scratch + pivot) as u32);
        }
        for (run, sources) in precode.iter().flat_map(|it| it.run_sources()).enumerate() {
            self.residuals
                .sum((layout.runs + run) as u32, None, sources);
        }
    }
}

/// A bound on the sums and inputs of either program. A source is in three checks and one run.
fn program_size(shape: Shape, edges: usize, inactive: usize) -> (usize, usize) {
    let slots = Dense::slots(shape, inactive);
    (slots, edges + 4 * slots)
}

/// Copies the ends of the first `count` slots of `table` to the `bytes` of as many symbols.
fn copy_out(table: &Symbols, block: &mut Symbols, count: usize, bytes: Range<usize>) {
    // In order, the next stripe comes from memory sooner than it would at random.
    let wanted = bytes.start..block.size().min(bytes.end + STRIPE);
    for slot in 0..count {
        if slot + AHEAD < count {
            prefetch(&block.get(slot + AHEAD)[wanted.clone()]);
        }
        let (from, to) = (table.get(slot), &mut block.get_mut(slot)[bytes.clone()]);
        // A length that the compiler knows spares a call.
        match to.first_chunk_mut::<STRIPE>() {
            Some(whole) => whole.copy_from_slice(from),
            None => to.copy_from_slice(&from[STRIPE - bytes.len()..]),
        }
    }
}
