//! The serving end of subscriptions: it answers requests, and keeps the table of leases.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::cookies::Cookies;
use super::{LEASE, Subnet};
use crate::wire::{Answer, Interest, Reply, Request};

/// Who is subscribed. `T` is whatever the caller needs to send to a subscriber.
pub struct Leases<T> {
    cookies: Cookies,
    /// If it is empty, anyone may subscribe.
    allowed: Vec<Subnet>,
    limit: usize,
    leases: BTreeMap<SocketAddr, Lease<T>>,
    /// The caller empties it after each request, which adds at most three.
    changes: VecDeque<(SocketAddr, SubscriberChange)>,
    /// When the replies so far to unproven addresses would all have gone, at the highest rate allowed.
    spent_until: Duration,
    next_refusal_told: Duration,
}

/// What has happened to a subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SubscriberChange {
    /// It has subscribed.
    Joined,
    /// It wants no data for now, as when it hears the same sender's multicast.
    Resting,
    /// It wants data again, or in another way.
    Active,
    /// It has said that it is leaving.
    Left,
    /// Its lease has run out.
    Expired,
    /// It was refused, since its address is not among those allowed.
    NotAllowed,
    /// It was refused, since there are as many subscribers as can be served.
    #[non_exhaustive]
    Full {
        /// How many that is.
        limit: usize,
    },
}

struct Lease<T> {
    nonce: u64,
    interest: Interest,
    ends_at: Duration,
    route: T,
}

impl SubscriberChange {
    /// A stable name in snake case, for programs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Joined => "joined",
            Self::Resting => "resting",
            Self::Active => "active",
            Self::Left => "left",
            Self::Expired => "expired",
            Self::NotAllowed => "not_allowed",
            Self::Full { .. } => "full",
        }
    }
}

impl<T> Leases<T> {
    /// `entropy` is fresh from the system for every run.
    pub fn new(entropy: &[u8; 32], allowed: Vec<Subnet>, limit: usize) -> Self {
        Leases {
            cookies: Cookies::new(entropy),
            allowed,
            limit,
            leases: BTreeMap::new(),
            changes: VecDeque::new(),
            spent_until: Duration::ZERO,
            next_refusal_told: Duration::ZERO,
        }
    }

    /// Sets how many may be subscribed at once. Those who are keep their leases.
    pub fn set_limit(&mut self, limit: usize) {
        self.limit = limit;
    }

    /// What a subscriber wants, and the route that came with its last request.
    pub fn get(&self, address: SocketAddr) -> Option<(Interest, &T)> {
        let lease = self.leases.get(&address)?;
        Some((lease.interest, &lease.route))
    }

    /// Every subscriber.
    pub fn iter(&self) -> impl Iterator<Item = (SocketAddr, Interest)> + '_ {
        (self.leases.iter()).map(|(&address, lease)| (address, lease.interest))
    }

    /// Takes any datagram, and returns the reply to it, which is never longer.
    pub fn handle_request(
        &mut self,
        now: Duration,
        from: SocketAddr,
        route: T,
        datagram: &mut [u8],
    ) -> Option<Vec<u8>> {
        let request = Request::parse(datagram).ok()?;
        let (ip, nonce) = (from.ip(), request.nonce);
        if ip.is_multicast() || ip.is_unspecified() || from.port() == 0 {
            return None;
        }
        let is_proven = self.cookies.is_valid(now, from, nonce, &request.cookie);
        let answer = match (request.interest, is_proven) {
            (Interest::Leave, _) => {
                self.remove(SubscriberChange::Left, |address, lease| {
                    is_proven && (address, lease.nonce) == (from, nonce)
                });
                return None;
            }
            (interest, true) => self.grant(now, from, route, nonce, interest),
            (_, false) => self.may_challenge(now).then_some(Answer::Challenge)?,
        };
        let cookie = self.cookies.make(now, from, nonce);
        let reply = Reply {
            nonce,
            cookie,
            answer,
        };
        Some(reply.to_datagram())
    }

    /// The next thing that has happened, the end of a lease included.
    pub fn poll_change(&mut self, now: Duration) -> Option<(SocketAddr, SubscriberChange)> {
        self.remove(SubscriberChange::Expired, |_, lease| now >= lease.ends_at);
        self.changes.pop_front()
    }

    /// When the next lease ends, unless it is renewed.
    pub fn poll_timeout(&self) -> Option<Duration> {
        self.leases.values().map(|lease| lease.ends_at).min()
    }

    fn grant(
        &mut self,
        now: Duration,
        from: SocketAddr,
        route: T,
        nonce: u64,
        interest: Interest,
    ) -> Answer {
        if !self.allowed.is_empty() && !self.allowed.iter().any(|it| it.contains(from.ip())) {
            self.tell_refusal(now, from, SubscriberChange::NotAllowed);
            return Answer::NotAllowed;
        }
        // A new program has the address, or NAT has given this subscriber another.
        self.remove(SubscriberChange::Left, |address, lease| {
            (address == from) != (lease.nonce == nonce)
        });
        let limit = self.limit;
        let change = match self.leases.get(&from) {
            None if self.leases.len() >= limit => {
                self.tell_refusal(now, from, SubscriberChange::Full { limit });
                return Answer::Full;
            }
            None => Some(SubscriberChange::Joined),
            Some(lease) if lease.interest == interest => None,
            Some(_) if interest == Interest::Rest => Some(SubscriberChange::Resting),
            Some(_) => Some(SubscriberChange::Active),
        };
        self.changes.extend(change.map(|change| (from, change)));
        let lease = Lease {
            nonce,
            interest,
            ends_at: now + LEASE,
            route,
        };
        self.leases.insert(from, lease);
        Answer::Accepted
    }

    fn remove(&mut self, why: SubscriberChange, ends: impl Fn(SocketAddr, &Lease<T>) -> bool) {
        let ended = (self.leases).extract_if(.., |&address, lease| ends(address, lease));
        self.changes
            .extend(ended.map(|(address, _)| (address, why)));
    }

    fn may_challenge(&mut self, now: Duration) -> bool {
        let may = self.spent_until <= now + CHALLENGE_GAP * CHALLENGE_BURST;
        if may {
            self.spent_until = self.spent_until.max(now) + CHALLENGE_GAP;
        }
        may
    }

    fn tell_refusal(&mut self, now: Duration, from: SocketAddr, change: SubscriberChange) {
        if now >= self.next_refusal_told {
            self.next_refusal_told = now + REFUSAL_GAP;
            self.changes.push_back((from, change));
        }
    }
}

/// At most 10,000 replies a second go to addresses that are not proven, which is 6 Mbit/s.
const CHALLENGE_GAP: Duration = Duration::from_micros(100);
const CHALLENGE_BURST: u32 = 2048;
/// Refused subscribers keep asking, and must not fill a log.
const REFUSAL_GAP: Duration = Duration::from_secs(5);
