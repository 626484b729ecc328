//! The calls that only Linux has. This file holds the socket options.

mod batched;
mod neighbour;
mod netlink;
mod routes;
mod scheduler;
mod stacking;

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET, SOL_UDP, c_int};
use socket2::{SockAddr, Socket};

pub(crate) use batched::{READ_BATCH, recv, send};
pub(crate) use neighbour::next_hop;
pub(crate) use netlink::watch_links;
pub(crate) use routes::route;
pub(crate) use scheduler::{background, urgent};
pub(crate) use stacking::stacking;

use super::{granted_recv_buffer, report_arrival, set_option};
use crate::interface::Interface;

pub(crate) const PINS_UNICAST: bool = true;
// From <linux/udp.h>. The libc crate does not have them for every C library.
const UDP_SEGMENT: c_int = 103;
pub(super) const UDP_GRO: c_int = 104;

/// The index tells apart interfaces with one address. Without the address, packets on loopback
/// would have no source to report to.
pub(crate) fn pin_multicast_v4(socket: &Socket, index: u32, source: Ipv4Addr) -> io::Result<()> {
    let s_addr = u32::from_ne_bytes(source.octets());
    let request = libc::ip_mreqn {
        imr_multiaddr: libc::in_addr { s_addr: 0 },
        imr_address: libc::in_addr { s_addr },
        imr_ifindex: index as c_int,
    };
    set_option(socket, IPPROTO_IP, libc::IP_MULTICAST_IF, request)
}

/// Unlike `SO_BINDTODEVICE`, this can be changed later without privilege.
pub(crate) fn pin_unicast(socket: &Socket, to: IpAddr, index: u32) -> io::Result<()> {
    match to {
        IpAddr::V4(_) => set_option(socket, IPPROTO_IP, libc::IP_UNICAST_IF, index.to_be()),
        IpAddr::V6(_) => set_option(socket, IPPROTO_IPV6, libc::IPV6_UNICAST_IF, index.to_be()),
    }
}

/// Makes `send` fail for a packet that the interface's queue or an egress filter drops. The option
/// is not left on, as it also turns every ICMP error into a failure of some later call.
pub(crate) fn reporting_drops<T>(socket: &Socket, to: IpAddr, send: impl FnOnce() -> T) -> T {
    let (level, name) = match to {
        IpAddr::V4(_) => (IPPROTO_IP, libc::IP_RECVERR),
        IpAddr::V6(_) => (IPPROTO_IPV6, libc::IPV6_RECVERR),
    };
    let _ = set_option(socket, level, name, 1);
    let outcome = send();
    let _ = set_option(socket, level, name, 0);
    let _ = socket.take_error();
    outcome
}

/// Kernels before 4.18 would ignore the segment size and send a batch as one huge datagram.
pub(crate) fn can_offload(socket: &Socket) -> bool {
    set_option(socket, SOL_UDP, UDP_SEGMENT, 0).is_ok()
}

pub(crate) fn prepare_recv(socket: &Socket, group: IpAddr) -> io::Result<()> {
    // Old kernels lack some of these. That costs speed or a counter, and the check of each
    // message's arrival still keeps out other sockets' groups.
    share_memberships(socket, group, false);
    let _ = set_option(socket, SOL_UDP, UDP_GRO, 1);
    let _ = set_option(socket, SOL_SOCKET, libc::SO_RXQ_OVFL, 1);
    report_arrival(socket, group)
}

/// Whether the socket also gets the packets that only other sockets have joined for. Kernels that
/// lack the option always pass them on.
pub(crate) fn share_memberships(socket: &Socket, group: IpAddr, share: bool) {
    let _ = match group {
        IpAddr::V4(_) => socket.set_multicast_all_v4(share),
        IpAddr::V6(_) => socket.set_multicast_all_v6(share),
    };
}

/// The count that `SO_RXQ_OVFL` attaches to messages, as it is now.
pub(crate) fn socket_drops(socket: &Socket) -> Option<u32> {
    let mut info = [0_u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let (fd, mut size) = (socket.as_raw_fd(), size_of_val(&info) as libc::socklen_t);
    let pointer = info.as_mut_ptr().cast();
    // SAFETY: the kernel writes at most `size` bytes to `info`, which outlives the call.
    let result = unsafe { libc::getsockopt(fd, SOL_SOCKET, libc::SO_MEMINFO, pointer, &mut size) };
    info.last().copied().filter(|_| result == 0)
}

/// Returns what was granted: without privilege, `net.core.rmem_max` silently caps the request.
pub(crate) fn grow_recv_buffer(socket: &Socket, bytes: usize) -> io::Result<usize> {
    set_option(socket, SOL_SOCKET, libc::SO_RCVBUFFORCE, bytes as c_int)
        .or_else(|_| socket.set_recv_buffer_size(bytes))?;
    granted_recv_buffer(socket)
}

/// Without privilege, `net.core.wmem_max` silently caps the request.
pub(crate) fn grow_send_buffer(socket: &Socket, bytes: usize) {
    let _ = set_option(socket, SOL_SOCKET, libc::SO_SNDBUFFORCE, bytes as c_int)
        .or_else(|_| socket.set_send_buffer_size(bytes));
}

pub(crate) fn join_source(
    socket: &Socket,
    group: IpAddr,
    source: IpAddr,
    interface: &Interface,
) -> io::Result<()> {
    let storage = |ip| {
        let mut storage = SockAddr::from(SocketAddr::new(ip, 0)).as_storage();
        // SAFETY: `sockaddr_storage` is the very type that is wrapped.
        unsafe { *storage.view_as::<libc::sockaddr_storage>() }
    };
    let request = libc::group_source_req {
        gsr_interface: interface.index,
        gsr_group: storage(group),
        gsr_source: storage(source),
    };
    let level = match group {
        IpAddr::V4(_) => IPPROTO_IP,
        IpAddr::V6(_) => IPPROTO_IPV6,
    };
    set_option(socket, level, libc::MCAST_JOIN_SOURCE_GROUP, request)
}
