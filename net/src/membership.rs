//! The interfaces that a receiver listens on, as they come, go and fall quiet.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;
use std::{io, mem};

use socket2::Socket;
use tokio::time::Instant;

use crate::error::{NetError, failed_to};
use crate::interface::{Interface, Interfaces, list_names};
use crate::joins::Joins;
use crate::rejoin::{self, QUIET, Round, STAY_OUT};
use crate::selection::Selection;
use crate::{group, sys};

/// A container host has hundreds of links with no address and no sender. They take turns to join
/// again, about this many in a round, so that the socket is not left unread for long.
const SPARE_LINKS_PER_ROUND: usize = 32;

/// An interface that has stopped or started working.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkChange {
    /// The interface's name.
    pub name: String,
    /// Whether it works now.
    pub up: bool,
}

#[derive(Debug)]
pub(crate) struct Membership {
    selection: Selection,
    joins: Joins,
    /// By index.
    members: BTreeMap<u32, Member>,
    /// The indexes of interfaces that cannot be joined. Each is reported once.
    failed: HashSet<u32>,
    /// The names last reported as working.
    working: BTreeSet<String>,
    /// Whether the owner has left the group for a while.
    is_paused: bool,
    /// Whether any member may lead to a switch that has to be reminded of the group.
    may_have_switch: bool,
    round: Round,
    /// When to return to the interfaces that were left in the last round.
    return_at: Option<Instant>,
}

#[derive(Debug)]
struct Member {
    interface: Interface,
    /// When a packet last came in on it from another host.
    heard_at: Option<Instant>,
}

impl Membership {
    pub(crate) fn new(selection: Selection, joins: Joins) -> Self {
        Self {
            selection,
            joins,
            members: BTreeMap::new(),
            failed: HashSet::new(),
            working: BTreeSet::new(),
            is_paused: false,
            may_have_switch: false,
            round: Round::next(),
            return_at: None,
        }
    }

    /// Joins for the first time, and returns the failures. A named interface that is down is no
    /// failure: the next call of `link_changes` reports it.
    pub(crate) fn start(&mut self, socket: &Socket, all: &Interfaces) -> Vec<NetError> {
        let failures = self.update(socket, all);
        self.working = match self.selection.is_open() {
            true => self.working_now(),
            false => self.interfaces().map(|it| it.name.clone()).collect(),
        };
        failures
    }

    pub(crate) fn selection(&self) -> &Selection {
        &self.selection
    }

