//! The senders and relays that the caller subscribes to, and how they relate to its group.
//!
//! A subscriber has named where its transfer is to come from, so it takes from the group only what
//! a mirror offers too. If the group brings a mirror's very sender, that mirror can rest.

use std::net::SocketAddr;
use std::time::Duration;

use super::state::Engine;
use crate::receive::senders::SenderState;
use crate::wire::TransferId;

pub(super) struct Mirror {
    address: SocketAddr,
    is_resting: bool,
}

impl<O> Engine<O> {
    /// Tells which addresses the caller subscribes to, and decides which of those can rest.
    pub fn set_mirrors(&mut self, now: Duration, addresses: &[SocketAddr]) {
        let is_in_group = |it: &&SenderState| it.from.is_none_or(|at| !addresses.contains(&at));
        let group = || self.senders.iter().filter(is_in_group);
        let is_heard = |it: &SenderState| group().any(|twin| twin.can_replace(it, now));
        let mirror = |&address| {
            let senders = || (self.senders.iter()).filter(move |it| it.from == Some(address));
            let is_needed = senders().any(|it| it.is_present(now) && !is_heard(it));
            Mirror {
                address,
                is_resting: !is_needed && senders().any(is_heard),
            }
        };
        self.mirrors = Some(addresses.iter().map(mirror).collect());
    }

    /// Whether the group brings all that comes from this mirror.
    pub fn is_resting(&self, address: Option<SocketAddr>) -> bool {
        self.mirror(address).is_some_and(|it| it.is_resting)
    }

    /// Whether to take a packet that bears the transfer id or offer id `id`.
    pub(super) fn is_subscribed_to(&self, from: Option<SocketAddr>, id: TransferId) -> bool {
        let offers = |sender: &SenderState| {
            let descriptor = sender.announcement.as_ref().map(|it| &it.descriptor);
            descriptor.is_some_and(|it| it.transfer() == id || it.offer() == id)
                && self.mirror(sender.from).is_some()
        };
        self.mirrors.is_none() || self.mirror(from).is_some() || self.senders.iter().any(offers)
    }

    fn mirror(&self, address: Option<SocketAddr>) -> Option<&Mirror> {
        (self.mirrors.iter().flatten()).find(|it| Some(it.address) == address)
    }
}
