//! What can go wrong in setting up a socket, or in sending.

use std::io;
use std::net::{IpAddr, SocketAddr};

/// A network setting that cannot work. Each message names the cause and the cure.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum NetError {
    /// The group cannot be parsed, or cannot be used.
    #[error("bad group {text:?}: {reason}; give one like 239.255.77.77:7677 or [ff15::77]:7677")]
    #[non_exhaustive]
    BadGroup {
        /// The group as given.
        text: String,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// The address to subscribe to, or to take subscriptions on, cannot be parsed or used.
    #[error("bad address {text:?}: {reason}")]
    #[non_exhaustive]
    BadAddress {
        /// The address as given.
        text: String,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// Every sender or relay that was asked refuses this host's address.
    #[error(
        "{from} does not allow this host to subscribe; add this host's address, as seen from \
         there, to its --allow"
    )]
    #[non_exhaustive]
    NotAllowed {
        /// The first of them, as given.
        from: String,
    },
    /// No interface has this name or address.
    #[error("no interface has the name or address {name:?}; choose one of: {}", known.join(", "))]
    #[non_exhaustive]
    UnknownInterface {
        /// The name or address as given.
        name: String,
        /// The interfaces of this host, each with its address.
        known: Vec<String>,
    },
    /// The interface is switched off.
    #[error("interface {name} is down; bring it up (ip link set {name} up) or choose another")]
    #[non_exhaustive]
    InterfaceDown {
        /// The interface.
        name: String,
    },
    /// The interface has no address to send from.
    #[error(
        "interface {name} has no {} address to reach {group} from; give it one, or choose \
         another interface or a group of the other IP version",
        if group.is_ipv4() { "IPv4" } else { "IPv6" }
    )]
    #[non_exhaustive]
    NoAddress {
        /// The interface.
        name: String,
        /// Where the packets were to go.
        group: IpAddr,
    },
    /// The routing table names no interface for the group.
    #[error("no route to {group}; add one, or choose an interface from: {}", known.join(", "))]
    #[non_exhaustive]
    NoRoute {
        /// Where the packets were to go.
        group: IpAddr,
        /// The interfaces of this host, each with its address.
        known: Vec<String>,
    },
    /// The chosen interface does not lead to the group.
    #[error("interface {name} cannot reach {group}: {advice}")]
    #[non_exhaustive]
    Unreachable {
        /// The interface.
        name: String,
        /// Where the packets were to go.
        group: IpAddr,
        /// What to do about it.
        advice: &'static str,
    },
    /// No interface could join the group.
    #[error("no interface can listen to {group}; bring one up (ip link set NAME up)")]
    #[non_exhaustive]
    NoInterface {
        /// The group.
        group: IpAddr,
    },
    /// Packets of the size asked for do not fit the link.
    #[error("an MTU of {asked} is too big for {name}, which carries {link}; use {link} or less")]
    #[non_exhaustive]
    MtuTooBig {
        /// The interface.
        name: String,
        /// The MTU asked for.
        asked: u32,
        /// The link's MTU.
        link: u32,
    },
    /// Packets of this size have too little room for data.
    #[error("an MTU of {mtu} is too small; use {least} or more")]
    #[non_exhaustive]
    MtuTooSmall {
        /// The MTU asked for, or else the link's.
        mtu: u32,
        /// The smallest that works.
        least: u32,
    },
    /// The DSCP does not fit its six bits.
    #[error("DSCP {dscp} is out of range; use 0 to 63")]
    #[non_exhaustive]
    BadDscp {
        /// The value asked for.
        dscp: u8,
    },
    /// No packet to the group can come from this source.
    #[error(
        "{address} cannot be the source of packets to {group}; give the sender's own address, \
         of the same IP version as the group"
    )]
    #[non_exhaustive]
    BadSource {
        /// The source asked for.
        address: IpAddr,
        /// The group.
        group: IpAddr,
    },
    /// A receiver was given the unicast address of another host.
    #[error(
        "{address} is neither a multicast group nor an address of this host; use a group, or \
         the address of one of: {}", known.join(", ")
    )]
    #[non_exhaustive]
    NotLocal {
        /// The address asked for.
        address: IpAddr,
        /// The interfaces of this host, each with its address.
        known: Vec<String>,
    },
    /// Another socket holds the port and does not share it.
    #[error(
        "{group} is in use; stop the program that holds it, or choose another port (receivers \
         can share a multicast group, but not a unicast address)"
    )]
    #[non_exhaustive]
    PortInUse {
        /// The address and port.
        group: SocketAddr,
    },
    /// The port is reserved for privileged programs.
    #[error("no permission to listen on port {port}; choose one above 1023")]
    #[non_exhaustive]
    PortForbidden {
        /// The port.
        port: u16,
    },
    /// The sender cannot have the port that was chosen for reports.
    #[error("cannot take reports on UDP port {port}: {advice}")]
    #[non_exhaustive]
    ReportPort {
        /// The port.
        port: u16,
        /// Why not, and what to do about it.
        advice: &'static str,
    },
    /// A firewall, a route or a security policy of this host does not let the packets out.
    #[error(
        "this host refuses to send to {group}: {error}; allow outgoing UDP to port {} in its \
         firewall, or remove the prohibit route or service restriction (IPAddressDeny=) that \
         bars it",
        group.port()
    )]
    #[non_exhaustive]
    Refused {
        /// Where the packets were to go.
        group: SocketAddr,
        /// The system's answer.
        error: io::Error,
    },
    /// This host accepts the packets, and drops them before they reach the link.
    #[error(
        "this host drops packets to {group} on their way out: {error}; look for a full queue \
         (tc -s qdisc), a firewall rule on the interface's egress, or a smaller MTU at the other \
         end of a virtual link"
    )]
    #[non_exhaustive]
    Dropped {
        /// Where the packets were to go.
        group: SocketAddr,
        /// The system's answer.
        error: io::Error,
    },
    /// The interface has lost its carrier, its address or its route, or was switched off.
    #[error("cannot send on {name}: {error}; check its cable, its address and its routes")]
    #[non_exhaustive]
    LinkDown {
        /// The interface.
        name: String,
        /// The system's answer.
        error: io::Error,
    },
    /// The receiver, or the gateway to it, does not tell its MAC address.
    #[error(
        "{}{address} does not answer {} on {name}, so no packet can leave; check that it is on \
         and connected, or on a one-way link give its MAC address: \
         ip neigh replace {address} lladdr MAC dev {name} nud permanent",
        if *is_gateway { "the gateway " } else { "" },
        if address.is_ipv4() { "ARP" } else { "neighbour discovery" }
    )]
    #[non_exhaustive]
    Unresolved {
        /// The interface.
        name: String,
        /// The next hop.
        address: IpAddr,
        /// Whether that is a router on the way to the receiver.
        is_gateway: bool,
    },
    /// The system refused a call.
    #[error("cannot {action}: {error}")]
    #[non_exhaustive]
    System {
        /// What was being done.
        action: String,
        /// The system's answer.
        error: io::Error,
    },
}

impl NetError {
    /// Whether the fault is in the settings given, and not in the state of the host.
    pub fn is_usage(&self) -> bool {
        matches!(
            self,
            Self::BadGroup { .. }
                | Self::BadAddress { .. }
                | Self::UnknownInterface { .. }
                | Self::Unreachable { .. }
                | Self::MtuTooBig { .. }
                | Self::MtuTooSmall { .. }
                | Self::BadDscp { .. }
                | Self::BadSource { .. }
                | Self::NotLocal { .. }
        )
    }
}

/// For `map_err`: names the action that the system refused.
pub(crate) fn failed_to(action: impl Into<String>) -> impl FnOnce(io::Error) -> NetError {
    |error| NetError::System {
        action: action.into(),
        error,
    }
}
