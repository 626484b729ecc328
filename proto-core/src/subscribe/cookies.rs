//! Stateless cookies, which show that a subscriber hears what is sent to its address.
//!
//! A cookie is the second in which it was made, and a keyed hash of that, the subscriber's address
//! and its nonce. So a request from a false address costs one hash and no memory.

use std::net::SocketAddr;
use std::time::Duration;

use crate::wire::Cookie;

/// Outlasts the queue of a slow link, which a reply may have to wait in.
pub(super) const LIFETIME_SECONDS: u32 = 30;

pub(super) struct Cookies {
    secret: [u8; 32],
    /// Added to the time, so that a cookie does not tell how long the server has run.
    offset: u32,
}

impl Cookies {
    pub(super) fn new(entropy: &[u8; 32]) -> Self {
        Cookies {
            secret: crate::derive("cookie secret", entropy),
            offset: u32::from_be_bytes(crate::derive("cookie clock", entropy)),
        }
    }

    pub(super) fn make(&self, now: Duration, address: SocketAddr, nonce: u64) -> Cookie {
        self.made_in(self.second(now), address, nonce)
    }

    pub(super) fn is_valid(
        &self,
        now: Duration,
        address: SocketAddr,
        nonce: u64,
        cookie: &Cookie,
    ) -> bool {
        let second = u32::from_be_bytes([cookie[0], cookie[1], cookie[2], cookie[3]]);
        // Comparing BLAKE3 hashes takes the same time wherever they differ.
        self.second(now).wrapping_sub(second) <= LIFETIME_SECONDS
            && blake3::hash(&self.made_in(second, address, nonce)) == blake3::hash(cookie)
    }

    fn second(&self, now: Duration) -> u32 {
        self.offset.wrapping_add(now.as_secs() as u32)
    }

    fn made_in(&self, second: u32, address: SocketAddr, nonce: u64) -> Cookie {
        let (ip, scope) = match address {
            SocketAddr::V4(address) => (address.ip().to_ipv6_mapped(), 0),
            SocketAddr::V6(address) => (*address.ip(), address.scope_id()),
        };
        let mut hasher = blake3::Hasher::new_keyed(&self.secret);
        hasher.update(&second.to_be_bytes());
        hasher.update(&ip.octets()).update(&scope.to_be_bytes());
        hasher.update(&address.port().to_be_bytes());
        hasher.update(&nonce.to_be_bytes());
        let mut cookie = [0; 16];
        cookie[..4].copy_from_slice(&second.to_be_bytes());
        cookie[4..].copy_from_slice(&hasher.finalize().as_bytes()[..12]);
        cookie
    }
}
