//! From a block to payloads.

use std::fmt;
use std::ops::Range;

use super::row::Parity;
use super::{Code, CodeError, Seed, Shape};
use crate::kernel::{Symbols, prefetch, resident_bytes};

/// A block with its precode, ready to give the payload for any seed.
pub struct Encoder {
    shape: Shape,
    /// The columns, then the XOR of each of the precode's runs.
    symbols: Symbols,
    is_precoded: bool,
}

impl Encoder {
    /// Copies `block` and computes its precode.
    pub fn new(shape: Shape, block: &[u8]) -> Result<Self, CodeError> {
        Self::copy(shape, None, block)
    }

    /// Like [`Encoder::new`], in the memory of `reuse`.
    pub fn copy(shape: Shape, reuse: Option<Self>, block: &[u8]) -> Result<Self, CodeError> {
        if block.len() != shape.block_len() {
            return Err(CodeError::BadLength {
                expected: shape.block_len(),
                got: block.len(),
            });
        }
        let mut encoder = Self::blank(shape, reuse);
        // A piece at a time, so that the precode finds each in the cache. A plain copy is quicker
        // than adding each symbol on its way, since it need not read the lines that it overwrites.
        let (size, per_piece) = (shape.symbol_size(), PIECE.div_ceil(shape.symbol_size()));
        for (piece, first) in block.chunks(per_piece * size).zip((0..).step_by(per_piece)) {
            encoder.source_mut()[first * size..][..piece.len()].copy_from_slice(piece);
            encoder.add_to_precode(first..first + piece.len().div_ceil(size));
        }
        encoder.finish_precode();
        Ok(encoder)
    }

    /// Lets `fill` write the block's bytes straight into the encoder, in the memory of `reuse`.
    pub fn fill<E>(
        shape: Shape,
        reuse: Option<Self>,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let mut encoder = Self::fill_sources(shape, reuse, fill)?;
        encoder.precode();
        Ok(encoder)
    }

    /// Like [`Encoder::fill`], but until [`Encoder::precode`] it may be asked only for sources.
    #[doc(hidden)]
    pub fn fill_sources<E>(
        shape: Shape,
        reuse: Option<Self>,
        fill: impl FnOnce(&mut [u8]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let mut encoder = Self::blank(shape, reuse);
        fill(encoder.source_mut()).map(|()| encoder)
    }

    /// Computes the precode, unless that has been done.
    #[doc(hidden)]
    pub fn precode(&mut self) {
        if !self.is_precoded {
            self.add_to_precode(0..self.shape.k() as usize);
            self.finish_precode();
        }
    }

    pub(crate) fn is_precoded(&self) -> bool {
        self.is_precoded
    }

    /// The block's shape.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    /// The block.
    pub fn source(&self) -> &[u8] {
        self.symbols.prefix(self.shape.block_len())
    }

    /// Writes the payload for `seed` to `out`.
    ///
    /// # Panics
    /// If the shape does not accept `seed`, or `out` is not one symbol long.
    pub fn encode(&self, seed: Seed, out: &mut [u8]) {
        assert!(
            self.shape.accepts(seed),
            "{seed:?} is not a row of {:?}",
            self.shape
        );
        assert_eq!(out.len(), self.shape.symbol_size());
        if let Some(source) = self.shape.source_of(seed) {
            return out.copy_from_slice(self.symbols.get(source as usize));
        }
        assert!(self.is_precoded);
        match self.shape.code() {
            Code::Repairable => {
                let parity = Parity::new(seed, self.shape.k());
                let terms = parity
                    .terms()
                    .map(|(source, factor)| (source as usize, factor));
                self.symbols.combine_into(out, terms);
            }
            Code::Raptor | Code::Lt => {
                self.symbols
                    .sum_into(out, seed.walk(self.shape).map(|column| column as usize));
            }
        }
    }

    /// Writes the payload for each of `seeds` to the next of `outs`, prefetching as it goes.
    ///
    /// # Panics
    /// As [`Encoder::encode`] does.
    pub fn encode_each<'a>(&self, seeds: &[Seed], outs: impl IntoIterator<Item = &'a mut [u8]>) {
        // A long batch brings a small block into the cache by itself, and asking only adds work.
        let warms = self.shape.is_small() && seeds.len() > self.shape.k() as usize / 2;
        seeds.iter().take(2).for_each(|&seed| self.prefetch(seed));
        let mut outs = outs
            .into_iter()
            .take(seeds.len())
            .inspect(|out| prefetch(out));
        let mut ready: [_; AHEAD] = std::array::from_fn(|_| outs.next());
        for (i, &seed) in seeds.iter().enumerate() {
            let Some(out) = std::mem::replace(&mut ready[i % AHEAD], outs.next()) else {
                return;
            };
            if let Some(&coming) = seeds.get(i + 2).filter(|_| !warms) {
                self.prefetch(coming);
            }
            self.encode(seed, out);
        }
    }

