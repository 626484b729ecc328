//! The port on which a sender or a relay takes subscriptions, and from which it serves them.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::str::FromStr;
use std::time::Duration;
use std::{fmt, io};

use ripplecast_proto::subscribe::{Leases, Subnet, SubscriberChange};
use ripplecast_proto::wire::{FrameKind, Interest};
use socket2::Socket;

use crate::batch::Batch;
use crate::error::{NetError, failed_to};
use crate::group::{self, BAD_PORT};
use crate::send::{JUMBO_MTU, LEAST_MTU, REPORT_BUFFER, check_dscp, check_mtu, prepare_send};
use crate::sys::{self, Arrival};
use crate::unicast::UnicastReader;
use crate::{SendSocket, entropy, report_port};

/// Every IPv6 link carries this much, and nearly every IPv4 path, tunnels and VPNs included.
const SAFE_MTU: u32 = 1280;
/// The IPv6 and UDP headers. Counting these for IPv4 too gives all mirrors the same symbol size.
const HEADERS: u32 = 48;
/// Linux doubles this. All subscribers share it, so it should outlast one slow path's queue on this
/// host. It is still less than a usual interface queue holds, so the host's own link drops nothing.
const SEND_BUFFER: usize = 384 << 10;

/// Where to take subscriptions: a port on all of the host's addresses, or on one of them.
///
/// It is made from a port or a socket address, or parsed from `[ADDR:]PORT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listen {
    ip: Option<IpAddr>,
    port: u16,
}

/// Something that has happened to a subscriber. Its text is a line for people.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SubscriberEvent {
    /// The subscriber, as its packets arrive.
    pub address: SocketAddr,
    /// What has happened.
    pub change: SubscriberChange,
}

/// Whom to serve, and how.
#[derive(Clone, Debug)]
pub struct ListenOptions {
    /// Port 0 leaves the choice to the system.
    pub listen: Listen,
    /// The port of the same program's socket for its group, if it has one.
    pub report_port: Option<u16>,
    /// If it is empty, anyone may subscribe.
    pub allowed: Vec<Subnet>,
    /// The Differentiated Services code point, 0 to 63.
    pub dscp: u8,
    /// Whether datagrams may cross the kernel as one packet.
    pub batching: bool,
}

/// Keeps the leases, and sends to those who hold one and to nobody else. Times count from any
/// fixed moment.
pub struct Listener {
    /// For IPv4 and IPv6.
    sockets: [Option<Socket>; 2],
    listen: Listen,
    reader: UnicastReader,
    batch: Batch,
    batching: bool,
    leases: Leases<ReturnPath>,
}

struct ReturnPath {
    /// NAT and firewalls pass only packets from the address that the subscriber has sent to.
    from: Option<Arrival>,
    /// Cleared until the next request, if the route takes no batches.
    offload: Cell<bool>,
}

impl Listen {
    /// The address, unless it is all of them.
    pub fn ip(&self) -> Option<IpAddr> {
        self.ip
    }

    /// The port.
    pub fn port(&self) -> u16 {
        self.port
    }
}

impl From<u16> for Listen {
    fn from(port: u16) -> Self {
        Listen { ip: None, port }
    }
}

impl From<SocketAddr> for Listen {
    fn from(address: SocketAddr) -> Self {
        Listen {
            ip: Some(address.ip().to_canonical()),
            port: address.port(),
        }
    }
}

impl FromStr for Listen {
    type Err = NetError;

    fn from_str(given: &str) -> Result<Self, NetError> {
        let text = given.trim();
        let port = text.strip_prefix(':').unwrap_or(text);
        let parsed = (port.parse::<u16>().map(Listen::from).ok())
            .or_else(|| text.parse::<SocketAddr>().map(Listen::from).ok());
        let is_number = port.parse::<u64>().is_ok();
        let reason = match parsed {
            Some(listen) if listen.port != 0 => return Ok(listen),
            Some(_) => BAD_PORT,
            None if is_number => BAD_PORT,
            None => {
                "write a port, or an address and a port, like 7677, 10.0.0.1:7677 or [fd00::1]:7677"
            }
        };
        let text = given.into();
        Err(NetError::BadAddress { text, reason })
    }
}

