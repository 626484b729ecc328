//! Remembers recent datagrams, so that each is passed on only once.
//!
//! Packets pass through unchanged and carry no hop count. This is what makes a loop of relays die out.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

/// Two generations of fingerprints. The older is forgotten when the newer is full, or old.
#[derive(Default)]
pub(crate) struct Seen {
    newer: HashSet<u64>,
    older: HashSet<u64>,
    newer_since: Duration,
    hasher: RandomState,
}

impl Seen {
    /// Notes a datagram, and returns whether it is new.
    pub(crate) fn insert(&mut self, now: Duration, datagram: &[u8]) -> bool {
        if self.newer.len() >= GENERATION || now >= self.newer_since + GENERATION_TIME {
            std::mem::swap(&mut self.newer, &mut self.older);
            self.newer.clear();
            self.newer_since = now;
        }
        let head = &datagram[..datagram.len().min(HEAD)];
        let tail = &datagram[datagram.len().saturating_sub(TAIL)..];
        let fingerprint = self.hasher.hash_one((head, tail));
        !self.older.contains(&fingerprint) && self.newer.insert(fingerprint)
    }
}

/// A frame's first bytes tell its sender and its number, and its last hold a checksum of all of it.
const HEAD: usize = 24;
const TAIL: usize = 8;
/// More packets than the socket buffers of several relays hold, in tables of 4.5 MiB together.
const GENERATION: usize = 200_000;
const GENERATION_TIME: Duration = Duration::from_secs(60);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_datagram_is_known_for_a_whole_generation_and_the_tables_stay_bounded() {
        let (mut seen, now) = (Seen::default(), Duration::ZERO);
        let datagram = |number: usize| [&[0; 30][..], &number.to_be_bytes()].concat();
        for number in 0..2 * GENERATION + 10 {
            assert!(seen.insert(now, &datagram(number)));
            if number % 1000 == 0 {
                assert!(!seen.insert(now, &datagram(number.saturating_sub(GENERATION - 1))));
            }
        }
        assert!(seen.newer.len() + seen.older.len() <= 2 * GENERATION);
        assert!(seen.insert(now, &datagram(0)));
    }
}
