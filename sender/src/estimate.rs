//! Estimates what compression would save, from a few samples.

use std::ops::AddAssign;

use ripplecast_proto::pack::{Packer, is_zeros};

#[derive(Clone, Copy, Default)]
pub(crate) struct Estimate {
    /// The bytes in pieces that are not all zeros.
    data: u64,
    /// The bytes in the samples, and what they packed to.
    sampled: u64,
    packed: u64,
}

impl Estimate {
    /// Counts a piece of the data, and if asked to, packs a sample of it.
    pub(crate) fn of(piece: &[u8], takes_sample: bool) -> Self {
        if is_zeros(piece) {
            return Self::default();
        }
        let mut estimate = Estimate {
            data: piece.len() as u64,
            ..Self::default()
        };
        if takes_sample {
            let (len, mut packer) = (piece.len().min(SAMPLE), Packer::new(1));
            let sample = &piece[(piece.len() - len) / 2..][..len];
            estimate.sampled = len as u64;
            estimate.packed = packer.pack(sample, &[]).unwrap_or(sample).len() as u64;
        }
        estimate
    }

    /// About how many bytes all the pieces would pack to.
    pub(crate) fn packed_size(&self) -> u64 {
        match self.sampled {
            0 => self.data,
            sampled => (self.data as f64 * self.packed as f64 / sampled as f64) as u64,
        }
    }
}

impl AddAssign for Estimate {
    fn add_assign(&mut self, other: Self) {
        self.data += other.data;
        self.sampled += other.sampled;
        self.packed += other.packed;
    }
}

/// Takes about a tenth of a millisecond to pack.
const SAMPLE: usize = 32 << 10;
