//! Ripplecast's interfaces, multicast sockets and batched I/O.
//!
//! Applications need only the group address and the error type. The sockets serve
//! `ripplecast-sender` and `ripplecast-receiver`, and may change in any release.

mod batch;
mod counters;
mod drops;
mod error;
#[doc(hidden)]
pub mod files;
mod group;
mod interface;
mod joins;
mod listening;
mod membership;
#[doc(hidden)]
pub mod memory;
mod procfs;
mod recv;
mod rejoin;
mod reply;
mod report_port;
mod route;
mod selection;
mod send;
mod sys;
#[doc(hidden)]
pub mod thread;
mod wait;

pub use error::NetError;
pub use group::{DEFAULT_GROUP, parse_group};
#[doc(hidden)]
pub use {
    batch::Batch,
    counters::{HostCounters, HostTraffic},
    interface::{Interface, list_names},
    listening::Update,
    membership::LinkChange,
    recv::{RecvOptions, RecvSocket},
    reply::ReplySocket,
    send::{SendError, SendOptions, SendSocket},
    wait::wait,
};

/// Locks state that every update leaves whole, so that a panic elsewhere cannot spoil it.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poison| poison.into_inner())
}
