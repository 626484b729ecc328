//! Ripplecast's interfaces, multicast sockets and batched I/O.
//!
//! Applications need only the addresses, the events and the error type. The sockets serve
//! Ripplecast's other crates, and may change in any release.

mod batch;
mod counters;
mod drops;
mod error;
#[doc(hidden)]
pub mod files;
mod group;
mod interface;
mod joins;
mod listener;
mod listening;
mod membership;
#[doc(hidden)]
pub mod memory;
mod origin;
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
mod unicast;
mod upstream;
mod wait;

pub use error::NetError;
pub use group::{DEFAULT_GROUP, parse_group};
pub use listener::{Listen, SubscriberEvent};
pub use upstream::SubscriptionStatus;
#[doc(hidden)]
pub use {
    batch::Batch,
    counters::{HostCounters, HostTraffic},
    interface::{Interface, list_names},
    listener::{ListenOptions, Listener},
    listening::Update,
    membership::LinkChange,
    recv::{RecvOptions, RecvSocket},
    reply::ReplySocket,
    send::{SendError, SendOptions, SendSocket},
    unicast::UnicastReader,
    upstream::Upstream,
    wait::wait,
};

/// Fresh randomness from the system.
fn entropy<const N: usize>() -> Result<[u8; N], NetError> {
    let mut bytes = [0; N];
    let drawn = getrandom::fill(&mut bytes).map_err(|it| std::io::Error::other(it.to_string()));
    drawn
        .map(|()| bytes)
        .map_err(error::failed_to("draw random numbers"))
}

/// Locks state that every update leaves whole, so that a panic elsewhere cannot spoil it.
#[doc(hidden)]
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(|poison| poison.into_inner())
}
