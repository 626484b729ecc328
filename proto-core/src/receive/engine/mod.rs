//! The receiver's state machine. It hands out slow work as jobs, and touches no disk itself.
//!
//! `state` has the data and each transfer's life. The other files add what reacts to announcements
//! (`admission`, `revisions`), to polls (`reports`), to any datagram (`packets`), to
//! subscriptions (`mirrors`) and to time and jobs (`work`).

mod admission;
mod mirrors;
mod packets;
mod reports;
mod revisions;
mod state;
mod work;

pub use state::{Closed, Engine, Notice};
