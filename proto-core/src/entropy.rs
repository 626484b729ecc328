//! The caller's entropy, in a form that can be cloned without ever being used twice.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

/// A chain of values, of which each is derived from the one before. Clones share the chain.
///
/// The key that encrypts a run's packets follows from its entropy, and its nonces count from zero.
/// Two runs with one value would therefore repeat nonces, which breaks AES-GCM.
#[derive(Clone)]
pub(crate) struct Entropy(Arc<Mutex<[u8; 32]>>);

impl Entropy {
    pub(crate) fn new(first: [u8; 32]) -> Self {
        Entropy(Arc::new(Mutex::new(first)))
    }

    /// A value that no clone has given, or will give.
    pub(crate) fn draw(&self) -> [u8; 32] {
        let mut next = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let after = crate::derive("next entropy", &*next);
        std::mem::replace(&mut next, after)
    }
}

/// Leaves out the value, from which every later choice could be predicted.
impl fmt::Debug for Entropy {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Entropy").finish_non_exhaustive()
    }
}
