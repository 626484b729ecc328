//! What every kind of destination offers for one transfer.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;

use bytes::Bytes;

use crate::disk::SymbolStore;
use crate::error::Error;

/// Takes one transfer's blocks, from any thread.
pub(crate) trait Output: Send + Sync {
    fn write(&self, block: u32, offset: u64, data: &[u8]) -> Result<(), Error>;

    /// Where the symbols of unfinished blocks wait; `None` if they stay in memory.
    fn symbols(&self) -> Option<&SymbolStore>;

    /// Every block has been written.
    fn finish(&self) -> Result<Stored, Error>;

    /// Whether a later run can go on from what this one leaves.
    fn resumes(&self) -> bool {
        false
    }

    /// Removes the symbols, and whatever was kept for the sake of resuming.
    fn discard(&self) {
        self.symbols().into_iter().for_each(SymbolStore::close);
    }
}

#[derive(Default)]
pub(crate) struct Stored {
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) skipped: Vec<String>,
    pub(crate) data: Option<Bytes>,
}

/// Runs code that calls the owner's, whose panic must cost one transfer and not a thread.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    let panicked = |_| Err(Error::Sink(io::Error::other("the destination panicked")));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(panicked)
}
