//! Ripplecast's fountain codes, wire format and state machines.
//!
//! Nothing here opens a socket or a file, reads a clock or draws ambient randomness: the caller
//! hands in bytes, the time and a seed. [`send`] and [`receive`] move files over any transport that
//! carries datagrams, and [`code`] is the bare codec. For UDP multicast, use `ripplecast-sender`
//! and `ripplecast-receiver`.

pub mod code;
#[doc(hidden)]
pub mod kernel;
pub mod keys;
pub mod manifest;
#[doc(hidden)]
pub mod pack;
#[doc(hidden)]
pub mod rate;
pub mod receive;
pub mod send;
#[doc(hidden)]
pub mod subscribe;
#[doc(hidden)]
pub mod wire;

mod drops;
mod entropy;
mod random;

pub use bytes::Bytes;
pub use drops::{DropReason, Drops};
#[doc(inline)]
pub use wire::{FailReason, StopReason, TransferId};

/// The first `N` bytes of BLAKE3's key derivation, under a context that names their purpose.
fn derive<const N: usize>(purpose: &str, material: &[u8]) -> [u8; N] {
    let key = blake3::derive_key(&format!("ripplecast 1 {purpose}"), material);
    *key.first_chunk()
        .expect("no caller wants more than 32 bytes")
}
