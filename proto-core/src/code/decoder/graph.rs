//! Peeling and inactivation, on indices alone.
//!
//! A column is *open* until it is processed. A row with one open column left is *released*, and
//! becomes that column's pivot unless another row got there first. Columns with a pivot wait in the
//! *ripple*. Processing one closes it in all its rows, which may release more. The result is an
//! order in which each pivot row needs only columns that come before its own.

use super::limits::Limits;
use crate::code::precode::Precode;
use crate::code::{Code, Limit, Shape};
use crate::kernel::{prefetch_all, prefetch_item};

/// One column and the way to its value.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub(super) column: u32,
    row: u32,
}

/// Where an equation comes from.
#[derive(Clone, Copy)]
pub(super) enum Origin {
    /// A check of the precode, by its number.
    Check(usize),
    /// A packet, by its place among those kept.
    Packet(usize),
}

/// Rows are numbered with the precode's checks first. Their edges are computed, not stored.
#[derive(Default)]
pub(super) struct Graph {
    precode: Option<Precode>,
    k: u32,
    checks: usize,
    columns: Vec<Column>,
    rows: Vec<Row>,
    /// Each packet's columns, end to end, and where each packet's begin.
    edges: Vec<u32>,
    starts: Vec<u32>,
    /// The coefficient on each edge. Empty for a binary code.
    factors: Vec<u8>,
    /// For each column, a list of the packets that met it while it was open.
    links: Vec<Link>,
    /// The columns processed, then the ripple.
    order: Vec<Step>,
    processed: usize,
    sources_processed: u32,
    /// Rows that came down to two open columns. Some have since been released.
    pairs: Vec<u32>,
    /// Released rows that are no column's pivot.
    surplus: Vec<u32>,
    inactive: Vec<u32>,
}

impl Graph {
    pub(super) fn bytes(shape: Shape, limits: Limits) -> usize {
        let columns = shape.columns() as usize;
        let rows = limits.rows + columns - shape.k() as usize;
        // The edges of one more row are staged before it is refused.
        columns * (size_of::<Column>() + size_of::<Step>() + 4)
            + rows * (size_of::<Row>() + 12)
            + limits.edges * (size_of::<Link>() + 4 + usize::from(shape.code() == Code::Repairable))
            + limits.inactive * 4
    }

    /// Empties the graph but for the precode's checks.
    pub(super) fn reset(&mut self, shape: Shape, limits: Limits) {
        let columns = shape.unknowns() as usize;
        (self.precode, self.k) = (shape.precode(), shape.k());
        self.checks = self.precode.map_or(0, |precode| precode.checks());
        (self.processed, self.sources_processed) = (0, 0);
        let rows = self.checks + limits.rows + 1;
        empty(&mut self.columns, columns);
        empty(&mut self.order, columns);
        empty(&mut self.rows, rows);
        empty(&mut self.starts, rows);
        empty(&mut self.pairs, rows);
        empty(&mut self.surplus, rows);
        empty(&mut self.edges, limits.edges + columns);
        empty(&mut self.links, limits.edges);
        empty(&mut self.inactive, limits.inactive);
        self.factors.clear();
        self.columns.resize(
            columns,
            Column {
                newest: NONE,
                state: State::Open,
            },
        );
        self.starts.push(0);
        let Some(precode) = self.precode else { return };
        self.rows.extend((0..self.checks as u32).map(|check| Row {
            open: 1,
            xor: self.k + check,
        }));
        for source in 0..self.k {
            for check in precode.checks_of(source) {
                self.rows[check].open += 1;
                self.rows[check].xor ^= source;
            }
        }
        (0..self.checks as u32).for_each(|check| self.notice(check));
    }

    /// Writes down a packet's distinct columns as packet number `packets()`. Follow with `keep` or
    /// `discard`.
    #[inline]
    pub(super) fn stage(&mut self, columns: impl Iterator<Item = u32>, factors: &[u8]) {
        columns.for_each(|column| self.edges.push(column));
        self.factors.extend_from_slice(factors);
        self.starts.push(self.edges.len() as u32);
    }

