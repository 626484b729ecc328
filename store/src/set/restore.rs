//! Getting the original back.

use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{ShardHealth, ShardSet, Stripe};
use crate::error::{Context, Error};
use crate::progress::Observer;
use crate::staged::{NewFolders, Staged, folder_of, same_file};
use crate::{Progress, Stage};

/// What [`ShardSet::restore`] did.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Restored {
    /// The file written, if it was not a stream.
    pub path: Option<PathBuf>,
    /// Bytes of pieces and their tags.
    pub bytes_read: u64,
    /// The damage met on the way. Shards that were not needed were not read.
    pub faults: Vec<ShardHealth>,
}

impl ShardSet {
    /// Writes the original to `out`, or under its own name if `out` is a folder. It appears only
    /// once its hash has been checked. An existing file with other content is an error unless
    /// `overwrite` is set.
    pub fn restore(
        &self,
        out: impl AsRef<Path>,
        overwrite: bool,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Restored, Error> {
        self.check_restorable()?;
        let mut out = out.as_ref().to_owned();
        let mut named_by_user = true;
        if out.is_dir() || out.as_os_str().as_encoded_bytes().ends_with(b"/") {
            out.push(self.name());
            named_by_user = false;
        }
        let mut mode = self.mode();
        if let Some(found) = fs::metadata(&out).if_usable("examine", &out)? {
            if named_by_user && !found.is_file() {
                // A device or a pipe is written to, not replaced.
                let stream = OpenOptions::new().write(true).open(&out);
                return self.pour(&mut stream.context("open", &out)?, &out, &mut progress);
            }
            if named_by_user && out.is_symlink() {
                out = out.canonicalize().context("follow", &out)?;
            }
            mode &= found.mode();
        }
        self.check_way(&out, overwrite)?;

        let mut new_folders = NewFolders::default();
        new_folders.ensure(folder_of(&out))?;
        let mut staged = Staged::create(&out, mode)?;
        let restored = self.pour(&mut staged.file, &out, &mut progress)?;
        staged.sync()?;
        self.check_way(&out, overwrite)?;
        staged.commit()?;
        Ok(Restored {
            path: Some(out),
            ..restored
        })
    }

    /// Streams the original to `out`. Each piece is checked before it is written, and the whole
    /// file's hash at the end; after an error, what was written is incomplete.
    pub fn restore_to(
        &self,
        mut out: impl Write,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Restored, Error> {
        self.check_restorable()?;
        self.pour(&mut out, Path::new("the output"), &mut progress)
    }

    fn pour(&self, out: &mut dyn Write, path: &Path, to: Observer) -> Result<Restored, Error> {
        let mut stripe = Stripe::new(self);
        let mut hasher = blake3::Hasher::new();
        for extent in (0..self.geometry.stripes()).map(|number| self.geometry.extent(number)) {
            stripe.read(self, extent.clone(), |bytes| {
                hasher.update(bytes);
                out.write_all(bytes).context("write", path)
            })?;
            Stage::Restoring.report(extent.end, self.len(), to)?;
        }
        out.flush().context("write", path)?;
        if hasher.finalize() != self.hash() {
            return Err(Error::Mismatch);
        }
        Ok(Restored {
            path: None,
            bytes_read: stripe.bytes_read.iter().sum(),
            faults: self.faults(&stripe),
        })
    }

    /// Fails if replacing `out` would lose something.
    fn check_way(&self, out: &Path, overwrite: bool) -> Result<(), Error> {
        let Some(found) = fs::symlink_metadata(out).if_usable("examine", out)? else {
            return Ok(());
        };
        let is_out = |file: &File| same_file(file.metadata(), fs::metadata(out));
        if found.is_dir() || self.members.iter().any(|member| is_out(&member.file)) {
            return Err(Error::Invalid(format!(
                "{} is a folder or one of the shards. Choose another name for the file",
                out.display()
            )));
        }
        let is_original = || {
            let mut hasher = blake3::Hasher::new();
            let read = File::open(out).and_then(|file| hasher.update_reader(file).map(drop));
            Ok(read.if_usable("read", out)?.is_some() && hasher.finalize() == self.hash())
        };
        let len = found.len();
        if overwrite || found.is_file() && (len == 0 || len == self.len() && is_original()?) {
            return Ok(());
        }
        Err(Error::Exists {
            path: out.to_owned(),
            holds: "is not the file that the shards hold",
        })
    }
}
