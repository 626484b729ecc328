//! The interfaces that a receiver listens on, as they come and go.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{InterfaceIndexOrAddress::Index, Socket};

use crate::error::{NetError, failed_to};
use crate::interface::{Interface, Interfaces};
use crate::sys;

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
    group: IpAddr,
    source: Option<IpAddr>,
    /// The interfaces asked for. If there are none, every one that suits the group is taken.
    names: Vec<String>,
    joined: Vec<Interface>,
    /// The names last reported as working.
    working: Vec<String>,
}

impl Membership {
    /// Joins the group. A named interface that is down is no error: the next update reports it.
    pub(crate) fn join(
        socket: &Socket,
        group: SocketAddr,
        source: Option<IpAddr>,
        named: &[&Interface],
        all: &Interfaces,
    ) -> Result<Self, NetError> {
        let mut names: Vec<_> = named.iter().map(|each| each.name.clone()).collect();
        names.sort();
        names.dedup();
        let group = group.ip();
        let mut this = Self {
            group,
            source,
            names,
            joined: Vec::new(),
            working: Vec::new(),
        };
        let failure = this.rejoin(socket, all).err();
        if this.joined.len() < this.names.len().max(1) {
            return Err(failure.unwrap_or(NetError::NoInterface { group }));
        }
        if let Some(error) = failure {
            tracing::warn!("{error}");
        }
        this.working = match this.names.is_empty() {
            true => this.working_now(),
            false => this.names.clone(),
        };
        Ok(this)
    }

    pub(crate) fn interfaces(&self) -> &[Interface] {
        &self.joined
    }

    /// Whether a packet that came in on this interface counts.
    pub(crate) fn admits(&self, index: u32) -> bool {
        self.names.is_empty() || self.joined.iter().any(|each| each.index == index)
    }

    /// Catches up with the host's interfaces, and says which have stopped or started working.
    pub(crate) fn update(&mut self, socket: &Socket, all: &Interfaces) -> Vec<LinkChange> {
        if let Err(error) = self.rejoin(socket, all) {
            tracing::debug!("{error}");
        }
        let now = self.working_now();
        let only_in = |these: &[String], those: &[String], up| {
            let names = these.iter().filter(|name| !those.contains(name)).cloned();
            Vec::from_iter(names.map(|name| LinkChange { name, up }))
        };
        let mut changes = only_in(&self.working, &now, false);
        changes.extend(only_in(&now, &self.working, true));
        self.working = now;
        changes
    }

    /// Leaves the group on every interface, or joins it again. The interfaces stay listed.
    pub(crate) fn set_joined(&self, socket: &Socket, joined: bool) {
        for interface in &self.joined {
            let outcome = match joined {
                true => self.enter(socket, interface),
                false => self.leave(socket, interface.index),
            };
            if let Err(error) = outcome {
                tracing::debug!(interface.name, joined, %error, "cannot change the membership");
            }
        }
    }

    fn working_now(&self) -> Vec<String> {
        let working = self.joined.iter().filter(|each| each.is_working());
        working.map(|each| each.name.clone()).collect()
    }

    /// Joins all that it can, and returns the last failure. A membership outlasts its link being
    /// down, but not its being deleted.
    fn rejoin(&mut self, socket: &Socket, all: &Interfaces) -> Result<(), NetError> {
        for old in std::mem::take(&mut self.joined) {
            match all.named(&old.name).filter(|new| new.index == old.index) {
                Some(new) => self.joined.push(new.clone()),
                // It would go on counting against the socket's limit.
                None => drop(self.leave(socket, old.index)),
            }
        }
        let mut outcome = Ok(());
        for interface in &all.0 {
            if self.joined.contains(interface) || !self.wants(interface) {
                continue;
            }
            match self.enter(socket, interface) {
                Ok(()) => self.joined.push(interface.clone()),
                Err(error) => outcome = Err(self.cannot_join(interface, error)),
            }
        }
        outcome
    }

    fn wants(&self, interface: &Interface) -> bool {
        if !self.names.is_empty() {
            return self.names.contains(&interface.name);
        }
        let suits = match self.group {
            group if group.is_multicast() => interface.can_multicast || interface.is_loopback,
            group if group.is_loopback() => interface.is_loopback,
            group => group.is_unspecified() || interface.has_address(group),
        };
        // Ports of bridges and bonds have no address. A host may have hundreds, and Linux allows a
        // socket 20 memberships.
        suits && interface.is_up && interface.address_for(self.group).is_some()
    }

    fn enter(&self, socket: &Socket, interface: &Interface) -> io::Result<()> {
        match (self.group, self.source) {
            (group, _) if !group.is_multicast() => Ok(()),
            (group, Some(source)) => sys::join_source(socket, group, source, interface),
            (IpAddr::V4(group), _) => socket.join_multicast_v4_n(&group, &Index(interface.index)),
            (IpAddr::V6(group), _) => socket.join_multicast_v6(&group, interface.index),
        }
    }

    fn leave(&self, socket: &Socket, index: u32) -> io::Result<()> {
        match self.group {
            group if !group.is_multicast() => Ok(()),
            IpAddr::V4(group) => socket.leave_multicast_v4_n(&group, &Index(index)),
            IpAddr::V6(group) => socket.leave_multicast_v6(&group, index),
        }
    }

    fn cannot_join(&self, interface: &Interface, error: io::Error) -> NetError {
        let cure = match error.raw_os_error() {
            Some(libc::ENOBUFS) => " (name fewer interfaces, or raise igmp_max_memberships)",
            _ => "",
        };
        failed_to(format!("join {} on {}{cure}", self.group, interface.name))(error)
    }
}
