//! Ripplecast's interfaces, multicast sockets and batched I/O.
//!
//! Applications need only the group address and the error type. The sockets serve
//! `ripplecast-sender` and `ripplecast-receiver`, and may change in any release.

mod batch;
mod error;
mod group;
mod interface;
mod membership;
mod recv;
mod reply;
mod report_port;
mod route;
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
    interface::Interface,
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
