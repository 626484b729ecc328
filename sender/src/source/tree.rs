//! Merges the leaves of BLAKE3 trees in whatever order threads finish them.

use std::collections::HashMap;

use ripplecast_proto::manifest::{merge_root, merge_subtree};

/// What a finished tree is the hash of.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Owner {
    Block(usize),
    File(usize),
}

/// The hash of one of a tree's equal pieces.
pub(super) struct Leaf {
    pub(super) owner: Owner,
    pub(super) index: u64,
    /// The number of leaves in the tree.
    pub(super) count: u64,
    pub(super) hash: [u8; 32],
}

/// Nodes that wait for their siblings, by owner, level and index. Only the edges of unfinished
/// ranges wait, so there are a few per thread and level, however large the input.
#[derive(Default)]
pub(super) struct TreeMerger(HashMap<(Owner, u32, u64), [u8; 32]>);

impl TreeMerger {
    /// Returns the tree's hash if this was its last leaf: a root hash if `is_root`, otherwise a
    /// chaining value. A tree's only leaf is returned as it is.
    pub(super) fn add(&mut self, leaf: &Leaf, is_root: bool) -> Option<[u8; 32]> {
        let (mut index, mut count, mut hash) = (leaf.index, leaf.count, leaf.hash);
        let mut level = 0;
        while count > 1 {
            // A last node without a sibling moves up unchanged.
            if index ^ 1 < count {
                let Some(sibling) = self.0.remove(&(leaf.owner, level, index ^ 1)) else {
                    self.0.insert((leaf.owner, level, index), hash);
                    return None;
                };
                let mut pair = [sibling; 2];
                pair[index as usize % 2] = hash;
                hash = if is_root && count == 2 {
                    merge_root(&pair)
                } else {
                    merge_subtree(&pair)
                };
            }
            (index, count, level) = (index / 2, count.div_ceil(2), level + 1);
        }
        Some(hash)
    }
}
