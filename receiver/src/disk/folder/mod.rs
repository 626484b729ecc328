//! A transfer into an output folder: staged out of sight, then checked, synced and renamed.

mod begin;
mod existing;
mod files;
mod finalize;
mod layout;
mod links;
mod publish;
mod staging;
mod stream;

pub(crate) use begin::{Folder, Staged};
pub(crate) use publish::Published;
pub(crate) use staging::Staging;
pub(crate) use stream::StreamStaging;