impl fmt::Display for Listen {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ip {
            Some(ip) => SocketAddr::new(ip, self.port).fmt(f),
            None => self.port.fmt(f),
        }
    }
}

impl fmt::Display for SubscriberEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let address = self.address;
        match self.change {
            SubscriberChange::Joined => write!(f, "{address} has subscribed"),
            SubscriberChange::Left => write!(f, "{address} has left"),
            SubscriberChange::Expired => write!(f, "{address} has gone silent, and gets no more"),
            SubscriberChange::NotAllowed => write!(f, "refused {address}, which no --allow covers"),
            SubscriberChange::Full { limit, .. } => write!(
                f,
                "{address} has to wait, since the limit on subscribers is {limit} here; relays can serve more"
            ),
            change => write!(f, "{address} is {}", change.name()),
        }
    }
}

impl Listener {
    /// Binds the port. Call it inside a tokio runtime. It takes nobody until it is given a limit.
    pub fn open(options: &ListenOptions) -> Result<Self, NetError> {
        check_dscp(options.dscp)?;
        let mut listen = options.listen;
        if options.report_port == Some(listen.port) {
            return Err(NetError::BadAddress {
                text: listen.to_string(),
                reason: "the group's reports come to that port (--report-port), and subscriptions \
                         need another (--listen)",
            });
        }
        let ips = match listen.ip {
            Some(ip) => vec![ip],
            None => vec![Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()],
        };
        let mut sockets = [None, None];
        for ip in ips {
            let local = SocketAddr::new(ip, listen.port);
            let socket = match group::socket_for(local) {
                Err(_) if ip.is_ipv6() && listen.ip.is_none() => continue,
                socket => socket?,
            };
            listen.port = bind(&socket, local, options.dscp)?;
            sockets[usize::from(ip.is_ipv6())] = Some(socket);
        }
        Ok(Listener {
            reader: UnicastReader::new(sockets.iter().flatten())?,
            batching: options.batching && sockets.iter().flatten().all(sys::can_offload),
            sockets,
            listen,
            batch: Batch::new(),
            leases: Leases::new(&entropy()?, options.allowed.clone(), 0),
        })
    }

    /// The largest UDP payload for subscribers whose paths carry `mtu`, or for any path.
    pub fn max_datagram(mtu: Option<u32>) -> Result<usize, NetError> {
        let mtu = check_mtu(mtu.unwrap_or(SAFE_MTU), LEAST_MTU)?;
        Ok((mtu.min(JUMBO_MTU) - HEADERS) as usize)
    }

    /// Where it listens, with the port that the system chose if it was left to.
    pub fn listen(&self) -> Listen {
        self.listen
    }

    /// Sets how many may be subscribed at once.
    pub fn set_limit(&mut self, limit: usize) {
        self.leases.set_limit(limit);
    }

