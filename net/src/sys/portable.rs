//! The plain calls of any Unix: one datagram at a time, and no news of links.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;

use socket2::{InterfaceIndexOrAddress::Index, SockAddr, Socket};

use super::message::{Envelope, Message, SLOT};
use super::{Arrival, checked, granted_recv_buffer, report_arrival, send_from};
use crate::interface::{Interface, Interfaces, Stacking};
use crate::route::NextHop;

pub(crate) const READ_BATCH: usize = 1;
/// Unicast is steered by binding the interface's address instead.
pub(crate) const PINS_UNICAST: bool = false;

/// The interface that holds the source address which the system would pick.
pub(crate) fn route(to: SocketAddr, all: &Interfaces) -> Option<&Interface> {
    let probe = crate::group::socket_for(to).ok()?;
    probe.connect(&to.into()).ok()?;
    all.holding(probe.local_addr().ok()?.as_socket()?.ip())
}

/// Knows only the carrier: there is no portable way to read the neighbour table.
pub(crate) fn next_hop(to: IpAddr, _: Option<IpAddr>, index: u32, pinned: bool) -> Option<NextHop> {
    let all = Interfaces::scan().ok()?;
    let interface = match pinned {
        true => all.numbered(index).ok()?,
        false => route(SocketAddr::new(to, crate::DEFAULT_GROUP.port()), &all)?,
    };
    Some(NextHop {
        interface: interface.name.clone(),
        has_carrier: interface.has_carrier || all.holding(to).is_some(),
        unresolved: None,
    })
}

/// The BSDs always report a packet that the interface's queue drops.
pub(crate) fn reporting_drops<T>(_: &Socket, _to: IpAddr, send: impl FnOnce() -> T) -> T {
    send()
}

pub(crate) fn pin_multicast_v4(socket: &Socket, _index: u32, source: Ipv4Addr) -> io::Result<()> {
    socket.set_multicast_if_v4(&source)
}

pub(crate) fn pin_unicast(_: &Socket, _to: IpAddr, _index: u32) -> io::Result<()> {
    Ok(())
}

pub(crate) fn can_offload(_: &Socket) -> bool {
    false
}

/// Sends the first datagram, and returns its length.
pub(crate) fn send(
    socket: &Socket,
    to: &SockAddr,
    from: Option<Arrival>,
    packets: &[u8],
    segment: usize,
    _offload: bool,
) -> io::Result<usize> {
    send_from(socket, &packets[..segment.min(packets.len())], to, from)
}

pub(crate) fn prepare_recv(socket: &Socket, group: IpAddr) -> io::Result<()> {
    report_arrival(socket, group)
}

/// Linux shares them unless told not to, and BSD allows one socket thousands.
pub(crate) fn share_memberships(_: &Socket, _group: IpAddr, _share: bool) {}

pub(crate) fn socket_drops(_: &Socket) -> Option<u32> {
    None
}

pub(crate) fn stacking() -> Stacking {
    Stacking::default()
}

/// BSD refuses a size above its limit, so this halves the request until it passes.
pub(crate) fn grow_recv_buffer(socket: &Socket, mut bytes: usize) -> io::Result<usize> {
    while bytes > SLOT && socket.set_recv_buffer_size(bytes).is_err() {
        bytes /= 2;
    }
    granted_recv_buffer(socket)
}

pub(crate) fn grow_send_buffer(socket: &Socket, mut bytes: usize) {
    while bytes > SLOT && socket.set_send_buffer_size(bytes).is_err() {
        bytes /= 2;
    }
}

/// IPv6, and an interface with no address, join for any source, and leave the choice to the
/// receiver's own filter.
pub(crate) fn join_source(
    socket: &Socket,
    group: IpAddr,
    source: IpAddr,
    interface: &Interface,
) -> io::Result<()> {
    match (group, source, interface.address_for(group)) {
        (IpAddr::V6(group), ..) => socket.join_multicast_v6(&group, interface.index),
        (IpAddr::V4(group), IpAddr::V4(source), Some(IpAddr::V4(own))) => {
            socket.join_ssm_v4(&source, &group, &own)
        }
        (IpAddr::V4(group), ..) => socket.join_multicast_v4_n(&group, &Index(interface.index)),
    }
}

/// Receives one message into the first slot.
pub(crate) fn recv(
    socket: &Socket,
    slots: &mut [u8],
    messages: &mut [Option<Message>],
) -> io::Result<usize> {
    let mut envelope = Envelope::new();
    let mut header = envelope.header(&mut slots[..SLOT]);
    // SAFETY: the header points into the envelope and the slot, which outlive the call.
    let len = checked(unsafe { libc::recvmsg(socket.as_raw_fd(), &mut header, 0) })?;
    // SAFETY: the call has filled the header, and the envelope has not moved.
    messages[0] = unsafe { Message::parse(&header, len) };
    Ok(1)
}

pub(crate) fn watch_links() -> Option<Socket> {
    None
}

pub(crate) fn urgent() {}

pub(crate) fn background() {}
