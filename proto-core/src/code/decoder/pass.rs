//! Substitution: computing every column from its pivot row, in the order that peeling found.
//!
//! The same pass runs on payloads, and on vectors that say how each column depends on the inactive
//! ones. A check is never gathered from its hundreds of columns. Each column is added to its checks'
//! running totals while it is in registers, so that a check's total is ready when it is released.

use super::graph::{Graph, Origin, Step};
use crate::code::Shape;
use crate::code::precode::Precode;
use crate::kernel::{GROUP, Symbols, gf256};

/// How many steps ahead to prefetch: about a dozen symbols.
const AHEAD: usize = 3;

/// The slots of a pass: the columns, a total for each check, a total for each run, then scratch.
#[derive(Clone, Copy)]
pub(super) struct Layout {
    pub(super) checks: usize,
    pub(super) runs: usize,
    pub(super) scratch: usize,
}

impl Layout {
    pub(super) fn new(shape: Shape) -> Self {
        let (checks, runs) = shape.precode().map_or((0, 0), |p| (p.checks(), p.runs()));
        let columns = shape.unknowns() as usize;
        Self {
            checks: columns,
            runs: columns + checks,
            scratch: columns + checks + runs,
        }
    }
}

pub(super) struct Pass<'a> {
    graph: &'a Graph,
    /// The packets' payloads, or `None` to take them all as zero.
    payloads: Option<&'a Symbols>,
    precode: Option<Precode>,
    k: u32,
    /// Whether the columns are too many to stay near the core.
    large: bool,
    pub(super) layout: Layout,
    /// Symbols added or copied so far.
    pub(super) operations: u64,
}

impl<'a> Pass<'a> {
    pub(super) fn new(shape: Shape, graph: &'a Graph, payloads: Option<&'a Symbols>) -> Self {
        let (precode, layout) = (shape.precode(), Layout::new(shape));
        Self {
            graph,
            payloads,
            precode,
            k: shape.k(),
            large: !shape.is_small(),
            layout,
            operations: 0,
        }
    }

    /// Computes the processed columns and all totals, given the inactive columns.
    pub(super) fn run(&mut self, table: &mut Symbols) {
        self.substitute(table, true, |_| true);
    }

    /// Computes the processed columns, and only the totals that they need.
    pub(super) fn run_for_columns(&mut self, table: &mut Symbols, wanted: &mut Vec<bool>) {
        wanted.clear();
        wanted.resize(self.layout.runs - self.layout.checks, false);
        for &step in self.graph.order() {
            if let Some(Origin::Check(check)) = self.graph.pivot(step) {
                wanted[check] = true;
            }
        }
        self.substitute(table, false, |check| wanted[check]);
    }

    /// After `run`, writes to `dst` the amount by which the columns fail an equation.
    pub(super) fn residual(&mut self, table: &mut Symbols, origin: Origin, dst: usize) {
        self.evaluate(table, origin, dst, &[]);
    }

    #[inline]
    fn substitute(&mut self, table: &mut Symbols, runs: bool, wanted: impl Fn(usize) -> bool) {
        table
            .range_mut(self.layout.checks..self.layout.scratch)
            .fill(0);
        let order = self.graph.order();
        for (i, &step) in order.iter().enumerate() {
            self.graph.prefetch(&order[i..]);
            if let Some(payloads) = self.payloads {
                self.prefetch(table, payloads, &order[i..]);
            }
            let (mut totals, mut count) = ([0; GROUP], 0);
            let mut add = |slot: usize, wanted: bool| {
                totals[count] = slot;
                count += usize::from(wanted);
            };
            if let Some(precode) = &self.precode {
                if step.column < self.k {
                    for check in precode.checks_of(step.column) {
                        add(self.layout.checks + check, wanted(check));
                    }
                    add(self.layout.runs + precode.run_of(step.column), runs);
                } else if let Some(check) = precode.check_with_parity(step.column) {
                    add(self.layout.checks + check, wanted(check));
                }
            }
            self.operations += count as u64;
            match self.graph.pivot(step) {
                Some(origin) => {
                    self.evaluate(table, origin, step.column as usize, &totals[..count])
                }
                None => table.spread(step.column as usize, &totals[..count]),
            }
        }
    }

    /// Asks for the symbols of a step a little way into `coming`.
    #[inline]
    fn prefetch(&self, table: &Symbols, payloads: &Symbols, coming: &[Step]) {
        let pivot = |ahead: usize| coming.get(ahead).and_then(|&step| self.graph.pivot(step));
        if let Some(Origin::Packet(packet)) = pivot(AHEAD) {
            payloads.prefetch(packet);
            if !self.large {
                // A small table stays in the cache once it is written, but may not start there.
                table.prefetch(coming[AHEAD].column as usize);
            } else {
                let (columns, _) = self.graph.packet(packet);
                columns
                    .iter()
                    .take(64)
                    .for_each(|&column| table.prefetch(column as usize));
            }
        }
    }

    /// Solves an equation for `dst` if that is one of its columns, and else sums all its terms.
    #[inline]
    fn evaluate(&mut self, table: &mut Symbols, origin: Origin, dst: usize, also: &[usize]) {
        let packet = match origin {
            Origin::Packet(packet) => packet,
            Origin::Check(check) => {
                self.operations += 1;
                return table.sum(dst, None, [self.layout.checks + check], also);
            }
        };
        let (columns, factors) = self.graph.packet(packet);
        let payload = self.payloads.map(|payloads| payloads.get(packet));
        self.operations += columns.len() as u64;
        let columns = columns.iter().map(|&column| column as usize);
        if matches!(factors, [] | [1]) {
            return table.sum(dst, payload, columns, also);
        }
        let terms = columns.zip(factors);
        let own = terms.clone().find(|&(column, _)| column == dst);
        let scale = own.map_or(1, |(_, &factor)| gf256::inv(factor));
        let others = terms.filter(|&(column, _)| column != dst);
        let others = others.map(|(column, &factor)| (column, [gf256::mul(factor, scale); GROUP]));
        table.combine(&[dst], payload.map(|payload| (payload, scale)), others);
    }
}