    /// Every subscriber.
    pub fn subscribers(&self) -> impl Iterator<Item = (SocketAddr, Interest)> + '_ {
        self.leases.iter()
    }

    /// When the next lease may end.
    pub fn poll_timeout(&self) -> Option<Duration> {
        self.leases.poll_timeout()
    }

    /// Waits until a report has come to the `group`'s socket, or anything to the `listener`. It is
    /// safe to cancel.
    pub async fn either_readable(listener: Option<&Self>, group: Option<&SendSocket>) {
        match (listener, group) {
            (Some(listener), Some(group)) => tokio::select! {
                () = listener.reader.readable() => {}
                () = group.readable() => {}
            },
            (Some(listener), None) => listener.reader.readable().await,
            (None, Some(group)) => group.readable().await,
            (None, None) => std::future::pending().await,
        }
    }

    /// Answers the requests that have come, and passes on the subscribers' reports. Returns what
    /// has happened, each with what its subscriber wanted just then.
    pub fn receive(
        &mut self,
        now: Duration,
        mut on_report: impl FnMut(SocketAddr, &mut [u8]),
    ) -> Vec<(SubscriberEvent, Interest)> {
        let (mut events, leases) = (Vec::new(), &mut self.leases);
        let mut note_changes = |leases: &mut Leases<ReturnPath>| {
            while let Some((address, change)) = leases.poll_change(now) {
                let has_gone = matches!(change, SubscriberChange::Left | SubscriberChange::Expired);
                let lease = leases.get(address).filter(|_| !has_gone);
                let interest = lease.map_or(Interest::Leave, |(interest, _)| interest);
                events.push((SubscriberEvent { address, change }, interest));
            }
        };
        self.batch.clear();
        self.reader.try_read(&mut self.batch);
        for (datagram, from, arrival) in self.batch.arrivals() {
            if FrameKind::may_be_report(datagram) && leases.get(from).is_some() {
                on_report(from, datagram);
                continue;
            }
            let path = ReturnPath {
                from: arrival,
                offload: Cell::new(self.batching),
            };
            // One request to a group must not draw a reply from every listener.
            if arrival.is_none_or(|(_, to)| !to.is_multicast())
                && let Some(reply) = leases.handle_request(now, from, path, datagram)
                && let Some(socket) = &self.sockets[usize::from(from.is_ipv6())]
            {
                drop(sys::send_from(socket, &reply, &from.into(), arrival));
                note_changes(leases);
            }
        }
        note_changes(leases);
        events
    }

    /// Sends some of the datagrams of `segment` bytes that lie back to back, and returns their bytes;
    /// `None` if the socket is full. Those that cannot go at all are lost, as they might be on the way.
    pub fn try_send(&self, to: SocketAddr, packets: &[u8], segment: usize) -> Option<usize> {
        let socket = self.sockets[usize::from(to.is_ipv6())].as_ref();
        let Some((socket, (_, path))) = socket.zip(self.leases.get(to)) else {
            return Some(packets.len());
        };
        loop {
            let offload = path.offload.get();
            let error = match sys::send(socket, &to.into(), path.from, packets, segment, offload) {
                Ok(bytes) => return Some(bytes),
                Err(error) => error,
            };
            match error.raw_os_error().unwrap_or(0) {
                libc::EAGAIN => return None,
                libc::EINTR => {}
                libc::EIO | libc::EINVAL | libc::EMSGSIZE if offload => path.offload.set(false),
                _ => {
                    tracing::trace!(%to, %error, "cannot send");
                    return Some(segment.min(packets.len()));
                }
            }
        }
    }
}

/// Returns the port. It is shared with this host's multicast receivers, and with nothing else.
fn bind(socket: &Socket, local: SocketAddr, dscp: u8) -> Result<u16, NetError> {
    let (ip, port) = (local.ip(), local.port());
    let not_local = || NetError::BadAddress {
        text: local.to_string(),
        reason: "it is not an address of this host; give one that is, or only the port",
    };
    let bind = || {
        if port != 0 {
            report_port::check_free(match ip {
                IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, port).into(),
                IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, port).into(),
                _ => local,
            })?;
            socket.set_reuse_address(true)?;
        }
        prepare_send(socket, local, dscp)?;
        sys::prepare_recv(socket, ip)?;
        sys::grow_recv_buffer(socket, REPORT_BUFFER)?;
        sys::grow_send_buffer(socket, SEND_BUFFER);
        socket.bind(&local.into())?;
        Ok(socket
            .local_addr()?
            .as_socket()
            .map_or(port, |it| it.port()))
    };
    if ip.is_multicast() {
        return Err(not_local());
    }
    bind().map_err(|error: io::Error| match error.kind() {
        io::ErrorKind::AddrInUse => NetError::PortInUse { group: local },
        io::ErrorKind::AddrNotAvailable => not_local(),
        io::ErrorKind::PermissionDenied if port < 1024 => NetError::PortForbidden { port },
        _ => failed_to(format!("take subscriptions on {local}"))(error),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_to_listen_is_a_port_with_or_without_an_address() {
        for (text, listen) in [
            (" 9 ", "9"),
            (":9", "9"),
            ("[::ffff:10.0.0.1]:9", "10.0.0.1:9"),
        ] {
            assert_eq!(text.parse::<Listen>().unwrap().to_string(), listen);
        }
        for (text, cause) in [
            ("0", "65535"),
            ("70000", "65535"),
            ("10.0.0.1", "write a port"),
        ] {
            let error = text.parse::<Listen>().unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
