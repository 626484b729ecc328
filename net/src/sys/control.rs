//! The control messages that go with a datagram, such as the address to send it from.

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::{mem, ptr};

use libc::c_int;
use socket2::{SockAddr, Socket};

use super::checked;

/// One of the host's addresses, with the index of the interface that a packet for it came in on.
pub(crate) type Arrival = (u32, IpAddr);

/// Aligned room for a source address and a segment size.
#[derive(Clone, Copy, Default)]
pub(super) struct Control {
    buffer: [u64; 12],
    len: usize,
}

/// Sends one datagram, on a socket that is bound to all of the host's addresses, from one of them.
pub(crate) fn send_from(
    socket: &Socket,
    bytes: &[u8],
    to: &SockAddr,
    from: Option<Arrival>,
) -> io::Result<usize> {
    let (mut data, mut control) = (IoSlice::new(bytes), Control::with_source(from));
    // SAFETY: all zeros is a valid header, and an `IoSlice` is an `iovec`. All that the header
    // points to outlives the call.
    unsafe {
        let mut header: libc::msghdr = mem::zeroed();
        header.msg_name = to.as_ptr().cast_mut().cast();
        header.msg_namelen = to.len();
        header.msg_iov = (&raw mut data).cast();
        header.msg_iovlen = 1;
        control.attach(&mut header);
        checked(libc::sendmsg(socket.as_raw_fd(), &header, 0))
    }
}

impl Control {
    /// Only a link-local address needs its interface: any other packet follows the routing table.
    pub(super) fn with_source(from: Option<Arrival>) -> Self {
        let control = Control::default();
        match from {
            Some((index, IpAddr::V6(from))) => {
                let index = u32::from(from.is_unicast_link_local()) * index;
                let info = libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr {
                        s6_addr: from.octets(),
                    },
                    ipi6_ifindex: index as _,
                };
                control.with(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, info)
            }
            #[cfg(any(target_os = "linux", target_vendor = "apple"))]
            Some((_, IpAddr::V4(from))) => {
                let s_addr = u32::from_ne_bytes(from.octets());
                let info = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: libc::in_addr { s_addr },
                    ipi_addr: libc::in_addr { s_addr: 0 },
                };
                control.with(libc::IPPROTO_IP, libc::IP_PKTINFO, info)
            }
            _ => control,
        }
    }

    /// The same with one more message, of this level and type.
    pub(super) fn with<T: Copy>(mut self, level: c_int, kind: c_int, value: T) -> Self {
        // SAFETY: each message takes a multiple of the header's alignment, and the assertion shows
        // that this one ends inside the buffer.
        unsafe {
            let end = self.len + libc::CMSG_SPACE(size_of::<T>() as _) as usize;
            assert!(end <= size_of_val(&self.buffer));
            let header = (&raw mut self.buffer).byte_add(self.len);
            let header = header.cast::<libc::cmsghdr>();
            ((*header).cmsg_level, (*header).cmsg_type) = (level, kind);
            (*header).cmsg_len = libc::CMSG_LEN(size_of::<T>() as _) as _;
            ptr::write_unaligned(libc::CMSG_DATA(header).cast(), value);
            self.len = end;
        }
        self
    }

    /// Points `header` to the messages. It is valid for as long as they do not move.
    pub(super) fn attach(&mut self, header: &mut libc::msghdr) {
        if self.len > 0 {
            header.msg_control = (&raw mut self.buffer).cast();
            header.msg_controllen = self.len as _;
        }
    }
}
