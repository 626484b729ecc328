//! Resume state: one locked folder for each transfer, inside a root folder.

mod flusher;
mod found;
mod header;
mod lock;
mod marks;
pub(super) mod names;
mod root;
mod summary;

pub(super) use found::Found;
pub(super) use header::{Header, Mark};
pub(super) use lock::{KEEP, Locked, is_in_use, prune};
pub(super) use marks::{Contents, State};
pub(super) use root::Root;
pub(super) use summary::{BlockStorage, MAX_NAMES, Summary};
