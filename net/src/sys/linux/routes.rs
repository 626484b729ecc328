//! What the routing table says about a destination.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::netlink::{Body, decode_address, encode_address};
use crate::interface::{Interface, Interfaces};

/// An `rtmsg` and its attributes.
type RouteMessage = Body<12>;
// Offsets in an `rtmsg`.
const FAMILY: usize = 0;
const PREFIX_LEN: usize = 1;
const SOURCE_LEN: usize = 2;
const TABLE: usize = 4;
const KIND: usize = 7;
/// From <linux/rtnetlink.h>: a gateway of the other IP version, after two bytes for its family.
const RTA_VIA: u16 = 18;
/// The metric of the `ff00::/8` route that the kernel gives every interface.
const AUTOMATIC_METRIC: u32 = 256;
/// A global address that no host has, to find the default route by.
const ANY_GLOBAL: Ipv6Addr = Ipv6Addr::new(0x2000, 0, 0, 0, 0, 0, 0, 0);

/// The route that the kernel picks.
pub(super) struct Lookup {
    pub(super) index: u32,
    pub(super) gateway: Option<IpAddr>,
    /// Whether the destination is this host.
    pub(super) is_local: bool,
}

/// The interface that the routing table picks. The source address that it picks would not tell:
/// a route through loopback borrows the address of a real interface.
pub(crate) fn route(to: SocketAddr, all: &Interfaces) -> Option<&Interface> {
    let interface_for = |to| all.numbered(look_up(to, None, None)?.index).ok();
    match to.ip() {
        // The kernel would take the first of its own ff00::/8 routes, which is any interface's.
        IpAddr::V6(group) if group.is_multicast() => {
            let can_send = |it: &&Interface| {
                it.can_multicast && it.is_working() && it.address_for(to.ip()).is_some()
            };
            (configured_route(group).and_then(|index| all.numbered(index).ok()))
                .or_else(|| interface_for(ANY_GLOBAL.into()).filter(can_send))
                .or_else(|| interface_for(to.ip()))
        }
        to => interface_for(to),
    }
}

/// Looks up the route to `to`, for a socket that may be tied to a source and an interface.
pub(super) fn look_up(to: IpAddr, source: Option<IpAddr>, index: Option<u32>) -> Option<Lookup> {
    let (family, to) = encode_address(to);
    let bits = to.len() as u8 * 8;
    let mut request = RouteMessage::new([0; _]).with(libc::RTA_DST, &to);
    (request.header[FAMILY], request.header[PREFIX_LEN]) = (family, bits);
    if let Some(source) = source {
        request = request.with(libc::RTA_SRC, &encode_address(source).1);
        request.header[SOURCE_LEN] = bits;
    }
    if let Some(index) = index {
        request = request.with(libc::RTA_OIF, &index.to_ne_bytes());
    }
    let route = request.get(libc::RTM_GETROUTE)?;
    let via = || route.attribute(RTA_VIA)?.get(2..);
    let gateway = route.attribute(libc::RTA_GATEWAY).or_else(via);
    Some(Lookup {
        index: route.number(libc::RTA_OIF)?,
        gateway: gateway.and_then(decode_address),
        is_local: route.header[KIND] == libc::RTN_LOCAL,
    })
}

/// The interface of the best multicast route for `group` that the kernel did not add by itself.
fn configured_route(group: Ipv6Addr) -> Option<u32> {
    let mut request = RouteMessage::new([0; _]);
    request.header[FAMILY] = libc::AF_INET6 as u8;
    let mut matching = Vec::new();
    request.dump(libc::RTM_GETROUTE, |route| {
        let (len, table) = (u32::from(route.header[PREFIX_LEN]), route.header[TABLE]);
        let metric = route.number(libc::RTA_PRIORITY);
        let is_automatic =
            (table, len, metric) == (libc::RT_TABLE_LOCAL, 8, Some(AUTOMATIC_METRIC));
        if let Some(IpAddr::V6(prefix)) = route.attribute(libc::RTA_DST).and_then(decode_address)
            && prefix.is_multicast()
            && (prefix.to_bits() ^ group.to_bits()).leading_zeros() >= len
            && matches!(table, libc::RT_TABLE_LOCAL | libc::RT_TABLE_MAIN)
            && !is_automatic
            && let Some(index) = route.number(libc::RTA_OIF)
        {
            matching.push((table != libc::RT_TABLE_LOCAL, Reverse(len), metric, index));
        }
    });
    matching.into_iter().min().map(|(.., index)| index)
}
