//! The receiver's disk side: resume state, the spool, and the wall round the output folder.
//!
//! Everything here blocks, and may be called from several threads at once. Below the output folder
//! no path is ever handed to the system whole: each step is one name, opened relative to a folder
//! handle without following links. `docs/resume.md` specifies what is stored.

mod attributes;
mod error;
mod folder;
mod header;
mod links;
mod lock;
mod output;
mod publish;
mod resume;
mod seal;
mod skeleton;
mod space;
mod sparse;
mod spool;
mod staging;
mod state;
mod stream;
mod survey;
mod sys;
mod tree;

pub use error::DiskError;
pub(crate) use folder::{Folder, Staged};
pub(crate) use publish::Published;
pub(crate) use resume::Resume;
pub(crate) use spool::Spool;
pub(crate) use staging::Staging;
pub(crate) use stream::StreamStaging;

/// A point between two changes on disk, where tests stop the work or race it.
#[cfg(not(test))]
fn checkpoint() {}

#[cfg(test)]
mod tests;
#[cfg(test)]
use tests::checkpoint;
