//! The address that a transfer is sent to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

use crate::error::{NetError, failed_to};

/// Where senders and receivers meet unless told otherwise: `239.255.77.77:7677`, in the range
/// that stays inside a site.
pub const DEFAULT_GROUP: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(239, 255, 77, 77)), 7677);

/// Parses a multicast or unicast address, IPv4 or IPv6. The port defaults to that of
/// [`DEFAULT_GROUP`]. Host names are not looked up.
///
/// ```
/// use ripplecast_net::{DEFAULT_GROUP, parse_group};
///
/// assert_eq!(parse_group("239.255.77.77")?, DEFAULT_GROUP);
/// assert_eq!(parse_group("[ff15::77]:9000")?.port(), 9000);
/// # Ok::<(), ripplecast_net::NetError>(())
/// ```
pub fn parse_group(text: &str) -> Result<SocketAddr, NetError> {
    let trimmed = text.trim();
    let port = DEFAULT_GROUP.port();
    let group = [
        trimmed.to_owned(),
        format!("{trimmed}:{port}"),
        format!("[{trimmed}]:{port}"),
    ]
    .iter()
    .find_map(|spelling| spelling.parse().ok())
    .ok_or_else(|| bad_group(text, why_unparsed(trimmed)))?;
    usable(group)
}

/// Refuses what no socket could use, and turns an IPv4-mapped address into plain IPv4.
pub(crate) fn usable(mut group: SocketAddr) -> Result<SocketAddr, NetError> {
    group.set_ip(group.ip().to_canonical());
    if group.port() == 0 {
        Err(bad_group(group, BAD_PORT))
    } else if group.ip() == Ipv4Addr::BROADCAST {
        Err(bad_group(group, BROADCAST))
    } else {
        Ok(group)
    }
}

pub(crate) fn bad_group(text: impl ToString, reason: &'static str) -> NetError {
    let text = text.to_string();
    NetError::BadGroup { text, reason }
}

/// A non-blocking UDP socket for the group's IP version alone.
pub(crate) fn socket_for(group: SocketAddr) -> Result<Socket, NetError> {
    let open = || {
        let socket = Socket::new(Domain::for_address(group), Type::DGRAM, None)?;
        socket.set_nonblocking(true)?;
        if group.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        Ok(socket)
    };
    open().map_err(failed_to(format!("open a socket for {group}")))
}

/// The address that stands for all of this host's, in the group's IP version.
pub(crate) fn wildcard(group: SocketAddr, port: u16) -> SocketAddr {
    match group {
        SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, port).into(),
        SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, port).into(),
    }
}

/// Whether the system takes this address only together with an interface.
pub(crate) fn needs_scope(address: IpAddr) -> bool {
    const LINK_SCOPE: u8 = 2;
    match address {
        IpAddr::V4(_) => false,
        IpAddr::V6(ip) if ip.is_multicast() => ip.octets()[1] & 0xf <= LINK_SCOPE,
        IpAddr::V6(ip) => ip.is_unicast_link_local(),
    }
}

/// The interface index written into an IPv6 address, as in `[ff02::77%3]`.
pub(crate) fn scope(group: SocketAddr) -> Option<u32> {
    match group {
        SocketAddr::V6(group) if group.scope_id() != 0 => Some(group.scope_id()),
        _ => None,
    }
}

pub(crate) const BROADCAST: &str = "broadcast addresses are not supported";
pub(crate) const BAD_PORT: &str = "the port must be from 1 to 65535";

fn why_unparsed(text: &str) -> &'static str {
    let host = text.rsplit_once(':').map_or(text, |(host, _)| host);
    if text.contains('%') {
        "the interface is a setting of its own, not part of the address"
    } else if format!("{host}:1").parse::<SocketAddr>().is_ok() {
        BAD_PORT
    } else {
        "it is not an IP address (host names are not looked up)"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_parses() {
        for (text, group) in [
            (" 239.1.2.3:9 ", "239.1.2.3:9"),
            ("10.0.0.2", "10.0.0.2:7677"),
            ("ff15::77", "[ff15::77]:7677"),
            ("[ff15::77]", "[ff15::77]:7677"),
            ("[FF02::1%3]:80", "[ff02::1%3]:80"),
            ("::ffff:239.1.2.3", "239.1.2.3:7677"),
        ] {
            assert_eq!(parse_group(text).unwrap().to_string(), group);
        }
    }

    #[test]
    fn a_bad_group_says_what_is_wrong() {
        for (text, cause) in [
            ("", "not an IP address"),
            ("example.org:80", "host names"),
            ("239.1.2:80", "not an IP address"),
            ("239.1.2.3:0", "port"),
            ("239.1.2.3:", "port"),
            ("[ff15::1]:70000", "port"),
            ("ff02::1%eth0", "interface"),
            ("255.255.255.255", "broadcast"),
        ] {
            let error = parse_group(text).unwrap_err();
            assert!(error.is_usage());
            assert!(error.to_string().contains(cause), "{text}: {error}");
        }
    }
}
