//! The subscriptions of a receiver or a relay.
//!
//! Each has sockets of its own. Requests and reports leave by the socket that the data comes to, so
//! NAT and a stateful firewall see one flow that began inside.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;
use std::{fmt, io};

use ripplecast_proto::subscribe::{Subscription, SubscriptionState};
use ripplecast_proto::wire::{FrameKind, Interest};
use socket2::Socket;

use crate::error::{NetError, failed_to};
use crate::origin::Origin;
use crate::recv::WANTED_BUFFER;
use crate::unicast::UnicastReader;
use crate::{entropy, group, memory, sys};

const MAX_MIRRORS: usize = 16;

/// Subscribes to some senders or relays. Times count from any fixed moment.
#[derive(Default)]
pub struct Upstream {
    mirrors: Vec<Mirror>,
}

/// How a subscription stands. Its text is a line for people.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriptionStatus {
    /// The sender or relay, as it was given.
    pub from: String,
    /// The address that is in use, or else the first that is tried.
    pub address: Option<SocketAddr>,
    /// How it stands.
    pub state: SubscriptionState,
    /// What the system says against looking the name up, or against sending to it.
    pub problem: Option<String>,
}

struct Mirror {
    origin: Origin,
    /// For IPv4 and IPv6, unless the host or the origin lacks one.
    sockets: [Option<Socket>; 2],
    /// All of a name's addresses are asked, until one accepts.
    candidates: Vec<Candidate>,
    lookup_error: Option<String>,
    /// As the owner last saw it.
    told: SubscriptionStatus,
}

struct Candidate {
    address: SocketAddr,
    subscription: Subscription,
    send_error: Option<String>,
}

impl Upstream {
    /// Opens the sockets. Nothing is sent before [`Upstream::renew`].
    pub fn open(origins: &[String]) -> Result<Self, NetError> {
        if let Some(text) = origins.get(MAX_MIRRORS) {
            let (text, reason) = (text.clone(), "at most 16 can be subscribed to at once");
            return Err(NetError::BadAddress { text, reason });
        }
        let is_first = |(at, text): &(usize, &String)| !origins[..*at].contains(text);
        let distinct = origins.iter().enumerate().filter(is_first);
        let mirrors = distinct.map(|(_, text)| Mirror::open(text));
        Ok(Upstream {
            mirrors: mirrors.collect::<Result<_, _>>()?,
        })
    }

    /// Whether it has no subscription at all.
    pub fn is_empty(&self) -> bool {
        self.mirrors.is_empty()
    }

    /// Reads all that comes by the subscriptions. Call it inside a tokio runtime.
    pub fn reader(&self) -> Result<UnicastReader, NetError> {
        UnicastReader::new(
            self.mirrors
                .iter()
                .flat_map(|it| it.sockets.iter().flatten()),
        )
    }

    /// Every address that packets may come from.
    pub fn addresses(&self) -> impl Iterator<Item = SocketAddr> + '_ {
        let candidates = self.mirrors.iter().flat_map(|it| &it.candidates);
        candidates.map(|it| it.address)
    }

    /// How each subscription stands.
    pub fn statuses(&self) -> Vec<SubscriptionStatus> {
        self.mirrors.iter().map(Mirror::status).collect()
    }

    /// The error, once every address of every subscription has refused this host.
    pub fn refusal(&self) -> Option<NetError> {
        let refuses = |it: &Mirror| it.told.state == SubscriptionState::NotAllowed;
        let first = self
            .mirrors
            .first()
            .filter(|_| self.mirrors.iter().all(refuses))?;
        let from = first.told.from.clone();
        Some(NetError::NotAllowed { from })
    }

    /// Sends the requests that are due, each with the `interest` for its address. Returns the
    /// subscriptions whose status has changed.
    pub fn renew(
        &mut self,
        now: Duration,
        interest: impl Fn(SocketAddr) -> Interest,
    ) -> Vec<SubscriptionStatus> {
        let renew = |mirror: &mut Mirror| {
            mirror.renew(now, &interest);
            let status = mirror.status();
            (std::mem::replace(&mut mirror.told, status.clone()) != status).then_some(status)
        };
        self.mirrors.iter_mut().filter_map(renew).collect()
    }

    /// When to call [`Upstream::renew`] next, unless a reply comes first.
    pub fn poll_timeout(&self) -> Option<Duration> {
        self.mirrors.iter().filter_map(Mirror::poll_timeout).min()
    }

    /// Takes any datagram, and returns whether it belongs to a subscription's upkeep.
    pub fn handle_reply(&mut self, now: Duration, from: SocketAddr, datagram: &mut [u8]) -> bool {
        let is_upkeep = !self.is_empty() && FrameKind::of(datagram) == FrameKind::Subscription;
        let candidates = self.mirrors.iter_mut().flat_map(|it| &mut it.candidates);
        for candidate in candidates.filter(|it| is_upkeep && it.address == from) {
            candidate.subscription.handle_reply(now, datagram);
        }
        is_upkeep
    }

    /// Sends a report if `to` is subscribed to, and returns whether it is.
    pub fn send_report(&self, report: &[u8], to: SocketAddr) -> bool {
        let has = |mirror: &&Mirror| mirror.candidates.iter().any(|it| it.address == to);
        // One that cannot go is lost, as it might be on the way. The next request finds out why.
        let sent = self.mirrors.iter().filter(has);
        sent.map(|it| drop(send(&it.sockets, report, to))).count() > 0
    }
}

