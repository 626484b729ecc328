//! The output of a receiver that has no disk.

use std::convert::Infallible;

use bytes::Bytes;

use super::job::Output;
use super::offer::Offer;
use crate::pack::{Originals, Source};

/// Holds a transfer's latest block for the caller, and the files that later blocks repeat.
pub(super) struct InMemory {
    /// An offset in the transfer, and the bytes there.
    pub(super) block: Option<(u64, Bytes)>,
    originals: Originals,
    kept: Vec<u8>,
}

impl InMemory {
    /// The state machine has counted the originals against the memory limit.
    pub(super) fn new(offer: &Offer) -> Self {
        let originals = offer.manifest().map(|manifest| Originals::of(manifest));
        let originals = originals.unwrap_or_default();
        InMemory {
            block: None,
            kept: vec![0; originals.size() as usize],
            originals,
        }
    }
}

impl Output<Infallible> for InMemory {
    fn deliver(&mut self, _: u32, offset: u64, data: &[u8]) -> Result<(), Infallible> {
        for (at, part) in self.originals.parts(offset, data) {
            self.kept[at as usize..][..part.len()].copy_from_slice(part);
        }
        self.block = Some((offset, Bytes::copy_from_slice(data)));
        Ok(())
    }

    fn read(&mut self, source: Source, offset: u64, bytes: &mut [u8]) -> Result<bool, Infallible> {
        let at = (self.originals.find(offset, bytes.len())).filter(|_| source == Source::Earlier);
        let kept = at.map(|at| &self.kept[at as usize..][..bytes.len()]);
        Ok(kept.map(|kept| bytes.copy_from_slice(kept)).is_some())
    }
}
