//! What can go wrong with shards on disk.

use std::io;
use std::path::{Path, PathBuf};

/// Why shards could not be written, read or repaired.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The operating system refused.
    #[error("cannot {action} {}: {source}", path.display())]
    Io {
        /// What was being done, as a verb.
        action: &'static str,
        /// What it was being done to.
        path: PathBuf,
        /// The system's reason.
        source: io::Error,
    },
    /// The request makes no sense for this file, layout or set.
    #[error("{0}")]
    Invalid(String),
    /// None of the paths holds a shard whose header can be read.
    #[error("no shards in {0}. Name the folders that hold shard-00, shard-01 and so on")]
    NoShards(String),
    /// The only shards there are in a format or layout that this version does not know.
    #[error("{} {reason}. A newer ripplecast may read it", path.display())]
    Unsupported {
        /// One such shard.
        path: PathBuf,
        /// What is unknown about it.
        reason: String,
    },
    /// Two sets have equally many shards there.
    #[error(
        "{} and {} belong to different sets, with equally many shards each. \
         Name the shard files of one set",
        .0.display(), .1.display()
    )]
    Ambiguous(PathBuf, PathBuf),
    /// What is intact does not determine what was asked for. No file was changed.
    #[error(
        "too few shards: {} of {shards} are missing or damaged ({}). \
         Name the folders that hold more of them",
        lost.len(), numbers(lost)
    )]
    #[non_exhaustive]
    TooFew {
        /// How many shards the layout has.
        shards: usize,
        /// The shards that are of no use in the stripe that failed.
        lost: Vec<usize>,
        /// Those of them that the rest could still rebuild in that stripe.
        repairable: Vec<usize>,
    },
    /// Every piece passed its own hash, but together they are not the original.
    #[error(
        "the shards decode to something other than the file that they describe: \
         one was written wrongly or forged. Try again without the shards that you doubt"
    )]
    Mismatch,
    /// Something else is where the output would go.
    #[error("{} exists and {holds}", path.display())]
    Exists {
        /// What is in the way.
        path: PathBuf,
        /// How it differs from the output.
        holds: &'static str,
    },
    /// The file was written to while it was being read.
    #[error("{} changed while it was read. Try again when nothing writes to it", .0.display())]
    Changed(PathBuf),
    /// Another process is writing the same output.
    #[error("another process is writing {}. Wait for it to finish", .0.display())]
    Busy(PathBuf),
    /// The progress callback asked to stop. No file was changed.
    #[error("interrupted; nothing was changed")]
    Interrupted,
}

/// Names the action and the path in an I/O error.
pub(crate) trait Context<T>: Sized {
    fn context(self, action: &'static str, path: &Path) -> Result<T, Error>;

    /// Gives `None` if the file is at fault, and an error only for a [shortage](is_shortage).
    fn if_usable(self, action: &'static str, path: &Path) -> Result<Option<T>, Error>;
}

impl<T> Context<T> for io::Result<T> {
    fn context(self, action: &'static str, path: &Path) -> Result<T, Error> {
        self.map_err(|source| Error::Io {
            action,
            path: path.to_owned(),
            source,
        })
    }

    fn if_usable(self, action: &'static str, path: &Path) -> Result<Option<T>, Error> {
        match self {
            Err(error) if is_shortage(&error) => Err(error).context(action, path),
            other => Ok(other.ok()),
        }
    }
}

/// Whether a call failed for want of descriptors or memory, or only needs to be made again. That
/// says nothing about the file, which must then never be taken for missing or damaged.
pub(crate) fn is_shortage(error: &io::Error) -> bool {
    use io::ErrorKind::{Interrupted, OutOfMemory, WouldBlock};
    matches!(error.kind(), Interrupted | OutOfMemory | WouldBlock)
        || matches!(
            error.raw_os_error(),
            Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS)
        )
}

fn numbers(shards: &[usize]) -> String {
    let numbers: Vec<_> = shards.iter().map(|shard| format!("{shard:02}")).collect();
    numbers.join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_error_of_the_file_itself_makes_it_unusable() {
        let judge = |code| {
            Err::<(), _>(io::Error::from_raw_os_error(code)).if_usable("read", Path::new("a"))
        };
        for code in [
            libc::EMFILE,
            libc::ENFILE,
            libc::ENOMEM,
            libc::ENOBUFS,
            libc::EINTR,
            libc::EAGAIN,
        ] {
            assert!(matches!(judge(code), Err(Error::Io { .. })), "{code}");
        }
        for code in [libc::EIO, libc::ENOENT, libc::EACCES, libc::ESTALE] {
            assert!(matches!(judge(code), Ok(None)), "{code}");
        }
    }
}
