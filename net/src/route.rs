//! Which interface a sender's packets leave by, and from which address.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::Socket;

use crate::error::{NetError, failed_to};
use crate::group::{self, BROADCAST, bad_group};
use crate::interface::{Interface, Interfaces};
use crate::sys;

/// The way to the group. It knows the interface by name, as a new index may come to bear it.
#[derive(Debug)]
pub(crate) struct Route {
    pub(crate) group: SocketAddr,
    pub(crate) interface: Interface,
    /// Unicast with no interface named keeps following the routing table.
    pinned: bool,
    /// The address by which the user named the interface, and so expects as the source.
    source: Option<IpAddr>,
}

impl Route {
    /// Picks the interface and checks that it can reach the group, without sending a packet.
    pub(crate) fn choose(
        group: SocketAddr,
        wanted: Option<&str>,
        all: &Interfaces,
    ) -> Result<Self, NetError> {
        let ip = group.ip();
        if ip.is_unspecified() {
            return Err(bad_group(group, "a sender needs an address to send to"));
        }
        let interface = match (wanted, group::scope(group)) {
            (Some(name), _) => all.find(name)?,
            (None, Some(index)) => all.numbered(index)?,
            (None, None) => sys::route(group, all).ok_or_else(|| no_route(group, all))?,
        };
        let typed = wanted.and_then(|name| name.parse::<IpAddr>().ok());
        let route = Self {
            group,
            interface: interface.clone(),
            pinned: wanted.is_some() || ip.is_multicast() || group::needs_scope(ip),
            source: typed.filter(|typed| typed.is_ipv4() == ip.is_ipv4()),
        };
        route.check(all)?;
        Ok(route)
    }

    /// The address to bind, with no port.
    pub(crate) fn local_address(&self) -> SocketAddr {
        let ip = self.group.ip();
        let steer_by_source = self.pinned && !ip.is_multicast() && !sys::PINS_UNICAST;
        let fallback = self.interface.address_for(ip).filter(|_| steer_by_source);
        match self.source.or(fallback) {
            // Binding a link-local address would tie the socket to today's index for ever.
            Some(source) if !group::needs_scope(source) => SocketAddr::new(source, 0),
            _ => group::wildcard(self.group, 0),
        }
    }

    /// The address that packets would leave from now.
    pub(crate) fn source_address(&self) -> Option<SocketAddr> {
        let probe = group::socket_for(self.group).ok()?;
        probe.bind(&self.local_address().into()).ok()?;
        let to = self.aim(&probe, &self.interface).ok()?;
        probe.connect(&to.into()).ok()?;
        probe.local_addr().ok()?.as_socket()
    }

    /// Looks for the faults that make the system drop packets without an error. `index` is the
    /// interface's present one.
    pub(crate) fn check_next_hop(&self, index: u32) -> Result<(), NetError> {
        let to = self.group.ip();
        if self.interface.is_loopback {
            return Ok(());
        }
        let Some(hop) = sys::next_hop(to, self.source, index, self.pinned) else {
            return Ok(());
        };
        match hop.unresolved {
            _ if !hop.has_carrier => Err(NetError::LinkDown {
                name: hop.interface,
                error: io::Error::new(io::ErrorKind::NetworkDown, "no carrier"),
            }),
            Some(address) => Err(NetError::Unresolved {
                name: hop.interface,
                address,
                is_gateway: address != to,
            }),
            None => Ok(()),
        }
    }

    /// Points the socket at the interface, and returns the address to send to.
    pub(crate) fn aim(&self, socket: &Socket, interface: &Interface) -> io::Result<SocketAddr> {
        let mut to = self.group;
        let source = self.source.or_else(|| interface.address_for(to.ip()));
        match (to.ip().is_multicast(), source) {
            _ if !self.pinned => {}
            (_, None) => return Err(io::ErrorKind::AddrNotAvailable.into()),
            (true, Some(IpAddr::V4(source))) => {
                sys::pin_multicast_v4(socket, interface.index, source)?;
            }
            (true, Some(IpAddr::V6(_))) => socket.set_multicast_if_v6(interface.index)?,
            (false, Some(_)) => sys::pin_unicast(socket, to.ip(), interface.index)?,
        }
        if let SocketAddr::V6(to) = &mut to
            && group::needs_scope((*to.ip()).into())
        {
            to.set_scope_id(interface.index);
        }
        Ok(to)
    }

    fn check(&self, all: &Interfaces) -> Result<(), NetError> {
        let (interface, group) = (&self.interface, self.group.ip());
        let name = interface.name.clone();
        if !interface.is_up {
            return Err(NetError::InterfaceDown { name });
        }
        if interface.address_for(group).is_none() {
            return Err(NetError::NoAddress { name, group });
        }
        let is_ours = group.is_loopback() || all.holding(group).is_some();
        let advice = if group.is_loopback() && !interface.is_loopback {
            "only the loopback interface does, so choose that"
        } else if interface.is_loopback && !group.is_multicast() && !is_ours {
            "it leads only to this host, so choose another"
        } else if self.probe()? {
            return Ok(());
        } else if interface.is_loopback && group.is_multicast() {
            "loopback carries no IPv6 multicast, so use an IPv4 group or another interface"
        } else {
            "add a route, or choose another interface"
        };
        Err(NetError::Unreachable {
            name,
            group,
            advice,
        })
    }

    /// Connecting a UDP socket looks the route up and sends nothing.
    fn probe(&self) -> Result<bool, NetError> {
        let probe = group::socket_for(self.group)?;
        let to = self.aim(&probe, &self.interface);
        let to = to.map_err(failed_to(format!("send on {}", self.interface.name)))?;
        let Err(error) = probe.connect(&to.into()) else {
            return Ok(true);
        };
        match error.kind() {
            io::ErrorKind::PermissionDenied => Err(denied(&probe, to, error)),
            io::ErrorKind::NetworkUnreachable | io::ErrorKind::HostUnreachable => Ok(false),
            // An IPv6 address is unusable for its first second or so; sending waits that out.
            _ => Ok(true),
        }
    }
}

/// The state of the first step on the way to the group.
pub(crate) struct NextHop {
    pub(crate) interface: String,
    pub(crate) has_carrier: bool,
    /// The neighbour whose MAC address was asked for and has not come, if there is one.
    pub(crate) unresolved: Option<IpAddr>,
}

/// Tells a route that prohibits the group from the lack of one.
fn no_route(group: SocketAddr, all: &Interfaces) -> NetError {
    if let Ok(probe) = group::socket_for(group)
        && let Err(error) = probe.connect(&group.into())
        && error.kind() == io::ErrorKind::PermissionDenied
    {
        return denied(&probe, group, error);
    }
    NetError::NoRoute {
        group: group.ip(),
        known: all.describe(),
    }
}

/// The system denies a broadcast address with the same error as a prohibited one.
fn denied(probe: &Socket, group: SocketAddr, error: io::Error) -> NetError {
    match probe
        .set_broadcast(true)
        .and_then(|()| probe.connect(&group.into()))
    {
        Ok(()) => bad_group(group, BROADCAST),
        Err(_) => NetError::Refused { group, error },
    }
}
