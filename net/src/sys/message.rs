//! What the kernel says about a received message.

use std::mem;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::time::{Duration, SystemTime};

use super::{ipv4, ipv6};

/// Room for the largest message. It is not a power of two, so that the starts of slots fall in
/// different cache sets.
pub(crate) const SLOT: usize = (64 << 10) + 1536;

/// One datagram, or several from one source that the kernel has merged.
pub(crate) struct Message {
    pub(crate) len: usize,
    pub(crate) from: SocketAddr,
    /// The length of each datagram but the last, if there are several.
    pub(crate) stride: Option<u16>,
    /// The index of the interface that it came in on, and its destination.
    pub(crate) arrival: Option<(u32, IpAddr)>,
    /// The socket's running count of drops when it was queued.
    pub(crate) drops: Option<u32>,
    /// When the kernel got it, if the socket asks for that.
    pub(crate) stamp: Option<SystemTime>,
}

/// The memory that a `msghdr` points into.
#[repr(C)]
pub(super) struct Envelope {
    /// Large enough, and aligned, for a drop count, a stride, a time and an IPv6 arrival.
    control: [u64; 16],
    /// The larger of the two address types.
    name: libc::sockaddr_in6,
    data: libc::iovec,
}

impl Envelope {
    pub(super) fn new() -> Self {
        // SAFETY: all zeros is valid for these C structures.
        unsafe { mem::zeroed() }
    }

    /// A header for receiving into `slot`. It is valid while neither that nor `self` is touched.
    pub(super) fn header(&mut self, slot: &mut [u8]) -> libc::msghdr {
        self.data.iov_base = slot.as_mut_ptr().cast();
        self.data.iov_len = slot.len();
        // SAFETY: all zeros is a valid header.
        let mut header: libc::msghdr = unsafe { mem::zeroed() };
        header.msg_name = (&raw mut self.name).cast();
        header.msg_namelen = size_of_val(&self.name) as _;
        header.msg_iov = &raw mut self.data;
        header.msg_iovlen = 1;
        header.msg_control = (&raw mut self.control).cast();
        header.msg_controllen = size_of_val(&self.control) as _;
        header
    }
}

impl Message {
    /// Gives `None` for a message that was cut short.
    ///
    /// # Safety
    /// The header must come from an [`Envelope`] that is still in place, and have been filled by a
    /// successful receive.
    pub(super) unsafe fn parse(header: &libc::msghdr, len: usize) -> Option<Self> {
        if header.msg_flags & libc::MSG_TRUNC != 0 {
            return None;
        }
        let mut message = Self {
            len,
            // SAFETY: the header points to the envelope's name.
            from: source(unsafe { &*header.msg_name.cast() })?,
            stride: None,
            arrival: None,
            drops: None,
            stamp: None,
        };
        // SAFETY: the kernel wrote whole control messages, and the macros stay within them.
        unsafe {
            let mut control = libc::CMSG_FIRSTHDR(header);
            while !control.is_null() {
                message.note(control);
                control = libc::CMSG_NXTHDR(header, control);
            }
        }
        Some(message)
    }

    /// # Safety
    /// `control` must point to a whole control message from the kernel.
    unsafe fn note(&mut self, control: *const libc::cmsghdr) {
        // SAFETY: the level and type of a control message fix the type of its data.
        unsafe {
            let data = libc::CMSG_DATA(control);
            match ((*control).cmsg_level, (*control).cmsg_type) {
                #[cfg(any(target_os = "linux", target_vendor = "apple"))]
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    let info = data.cast::<libc::in_pktinfo>().read_unaligned();
                    self.arrival = Some((info.ipi_ifindex as _, ipv4(info.ipi_addr).into()));
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    let info = data.cast::<libc::in6_pktinfo>().read_unaligned();
                    self.arrival = Some((info.ipi6_ifindex as _, ipv6(info.ipi6_addr).into()));
                }
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMP) => {
                    let time = data.cast::<libc::timeval>().read_unaligned();
                    let since = Duration::new(time.tv_sec as _, time.tv_usec as u32 * 1000);
                    self.stamp = SystemTime::UNIX_EPOCH.checked_add(since);
                }
                #[cfg(all(target_os = "linux", not(feature = "portable")))]
                (libc::SOL_UDP, super::linux::UDP_GRO) => {
                    let stride = data.cast::<libc::c_int>().read_unaligned();
                    self.stride = u16::try_from(stride).ok().filter(|&stride| stride > 0);
                }
                #[cfg(all(target_os = "linux", not(feature = "portable")))]
                (libc::SOL_SOCKET, libc::SO_RXQ_OVFL) => {
                    self.drops = Some(data.cast::<u32>().read_unaligned());
                }
                _ => {}
            }
        }
    }
}

fn source(name: &libc::sockaddr_in6) -> Option<SocketAddr> {
    match libc::c_int::from(name.sin6_family) {
        libc::AF_INET => {
            // SAFETY: the family says that the smaller IPv4 form lies here.
            let name = unsafe { &*std::ptr::from_ref(name).cast::<libc::sockaddr_in>() };
            Some((ipv4(name.sin_addr), u16::from_be(name.sin_port)).into())
        }
        libc::AF_INET6 => {
            let (ip, port) = (ipv6(name.sin6_addr), u16::from_be(name.sin6_port));
            Some(SocketAddrV6::new(ip, port, 0, name.sin6_scope_id).into())
        }
        _ => None,
    }
}