impl Mirror {
    fn open(text: &str) -> Result<Self, NetError> {
        let origin = Origin::parse(text)?;
        let mut candidates = Vec::new();
        let sockets = match origin {
            Origin::Address(address) => {
                candidates.push(Candidate::new(address)?);
                let mut sockets = [None, None];
                sockets[usize::from(address.is_ipv6())] = Some(open_socket(address)?);
                sockets
            }
            Origin::Name { .. } => [
                Some(open_socket((Ipv4Addr::UNSPECIFIED, 0).into())?),
                open_socket((Ipv6Addr::UNSPECIFIED, 0).into()).ok(),
            ],
        };
        Ok(Mirror {
            origin,
            sockets,
            told: SubscriptionStatus {
                from: text.trim().into(),
                address: candidates.first().map(|it| it.address),
                state: SubscriptionState::Waiting,
                problem: None,
            },
            candidates,
            lookup_error: None,
        })
    }

    fn live(&self) -> Option<usize> {
        (self.candidates.iter()).position(|it| it.subscription.is_live())
    }

    fn renew(&mut self, now: Duration, interest: impl Fn(SocketAddr) -> Interest) {
        let live = self.live();
        if live.is_none()
            && let Some(found) = self.origin.poll_lookup(now)
        {
            self.lookup_error = found.and_then(|found| self.set_addresses(&found)).err();
        }
        for (at, candidate) in self.candidates.iter_mut().enumerate() {
            let subscription = &mut candidate.subscription;
            let request = if live.is_none_or(|live| live == at) {
                subscription.set_interest(interest(candidate.address));
                subscription.poll_request(now)
            } else {
                subscription.is_live().then(|| subscription.leave())
            };
            if let Some(request) = request {
                let error = send(&self.sockets, &request, candidate.address).err();
                let lasting = error.filter(|it| it.kind() != io::ErrorKind::WouldBlock);
                candidate.send_error = lasting.map(|error| error.to_string());
            }
        }
    }

    fn set_addresses(&mut self, addresses: &[SocketAddr]) -> Result<(), String> {
        self.candidates.retain(|it| addresses.contains(&it.address));
        for &address in addresses {
            if self.candidates.iter().all(|it| it.address != address) {
                (self.candidates).push(Candidate::new(address).map_err(|it| it.to_string())?);
            }
        }
        match addresses {
            [] => Err("it has no unicast address".into()),
            _ => Ok(()),
        }
    }

    fn poll_timeout(&self) -> Option<Duration> {
        let due = |it: &Candidate| it.subscription.poll_timeout();
        match self.live() {
            Some(at) => Some(due(&self.candidates[at])),
            None => (self
                .candidates
                .iter()
                .map(due)
                .chain(self.origin.next_lookup()))
            .min(),
        }
    }

    /// That of the address with the best prospects.
    fn status(&self) -> SubscriptionStatus {
        let prospect = |it: &&Candidate| match it.subscription.state() {
            SubscriptionState::Subscribed | SubscriptionState::Resting => 0,
            SubscriptionState::Full => 1,
            SubscriptionState::Waiting if it.send_error.is_none() => 2,
            SubscriptionState::NotAllowed => 3,
            _ => 4,
        };
        let best = self.candidates.iter().min_by_key(prospect);
        let (state, problem) = match (best, &self.lookup_error) {
            (Some(best), _) => (best.subscription.state(), &best.send_error),
            (None, None) => (SubscriptionState::Waiting, &None),
            (None, error) => (SubscriptionState::Unresolved, error),
        };
        SubscriptionStatus {
            from: self.told.from.clone(),
            address: best.map(|it| it.address),
            state,
            problem: problem.clone(),
        }
    }
}

/// Frees the place at once. If this request is lost, the lease runs out.
impl Drop for Mirror {
    fn drop(&mut self) {
        for it in self
            .candidates
            .iter_mut()
            .filter(|it| it.subscription.is_live())
        {
            drop(send(&self.sockets, &it.subscription.leave(), it.address));
        }
    }
}

impl Candidate {
    fn new(address: SocketAddr) -> Result<Self, NetError> {
        Ok(Candidate {
            address,
            subscription: Subscription::new(u64::from_ne_bytes(entropy()?), Interest::Rest),
            send_error: None,
        })
    }
}

impl fmt::Display for SubscriptionStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let from = &self.from;
        match (self.state, &self.problem) {
            (SubscriptionState::Unresolved, Some(problem)) => {
                write!(f, "cannot find {from} ({problem}); trying again")
            }
            (_, Some(problem)) => write!(
                f,
                "this host cannot send to {from}: {problem}; trying again"
            ),
            (SubscriptionState::Subscribed, _) => write!(f, "subscribed to {from}"),
            (SubscriptionState::Resting, _) => {
                write!(
                    f,
                    "the subscription to {from} rests, since its packets are not needed now"
                )
            }
            (SubscriptionState::NotAllowed, _) => {
                NetError::NotAllowed { from: from.clone() }.fmt(f)
            }
            (SubscriptionState::Full, _) => write!(
                f,
                "{from} has as many subscribers as it can serve; waiting for a place"
            ),
            _ => write!(f, "waiting for {from} to answer"),
        }
    }
}

/// A socket of the IP version of `address`, on a port of the system's choice.
fn open_socket(address: SocketAddr) -> Result<Socket, NetError> {
    let socket = group::socket_for(address)?;
    sys::prepare_recv(&socket, address.ip())
        .and_then(|()| sys::grow_recv_buffer(&socket, memory::socket_buffer(WANTED_BUFFER)))
        .and_then(|_| socket.bind(&group::wildcard(address, 0).into()))
        .map_err(failed_to("open a socket for a subscription"))?;
    Ok(socket)
}

fn send(sockets: &[Option<Socket>; 2], datagram: &[u8], to: SocketAddr) -> io::Result<usize> {
    let socket = sockets[usize::from(to.is_ipv6())].as_ref();
    let socket = socket.ok_or_else(|| io::Error::other("it has no IPv6"))?;
    socket.send_to(datagram, &to.into())
}
