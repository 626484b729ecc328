//! Pins the format of `docs/wire.md`.
//!
//! What is in `fixtures/` must be read for ever, so a failure here is never mended by changing it.
//! To add a case, list it and run `cargo test -p ripplecast-proto --test wire -- --ignored`, which
//! writes the fixtures that are missing and no others.

mod captures;
#[allow(dead_code)]
#[path = "../hostile/heap.rs"]
mod heap;
#[allow(dead_code)]
#[path = "../hostile/host.rs"]
mod host;
#[path = "../hostile/output.rs"]
mod output;
mod packets;
mod packing;
mod rules;
#[allow(dead_code)]
#[path = "../hostile/source.rs"]
mod source;
#[allow(dead_code)]
#[path = "../hostile/storage.rs"]
mod storage;
mod subscriptions;

use std::path::PathBuf;

use ripplecast_proto::keys::{SharedKey, SigningKey};

fn key() -> SharedKey {
    SharedKey::from_bytes([1; 32])
}

fn signer() -> SigningKey {
    SigningKey::from_bytes([2; 32])
}

fn path(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/wire/fixtures", name]
        .iter()
        .collect()
}

fn read(name: &str) -> Vec<u8> {
    std::fs::read(path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
}

fn write_if_missing(name: &str, content: impl FnOnce() -> Vec<u8>) {
    if !path(name).exists() {
        std::fs::write(path(name), content()).unwrap();
    }
}
