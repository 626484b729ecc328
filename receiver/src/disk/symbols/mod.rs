//! The symbols of unfinished blocks, on disk.

pub(super) mod migrate;
mod store;

pub(super) use store::{Place, Slots};
pub(crate) use store::{SymbolStore, temporary_folder};
