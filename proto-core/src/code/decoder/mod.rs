//! From packets to a block.
//!
//! [`Decoder::push`] copies a payload aside and works on indices: it peels the `graph`, and once
//! there are enough rows it inactivates columns and eliminates the `dense` system on them. Only
//! [`Decoder::solve`] reads payloads, in one or two substitution `pass`es, which a large block
//! takes in `stripes`.

mod binary;
mod dense;
mod field;
mod graph;
mod limits;
mod pass;
mod probes;
mod seen;
mod stripes;
mod workspace;

use std::fmt;

use dense::Dense;
use graph::Graph;
use limits::{FREE_WORK, Limits};
use pass::Pass;
use seen::Seen;
use stripes::Stripes;
pub use workspace::Workspace;

use super::row::Parity;
use super::{Code, CodeError, Limit, Seed, Shape};
use crate::kernel::{Symbols, prefetch, resident_bytes};

/// What a packet did for its block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Push {
    /// It follows from the packets already held, and was not kept.
    Duplicate,
    /// It was kept, and the block needs more.
    NeedMore,
    /// The block can be solved. Packets that come after this are not kept.
    Solvable,
}

/// Gathers the packets of one block, in any order and with duplicates, until it can be solved.
pub struct Decoder {
    shape: Shape,
    phase: Phase,
    inactivation: bool,
    paused: bool,
    lifted: bool,
    limits: Limits,
    work: u64,
    operations: u64,
    seeds: Vec<Seed>,
    payloads: Symbols,
    seen: Seen,
    graph: Graph,
    dense: Dense,
}

