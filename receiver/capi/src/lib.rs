//! The Ripplecast receiver as a C library.
//!
//! The comments on public items become `include/ripplecast.h`, so they speak C. The rules that make
//! each call safe are the same throughout, and stand once, at the head of that file. Pointers that
//! may be null are taken as `Option<&T>` or `Option<Box<T>>`, which have the same ABI.

#![allow(unsafe_code, clippy::missing_safety_doc)]

pub mod builder;
pub mod callbacks;
pub mod error;
pub mod event;
pub mod offer;
pub mod receiver;
pub mod status;

pub mod boundary;
#[cfg(test)]
mod tests;

use std::ffi::c_char;

/// As a time to wait: no limit.
pub const RIPPLECAST_FOREVER: i64 = -1;

/// As a size: it is a stream's, and not known until the stream ends.
pub const RIPPLECAST_UNKNOWN_SIZE: i64 = -1;

/// The library's version, such as "0.1.0". The string is static.
#[unsafe(no_mangle)]
pub extern "C" fn ripplecast_version() -> *const c_char {
    concat!(env!("CARGO_PKG_VERSION"), "\0").as_ptr().cast()
}
