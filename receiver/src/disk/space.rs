//! The check, before a transfer starts, that the disk can hold it.

use std::ops::Range;

use ripplecast_proto::manifest::Manifest;

use super::error::DiskError;
use super::resume::Resume;
use super::state::State;
use super::symbols::Slots;

/// What a transfer has yet to put on the file system of its state.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Need {
    pub(super) bytes: u64,
    pub(super) inodes: u64,
}

impl Need {
    /// What the logs of the unfinished blocks will add. `place_of` is `Place::of_block`.
    pub(super) fn of_logs(
        state: &State,
        manifest: &Manifest,
        resume: &Resume,
        place_of: impl Fn(u32) -> Range<u64>,
    ) -> Self {
        let (symbol_size, mut need) = (state.header.symbol_size, Self::default());
        for block in
            (0..manifest.block_count()).filter(|&it| !resume.is_done(it) && !manifest.is_zeros(it))
        {
            let (range, stored) = (manifest.block_range(block), resume.stored(block));
            let k = (range.end - range.start).div_ceil(symbol_size.into()) as u32;
            let slots = Slots::new(place_of(block), symbol_size as usize);
            let on_disk = |count| state.root.allocation(slots.log_len(count));
            need.bytes += on_disk(k + k / 256 + 20).saturating_sub(on_disk(stored));
            need.inodes += u64::from(stored == 0);
        }
        need
    }

    /// Fails if the file system says that it has less. Some do not say.
    pub(super) fn check(&self, state: &State) -> Result<(), DiskError> {
        let Ok(disk) = rustix::fs::fstatvfs(&state.root.tree.dir) else {
            return Ok(());
        };
        let path = state.root.tree.path.clone();
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        if disk.f_blocks != 0 && free < self.bytes {
            let needed = self.bytes;
            return Err(DiskError::NoSpace { path, needed, free });
        }
        if disk.f_files != 0 && disk.f_favail < self.inodes {
            let (needed, free) = (self.inodes, disk.f_favail);
            return Err(DiskError::NoInodes { path, needed, free });
        }
        Ok(())
    }
}
