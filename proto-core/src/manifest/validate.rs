//! Validates a list of entries. Every [`Manifest`] is built here.

use super::{
    Entry, EntryKind, MAX_BLOCK_LOG2, MAX_BLOCKS, MAX_ENCODED_LEN, MAX_ENTRIES, MAX_NAME_BYTES,
    MIN_BLOCK_LOG2, Manifest, ManifestError, Problem, check_link_target, check_path, hash,
};

impl Manifest {
    /// Checks the entries and lays their files out in the stream, in the order given.
    #[doc(hidden)]
    pub fn new(
        mut entries: Vec<Entry>,
        block_log2: u8,
        block_hashes: Vec<[u8; 32]>,
    ) -> Result<Self, ManifestError> {
        check_count(entries.len() as u64)?;
        let mut size = 0u64;
        let mut name_bytes = 0;
        let mut heap_bytes = entries.len() * ENTRY_COST + size_of_val(&block_hashes[..]);
        for entry in &mut entries {
            entry.offset = size;
            size = check_entry(entry).map_err(|problem| problem.at(entry.path()))?;
            for name in [entry.path()].into_iter().chain(entry.link_target()) {
                name_bytes += name.len();
                heap_bytes += name_cost(name.len());
            }
            if name_bytes > MAX_NAME_BYTES {
                return Err(ManifestError::TooLong);
            }
        }
        let by_path = check_tree(&entries)?;
        check_hashes(&entries, size, block_log2, &block_hashes)?;
        let is_file = |entry: &&Entry| entry.kind() == EntryKind::File;
        let manifest = Self {
            file_count: entries.iter().filter(is_file).count(),
            content_hash: hash::content_hash(&entries, block_log2, &block_hashes),
            entries: entries.into(),
            by_path,
            block_hashes: block_hashes.into(),
            block_log2,
            size,
            heap_bytes,
            zeros: Box::default(),
            packing: None,
        };
        manifest.within_limit()
    }

    pub(super) fn within_limit(self) -> Result<Self, ManifestError> {
        match self.encoded_len() {
            ..=MAX_ENCODED_LEN => Ok(self),
            _ => Err(ManifestError::TooLong),
        }
    }

    /// How many blocks a stream of this size has, if the limits allow it.
    #[doc(hidden)]
    pub fn blocks_for(size: u64, block_log2: u8) -> Result<u32, ManifestError> {
        if !(MIN_BLOCK_LOG2..=MAX_BLOCK_LOG2).contains(&block_log2) {
            return Err(ManifestError::BlockSize(block_log2));
        }
        match size.div_ceil(1 << block_log2) {
            count if count > MAX_BLOCKS.into() => Err(ManifestError::TooManyBlocks(count)),
            count => Ok(count as u32),
        }
    }
}

/// The memory that one entry takes, with its slot in the sorted index.
pub(super) const ENTRY_COST: usize = size_of::<Entry>() + size_of::<u32>();

/// The memory that a name takes. It is a separate allocation, and allocators round up and add a
/// header.
pub(super) fn name_cost(len: usize) -> usize {
    len.next_multiple_of(16) + 16
}

pub(super) fn check_count(count: u64) -> Result<usize, ManifestError> {
    match count {
        0 => Err(ManifestError::Empty),
        _ if count > MAX_ENTRIES as u64 => Err(ManifestError::TooManyEntries(count)),
        _ => Ok(count as usize),
    }
}

pub(super) fn find(entries: &[Entry], by_path: &[u32], path: &[u8]) -> Option<usize> {
    let place = by_path.binary_search_by_key(&path, |&i| entries[i as usize].path());
    Some(by_path[place.ok()?] as usize)
}

/// The path of the folder that holds `path`; empty at the top level.
pub(super) fn parent(path: &[u8]) -> &[u8] {
    &path[..path.iter().rposition(|&byte| byte == b'/').unwrap_or(0)]
}

/// Checks one entry, and returns where it ends in the stream.
fn check_entry(entry: &Entry) -> Result<u64, Problem> {
    check_path(entry.path())?;
    entry.link_target().map(check_link_target).transpose()?;
    let end = entry.offset.checked_add(entry.size());
    end.ok_or(Problem::SizeOverflow)
}

/// Checks that paths are unique and that each parent comes first, and returns the indices in path
/// order. It sorts because a hash table would need a random seed to resist names chosen to collide.
fn check_tree(entries: &[Entry]) -> Result<Box<[u32]>, ManifestError> {
    let path = |index: u32| entries[index as usize].path();
    let mut by_path: Box<[u32]> = (0..entries.len() as u32).collect();
    by_path.sort_unstable_by_key(|&index| path(index));
    if let Some(pair) = by_path.windows(2).find(|w| path(w[0]) == path(w[1])) {
        return Err(Problem::Duplicate.at(path(pair[0])));
    }
    let mut known_folder: &[u8] = b"";
    for (index, entry) in entries.iter().enumerate() {
        let folder = parent(entry.path());
        if folder.is_empty() || folder == known_folder {
            continue;
        }
        match find(entries, &by_path, folder) {
            Some(i) if i < index && entries[i].kind() == EntryKind::Folder => known_folder = folder,
            _ => return Err(Problem::NoParent.at(entry.path())),
        }
    }
    Ok(by_path)
}

fn check_hashes(
    entries: &[Entry],
    size: u64,
    block_log2: u8,
    block_hashes: &[[u8; 32]],
) -> Result<(), ManifestError> {
    let expected = Manifest::blocks_for(size, block_log2)?;
    let found = block_hashes.len();
    if found != expected as usize {
        return Err(ManifestError::BlockCount { expected, found });
    }
    let empty = hash::merge_root(&[]);
    for entry in entries {
        let right = match entry.hash() {
            Some(hash) if entry.size() == 0 => *hash == empty,
            Some(hash) if entry.size() == size => *hash == hash::merge_root(block_hashes),
            _ => true,
        };
        if !right {
            return Err(Problem::WrongHash.at(entry.path()));
        }
    }
    Ok(())
}
