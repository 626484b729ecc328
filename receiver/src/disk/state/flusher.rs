//! Empties the disk's own write cache while blocks are still being decoded.
//!
//! Writing a block back takes it only as far as that cache, which on a virtual disk or a RAID
//! controller can hold the whole transfer. The final sync would then wait for all of it. Syncing the
//! staged file itself would also write the symbols in it, which are about to be replaced. So it is
//! the small state file that is synced: that flushes the whole cache, and makes its marks last.

use std::fs::File;
use std::io;
use std::thread::JoinHandle;

#[derive(Debug, Default)]
pub(super) struct Flusher {
    unflushed: usize,
    thread: Option<JoinHandle<io::Result<()>>>,
}

impl Flusher {
    /// Notes that `bytes` were written back, and starts a flush if one is due and none is running.
    pub(super) fn written(&mut self, bytes: usize, state_file: &File) -> io::Result<()> {
        self.unflushed = self.unflushed.saturating_add(bytes);
        if self.unflushed >= INTERVAL && self.thread.as_ref().is_none_or(JoinHandle::is_finished) {
            self.wait()?;
            self.unflushed = 0;
            // Without a descriptor or a thread to spare, the final sync does the work.
            let thread = std::thread::Builder::new().name("ripplecast-sync".into());
            let spawn = |file: File| thread.spawn(move || file.sync_data());
            self.thread = state_file.try_clone().and_then(spawn).ok();
        }
        Ok(())
    }

    /// Waits for the flush under way. A disk reports a failed flush only once, so it must be heeded.
    pub(super) fn wait(&mut self) -> io::Result<()> {
        let flushed = self.thread.take().and_then(|thread| thread.join().ok());
        flushed.unwrap_or(Ok(()))
    }
}

impl Drop for Flusher {
    fn drop(&mut self) {
        drop(self.wait());
    }
}

/// Bytes between flushes. Each costs a spinning disk a few seeks.
const INTERVAL: usize = 16 << 20;
