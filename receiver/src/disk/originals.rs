//! Keeps the files that a transfer repeats, for an output that cannot be read back.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use ripplecast_net::files::temporary_folder;
use ripplecast_proto::manifest::Manifest;
use ripplecast_proto::pack::Originals;

use super::error::DiskError;

/// A temporary file with no name, which goes when this does.
pub(crate) struct KeptOriginals {
    originals: Originals,
    file: File,
}

impl KeptOriginals {
    /// `None` if the transfer repeats nothing.
    pub(crate) fn new(manifest: &Manifest) -> Result<Option<Self>, DiskError> {
        let originals = Originals::of(manifest);
        if originals.size() == 0 {
            return Ok(None);
        }
        let file = tempfile::tempfile_in(temporary_folder()).map_err(failed)?;
        Ok(Some(Self { originals, file }))
    }

    /// Keeps what later blocks need of `data`, which lies at `offset` in the transfer.
    pub(crate) fn keep(&self, offset: u64, data: &[u8]) -> Result<(), DiskError> {
        let mut parts = self.originals.parts(offset, data);
        (parts.try_for_each(|(at, part)| self.file.write_all_at(part, at))).map_err(failed)
    }

    /// Returns false if these bytes are not among those that are kept.
    pub(crate) fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<bool, DiskError> {
        let Some(at) = self.originals.find(offset, bytes.len()) else {
            return Ok(false);
        };
        self.file.read_exact_at(bytes, at).map_err(failed)?;
        Ok(true)
    }
}

fn failed(cause: io::Error) -> DiskError {
    let path = temporary_folder();
    DiskError::Temporary { path, cause }
}
