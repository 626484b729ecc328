//! A receiver's settings, and how its memory is divided.

use crate::keys::{PublicKey, SharedKey};

/// A receiver's settings. `Config` and the receiver library are builders over these.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Settings {
    pub key: Option<SharedKey>,
    pub trusted: Vec<PublicKey>,
    pub max_size: Option<u64>,
    pub memory: usize,
    /// The user's limit, where `memory` is only a part of it.
    pub limit: Option<usize>,
    /// Why the user cannot simply raise that limit, if the host sets it.
    pub limit_cause: Option<String>,
    /// The caller can store symbols. Otherwise they stay in memory until their block is decoded.
    pub has_storage: bool,
    /// The caller can see whether it still holds a transfer, so a resend is offered again.
    pub checks_resends: bool,
    /// The caller keeps in memory the files that a packed transfer repeats.
    pub keeps_originals: bool,
    /// How many blocks the caller can decode at once.
    pub workers: usize,
    pub inactivation: bool,
    pub silent: bool,
    /// Only notes who is on the air.
    pub observe: bool,
    pub name: String,
    /// The identity in its reports; random if `None`.
    pub id: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            key: None,
            trusted: Vec::new(),
            max_size: None,
            memory: 1 << 30,
            limit: None,
            limit_cause: None,
            has_storage: false,
            checks_resends: false,
            keeps_originals: false,
            workers: 1,
            inactivation: true,
            silent: false,
            observe: false,
            name: String::new(),
            id: None,
        }
    }
}

impl Settings {
    /// The part of a limit of `memory` for incomplete manifests. Unannounced symbols get as much
    /// again. It is an eighth, less a little that a write buffer needs more.
    pub(super) fn pending_share(&self, memory: usize) -> usize {
        let (eighth, for_buffer) = (memory / 8, usize::from(self.has_storage) * (768 << 10));
        eighth.saturating_sub(for_buffer).max(eighth.min(768 << 10))
    }

    /// The part for the live transfers: their tables, decoders and write buffer.
    pub(super) fn live_share(&self, memory: usize) -> usize {
        memory - 2 * self.pending_share(memory)
    }
}
