//! Keeps the packed blocks that do not fit in memory, since a carousel comes back to each up to 32
//! times and reading is far quicker than packing.
//!
//! Nothing depends on it: a block that it cannot keep or give back is packed again.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Mutex, OnceLock};

use ripplecast_net::files;

use crate::lock;

/// The memory of a block's entry.
pub(super) const BYTES_PER_BLOCK: usize = 48;

pub(super) struct Spool {
    folder: PathBuf,
    /// Made at first use. It has no name, so it goes when the sender does, however that ends.
    file: OnceLock<Option<File>>,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    end: u64,
    /// Each block's offset and checksum.
    blocks: BTreeMap<u32, (u64, u32)>,
}

impl Spool {
    pub(super) fn new(folder: PathBuf) -> Self {
        Spool {
            folder,
            file: OnceLock::new(),
            table: Mutex::default(),
        }
    }

    pub(super) fn keep(&self, block: u32, bytes: &[u8]) {
        let file = self
            .file
            .get_or_init(|| tempfile::tempfile_in(&self.folder).ok());
        let table = &mut *lock(&self.table);
        if let Some(file) = file
            && !table.blocks.contains_key(&block)
            && has_room(file, table.end + bytes.len() as u64)
            && file.write_all_at(bytes, table.end).is_ok()
        {
            table
                .blocks
                .insert(block, (table.end, files::checksum(bytes)));
            table.end += bytes.len() as u64;
        }
    }

    /// Fills `bytes` with a block, if it has that.
    pub(super) fn read(&self, block: u32, bytes: &mut [u8]) -> Option<()> {
        let (offset, checksum) = *lock(&self.table).blocks.get(&block)?;
        self.file
            .get()?
            .as_ref()?
            .read_exact_at(bytes, offset)
            .ok()?;
        (files::checksum(bytes) == checksum).then_some(())
    }
}

/// The spool never takes more than it leaves free.
fn has_room(file: &File, spool_len: u64) -> bool {
    let free = |disk: rustix::fs::StatVfs| disk.f_bavail.saturating_mul(disk.f_frsize);
    rustix::fs::fstatvfs(file).is_ok_and(|disk| free(disk) >= spool_len)
}
