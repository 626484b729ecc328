//! Block hashes as nodes of the stream's BLAKE3 tree, and the content hash.

use blake3::Hasher;
use blake3::hazmat::{HasherExt, Mode, merge_subtrees_non_root, merge_subtrees_root};

use super::entry::{Content, Entry};
use super::{MAX_BLOCK_LOG2, MIN_BLOCK_LOG2};

/// A block's hash: the chaining value of its subtree, or the root hash if it is the only block.
///
/// Arguments that describe no subtree (no data, too much, a block size out of range) also give
/// the data's root hash, which equals no chaining value, so they fail a comparison and never panic.
pub fn block_hash(index: u32, block_log2: u8, total_size: u64, data: &[u8]) -> [u8; 32] {
    let mut hasher = BlockHasher::new(index, block_log2, total_size, data.len(), None);
    hasher.update(data);
    hasher.finish()
}

/// Checks a block against its hash, a piece at a time.
pub struct BlockHasher {
    hasher: Hasher,
    is_subtree: bool,
    /// The bytes that the block has yet to be given; `None` once it has had too many.
    left: Option<usize>,
    expected: Option<[u8; 32]>,
}

impl BlockHasher {
    pub(super) fn new(
        index: u32,
        block_log2: u8,
        total_size: u64,
        len: usize,
        expected: Option<[u8; 32]>,
    ) -> Self {
        let is_subtree = (MIN_BLOCK_LOG2..=MAX_BLOCK_LOG2).contains(&block_log2)
            && total_size > 1 << block_log2
            && (1..=1 << block_log2).contains(&len);
        let mut hasher = Hasher::new();
        if is_subtree {
            hasher.set_input_offset(u64::from(index) << block_log2);
        }
        BlockHasher {
            hasher,
            is_subtree,
            left: Some(len),
            expected,
        }
    }

    /// Takes the block's next bytes.
    pub fn update(&mut self, bytes: &[u8]) {
        self.left = self.left.and_then(|left| left.checked_sub(bytes.len()));
        if self.left.is_some() {
            self.hasher.update(bytes);
        }
    }

    /// Whether it has been given exactly the block.
    pub fn matches(&self) -> bool {
        self.left == Some(0) && self.expected == Some(self.finish())
    }

    fn finish(&self) -> [u8; 32] {
        match self.is_subtree {
            true => self.hasher.finalize_non_root(),
            false => self.hasher.finalize().into(),
        }
    }
}

/// The BLAKE3 hash of a whole input, from the hashes of its equal pieces (the last may be
/// shorter). As with blocks, a lone piece's hash is already the root hash.
pub fn merge_root(pieces: &[[u8; 32]]) -> [u8; 32] {
    match pieces {
        [] => blake3::hash(b"").into(),
        [only] => *only,
        _ => {
            let (left, right) = children(pieces);
            merge_subtrees_root(&left, &right, Mode::Hash).into()
        }
    }
}

/// The chaining value of a subtree, from those of its equal pieces.
///
/// # Panics
///
/// If there are no pieces.
pub fn merge_subtree(pieces: &[[u8; 32]]) -> [u8; 32] {
    if pieces.len() < 2 {
        return pieces[0];
    }
    let (left, right) = children(pieces);
    merge_subtrees_non_root(&left, &right, Mode::Hash)
}

/// The hash that identifies a transfer's content. It does not depend on the manifest's encoding, so
/// a new encoding would not change a transfer's identity.
pub(super) fn content_hash(entries: &[Entry], block_log2: u8, blocks: &[[u8; 32]]) -> [u8; 32] {
    let mut hasher = Hasher::new_derive_key("ripplecast manifest content 1");
    let mut pending = vec![block_log2];
    pending.extend((entries.len() as u32).to_le_bytes());
    for entry in entries {
        pending.push(entry.content.code());
        push_counted(&mut pending, entry.path());
        match &entry.content {
            Content::File { size, hash } => {
                pending.extend(size.to_le_bytes());
                pending.extend(hash);
            }
            Content::Folder => {}
            Content::Link { target } => push_counted(&mut pending, target),
        }
        // BLAKE3 vectorises only across the chunks of one update.
        if pending.len() >= 16 << 10 {
            hasher.update(&pending);
            pending.clear();
        }
    }
    hasher.update(&pending).update(blocks.as_flattened());
    hasher.finalize().into()
}

/// The chaining values of a node's two children. BLAKE3 gives the left child the largest power of
/// two of the pieces that leaves at least one for the right.
fn children(pieces: &[[u8; 32]]) -> ([u8; 32], [u8; 32]) {
    let (left, right) = pieces.split_at(pieces.len().next_power_of_two() / 2);
    (merge_subtree(left), merge_subtree(right))
}

fn push_counted(out: &mut Vec<u8>, bytes: &[u8]) {
    out.extend((bytes.len() as u16).to_le_bytes());
    out.extend(bytes);
}
