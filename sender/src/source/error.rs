//! What can go wrong with a source, and what is left out of one.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use ripplecast_proto::manifest::{ManifestError, escape};

/// Why the inputs cannot be sent, or can be sent no longer.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SourceError {
    /// A path could not be opened or read.
    #[error("cannot read {}: {error}{}", show(path), hint(error))]
    #[non_exhaustive]
    Read {
        /// The path, or the name of an input that has none.
        path: PathBuf,
        /// What the system said.
        error: io::Error,
    },
    /// A named path has no fixed content: a pipe, a socket, a character device or the like.
    #[error(
        "{} is {kind}; to send what comes out of it, pipe that into `ripplecast send -`",
        show(path)
    )]
    #[non_exhaustive]
    NotAFile {
        /// The path as it was given.
        path: PathBuf,
        /// What it is instead, in words.
        kind: &'static str,
    },
    /// A named path has no base name to be sent under.
    #[error(
        "{} has no name to be sent under; name the things inside it",
        show(path)
    )]
    #[non_exhaustive]
    NoName {
        /// The path as it was given.
        path: PathBuf,
    },
    /// Two inputs would get the same name in the output folder.
    #[error(
        "{} and {} would arrive under the same name; rename one, or send a folder that holds both",
        show(first),
        show(second)
    )]
    #[non_exhaustive]
    SameName {
        /// The earlier input.
        first: PathBuf,
        /// The later input.
        second: PathBuf,
    },
    /// A file was edited, truncated, replaced or deleted after it was listed.
    #[error(
        "{} changed while it was being sent; send it again when nothing is writing to it",
        show(path)
    )]
    #[non_exhaustive]
    Changed {
        /// The path, or the name of an input that has none.
        path: PathBuf,
    },
    /// The patterns leave nothing to send.
    #[error("the patterns (--exclude) leave out everything that was named")]
    AllExcluded,
    /// The inputs break a rule or pass a limit of the manifest.
    #[error(transparent)]
    Manifest(#[from] ManifestError),
    /// The caller asked to stop.
    #[error("stopped while reading the source")]
    #[doc(hidden)]
    Cancelled,
}

/// Something that was named, or lies in a folder that was, and is not part of the transfer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Skipped {
    /// Where it is, starting with the folder as it was given.
    pub path: PathBuf,
    /// Why it is left out, for people to read.
    pub reason: String,
    /// Why it is left out, for programs.
    pub kind: SkipKind,
}

/// Why something is not part of the transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SkipKind {
    /// It is never sent: a socket, a pipe, a device, or a receiver's state.
    Special,
    /// It could not be read, or it vanished or changed while it was read.
    Unreadable,
    /// It passes a limit of a transfer, such as the depth of a path or the number of entries.
    OverLimit,
}

impl SkipKind {
    /// Whether the receivers' copies lack something that they should have had.
    pub fn is_missing(self) -> bool {
        self != SkipKind::Special
    }
}

impl SourceError {
    /// Whether it is about one file alone, so that the others may still be sent.
    pub(super) fn is_confined(&self) -> bool {
        match self {
            SourceError::Read { error, .. } => !is_exhaustion(error),
            other => matches!(other, SourceError::Changed { .. }),
        }
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", show(&self.path), self.reason)
    }
}

/// Running out of descriptors or memory says nothing about the file at hand.
pub(super) fn is_exhaustion(error: &io::Error) -> bool {
    use libc::{EMFILE, ENFILE, ENOMEM};
    matches!(error.raw_os_error(), Some(EMFILE | ENFILE | ENOMEM))
}

fn show(path: &Path) -> String {
    format!("\"{}\"", escape(path.as_os_str().as_bytes()))
}

fn hint(error: &io::Error) -> &'static str {
    match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => "; check the path",
        io::ErrorKind::PermissionDenied => "; change its permissions or send as another user",
        _ if error.raw_os_error() == Some(libc::EMFILE) => "; raise `ulimit -n`",
        _ => "",
    }
}
