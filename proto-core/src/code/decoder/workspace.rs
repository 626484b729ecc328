//! The memory in which payloads are solved.

use std::fmt;

use super::dense::Dense;
use super::stripes::{SMALLEST, Stripes};
use crate::code::Shape;
use crate::kernel::{Symbols, resident_bytes};

/// Where [`Decoder::solve`](super::Decoder::solve) builds a block. Keep one for each thread.
#[derive(Default)]
pub struct Workspace {
    /// The slots of a pass, or the block that `stripes` put out.
    pub(super) table: Symbols,
    pub(super) wanted_checks: Vec<bool>,
    pub(super) stripes: Stripes,
}

impl Workspace {
    /// The most memory that solving blocks of this shape makes a workspace hold.
    pub fn bytes(shape: Shape) -> usize {
        match Stripes::suit(shape) {
            true => {
                resident_bytes(shape.k() as usize * shape.symbol_size()) + Stripes::bytes(shape)
            }
            false => bytes_for_passes(shape),
        }
    }

    /// The most memory for solving blocks of this shape in place, and shorter ones too.
    pub(crate) fn bytes_in_place(shape: Shape) -> usize {
        if !Stripes::suit(shape) {
            return bytes_for_passes(shape);
        }
        let short = Shape::new(shape.code(), SMALLEST, shape.symbol_size());
        Stripes::bytes(shape).max(short.map_or(0, bytes_for_passes))
    }
}

impl fmt::Debug for Workspace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Workspace").finish_non_exhaustive()
    }
}

fn bytes_for_passes(shape: Shape) -> usize {
    resident_bytes(Dense::slots(shape, 0) * shape.symbol_size()) + shape.columns() as usize
}
