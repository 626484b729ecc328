//! The symbols of unfinished blocks, on disk.

pub(super) mod migrate;
mod store;

pub(crate) use store::SymbolStore;
pub(super) use store::{Place, Slots};
