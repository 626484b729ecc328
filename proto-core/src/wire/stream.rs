//! A stream has no manifest, so each of its blocks ends in a trailer with its hash and signature.

use super::Descriptor;
use crate::keys::{PublicKey, SigningKey};

/// A flag byte, a hash and a signature.
pub const STREAM_TRAILER: usize = 1 + 32 + 64;

/// The content of one block of a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamBlock<'a> {
    /// The stream's next bytes; there may be none.
    pub data: &'a [u8],
    /// The stream ends here. Without such a block, it was cut off.
    pub last: bool,
    /// The data is a packed block. Only a stream whose descriptor says so has such blocks.
    pub packed: bool,
}

impl<'a> StreamBlock<'a> {
    /// Writes the block to `out`, which is [`STREAM_TRAILER`] longer than the data.
    pub fn write(
        &self,
        descriptor: &Descriptor,
        index: u32,
        key: Option<&SigningKey>,
        out: &mut [u8],
    ) {
        let (data, trailer) = out.split_at_mut(self.data.len());
        data.copy_from_slice(self.data);
        trailer[0] = u8::from(self.last) * LAST + u8::from(self.packed) * PACKED;
        let hash = hash(descriptor, index, trailer[0], self.data);
        trailer[1..33].copy_from_slice(&hash);
        trailer[33..].copy_from_slice(&key.map_or([0; 64], |key| key.sign(&message(&hash))));
    }

    /// The content of a decoded block, if its hash matches and, where a signature is required, that
    /// verifies.
    pub fn verify(
        descriptor: &Descriptor,
        index: u32,
        signer: Option<&PublicKey>,
        block: &'a [u8],
    ) -> Option<Self> {
        let (data, trailer) = block.split_last_chunk::<STREAM_TRAILER>()?;
        let hash = hash(descriptor, index, trailer[0], data);
        let signed =
            |key: &PublicKey| key.verify(&message(&hash), trailer.last_chunk().expect("97 bytes"));
        (trailer[1..33] == hash && signer.is_none_or(signed)).then_some(StreamBlock {
            data,
            last: trailer[0] & LAST != 0,
            packed: trailer[0] & PACKED != 0 && descriptor.content().packed,
        })
    }
}

const LAST: u8 = 1;
const PACKED: u8 = 2;

/// A block's hash. It covers the stream's identity and the block's index, so that a block cannot be
/// moved to another stream or position.
fn hash(descriptor: &Descriptor, index: u32, flags: u8, data: &[u8]) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new_keyed(descriptor.digest());
    hasher
        .update(data)
        .update(&index.to_be_bytes())
        .update(&[flags])
        .finalize()
        .into()
}

fn message(hash: &[u8; 32]) -> Vec<u8> {
    [&b"ripplecast 1 stream block"[..], hash].concat()
}
