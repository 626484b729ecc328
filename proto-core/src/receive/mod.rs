//! Receiving without I/O, from any transport that carries datagrams.

mod buffer;
mod claim;
mod engine;
mod history;
mod in_memory;
mod job;
mod loss;
mod manifests;
mod memory;
mod offer;
mod receiver;
mod reporter;
mod senders;
mod settings;
mod transfer;
mod unannounced;

pub use offer::{Offer, Progress, Refusal};
pub use receiver::{Config, Event, Receiver};
pub use senders::OnAir;
#[doc(hidden)]
pub use {
    buffer::WireSeed,
    engine::{Closed, Engine, Notice},
    job::{Job, Output, Storage},
    senders::Started,
    settings::Settings,
    transfer::{Plan, Stage, Transfer},
};
