//! The subscribing end: it repeats its request, and echoes the latest cookie.

use std::time::Duration;

use super::LEASE;
use crate::wire::{Answer, Cookie, Interest, Reply, Request};

/// A subscription to one sender or relay.
pub struct Subscription {
    request: Request,
    state: SubscriptionState,
    /// When a reply or a packet last came, or else when the first request went.
    heard_at: Option<Duration>,
    next_request: Duration,
    /// A challenge is answered at once, but only once for each request that went by the timer.
    /// Otherwise a server that challenges every request would be flooded.
    may_hurry: bool,
    is_hurried: bool,
}

/// How a subscription stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SubscriptionState {
    /// The name gives no address so far.
    Unresolved,
    /// No answer has come, or none for some seconds.
    Waiting,
    /// The other end sends what is needed.
    Subscribed,
    /// The place is kept, and no data is wanted for now.
    Resting,
    /// The other end does not allow this host's address.
    NotAllowed,
    /// The other end has as many subscribers as it can serve.
    Full,
}

impl SubscriptionState {
    /// A stable name in snake case, for programs.
    pub fn name(self) -> &'static str {
        match self {
            Self::Unresolved => "unresolved",
            Self::Waiting => "waiting",
            Self::Subscribed => "subscribed",
            Self::Resting => "resting",
            Self::NotAllowed => "not_allowed",
            Self::Full => "full",
        }
    }
}

impl Subscription {
    /// `nonce` is random, which keeps those who are not on the path from forging a reply.
    pub fn new(nonce: u64, interest: Interest) -> Self {
        Subscription {
            request: Request {
                nonce,
                cookie: Cookie::default(),
                interest,
            },
            state: SubscriptionState::Waiting,
            heard_at: None,
            next_request: Duration::ZERO,
            may_hurry: false,
            is_hurried: false,
        }
    }

    /// How it stands.
    pub fn state(&self) -> SubscriptionState {
        match (self.state, self.request.interest) {
            (SubscriptionState::Subscribed, Interest::Rest) => SubscriptionState::Resting,
            (state, _) => state,
        }
    }

    /// Changes what it asks for. The request goes at once.
    pub fn set_interest(&mut self, interest: Interest) {
        if interest != std::mem::replace(&mut self.request.interest, interest) {
            self.next_request = Duration::ZERO;
        }
    }

    /// Whether the other end has granted a lease.
    pub fn is_live(&self) -> bool {
        self.state == SubscriptionState::Subscribed
    }

    /// The request that ends the lease. A later request starts another.
    pub fn leave(&mut self) -> Vec<u8> {
        self.state = SubscriptionState::Waiting;
        let interest = Interest::Leave;
        Request {
            interest,
            ..self.request
        }
        .to_datagram()
    }

    /// When to call [`Subscription::poll_request`] next.
    pub fn poll_timeout(&self) -> Duration {
        self.next_request
    }

    /// A request, if one is due.
    pub fn poll_request(&mut self, now: Duration) -> Option<Vec<u8>> {
        if now < self.next_request {
            return None;
        }
        let silence = now.saturating_sub(*self.heard_at.get_or_insert(now));
        if silence >= LEASE {
            self.state = SubscriptionState::Waiting;
        }
        self.may_hurry = !std::mem::take(&mut self.is_hurried);
        self.next_request = now
            + match self.state {
                SubscriptionState::Subscribed => RENEWAL_PERIOD,
                SubscriptionState::Waiting if silence < EAGER_TIME => EAGER_PERIOD,
                _ => RETRY_PERIOD,
            };
        Some(self.request.to_datagram())
    }

    /// Takes any datagram, and returns whether it is a reply to this subscription.
    pub fn handle_reply(&mut self, now: Duration, datagram: &mut [u8]) -> bool {
        let reply = Reply::parse(datagram).ok();
        let Some(reply) = reply.filter(|reply| reply.nonce == self.request.nonce) else {
            return false;
        };
        (self.request.cookie, self.heard_at) = (reply.cookie, Some(now));
        match reply.answer {
            Answer::Challenge if std::mem::take(&mut self.may_hurry) => {
                (self.next_request, self.is_hurried) = (now, true);
            }
            Answer::Challenge => {}
            Answer::Accepted => self.state = SubscriptionState::Subscribed,
            Answer::NotAllowed => self.state = SubscriptionState::NotAllowed,
            Answer::Full => self.state = SubscriptionState::Full,
        }
        true
    }
}

/// Ten requests in a lease, so that even at 40% loss it lapses only once in an hour or so.
const RENEWAL_PERIOD: Duration = Duration::from_millis(400);
/// The period of requests in the first seconds without an answer, and after that or a refusal.
const EAGER_PERIOD: Duration = Duration::from_millis(200);
const EAGER_TIME: Duration = Duration::from_secs(10);
const RETRY_PERIOD: Duration = Duration::from_secs(1);
