//! The receiver library against a real sender. No packet leaves the loopback interface.

mod choosing;
mod compression;
mod destinations;
mod errors;
mod lifetime;
#[cfg(target_os = "linux")]
mod resources;
mod support;
mod waiting;
