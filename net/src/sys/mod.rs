//! System calls. `linux` and `portable` offer the same functions, and share the other modules.

#![allow(unsafe_code)]

mod control;
mod interfaces;
mod limits;
#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod linux;
mod message;
#[cfg(not(all(target_os = "linux", not(feature = "portable"))))]
mod portable;
mod process;

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsRawFd, OwnedFd};

use libc::c_int;
use socket2::Socket;
use tokio::io::{Interest, unix::AsyncFd};

pub(crate) use control::{Arrival, send_from};
pub(crate) use interfaces::interfaces;
pub(crate) use limits::{memory_limits, physical_memory};
#[cfg(all(target_os = "linux", not(feature = "portable")))]
pub(crate) use linux::*;
pub(crate) use message::{Message, SLOT};
#[cfg(not(all(target_os = "linux", not(feature = "portable"))))]
pub(crate) use portable::*;
pub(crate) use process::{max_open_files, uptime};

/// Hands a socket to the current runtime.
pub(crate) fn register<T>(socket: T, interest: Interest) -> io::Result<AsyncFd<T>>
where
    T: AsRawFd + Into<OwnedFd>,
{
    // SAFETY: the socket owns its descriptor, and this crate never swaps a registered socket.
    Ok(unsafe { AsyncFd::register_with_interest(socket, interest) }?)
}

/// Lets routers split a packet for a link with a smaller MTU. Only Linux forbids it by default.
pub(crate) fn allow_fragments_v4(socket: &Socket) -> io::Result<()> {
    cfg_select! {
        target_os = "linux" => {
            set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DONT)
        }
        _ => {
            let _ = socket;
            Ok(())
        }
    }
}

/// Asks to be told when each datagram came. If the system refuses, none is told.
pub(crate) fn stamp_arrivals(socket: &Socket) {
    let _ = set_option(socket, libc::SOL_SOCKET, libc::SO_TIMESTAMP, 1);
}

/// Asks to be told each datagram's destination and the interface that it came in on.
fn report_arrival(socket: &Socket, group: IpAddr) -> io::Result<()> {
    match group {
        IpAddr::V6(_) => set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1),
        #[cfg(any(target_os = "linux", target_vendor = "apple"))]
        IpAddr::V4(_) => set_option(socket, libc::IPPROTO_IP, libc::IP_PKTINFO, 1),
        #[cfg(not(any(target_os = "linux", target_vendor = "apple")))]
        IpAddr::V4(_) => Ok(()),
    }
}

/// The receive buffer in the units that it is asked for in: Linux reports twice that.
fn granted_recv_buffer(socket: &Socket) -> io::Result<usize> {
    Ok(socket.recv_buffer_size()? / if cfg!(target_os = "linux") { 2 } else { 1 })
}

fn set_option<T: Copy>(socket: &Socket, level: c_int, name: c_int, value: T) -> io::Result<()> {
    let (pointer, size) = ((&raw const value).cast(), size_of::<T>() as libc::socklen_t);
    // SAFETY: the kernel reads at most `size` bytes of `value`, which outlives the call.
    let result = unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, pointer, size) };
    checked(result).map(drop)
}

/// Turns a call's negative result into the error that it left in `errno`.
fn checked(result: impl TryInto<usize>) -> io::Result<usize> {
    result.try_into().map_err(|_| io::Error::last_os_error())
}

fn ipv4(address: libc::in_addr) -> Ipv4Addr {
    address.s_addr.to_ne_bytes().into()
}

fn ipv6(address: libc::in6_addr) -> Ipv6Addr {
    address.s6_addr.into()
}
