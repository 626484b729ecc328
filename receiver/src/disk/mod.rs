//! The receiver's disk side. Everything here blocks, and may be called from several threads at once.
//!
//! Each group uses only those before it:
//! - `fs`: calls on one name in an open folder, which never follow a link.
//! - `state`: a transfer's locked state folder, which `docs/resume.md` specifies.
//! - `symbols`: the symbols of unfinished blocks.
//! - `resume` and `space`: what an earlier run left, and whether the rest fits.
//! - `folder` and `device`: the two destinations.
//! - `old` and `originals`: the bytes that blocks are made from instead of being sent.
//! - `partial`: listing and removing state on request.

mod checkpoint;
mod device;
mod error;
mod folder;
mod fs;
mod old;
mod originals;
mod partial;
mod resume;
mod space;
mod state;
mod symbols;
#[cfg(test)]
mod tests;

pub(crate) use device::{Device, Image};
pub use error::DiskError;
pub(crate) use folder::{
    Folder, Latest, Present, Published, Request, Staged, Staging, StreamStaging,
};
pub(crate) use old::{OldCopies, check_base_path};
pub(crate) use originals::KeptOriginals;
pub use partial::{Partial, PartialKind, PartialUsage, partials};
pub(crate) use resume::Resume;
pub(crate) use symbols::SymbolStore;