    /// Starts loading what `seed` needs into the cache.
    ///
    /// Calling this two packets before [`Encoder::encode`] nearly doubles the speed on a block that
    /// is not in the cache.
    pub fn prefetch(&self, seed: Seed) {
        if !self.shape.accepts(seed) {
            return;
        }
        match self.shape.code() {
            Code::Repairable if seed.degree == 0 => self.symbols.prefetch(seed.b as usize),
            // A parity's sources are many, and slow to draw twice.
            Code::Repairable => {}
            Code::Raptor | Code::Lt => {
                let columns = seed.walk(self.shape).take(64);
                columns.for_each(|column| self.symbols.prefetch(column as usize));
            }
        }
    }

    /// Writes the XOR of `columns` to `out`, for [`Decoder::push_columns`](super::Decoder).
    #[doc(hidden)]
    pub fn encode_columns(&self, columns: &[u32], out: &mut [u8]) {
        let unknown = columns
            .iter()
            .filter(|&&column| column < self.shape.unknowns());
        self.symbols
            .sum_into(out, unknown.map(|&column| column as usize));
    }

    pub(super) fn bytes(shape: Shape) -> usize {
        resident_bytes(slots(shape) * shape.symbol_size())
    }

    /// An encoder that is zero everywhere but in the block's own bytes.
    fn blank(shape: Shape, reuse: Option<Self>) -> Self {
        let mut symbols = reuse.map(|encoder| encoder.symbols).unwrap_or_default();
        symbols.reshape(slots(shape), shape.symbol_size());
        symbols.range_mut(0..slots(shape))[shape.block_len()..].fill(0);
        Self {
            shape,
            symbols,
            is_precoded: false,
        }
    }

    fn source_mut(&mut self) -> &mut [u8] {
        self.symbols.prefix_mut(self.shape.block_len())
    }

    /// Adds each source to its checks and to its run's total.
    fn add_to_precode(&mut self, sources: Range<usize>) {
        let Some(precode) = self.shape.precode() else {
            return;
        };
        let (checks, runs) = (self.shape.k() as usize, self.shape.columns() as usize);
        let is_long = sources.len() * self.shape.symbol_size() > 2 * PIECE;
        for source in sources {
            if is_long {
                self.symbols.prefetch(source + AHEAD);
            }
            let [a, b, c] = precode.checks_of(source as u32).map(|check| checks + check);
            let run = runs + precode.run_of(source as u32);
            self.symbols.spread(source, &[a, b, c, run]);
        }
    }

    /// Once every source has been added, computes the dense parities.
    fn finish_precode(&mut self) {
        self.is_precoded = true;
        if let Some(precode) = self.shape.precode() {
            let runs = self.shape.columns() as usize;
            precode.sum_dense(&mut self.symbols, runs, precode.first_dense());
        }
    }
}

impl fmt::Debug for Encoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Encoder")
            .field("shape", &self.shape)
            .finish_non_exhaustive()
    }
}

/// How many symbols ahead of a sweep to prefetch.
const AHEAD: usize = 6;
/// Bytes that stay in a core's own cache beside the precode's totals.
const PIECE: usize = 96 << 10;

fn slots(shape: Shape) -> usize {
    shape.unknowns() as usize + shape.precode().map_or(0, |precode| precode.runs())
}
