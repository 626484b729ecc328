//! Where a receiver's socket listens, and what it still waits for.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;
use std::{io, mem};

use socket2::Socket;
use tokio::time::Instant;

use crate::error::{NetError, failed_to};
use crate::group;
use crate::interface::{Interface, Interfaces};
use crate::joins::Joins;
use crate::membership::{LinkChange, Membership};
use crate::selection::Selection;

/// How often to look at the interfaces where the system does not announce changes.
pub(crate) const POLL: Duration = Duration::from_secs(2);
/// How often to try again what the system has refused, as its limits change unannounced.
const RETRY: Duration = Duration::from_secs(10);

/// What has changed about where a [`RecvSocket`](crate::RecvSocket) listens.
#[derive(Debug)]
#[non_exhaustive]
pub struct Update {
    /// All the interfaces joined.
    pub interfaces: Vec<Interface>,
    /// All that it waits for, in words such as `interface usb0`.
    pub missing: Vec<String>,
    /// The interfaces that have stopped or started working.
    pub links: Vec<LinkChange>,
    /// What the system has refused. It goes on without, and tries again.
    pub failures: Vec<NetError>,
}

#[derive(Debug)]
pub(crate) struct Listening {
    group: SocketAddr,
    pub(crate) membership: Membership,
    binding: Binding,
    /// Whether the system announces changes to links and addresses.
    is_notified: bool,
    /// When to look at the interfaces unprompted. It is kept here to outlast a cancelled wait.
    pub(crate) next_look: Option<Instant>,
    /// Whether there may be news. A wait starts anew after every read, so it must be cheap.
    has_looked: bool,
    /// Failures that no update has told yet.
    failures: Vec<NetError>,
    /// The interfaces, and what was missing, when they were last told.
    told: (Vec<Interface>, Vec<String>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Binding {
    Bound,
    /// The host does not have the unicast address yet.
    NoAddress,
    /// The address came, but its port could not be had.
    Refused,
}

impl Listening {
    /// Binds the socket and joins the group. Without `wait`, what was asked for must be there.
    pub(crate) fn start(
        socket: &Socket,
        group: SocketAddr,
        source: Option<IpAddr>,
        interfaces: &[String],
        is_notified: bool,
        wait: bool,
    ) -> Result<Self, NetError> {
        let (ip, all) = (group.ip(), Interfaces::scan()?);
        let selection = Selection::new(group, interfaces, &all, wait)?;
        let takes_all = selection.is_open();
        let binding = match bind(socket, group, &all) {
            Err(NetError::NotLocal { .. }) if wait => Binding::NoAddress,
            bound => bound.map(|()| Binding::Bound)?,
        };
        let mut membership = Membership::new(selection, Joins::new(ip, source));
        let mut failures = membership.start(socket, &all);
        let is_deaf = membership.interfaces().next().is_none();
        if !wait && (is_deaf || !(takes_all || failures.is_empty())) {
            return Err(failures
                .pop()
                .unwrap_or(NetError::NoInterface { group: ip }));
        }
        let all_work = takes_all || membership.interfaces().all(Interface::is_working);
        let looks_again = !is_notified || !all_work || membership.has_failures();
        let mut this = Self {
            group,
            membership,
            binding,
            is_notified,
            next_look: looks_again.then(Instant::now),
            has_looked: true,
            failures,
            told: Default::default(),
        };
        this.told.0 = this.interfaces();
        Ok(this)
    }

    /// Catches up with the host's interfaces and addresses.
    pub(crate) fn look(&mut self, socket: &Socket) -> Vec<LinkChange> {
        (self.next_look, self.has_looked) = (Some(Instant::now() + POLL), true);
        let Ok(all) = Interfaces::scan() else {
            return Vec::new();
        };
        if self.binding != Binding::Bound {
            self.binding = match bind(socket, self.group, &all) {
                Ok(()) => Binding::Bound,
                Err(NetError::NotLocal { .. }) => Binding::NoAddress,
                Err(_) if self.binding == Binding::Refused => Binding::Refused,
                Err(error) => {
                    self.failures.push(error);
                    Binding::Refused
                }
            };
        }
        self.failures.extend(self.membership.update(socket, &all));
        if self.is_notified {
            let retries = self.binding == Binding::Refused || self.membership.has_failures();
            self.next_look = retries.then(|| Instant::now() + RETRY);
        }
        self.membership.link_changes(&all)
    }

    pub(crate) fn interfaces(&self) -> Vec<Interface> {
        match self.binding {
            Binding::Bound => self.membership.interfaces().cloned().collect(),
            _ => Vec::new(),
        }
    }

    fn missing(&self) -> Vec<String> {
        let group = self.group.ip();
        let mut missing = self.membership.selection().missing();
        let has_none =
            self.membership.selection().is_open() && self.membership.interfaces().next().is_none();
        let own = match self.binding {
            Binding::Bound if !has_none => None,
            Binding::Refused => Some(format!("the port on {group}")),
            _ if group.is_multicast() || group.is_unspecified() => Some("an interface".into()),
            _ => Some(format!("address {group}")),
        };
        missing.extend(own.filter(|own| !missing.contains(own)));
        missing
    }

    /// What is new since the last call, if anything is. `links` is what a look has just found.
    pub(crate) fn take_update(&mut self, links: Vec<LinkChange>) -> Option<Update> {
        if !mem::take(&mut self.has_looked) {
            return None;
        }
        let now = (self.interfaces(), self.missing());
        if now == self.told && links.is_empty() && self.failures.is_empty() {
            return None;
        }
        self.told = now.clone();
        Some(Update {
            interfaces: now.0,
            missing: now.1,
            links,
            failures: mem::take(&mut self.failures),
        })
    }
}

/// Binding the group's address, not the wildcard, leaves the port free for other groups.
fn bind(socket: &Socket, group: SocketAddr, all: &Interfaces) -> Result<(), NetError> {
    let (address, port) = (group.ip(), group.port());
    let not_local = || NetError::NotLocal {
        address,
        known: all.describe(),
    };
    let mut local = group;
    if group::needs_scope(address) {
        // Binding such an address would tie the socket to one interface index.
        local = group::wildcard(group, port);
        if !address.is_multicast() && all.holding(address).is_none() {
            return Err(not_local());
        }
    }
    // Unicast is not shared: the newest socket would silently take every packet.
    socket
        .set_reuse_address(address.is_multicast())
        .and_then(|()| socket.bind(&local.into()))
        .map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => NetError::PortInUse { group },
            io::ErrorKind::AddrNotAvailable => not_local(),
            io::ErrorKind::PermissionDenied if port < 1024 => NetError::PortForbidden { port },
            _ => failed_to(format!("listen to {group}"))(error),
        })
}
