//! The keys that encrypt and sign transfers, and the text of their files.
//!
//! Nothing here reads a file or draws a random number. `docs/keys.md` specifies the text.
//!
//! ```
//! use ripplecast_proto::keys::{PublicKey, SigningKey};
//!
//! // A real key is 32 bytes from the operating system's random source.
//! let signing = SigningKey::from_bytes([7; 32]);
//! let file = signing.public_key().to_text();
//! assert_eq!(PublicKey::parse(file.as_bytes())?, signing.public_key());
//! # Ok::<(), ripplecast_proto::keys::KeyError>(())
//! ```

mod error;
#[cfg(test)]
mod tests;
mod text;

use std::fmt;
use std::sync::Arc;

use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

pub use error::{KeyError, KeyKind};

/// The secret that a sender and its receivers share, to encrypt and authenticate every packet.
#[derive(Clone)]
pub struct SharedKey([u8; 32]);

impl SharedKey {
    /// Takes 32 secret bytes, which must come from a cryptographic random source.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// Reads the contents of a key file.
    pub fn parse(file: &[u8]) -> Result<Self, KeyError> {
        text::parse_one(file, KeyKind::Shared).map(Self)
    }

    /// The contents of a key file. They hold the secret.
    pub fn to_text(&self) -> String {
        text::write(KeyKind::Shared, &self.0, &self.fingerprint())
    }

    /// A short name for comparing keys by eye. It is safe to show.
    pub fn fingerprint(&self) -> String {
        fingerprint("ripplecast shared key fingerprint 1", &self.0)
    }

    pub(crate) fn bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

/// A sender's secret Ed25519 key, which signs what it sends.
#[derive(Clone)]
pub struct SigningKey {
    seed: [u8; 32],
    pair: Arc<Ed25519KeyPair>,
}

impl SigningKey {
    /// Takes an Ed25519 seed, which must come from a cryptographic random source.
    pub fn from_bytes(seed: [u8; 32]) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed");
        let pair = Arc::new(pair);
        Self { seed, pair }
    }

    /// Reads the contents of a key file.
    pub fn parse(file: &[u8]) -> Result<Self, KeyError> {
        text::parse_one(file, KeyKind::Signing).map(Self::from_bytes)
    }

    /// The contents of a key file. They hold the secret.
    pub fn to_text(&self) -> String {
        text::write(KeyKind::Signing, &self.seed, &self.fingerprint())
    }

    /// The fingerprint of the public key, so that the two halves of a pair show the same name.
    pub fn fingerprint(&self) -> String {
        self.public_key().fingerprint()
    }

    /// The key that receivers need to check this one's signatures.
    pub fn public_key(&self) -> PublicKey {
        let bytes = self.pair.public_key().as_ref().try_into();
        PublicKey(bytes.expect("an Ed25519 public key has 32 bytes"))
    }

    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        let bytes = self.pair.sign(message).as_ref().try_into();
        bytes.expect("an Ed25519 signature has 64 bytes")
    }
}

/// The Ed25519 key that checks a sender's signatures. It is no secret.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct PublicKey([u8; 32]);

impl PublicKey {
    /// Takes an encoded Ed25519 point. If the bytes are not a valid point, no signature verifies.
    pub fn from_bytes(bytes: [u8; 32]) -> Self {
        Self(bytes)
    }

    /// Reads the contents of a file with exactly one public key.
    pub fn parse(file: &[u8]) -> Result<Self, KeyError> {
        text::parse_one(file, KeyKind::Public).map(Self)
    }

    /// Reads the contents of a trust file: one or more public key files joined together.
    pub fn parse_all(file: &[u8]) -> Result<Vec<Self>, KeyError> {
        let keys = text::parse(file, KeyKind::Public)?;
        Ok(keys.into_iter().map(Self).collect())
    }

    /// The contents of a public key file.
    pub fn to_text(&self) -> String {
        text::write(KeyKind::Public, &self.0, &self.fingerprint())
    }

    /// A short name for comparing keys by eye.
    pub fn fingerprint(&self) -> String {
        fingerprint("ripplecast public key fingerprint 1", &self.0)
    }

    /// The encoded Ed25519 point.
    pub fn to_bytes(&self) -> [u8; 32] {
        self.0
    }

    pub(crate) fn verify(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        let key = UnparsedPublicKey::new(&ED25519, &self.0);
        key.verify(message, signature).is_ok()
    }
}

impl fmt::Debug for SharedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SharedKey({})", self.fingerprint())
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SigningKey({})", self.fingerprint())
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "PublicKey({})", self.fingerprint())
    }
}

fn fingerprint(context: &str, key: &[u8; 32]) -> String {
    let digest = blake3::derive_key(context, key);
    let groups: Vec<_> = digest[..10].chunks(2).map(text::hex).collect();
    groups.join("-")
}