    pub(crate) fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.members.values().map(|member| &member.interface)
    }

    pub(crate) fn has_failures(&self) -> bool {
        !self.failed.is_empty()
    }

    /// Notes a packet, and says whether its interface counts. Not every system tells which it is.
    pub(crate) fn admit(&mut self, index: Option<u32>, from: IpAddr, now: Instant) -> bool {
        let mut is_member = false;
        let indexes = index.map_or(0..=u32::MAX, |index| index..=index);
        for (_, member) in self.members.range_mut(indexes) {
            is_member = true;
            // This host's own packets are looped back, and say nothing about the switch.
            if !member.interface.has_address(from) {
                member.heard_at = Some(now);
            }
        }
        is_member || self.selection.is_open()
    }

    /// Catches up with the host's interfaces, and returns the failures that are new.
    pub(crate) fn update(&mut self, socket: &Socket, all: &Interfaces) -> Vec<NetError> {
        let is_member = |it: &Interface| self.members.contains_key(&it.index);
        let mut wanted = self.selection.pick(all, is_member);
        let indexes: HashSet<_> = wanted.iter().map(|it| it.index).collect();
        for (index, _) in self.members.extract_if(.., |at, _| !indexes.contains(at)) {
            self.joins.leave(socket, index);
        }
        // Should the memberships run out, the likeliest interfaces have theirs.
        wanted.sort_by_key(|it| (!has_routable_address(it), !it.is_working()));
        let failed_before = mem::take(&mut self.failed);
        let mut failures: Vec<(io::Error, Vec<&str>)> = Vec::new();
        for interface in wanted {
            let index = interface.index;
            let heard_at = self.members.remove(&index).and_then(|it| it.heard_at);
            let outcome = match self.is_paused {
                true => Ok(()),
                false => self.joins.join(socket, interface),
            };
            let Err(error) = outcome else {
                let interface = interface.clone();
                let member = Member {
                    interface,
                    heard_at,
                };
                self.members.insert(index, member);
                continue;
            };
            self.failed.insert(index);
            // An interface may have gone since the list was made.
            let is_gone = self.selection.is_open() && error.raw_os_error() == Some(libc::ENODEV);
            if !failed_before.contains(&index) && !is_gone {
                let is_alike =
                    |it: &&mut (io::Error, _)| it.0.raw_os_error() == error.raw_os_error();
                match failures.iter_mut().find(is_alike) {
                    Some((_, names)) => names.push(&interface.name),
                    None => failures.push((error, vec![&interface.name])),
                }
            }
        }
        self.set_reach(socket);
        self.may_have_switch =
            self.joins.group.is_multicast() && self.members.values().any(Member::may_be_switched);
        let describe = |(error, names): (_, Vec<_>)| {
            let action = format!("join {} on {}", self.joins.group, list_names(names));
            failed_to(action)(self.joins.explain(error))
        };
        failures.into_iter().map(describe).collect()
    }

    /// The interfaces that have stopped or started working since the last call.
    pub(crate) fn link_changes(&mut self, all: &Interfaces) -> Vec<LinkChange> {
        let now = self.working_now();
        let before = mem::replace(&mut self.working, now);
        let change = |up| {
            move |name: &String| LinkChange {
                name: name.clone(),
                up,
            }
        };
        // One that is no longer wanted, as its address has moved, has not stopped working.
        let has_stopped = |name: &&String| !all.named(name).is_some_and(Interface::is_working);
        let down = before.difference(&self.working).filter(has_stopped);
        let up = self.working.difference(&before);
        down.map(change(false))
            .chain(up.map(change(true)))
            .collect()
    }

    /// Leaves the group on every interface, or joins it again. The interfaces stay listed.
    pub(crate) fn set_joined(&mut self, socket: &Socket, joined: bool) {
        (self.is_paused, self.return_at) = (!joined, None);
        if joined {
            self.join_all(socket);
        } else {
            for &index in self.members.keys() {
                self.joins.leave(socket, index);
            }
            self.set_reach(socket);
        }
    }

    /// When to call `rejoin`. Never, unless there may be a switch to remind.
    pub(crate) fn rejoin_at(&self) -> Option<Instant> {
        let is_needed = self.may_have_switch && !self.is_paused;
        self.return_at.or(is_needed.then_some(self.round.at))
    }

    /// Joins again on the links that were quiet at `read_at`, up to which the socket has been read.
    pub(crate) fn rejoin(&mut self, socket: &Socket, read_at: Instant) {
        if self.return_at.take().is_some() {
            return self.join_all(socket);
        }
        let round = mem::replace(&mut self.round, Round::next());
        let switched = || self.members.values().filter(|it| it.may_be_switched());
        let spare = switched().filter(|it| it.is_spare()).count();
        let turns = spare.div_ceil(SPARE_LINKS_PER_ROUND) as u64;
        let has_turn = |it: &&Member| {
            !it.is_spare() || (round.number + u64::from(it.interface.index)).is_multiple_of(turns)
        };
        let is_quiet = |it: &&Member| it.heard_at.is_none_or(|at| at + QUIET <= read_at);
        let quiet = switched().filter(is_quiet).filter(has_turn);
        let quiet: Vec<_> = quiet.map(|member| &member.interface).collect();
        if quiet.is_empty() {
            return;
        }
        let (group, source) = (self.joins.group, self.joins.source);
        let holders = rejoin::holders(group, source);
        let is_shared = |it: &&Interface| holders.get(&it.index).is_some_and(|&count| count > 1);
        let (shared, sole): (Vec<_>, Vec<_>) = quiet.into_iter().partition(is_shared);
        for interface in sole {
            self.joins.renew(socket, interface);
        }
        if shared.is_empty() {
            return self.join_all(socket);
        }
        self.return_at = Some(Instant::now() + STAY_OUT);
        self.set_reach(socket);
        for interface in &shared {
            self.joins.leave(socket, interface.index);
        }
        // The others may have left at the same moment, and then nobody holds the group.
        let holders = rejoin::holders(group, source);
        for interface in shared {
            if holders
                .get(&interface.index)
                .is_none_or(|&count| count == 0)
            {
                // A failure is met again on return.
                let _ = self.joins.join(socket, interface);
            }
        }
    }

    fn join_all(&mut self, socket: &Socket) {
        for Member { interface, .. } in self.members.values() {
            if let Err(error) = self.joins.join(socket, interface) {
                tracing::debug!(interface.name, %error, "cannot join again; trying later");
            }
        }
        self.set_reach(socket);
    }

    /// The kernel filters by interface and source for as long as the socket holds every membership
    /// itself. Otherwise it must pass on what other sockets have joined for.
    fn set_reach(&self, socket: &Socket) {
        let relies_on_others = self.joins.uses_extra_sockets() || self.return_at.is_some();
        sys::share_memberships(socket, self.joins.group, relies_on_others);
    }

    /// Containers' links come and go all day, so one with no address counts once it is heard on.
    fn working_now(&self) -> BTreeSet<String> {
        let matters = |it: &&Member| {
            !self.selection.is_open()
                || it.heard_at.is_some()
                || it.interface.address_for(self.joins.group).is_some()
        };
        let interfaces = self.members.values().filter(matters);
        let working = interfaces.filter(|it| it.interface.is_working());
        working.map(|it| it.interface.name.clone()).collect()
    }
}

impl Member {
    /// Tunnels have no MAC address, and no switch.
    fn may_be_switched(&self) -> bool {
        let interface = &self.interface;
        interface.is_working() && !interface.is_loopback && interface.mac.is_some()
    }

    fn is_spare(&self) -> bool {
        self.heard_at.is_none() && !has_routable_address(&self.interface)
    }
}

/// Every link gets a link-local IPv6 address by itself, so that one is no sign of use.
fn has_routable_address(interface: &Interface) -> bool {
    interface.addresses().any(|it| !group::needs_scope(it))
}
