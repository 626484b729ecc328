//! Sending from a chosen one of the host's addresses, on a socket that is bound to all of them.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::{mem, ptr};

use libc::c_int;
use socket2::{SockAddr, Socket};

use super::checked;

/// `from` is the address, with the index of its interface. Only a link-local address needs that:
/// any other packet follows the routing table.
pub(crate) fn send_from(
    socket: &Socket,
    bytes: &[u8],
    to: SocketAddr,
    (index, from): (u32, IpAddr),
) -> io::Result<usize> {
    match from {
        IpAddr::V6(from) => {
            let info = libc::in6_pktinfo {
                ipi6_addr: libc::in6_addr {
                    s6_addr: from.octets(),
                },
                ipi6_ifindex: if from.is_unicast_link_local() {
                    index as _
                } else {
                    0
                },
            };
            send_with(
                socket,
                bytes,
                to,
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO),
                info,
            )
        }
        #[cfg(any(target_os = "linux", target_vendor = "apple"))]
        IpAddr::V4(from) => {
            let s_addr = u32::from_ne_bytes(from.octets());
            let info = libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: libc::in_addr { s_addr },
                ipi_addr: libc::in_addr { s_addr: 0 },
            };
            send_with(
                socket,
                bytes,
                to,
                (libc::IPPROTO_IP, libc::IP_PKTINFO),
                info,
            )
        }
        #[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
        IpAddr::V4(_) => Err(io::ErrorKind::Unsupported.into()),
    }
}

/// Sends a datagram with one control message, of this level and type.
fn send_with<T: Copy>(
    socket: &Socket,
    bytes: &[u8],
    to: SocketAddr,
    (level, kind): (c_int, c_int),
    value: T,
) -> io::Result<usize> {
    const { assert!(size_of::<T>() <= 32) };
    let (to, mut data, mut control) = (SockAddr::from(to), IoSlice::new(bytes), [0_u64; 8]);
    // SAFETY: all zeros is a valid header, and an `IoSlice` is an `iovec`. `control` is aligned and
    // has room for a control message's header and 32 bytes. All of them outlive the call.
    unsafe {
        let mut header: libc::msghdr = mem::zeroed();
        header.msg_name = to.as_ptr().cast_mut().cast();
        header.msg_namelen = to.len();
        header.msg_iov = (&raw mut data).cast();
        header.msg_iovlen = 1;
        header.msg_control = (&raw mut control).cast();
        header.msg_controllen = libc::CMSG_SPACE(size_of::<T>() as _) as _;
        let first = libc::CMSG_FIRSTHDR(&header);
        ((*first).cmsg_level, (*first).cmsg_type) = (level, kind);
        (*first).cmsg_len = libc::CMSG_LEN(size_of::<T>() as _) as _;
        ptr::write_unaligned(libc::CMSG_DATA(first).cast(), value);
        checked(libc::sendmsg(socket.as_raw_fd(), &header, 0))
    }
}
