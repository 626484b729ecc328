//! The small dense system that inactivation leaves.

use super::binary::{self, BinaryInverse};
use super::field::{FieldInverse, width};
use super::graph::{Graph, Origin};
use super::limits::Limits;
use super::pass::{Layout, Pass};
use crate::code::precode::{DENSE, Precode};
use crate::code::{Code, Shape};
use crate::kernel::{Symbols, resident_bytes};

/// Equations on the inactive columns alone, kept eliminated so that each new packet is one step.
#[derive(Default)]
pub(super) struct Dense {
    /// For each slot of a pass, the inactive columns that it depends on: a bit for each, or in the
    /// repairable code a byte.
    dependence: Symbols,
    binary: BinaryInverse,
    field: FieldInverse,
    /// The equations that raised the rank, each with its pivot.
    equations: Vec<(Origin, usize)>,
    deficit: usize,
}

impl Dense {
    pub(super) fn bytes(shape: Shape, inactive: usize) -> usize {
        let inverse = if is_binary(shape) {
            BinaryInverse::bytes
        } else {
            FieldInverse::bytes
        };
        resident_bytes((Layout::new(shape).scratch + 1) * vector_size(shape, inactive))
            + inverse(inactive)
            + inactive * size_of::<(Origin, usize)>()
    }

    /// The slots of the table that `solve` works in. There is room for the most inactive columns that
    /// are allowed, so that it is allocated once.
    pub(super) fn slots(shape: Shape, inactive: usize) -> usize {
        let inactive = inactive.max(Limits::new(shape).inactive);
        let scratch = if is_binary(shape) {
            binary::scratch(inactive)
        } else {
            0
        };
        Layout::new(shape).scratch + inactive + scratch
    }

    /// Sets up the system for a graph that has just been peeled to its end.
    pub(super) fn start(&mut self, shape: Shape, graph: &Graph, work: &mut u64) {
        let n = graph.inactive().len();
        let mut pass = Pass::new(shape, graph, None);
        let size = vector_size(shape, n);
        self.dependence.reshape(pass.layout.scratch + 1, size);
        for (q, &column) in graph.inactive().iter().enumerate() {
            let vector = self.dependence.get_mut(column as usize);
            vector.fill(0);
            let (byte, bit) = if is_binary(shape) {
                (q / 8, q % 8)
            } else {
                (q, 0)
            };
            vector[byte] = 1 << bit;
        }
        pass.run(&mut self.dependence);
        *work += pass.operations * (size / 64) as u64;

        if let Some(precode) = shape.precode() {
            self.binary.reset(n, DENSE);
            for run in 0..precode.runs() {
                let total = self.dependence.get(pass.layout.runs + run);
                self.binary.add_dense(total, Precode::factors(run));
            }
            for row in 0..DENSE {
                let parity = self.dependence.get(precode.first_dense() + row);
                self.binary
                    .add_dense(parity, (1u64 << (8 * row)).to_le_bytes());
            }
        } else if is_binary(shape) {
            self.binary.reset(n, 0);
        } else {
            self.field.reset(n);
        }
        self.equations.clear();
        self.equations.reserve_exact(n);
        for origin in graph.surplus() {
            self.insert(shape, &mut pass, origin, work);
        }
        self.measure(shape);
    }

    /// Adds the graph's staged packet, and says whether it was of use.
    pub(super) fn push(&mut self, shape: Shape, graph: &Graph, work: &mut u64) -> bool {
        let mut pass = Pass::new(shape, graph, None);
        let useful = self.insert(shape, &mut pass, Origin::Packet(graph.packets()), work);
        *work += pass.operations * (vector_size(shape, graph.inactive().len()) / 64) as u64;
        if useful {
            self.measure(shape);
        }
        useful
    }

    /// A lower bound on the packets still needed. Zero exactly when the rank is full.
    pub(super) fn deficit(&self) -> usize {
        self.deficit
    }

    /// Writes the values of the inactive columns to `table`.
    ///
    /// A pass with those columns at zero leaves each surplus equation short by a residual, which
    /// is its right-hand side in the dense system.
    pub(super) fn solve(
        &self,
        shape: Shape,
        inactive: &[u32],
        pass: &mut Pass,
        table: &mut Symbols,
    ) {
        inactive
            .iter()
            .for_each(|&column| table.get_mut(column as usize).fill(0));
        pass.run(table);
        let rhs = pass.layout.scratch;
        for &(origin, pivot) in &self.equations {
            pass.residual(table, origin, rhs + pivot);
        }
        pass.operations += self.settle(shape, inactive, table);
    }

    /// The equations that `settle` needs the residuals of, each with its pivot.
    pub(super) fn equations(&self) -> &[(Origin, usize)] {
        &self.equations
    }

    /// Writes the values of the inactive columns to a `table` that holds the runs' totals, and the
    /// residuals at the start of its scratch slots. Returns the symbol operations.
    pub(super) fn settle(&self, shape: Shape, inactive: &[u32], table: &mut Symbols) -> u64 {
        let Layout {
            runs, scratch: rhs, ..
        } = Layout::new(shape);
        if !is_binary(shape) {
            return self
                .field
                .apply(table, |q| rhs + q, |p| inactive[p] as usize);
        }
        let mut operations = 0;
        if let Some(precode) = shape.precode() {
            let out = rhs + inactive.len();
            precode.sum_dense(table, runs, out);
            (0..DENSE).for_each(|row| table.spread(precode.first_dense() + row, &[out + row]));
            operations = (DENSE * (precode.runs() + 1)) as u64;
        }
        operations + self.binary.apply(table, rhs, inactive)
    }

    fn insert(&mut self, shape: Shape, pass: &mut Pass, origin: Origin, work: &mut u64) -> bool {
        let slot = pass.layout.scratch;
        pass.residual(&mut self.dependence, origin, slot);
        let equation = self.dependence.get(slot);
        let pivot = if is_binary(shape) {
            self.binary.insert(equation, work)
        } else {
            self.field.insert(equation, work)
        };
        self.equations.extend(pivot.map(|pivot| (origin, pivot)));
        pivot.is_some()
    }

    fn measure(&mut self, shape: Shape) {
        self.deficit = if is_binary(shape) {
            self.binary.deficit()
        } else {
            self.field.free()
        };
    }
}

fn is_binary(shape: Shape) -> bool {
    shape.code() != Code::Repairable
}

fn vector_size(shape: Shape, inactive: usize) -> usize {
    width(if is_binary(shape) {
        inactive.div_ceil(8)
    } else {
        inactive
    })
}
