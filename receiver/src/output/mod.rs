//! Where verified blocks go. A receiver has one `Destination`, which opens an `Output` for each
//! transfer.

mod delivery;
mod destination;
mod disk;
mod interface;
mod memory;
mod sink;

pub(crate) use delivery::Delivery;
pub(crate) use destination::{Destination, Opened, Storing, Target};
pub(crate) use interface::{Stored, Version, guarded};
pub use sink::Sink;
