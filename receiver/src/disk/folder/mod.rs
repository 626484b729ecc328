//! A transfer into an output folder: staged out of sight, then checked, synced and renamed.

mod begin;
mod existing;
mod files;
mod finalize;
mod layout;
mod links;
mod present;
mod publish;
mod staging;
mod stream;
mod versions;

pub(crate) use begin::{Folder, Request, Staged};
pub(crate) use present::Present;
pub(crate) use publish::Published;
pub(crate) use staging::Staging;
pub(crate) use stream::StreamStaging;
pub(crate) use versions::Latest;
