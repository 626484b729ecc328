//! The dimensions of a block.

use super::precode::{self, Precode};
use super::row::MAX_PARITY_DEGREE;
use super::{Code, CodeError, Decoder, Encoder, Seed};

/// A code, a block length and a symbol size: all that the two ends must agree on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shape {
    code: Code,
    k: u32,
    columns: u32,
    symbol_size: u32,
    block_len: usize,
}

impl Shape {
    /// Cuts `block_len` bytes into symbols, the last of them padded with zeros.
    ///
    /// This allows more than the wire does: see [`Code::max_symbols`].
    pub fn new(code: Code, block_len: usize, symbol_size: usize) -> Result<Self, CodeError> {
        if !(1..=MAX_SYMBOL_SIZE).contains(&symbol_size)
            || !(1..=usize::MAX / 16).contains(&block_len)
            || block_len.div_ceil(symbol_size) > MAX_SYMBOLS
        {
            return Err(CodeError::BadShape {
                block_len,
                symbol_size,
            });
        }
        let k = block_len.div_ceil(symbol_size) as u32;
        let columns = match code {
            Code::Raptor => next_prime(precode::least_columns(k)),
            Code::Lt => next_prime(k),
            Code::Repairable => k,
        };
        Ok(Self {
            code,
            k,
            columns,
            symbol_size: symbol_size as u32,
            block_len,
        })
    }

    /// The code.
    pub fn code(&self) -> Code {
        self.code
    }

    /// The number of source symbols.
    pub fn k(&self) -> u32 {
        self.k
    }

    /// L, the number of columns that rows range over: the sources, then any precode or padding.
    pub fn columns(&self) -> u32 {
        self.columns
    }

    /// The block's length in bytes.
    pub fn block_len(&self) -> usize {
        self.block_len
    }

    /// The length of every payload in bytes.
    pub fn symbol_size(&self) -> usize {
        self.symbol_size as usize
    }

    /// Whether `seed` names a row of this block.
    pub fn accepts(&self, seed: Seed) -> bool {
        let Seed { degree, a, b } = seed;
        match self.code {
            Code::Repairable if degree == 0 => a == 0 && b < self.k,
            Code::Repairable => degree <= MAX_PARITY_DEGREE && a <= 0xFFFF && b <= 0xFFFF,
            Code::Raptor | Code::Lt => {
                let l = self.columns;
                (1..=l).contains(&degree) && (1..l).contains(&a) && b < l
            }
        }
    }

    /// The source symbol that a row is, if it is one alone.
    pub(crate) fn source_of(&self, seed: Seed) -> Option<u32> {
        let degree = u32::from(self.code != Code::Repairable);
        (seed.degree == degree && seed.b < self.k && self.accepts(seed)).then_some(seed.b)
    }

    /// The most memory that an [`Encoder`] holds, unless it has been used for a larger shape.
    pub fn encoder_bytes(&self) -> usize {
        Encoder::bytes(*self)
    }

    /// The most memory that any packets can make a [`Decoder`] hold, unless it has been used for a
    /// larger shape or its inactivation is off.
    pub fn decoder_bytes(&self) -> usize {
        Decoder::bytes(*self)
    }

    /// The symbol operations with which an encoder computes the precode.
    #[doc(hidden)]
    pub fn precode_operations(&self) -> u64 {
        self.precode().map_or(0, |precode| precode.operations())
    }

    /// Whether the block stays near a core once it has been touched.
    pub(super) fn is_small(&self) -> bool {
        self.block_len <= 2 << 20
    }

    pub(super) fn precode(&self) -> Option<Precode> {
        (self.code == Code::Raptor).then(|| Precode::new(self.k, self.columns))
    }

    /// The columns that are not known to be zero. They come first.
    pub(super) fn unknowns(&self) -> u32 {
        if self.code == Code::Lt {
            self.k
        } else {
            self.columns
        }
    }
}

/// Small enough that edges and rows can be counted in 32 bits.
const MAX_SYMBOLS: usize = 1 << 22;
const MAX_SYMBOL_SIZE: usize = 1 << 16;

fn next_prime(least: u32) -> u32 {
    let mut n = least.max(2);
    while (2..=n.isqrt()).any(|divisor| n.is_multiple_of(divisor)) {
        n += 1;
    }
    n
}
