//! Netlink: questions to the kernel about the network, and its news of links.

use std::io::{self, Read};
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use socket2::{Socket, Type};

use crate::sys::checked;

/// The sizes of `nlmsghdr` and `rtattr`.
const MESSAGE_HEADER: usize = 16;
const ATTRIBUTE_HEADER: usize = 4;
/// The most that the kernel puts in one part of a dump.
const REPLY_BUFFER: usize = 32 << 10;

/// An `ifinfomsg` and its attributes.
pub(super) type LinkMessage = Body<16>;
// Offsets in an `ifinfomsg`.
pub(super) const LINK_INDEX: usize = 4;
pub(super) const LINK_FLAGS: usize = 8;

/// What follows the `nlmsghdr` of a message: a header of `N` bytes, and then attributes.
pub(super) struct Body<const N: usize> {
    pub(super) header: [u8; N],
    attributes: Vec<u8>,
}

impl<const N: usize> Body<N> {
    pub(super) fn new(header: [u8; N]) -> Self {
        let attributes = Vec::new();
        Self { header, attributes }
    }

    pub(super) fn with(mut self, kind: u16, value: &[u8]) -> Self {
        let (bytes, len) = (&mut self.attributes, ATTRIBUTE_HEADER + value.len());
        bytes.extend([(len as u16).to_ne_bytes(), kind.to_ne_bytes()].concat());
        bytes.extend(value);
        bytes.resize(bytes.len().next_multiple_of(4), 0);
        self
    }

    pub(super) fn attribute(&self, kind: u16) -> Option<&[u8]> {
        attribute(&self.attributes, kind)
    }

    pub(super) fn number(&self, kind: u16) -> Option<u32> {
        bytes_at(self.attribute(kind)?, 0).map(u32::from_ne_bytes)
    }

    /// Asks for one object. `None` if the kernel has no such thing, or cannot be asked.
    pub(super) fn get(&self, kind: u16) -> Option<Self> {
        let mut found = None;
        self.request(kind, 0, |reply| found = Some(reply));
        found
    }

    /// Visits every object of a kind.
    pub(super) fn dump(&self, kind: u16, visit: impl FnMut(Self)) {
        self.request(kind, libc::NLM_F_DUMP, visit);
    }

    fn request(&self, kind: u16, flags: i32, mut visit: impl FnMut(Self)) -> Option<()> {
        let len = (MESSAGE_HEADER + N + self.attributes.len()) as u32;
        let flags = (libc::NLM_F_REQUEST | flags) as u16;
        let (len, kind, flags) = (len.to_ne_bytes(), kind.to_ne_bytes(), flags.to_ne_bytes());
        let sequence_and_port = [0; 8];
        let header = [&len[..], &kind, &flags, &sequence_and_port].concat();
        let mut socket = open().ok()?;
        let request = [&header[..], &self.header, &self.attributes].concat();
        socket.send(&request).ok()?;
        let mut buffer = [0; REPLY_BUFFER];
        loop {
            // The kernel writes each part during the call before, so an empty socket is the end.
            let len = socket.read(&mut buffer).ok()?;
            let mut rest = &buffer[..len];
            while let Some(len) = bytes_at(rest, 0).map(u32::from_ne_bytes) {
                let len = (len as usize).min(rest.len());
                let is_end =
                    i32::from(u16::from_ne_bytes(bytes_at(rest, 4)?)) < libc::NLMSG_MIN_TYPE;
                let body = rest.get(MESSAGE_HEADER..len).filter(|_| !is_end)?;
                let (&header, attributes) = body.split_first_chunk()?;
                let attributes = attributes.to_vec();
                visit(Self { header, attributes });
                rest = rest.get(len.next_multiple_of(4)..)?;
            }
        }
    }
}

/// Finds one in a list of attributes: a message's own, or those that another attribute holds.
pub(super) fn attribute(mut rest: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let len = usize::from(u16::from_ne_bytes(bytes_at(rest, 0)?));
        let value = rest.get(ATTRIBUTE_HEADER..len)?;
        if u16::from_ne_bytes(bytes_at(rest, 2)?) & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        rest = rest.get(len.next_multiple_of(4)..)?;
    }
}

pub(super) fn bytes_at<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// An address's family and bytes.
pub(super) fn encode_address(address: IpAddr) -> (u8, Vec<u8>) {
    match address {
        IpAddr::V4(address) => (libc::AF_INET as u8, address.octets().into()),
        IpAddr::V6(address) => (libc::AF_INET6 as u8, address.octets().into()),
    }
}

pub(super) fn decode_address(bytes: &[u8]) -> Option<IpAddr> {
    let v6 = <[u8; 16]>::try_from(bytes).map(IpAddr::from);
    v6.or(<[u8; 4]>::try_from(bytes).map(IpAddr::from)).ok()
}

/// A socket that becomes readable when a link or an address changes.
pub(crate) fn watch_links() -> Option<Socket> {
    let socket = open().ok()?;
    // SAFETY: all zeros is a valid address.
    let mut address: libc::sockaddr_nl = unsafe { std::mem::zeroed() };
    address.nl_family = libc::AF_NETLINK as _;
    address.nl_groups =
        (libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR) as _;
    let (pointer, size) = ((&raw const address).cast(), size_of_val(&address) as _);
    // SAFETY: the kernel reads `size` bytes of the address, which outlives the call.
    checked(unsafe { libc::bind(socket.as_raw_fd(), pointer, size) }).ok()?;
    Some(socket)
}

fn open() -> io::Result<Socket> {
    let protocol = Some(libc::NETLINK_ROUTE.into());
    Socket::new(libc::AF_NETLINK.into(), Type::DGRAM.nonblocking(), protocol)
}
