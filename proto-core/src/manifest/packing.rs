//! What a manifest says about bytes that need not be sent as they are.

use std::ops::Range;

use super::{Manifest, ManifestError};

/// How a transfer's blocks are packed. `docs/packing.md` specifies it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packing {
    /// Names the compressor and its settings. Two senders' symbols add up only if their packed
    /// bytes are equal, so this is a part of the transfer's identity.
    pub packer: Vec<u8>,
    /// Blocks may refer to the first of several identical files.
    pub repeats: bool,
    /// The old copy that blocks may refer to.
    pub base: Option<Manifest>,
}

impl Manifest {
    /// Says which blocks hold only zeros, as ascending runs. A receiver checks each against its hash.
    #[doc(hidden)]
    pub fn with_zeros(mut self, runs: Vec<Range<u32>>) -> Result<Self, ManifestError> {
        let is_in_order = runs.windows(2).all(|pair| pair[0].end < pair[1].start);
        let is_inside = |run: &Range<u32>| run.start < run.end && run.end <= self.block_count();
        if !is_in_order || !runs.iter().all(is_inside) {
            let reason = "its runs of zeros are out of order or range";
            return Err(ManifestError::Malformed { offset: 0, reason });
        }
        self.heap_bytes += size_of_val(&runs[..]);
        self.zeros = runs.into();
        self.within_limit()
    }

    /// Says that the blocks are sent packed.
    #[doc(hidden)]
    pub fn with_packing(mut self, packing: Packing) -> Result<Self, ManifestError> {
        self.heap_bytes += packing.packer.len() + packing.base.as_ref().map_or(0, Self::heap_bytes);
        self.packing = Some(Box::new(packing));
        self.within_limit()
    }

    /// The same files with no modes, times or zeros, as a [`Packing::base`] lists them.
    #[doc(hidden)]
    pub fn as_base(&self) -> Result<Self, ManifestError> {
        let entries = self.entries.iter().filter(|it| it.link_target().is_none());
        let bare = entries.map(|it| super::Entry::new(it.path().into(), it.content.clone()));
        Self::new(bare.collect(), self.block_log2, self.block_hashes.to_vec())
    }

    /// The runs of blocks that are said to hold only zeros.
    #[doc(hidden)]
    pub fn zeros(&self) -> &[Range<u32>] {
        &self.zeros
    }

    /// Whether a block is said to hold only zeros.
    #[doc(hidden)]
    pub fn is_zeros(&self, block: u32) -> bool {
        let after = self.zeros.partition_point(|run| run.start <= block);
        self.zeros[..after].last().is_some_and(|it| block < it.end)
    }

    /// The bytes in the blocks of zeros.
    #[doc(hidden)]
    pub fn zero_bytes(&self) -> u64 {
        let start = |block| self.block_range(block).start;
        let runs = self.zeros.iter();
        runs.map(|run| start(run.end) - start(run.start)).sum()
    }

    /// `None` if the blocks are sent as they are.
    #[doc(hidden)]
    pub fn packing(&self) -> Option<&Packing> {
        self.packing.as_deref()
    }

    /// The old files that a receiver must hold, if the transfer is an update to them.
    pub fn base(&self) -> Option<&Manifest> {
        self.packing()?.base.as_ref()
    }

    /// Whether the base is known to have the same bytes as this block, at the same offset.
    #[doc(hidden)]
    pub fn is_as_in_base(&self, block: u32) -> bool {
        let hash = |manifest: &Self| manifest.block_hashes.get(block as usize).copied();
        self.base().is_some_and(|base| hash(base) == hash(self))
    }

    /// The hash in the descriptor: that of the content, and of how it is packed if it is.
    ///
    /// A packed transfer's blocks of zeros are never sent. They are hashed too, or a false manifest
    /// could leave a receiver waiting for them.
    #[doc(hidden)]
    pub fn identity(&self) -> [u8; 32] {
        let Some(packing) = self.packing() else {
            return self.content_hash;
        };
        let base = self.base().map_or([0; 32], Self::content_hash);
        let repeats = [packing.repeats.into()];
        let mut zeros = blake3::Hasher::new();
        for edge in self.zeros.iter().flat_map(|run| [run.start, run.end]) {
            zeros.update(&edge.to_be_bytes());
        }
        let zeros: [u8; 32] = zeros.finalize().into();
        let content = &self.content_hash[..];
        let material = [content, &base, &zeros, &repeats, &packing.packer];
        crate::derive("packed content", &material.concat())
    }
}

/// The ascending runs of the indices at which `flags` gives true.
pub fn runs_of(flags: impl IntoIterator<Item = bool>) -> Vec<Range<u32>> {
    let mut runs: Vec<Range<u32>> = Vec::new();
    for (index, _) in (0..).zip(flags).filter(|&(_, is_set)| is_set) {
        match runs.last_mut() {
            Some(run) if run.end == index => run.end += 1,
            _ => runs.push(index..index + 1),
        }
    }
    runs
}