    /// Whether the staged packet has an open column.
    #[inline]
    pub(super) fn staged_is_open(&self) -> bool {
        let (columns, _) = self.packet(self.packets());
        columns
            .iter()
            .any(|&column| self.columns[column as usize].state != State::Closed)
    }

    pub(super) fn discard(&mut self) {
        self.starts.pop();
        let end = self.starts[self.starts.len() - 1] as usize;
        self.edges.truncate(end);
        self.factors.truncate(end);
    }

    #[inline]
    pub(super) fn keep(&mut self) {
        let row = self.rows.len() as u32;
        let (mut open, mut xor) = (0, 0);
        for &index in &self.edges[self.starts[self.packets()] as usize..] {
            let column = &mut self.columns[index as usize];
            if column.state != State::Closed {
                let older = std::mem::replace(&mut column.newest, self.links.len() as u32);
                self.links.push(Link { row, older });
                (open, xor) = (open + 1, xor ^ index);
            }
        }
        self.rows.push(Row { open, xor });
        self.notice(row);
    }

    /// Processes the oldest column in the ripple, if there is one.
    #[inline]
    pub(super) fn step(&mut self) -> bool {
        let Some(&Step { column, .. }) = self.order.get(self.processed) else {
            return false;
        };
        self.processed += 1;
        self.sources_processed += u32::from(column < self.k);
        self.columns[column as usize].state = State::Closed;
        let mut next = self.columns[column as usize].newest;
        while let Some(&Link { row, older }) = self.links.get(next as usize) {
            self.close(row, column);
            next = older;
        }
        if let Some(precode) = &self.precode {
            if column < self.k {
                for check in precode.checks_of(column) {
                    self.close(check as u32, column);
                }
            } else if let Some(check) = precode.check_with_parity(column) {
                self.close(check as u32, column);
            }
        }
        true
    }

    /// Peels to the end, inactivating a column whenever the ripple is dry.
    ///
    /// Afterwards the surplus rows are those that say something about the inactive columns.
    pub(super) fn inactivate(&mut self, limits: Limits, work: &mut u64) -> Result<(), Limit> {
        self.surplus.clear();
        // With many blocks under way these have long left the cache, and peeling would wait for each line in turn.
        prefetch_all(&self.links);
        prefetch_all(&self.rows);
        prefetch_all(&self.columns);
        prefetch_all(&self.starts);
        prefetch_all(&self.edges);
        // A row's open columns only get fewer, so the thinnest stays the thinnest until another
        // row comes down to two.
        let mut thinnest = None;
        // Once every row is released, a cursor over the columns that no row has.
        let mut uncovered: Option<usize> = None;
        loop {
            while self.step() {}
            if self.processed == self.columns.len() {
                return Ok(());
            }
            if self.inactive.len() == limits.inactive {
                return Err(Limit::Inactive);
            }
            let row = self.pair().or_else(|| {
                thinnest = thinnest.filter(|&row: &u32| self.rows[row as usize].open > 1);
                if thinnest.is_none() && uncovered.is_none() {
                    thinnest = self.thinnest_row(work);
                }
                thinnest
            });
            let column = row
                .and_then(|row| self.open_column(row, work))
                .unwrap_or_else(|| {
                    let next = uncovered.get_or_insert(0);
                    while self.columns[*next].state != State::Open {
                        *next += 1;
                    }
                    *next as u32
                });
            self.inactive.push(column);
            self.claim(column, NONE);
        }
    }

    /// A kept or staged packet's columns, and their coefficients unless the code is binary.
    #[inline]
    pub(super) fn packet(&self, packet: usize) -> (&[u32], &[u8]) {
        let edges = self.starts[packet] as usize..self.starts[packet + 1] as usize;
        (
            &self.edges[edges.clone()],
            self.factors.get(edges).unwrap_or_default(),
        )
    }

