//! Binds the sender's socket. Receivers report to the address and port that it sends from.

use std::io;
use std::net::SocketAddr;

use socket2::Socket;

use crate::error::{NetError, failed_to};
use crate::group;
use crate::interface::Interfaces;
use crate::route::Route;

/// Binds to `port`, or for 0 to a port of the system's choice.
///
/// A chosen port is shared with this host's multicast receivers, so that one firewall rule can
/// serve both. It is shared with nothing that takes unicast, as only one socket would get that.
pub(crate) fn bind(
    socket: &Socket,
    port: u16,
    route: &Route,
    all: &Interfaces,
) -> Result<(), NetError> {
    let (group, mut local) = (route.group, route.local_address());
    let unusable = |advice| NetError::ReportPort { port, advice };
    let explain = |error: io::Error| match error.kind() {
        io::ErrorKind::AddrInUse if port != 0 => unusable(IN_USE),
        io::ErrorKind::PermissionDenied if port != 0 => unusable(FORBIDDEN),
        _ => failed_to(format!("send to {group} on {}", route.interface.name))(error),
    };
    if port == 0 {
        return socket.bind(&local.into()).map_err(explain);
    }
    if port == group.port() && (group.ip().is_loopback() || all.holding(group.ip()).is_some()) {
        return Err(unusable(OWN_RECEIVER));
    }
    let mut source = route.source_address().unwrap_or(local);
    source.set_port(port);
    local.set_port(port);
    if group.ip().is_multicast() && group::needs_scope(group.ip()) && port == group.port() {
        // Receivers of a link-local group bind the wildcard address. Only a socket with a more
        // specific address is sure to get the reports.
        local = source;
        if is_bound(source) {
            return Err(unusable(IN_USE));
        }
    } else {
        check_free(source).map_err(explain)?;
    }
    ignore_groups(socket, group);
    socket.set_reuse_address(true).map_err(explain)?;
    socket.bind(&local.into()).map_err(explain)
}

const IN_USE: &str = "another sender, a unicast receiver or another program holds it; stop that, \
                      or choose another port";
const FORBIDDEN: &str = "no permission; choose a port above 1023";
const OWN_RECEIVER: &str = "the receiver on this host needs it; choose another port";

/// Fails if another socket takes unicast to `address`, even one that is willing to share it.
pub(crate) fn check_free(address: SocketAddr) -> io::Result<()> {
    let trial = group::socket_for(address).map_err(io::Error::other)?;
    match trial.bind(&address.into()) {
        // A new IPv6 address cannot be bound for a second or so, by others either.
        Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => Ok(()),
        outcome => outcome,
    }
}

/// Whether a socket is bound to exactly this IPv6 address. A trial bind cannot tell that from one
/// on the wildcard address, but Linux lists them.
fn is_bound(address: SocketAddr) -> bool {
    let SocketAddr::V6(address) = address else {
        return false;
    };
    let octets = address.ip().octets();
    let words = octets.as_chunks().0.iter().copied().map(u32::from_ne_bytes);
    let ip: String = words.map(|word| format!("{word:08X}")).collect();
    let table = std::fs::read_to_string("/proc/thread-self/net/udp6").unwrap_or_default();
    !address.ip().is_unspecified() && table.contains(&format!(": {ip}:{:04X} ", address.port()))
}

/// Linux would give the socket the packets of every group that any other socket has joined.
fn ignore_groups(socket: &Socket, group: SocketAddr) {
    // Kernels before 4.20 lack the IPv6 option. The packets are then read, and dropped.
    #[cfg(target_os = "linux")]
    let _ = match group {
        SocketAddr::V4(_) => socket.set_multicast_all_v4(false),
        SocketAddr::V6(_) => socket.set_multicast_all_v6(false),
    };
    #[cfg(not(target_os = "linux"))]
    let _ = (socket, group);
}
