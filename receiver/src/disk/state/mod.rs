//! Resume state: one locked folder for each transfer, inside a root folder.

mod flusher;
mod header;
mod lock;
mod marks;
pub(super) mod names;
mod root;

pub(super) use header::Header;
pub(super) use lock::prune;
pub(super) use marks::{Contents, Mark, State};
pub(super) use root::Root;