    /// For a walk through the order that is at `coming[0]`: asks for a later pivot's place among
    /// the edges, and for the edges of a nearer one, whose place has arrived by now.
    #[inline]
    pub(super) fn prefetch(&self, coming: &[Step]) {
        let packet = |step: &Step| (step.row as usize).wrapping_sub(self.checks);
        if let Some(step) = coming.get(16) {
            prefetch_item(&self.starts, packet(step));
        }
        if let Some(&start) = coming.get(8).and_then(|step| self.starts.get(packet(step))) {
            prefetch_item(&self.edges, start as usize);
        }
    }

    /// The packets kept.
    pub(super) fn packets(&self) -> usize {
        self.rows.len() - self.checks
    }

    pub(super) fn edges(&self) -> usize {
        self.edges.len()
    }

    pub(super) fn order(&self) -> &[Step] {
        &self.order[..self.processed]
    }

    /// The pivot of a step, or `None` if its column is inactive.
    #[inline]
    pub(super) fn pivot(&self, step: Step) -> Option<Origin> {
        (step.row != NONE).then(|| self.origin(step.row))
    }

    pub(super) fn surplus(&self) -> impl ExactSizeIterator<Item = Origin> {
        self.surplus.iter().map(|&row| self.origin(row))
    }

    pub(super) fn inactive(&self) -> &[u32] {
        &self.inactive
    }

    pub(super) fn ripple(&self) -> usize {
        self.order.len() - self.processed
    }

    pub(super) fn sources_processed(&self) -> u32 {
        self.sources_processed
    }

    #[inline]
    fn origin(&self, row: u32) -> Origin {
        let row = row as usize;
        row.checked_sub(self.checks)
            .map_or(Origin::Check(row), Origin::Packet)
    }

    #[inline(always)]
    fn close(&mut self, row: u32, column: u32) {
        let Row { open, xor } = &mut self.rows[row as usize];
        (*open, *xor) = (*open - 1, *xor ^ column);
        self.notice(row);
    }

    /// Acts on a row whose number of open columns is new.
    #[inline(always)]
    fn notice(&mut self, row: u32) {
        let Row { open, xor } = self.rows[row as usize];
        // Pushing always and taking it back is cheaper than a branch that cannot be predicted.
        let pairs = self.pairs.len() + usize::from(open == 2);
        self.pairs.push(row);
        self.pairs.truncate(pairs);
        if open == 1 {
            match self.columns[xor as usize].state {
                State::Open => self.claim(xor, row),
                _ => self.surplus.push(row),
            }
        }
    }

    #[inline]
    fn claim(&mut self, column: u32, row: u32) {
        let Column { newest, state } = &mut self.columns[column as usize];
        *state = State::InRipple;
        prefetch_item(&self.links, *newest as usize);
        self.order.push(Step { column, row });
    }

    fn pair(&mut self) -> Option<u32> {
        std::iter::from_fn(|| self.pairs.pop()).find(|&row| self.rows[row as usize].open == 2)
    }

    fn thinnest_row(&self, work: &mut u64) -> Option<u32> {
        *work += self.rows.len() as u64;
        let unreleased = self.rows.iter().zip(0..).filter(|(row, _)| row.open > 1);
        unreleased
            .min_by_key(|(row, _)| row.open)
            .map(|(_, index)| index)
    }

    fn open_column(&self, row: u32, work: &mut u64) -> Option<u32> {
        let is_open = |column: &u32| {
            *work += 1;
            self.columns[*column as usize].state == State::Open
        };
        match self.origin(row) {
            Origin::Packet(packet) => self.packet(packet).0.iter().copied().find(is_open),
            // Of two or more open columns, only one can be the check's parity.
            Origin::Check(check) => self.precode?.sources_of(check).find(is_open),
        }
    }
}

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
struct Column {
    /// The head of its list in `links`.
    newest: u32,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    /// Still counted as open by its rows.
    InRipple,
    Closed,
}

#[derive(Clone, Copy)]
struct Row {
    open: u32,
    /// The XOR of the open columns' numbers, which names the last one without a search.
    xor: u32,
}

#[derive(Clone, Copy)]
struct Link {
    row: u32,
    older: u32,
}

/// Reserving takes address space alone, and spares every later push an allocation.
fn empty<T>(items: &mut Vec<T>, capacity: usize) {
    items.clear();
    items.reserve_exact(capacity);
}
