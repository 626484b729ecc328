//! Whether the next hop can take packets. Linux reports no error for a packet that it drops for
//! want of a carrier, or of an answer to ARP or neighbour discovery.

use std::ffi::CStr;
use std::net::IpAddr;

use super::netlink::{Body, LINK_FLAGS, LINK_INDEX, LinkMessage, bytes_at, encode_address};
use super::routes;
use crate::route::NextHop;

/// An `ndmsg` and its attributes.
type NeighbourMessage = Body<12>;
// Offsets in an `ndmsg`. The state holds the `NUD_` bits.
const FAMILY: usize = 0;
const INDEX: usize = 4;
const STATE: usize = 8;

/// The next hop towards `to`, through the interface `index` if the socket is `pinned` to it.
/// `None` if packets stay on this host, or the kernel does not tell.
pub(crate) fn next_hop(
    to: IpAddr,
    source: Option<IpAddr>,
    index: u32,
    pinned: bool,
) -> Option<NextHop> {
    let (index, neighbour) = if to.is_multicast() {
        (index, None)
    } else {
        let route = routes::look_up(to, source, pinned.then_some(index));
        let route = route.filter(|route| !route.is_local)?;
        (route.index, Some(route.gateway.unwrap_or(to)))
    };
    let mut request = LinkMessage::new([0; _]);
    request.header[LINK_INDEX..LINK_FLAGS].copy_from_slice(&index.to_ne_bytes());
    let link = request.get(libc::RTM_GETLINK)?;
    let name = CStr::from_bytes_until_nul(link.attribute(libc::IFLA_IFNAME)?).ok()?;
    let flags = i32::from_ne_bytes(bytes_at(&link.header, LINK_FLAGS)?);
    Some(NextHop {
        interface: name.to_string_lossy().into_owned(),
        has_carrier: flags & libc::IFF_LOWER_UP != 0,
        unresolved: neighbour.filter(|&address| is_unresolved(address, index)),
    })
}

/// A link that needs no MAC addresses has no entry, or one marked `NUD_NOARP`. Kernels before 5.0
/// cannot be asked for one entry, so there every neighbour passes.
fn is_unresolved(address: IpAddr, index: u32) -> bool {
    let (family, address) = encode_address(address);
    let mut request = NeighbourMessage::new([0; _]).with(libc::NDA_DST, &address);
    request.header[FAMILY] = family;
    request.header[INDEX..STATE].copy_from_slice(&index.to_ne_bytes());
    let entry = request.get(libc::RTM_GETNEIGH);
    let state = entry.and_then(|entry| bytes_at(&entry.header, STATE).map(u16::from_ne_bytes));
    state.is_some_and(|state| state & (libc::NUD_INCOMPLETE | libc::NUD_FAILED) != 0)
}