impl Decoder {
    /// A decoder that takes no memory until its first packet.
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            phase: Phase::Empty,
            inactivation: true,
            paused: false,
            lifted: false,
            limits: Limits::new(shape),
            work: 0,
            operations: 0,
            seeds: Vec::new(),
            payloads: Symbols::default(),
            seen: Seen::default(),
            graph: Graph::default(),
            dense: Dense::default(),
        }
    }

    /// Starts on another block, keeping the memory and the settings.
    pub fn reset(&mut self, shape: Shape) {
        (self.shape, self.phase, self.work, self.operations) = (shape, Phase::Empty, 0, 0);
        self.seeds.clear();
        self.choose_limits();
    }

    /// Switches inactivation, which is on at first. Peeling alone needs more packets, and may hold
    /// 32 times as many. The change counts from the next packet.
    pub fn set_inactivation(&mut self, on: bool) {
        self.inactivation = on;
        self.choose_limits();
    }

    /// Takes one packet.
    ///
    /// A bad seed or length leaves the decoder as it was. After [`CodeError::Exhausted`], every
    /// push fails until [`Decoder::reset`].
    pub fn push(&mut self, seed: Seed, payload: &[u8]) -> Result<Push, CodeError> {
        if !self.shape.accepts(seed) {
            return Err(CodeError::BadSeed(seed));
        }
        self.with_payload(payload, |decoder| decoder.push_seed(seed))
    }

    /// Takes a packet's seed alone, which is enough to tell whether the block can be solved. The
    /// payloads of the rows that are kept go into [`Decoder::payloads_mut`] before solving.
    #[inline]
    pub(crate) fn push_seed(&mut self, seed: Seed) -> Result<Push, CodeError> {
        if !self.shape.accepts(seed) {
            return Err(CodeError::BadSeed(seed));
        }
        if !self.wants_rows()? {
            return Ok(Push::Solvable);
        }
        let mut work = 0;
        let Some(vacancy) = self.seen.vacancy(seed.canonical(self.shape), &mut work) else {
            return self.conclude(Ok(Push::Duplicate), work);
        };
        if self.shape.code() == Code::Repairable {
            let parity = Parity::new(seed, self.shape.k());
            self.graph
                .stage(parity.sources().iter().copied(), parity.factors());
        } else {
            self.graph.stage(seed.walk(self.shape), &[]);
        }
        let outcome = self.take_staged(seed, &mut work);
        if outcome == Ok(Push::NeedMore) {
            self.seen.insert(vacancy);
        }
        self.conclude(outcome, work)
    }

    /// Room for the payloads of the rows kept so far, end to end. Its contents are unspecified.
    pub(crate) fn payloads_mut(&mut self) -> &mut [u8] {
        let slots = Limits::new(self.shape).rows.max(self.rows());
        self.payloads.reshape(slots, self.shape.symbol_size());
        self.payloads.range_mut(0..self.seeds.len())
    }

    /// Lends the memory of the payloads, as room for a block of `shape`. Its contents are
    /// unspecified, and the decoder is reset.
    pub(crate) fn scratch(&mut self, shape: Shape) -> &mut [u8] {
        self.reset(shape);
        self.payloads_mut();
        self.payloads.prefix_mut(shape.block_len())
    }

    /// Whether [`Decoder::solve`] will give the block.
    pub fn is_solvable(&self) -> bool {
        self.phase == Phase::Solvable
    }

    /// The fewest further packets that could complete the block: at least 1 until it is solvable.
    pub fn needed(&self) -> u32 {
        match self.phase {
            Phase::Empty | Phase::Exhausted(_) => self.shape.k(),
            Phase::Peeling => self.shortfall().max(1) as u32,
            Phase::Eliminating => self.dense.deficit() as u32,
            Phase::Solvable => 0,
        }
    }

    /// The block's shape.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The number of packets kept. Pushing them into a new decoder restores this one.
    pub fn rows(&self) -> usize {
        self.seeds.len()
    }

    /// A kept packet, as it was pushed. Its index holds until the next reset.
    ///
    /// # Panics
    /// If `index` is not below [`Decoder::rows`].
    pub fn row(&self, index: usize) -> (Seed, &[u8]) {
        (self.seeds[index], self.payloads.get(index))
    }

    /// Does the work on payloads and returns the block, or `None` if it is not solvable yet.
    pub fn solve<'w>(&mut self, workspace: &'w mut Workspace) -> Option<&'w [u8]> {
        if !self.is_solvable() {
            return None;
        }
        let Workspace {
            table,
            wanted_checks,
            stripes,
        } = workspace;
        let (shape, inactive) = (self.shape, self.graph.inactive());
        if Stripes::suit(shape) {
            table.reshape(shape.k() as usize, shape.symbol_size());
            self.operations = stripes.solve(
                shape,
                &self.graph,
                &self.dense,
                &mut self.payloads,
                Some(table),
            );
            return Some(table.prefix(shape.block_len()));
        }
        // A workspace keeps the memory of one method at a time.
        *stripes = Stripes::default();
        table.reshape(Dense::slots(shape, inactive.len()), shape.symbol_size());
        let mut pass = Pass::new(shape, &self.graph, Some(&self.payloads));
        if !inactive.is_empty() {
            self.dense.solve(shape, inactive, &mut pass, table);
        }
        pass.run_for_columns(table, wanted_checks);
        self.operations = pass.operations;
        Some(table.prefix(shape.block_len()))
    }

    /// Like [`Decoder::solve`], but a large block takes the place of its packets, which spares both
    /// memory and cache. Such a block leaves the decoder empty.
    #[doc(hidden)]
    pub fn solve_in_place<'a>(&'a mut self, workspace: &'a mut Workspace) -> Option<&'a [u8]> {
        let (shape, stripes) = (self.shape, &mut workspace.stripes);
        if !(self.is_solvable() && Stripes::suit(shape)) {
            return self.solve(workspace);
        }
        workspace.table = Symbols::default();
        stripes.solve(shape, &self.graph, &self.dense, &mut self.payloads, None);
        self.reset(shape);
        Some(self.payloads.prefix(shape.block_len()))
    }

    pub(super) fn bytes(shape: Shape) -> usize {
        Self::bytes_for_seeds(shape) + resident_bytes(Limits::new(shape).rows * shape.symbol_size())
    }

    /// The most memory that [`Decoder::push_seed`] alone takes.
    pub(crate) fn bytes_for_seeds(shape: Shape) -> usize {
        let limits = Limits::new(shape);
        size_of::<Self>()
            + limits.rows * size_of::<Seed>()
            + Seen::bytes(limits.rows)
            + Graph::bytes(shape, limits)
            + Dense::bytes(shape, limits.inactive)
    }

    fn choose_limits(&mut self) {
        self.limits = match (self.lifted, self.inactivation) {
            (true, _) => Limits::LIFTED,
            (false, true) => Limits::new(self.shape),
            (false, false) => Limits::new(self.shape).for_peeling(),
        };
    }

    /// Runs `push_row`, and copies `payload` aside if that keeps the row.
    #[inline]
    fn with_payload(
        &mut self,
        payload: &[u8],
        push_row: impl FnOnce(&mut Self) -> Result<Push, CodeError>,
    ) -> Result<Push, CodeError> {
        let expected = self.shape.symbol_size();
        if payload.len() != expected {
            return Err(CodeError::BadLength {
                expected,
                got: payload.len(),
            });
        }
        prefetch(payload);
        let index = self.rows();
        let outcome = push_row(self);
        if self.rows() > index {
            if index == 0 {
                self.payloads_mut();
            } else if index == self.payloads.count() {
                self.payloads.grow();
            }
            self.payloads.prefetch(index + 4);
            self.payloads.get_mut(index).copy_from_slice(payload);
        }
        outcome
    }

    /// Whether the decoder has a use for more rows.
    #[inline]
    fn wants_rows(&mut self) -> Result<bool, CodeError> {
        match self.phase {
            Phase::Empty => self.start(),
            Phase::Peeling | Phase::Eliminating => {}
            Phase::Solvable => return Ok(false),
            Phase::Exhausted(limit) => return Err(CodeError::Exhausted(limit)),
        }
        Ok(true)
    }

    fn start(&mut self) {
        let limits = Limits::new(self.shape);
        self.seeds.reserve_exact(limits.rows);
        self.seen.reset(limits.rows);
        self.graph.reset(self.shape, limits);
        self.phase = Phase::Peeling;
        self.peel();
    }

    /// Keeps or discards the row staged in the graph.
    #[inline]
    fn take_staged(&mut self, seed: Seed, work: &mut u64) -> Result<Push, Limit> {
        *work += u64::from(seed.degree);
        let useful = match self.phase {
            Phase::Eliminating => self.dense.push(self.shape, &self.graph, work),
            _ => self.graph.staged_is_open(),
        };
        if !useful {
            self.graph.discard();
            return Ok(Push::Duplicate);
        }
        if self.rows() >= self.limits.rows {
            return Err(Limit::Rows);
        }
        if self.graph.edges() > self.limits.edges {
            return Err(Limit::Edges);
        }
        self.seeds.push(seed);
        self.graph.keep();
        if self.phase == Phase::Peeling {
            self.peel();
        }
        if self.phase == Phase::Peeling
            && self.inactivation
            && !self.paused
            && self.shortfall() == 0
        {
            self.graph.inactivate(self.limits, work)?;
            self.dense.start(self.shape, &self.graph, work);
            self.phase = Phase::Eliminating;
        }
        if self.phase == Phase::Eliminating && self.dense.deficit() == 0 {
            self.phase = Phase::Solvable;
        }
        Ok(if self.is_solvable() {
            Push::Solvable
        } else {
            Push::NeedMore
        })
    }

    #[inline]
    fn peel(&mut self) {
        while !self.paused && self.graph.step() {}
        if self.graph.sources_processed() == self.shape.k() {
            self.phase = Phase::Solvable;
        }
    }

    /// While peeling, how far the rows not known to be dependent are from `k`.
    #[inline]
    fn shortfall(&self) -> usize {
        (self.shape.k() as usize + self.graph.surplus().len()).saturating_sub(self.rows())
    }

    /// Charges a packet's work, and makes a passed limit final.
    #[inline]
    fn conclude(&mut self, outcome: Result<Push, Limit>, work: u64) -> Result<Push, CodeError> {
        self.work += work.saturating_sub(FREE_WORK);
        let limit = match outcome {
            Ok(push) if push == Push::Solvable || self.work <= self.limits.work => return Ok(push),
            Ok(_) => Limit::Work,
            Err(limit) => limit,
        };
        self.phase = Phase::Exhausted(limit);
        Err(CodeError::Exhausted(limit))
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decoder")
            .field("shape", &self.shape)
            .field("phase", &self.phase)
            .field("rows", &self.rows())
            .finish_non_exhaustive()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// No packet yet. The tables may still hold an earlier block.
    Empty,
    Peeling,
    /// Every column has a pivot or is inactive, and packets go straight to the dense system.
    Eliminating,
    Solvable,
    Exhausted(Limit),
}
