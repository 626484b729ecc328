//! What every kind of destination offers for one transfer.

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use ripplecast_proto::receive::Offer;

use crate::disk::SymbolStore;
use crate::error::Error;

/// Takes one transfer's blocks, from any thread.
pub(crate) trait Output: Send + Sync {
    fn write(&self, block: u32, offset: u64, data: &[u8]) -> Result<(), Error>;

    /// Writes a block of zeros. `scratch` is as long as the block, and holds anything.
    fn write_zeros(&self, block: u32, offset: u64, scratch: &mut [u8]) -> Result<(), Error> {
        scratch.fill(0);
        self.write(block, offset, scratch)
    }

    /// Reads back bytes that were written, or returns false if it does not keep those.
    fn read(&self, _offset: u64, _bytes: &mut [u8]) -> Result<bool, Error> {
        Ok(false)
    }

    /// Takes a block as written if its place holds it already, and returns whether it does.
    fn keep_block(&self, _block: u32, _scratch: &mut [u8]) -> Result<bool, Error> {
        Ok(false)
    }

    /// Where the symbols of unfinished blocks wait; `None` if they stay in memory.
    fn symbols(&self) -> Option<&SymbolStore>;

    /// Every block has been written.
    fn finish(&self, version: &Version) -> Result<Stored, Error>;

    /// Whether a later run can go on from what this one leaves.
    fn resumes(&self) -> bool {
        false
    }

    /// Removes the symbols, and whatever was kept for the sake of resuming.
    fn discard(&self) {
        self.symbols().into_iter().for_each(SymbolStore::close);
    }
}

/// A transfer as its latest sender offers it.
pub(crate) struct Version {
    pub(crate) offer: Arc<Offer>,
    /// When that sender started, by this host's clock.
    pub(crate) sent: SystemTime,
}

#[derive(Default)]
pub(crate) struct Stored {
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) skipped: Vec<String>,
    pub(crate) data: Option<Bytes>,
    pub(crate) already_there: bool,
    /// Some of it was left out, since a version that was sent later had come first.
    pub(crate) superseded: bool,
}

/// Runs code that calls the owner's, whose panic must cost one transfer and not a thread.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    let panicked = |_| Err(Error::Sink(io::Error::other("the destination panicked")));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(panicked)
}
