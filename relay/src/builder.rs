//! Where a relay gets its packets, and where it sends them.

use std::net::SocketAddr;

use ripplecast_net::SendOptions;
use ripplecast_proto::subscribe::MIN_SUBSCRIBER_RATE;

use crate::{Error, Listen, Relay, Subnet};

/// Sets up a [`Relay`].
///
/// It needs an input: [`subscribe`](Self::subscribe), [`input_group`](Self::input_group) or both. And
/// it needs an output: [`group`](Self::group), [`listen`](Self::listen) or both.
#[derive(Debug, Default)]
#[must_use]
pub struct Builder {
    pub(crate) from: Vec<String>,
    pub(crate) input_group: Option<SocketAddr>,
    pub(crate) input_interfaces: Vec<String>,
    pub(crate) has_group: bool,
    pub(crate) socket: SendOptions,
    pub(crate) report_port: u16,
    pub(crate) listen: Option<Listen>,
    pub(crate) allowed: Vec<Subnet>,
    pub(crate) max_rate: Option<u64>,
    pub(crate) max_total_rate: Option<u64>,
}

impl Builder {
    /// No input and no output so far.
    pub fn new() -> Self {
        Self::default()
    }

    /// Subscribes to a sender or relay that listens at `HOST:PORT`, and to any other that is given
    /// the same way, up to 16. One that is not up yet is waited for.
    pub fn subscribe(mut self, from: impl Into<String>) -> Self {
        self.from.push(from.into());
        self
    }

    /// Takes packets from this multicast group, or from a unicast address of this host.
    pub fn input_group(mut self, group: SocketAddr) -> Self {
        self.input_group = Some(group);
        self
    }

    /// Joins the [`input_group`](Self::input_group) on this interface, by name or address, and on any
    /// other that is given the same way. By default on all.
    pub fn input_interface(mut self, interface: impl Into<String>) -> Self {
        self.input_interfaces.push(interface.into());
        self
    }

    /// Sends to this multicast group, or to one receiver's address.
    pub fn group(mut self, group: SocketAddr) -> Self {
        (self.socket.group, self.has_group) = (group, true);
        self
    }

    /// The interface for the [`group`](Self::group), by name or address. By default that of the route
    /// to the group, or else of the default route.
    pub fn interface(mut self, interface: impl Into<String>) -> Self {
        self.socket.interface = Some(interface.into());
        self
    }

    /// The UDP port to send to the group from. Reports come back to it. By default, and for 0, the
    /// system picks one.
    pub fn report_port(mut self, port: u16) -> Self {
        self.report_port = port;
        self
    }

    /// How many hops multicast may go. By default 1.
    pub fn ttl(mut self, ttl: u8) -> Self {
        self.socket.ttl = ttl;
        self
    }

    /// The differentiated-services code point, from 0 to 63.
    pub fn dscp(mut self, dscp: u8) -> Self {
        self.socket.dscp = dscp;
        self
    }

    /// Whether the kernel may keep packets together in batches, as it may by default.
    pub fn batching(mut self, batching: bool) -> Self {
        self.socket.batching = batching;
        self
    }

    /// Serves subscribers by unicast, on a port or on an address and port. For port 0 the system picks
    /// one, which [`Route::listen`](crate::Route::listen) gives.
    pub fn listen(mut self, listen: impl Into<Listen>) -> Self {
        self.listen = Some(listen.into());
        self
    }

    /// Takes subscribers only from this range of addresses, and from any other that is given the
    /// same way. By default anyone who can reach the port may subscribe.
    pub fn allow(mut self, subnet: Subnet) -> Self {
        self.allowed.push(subnet);
        self
    }

    /// Drops what passes this many bits a second on the way to the group or to any one subscriber.
    pub fn max_rate(mut self, bits_per_second: u64) -> Self {
        self.max_rate = Some(bits_per_second);
        self
    }

    /// Drops what passes this many bits a second in all. The group and each subscriber get equal shares.
    pub fn max_total_rate(mut self, bits_per_second: u64) -> Self {
        self.max_total_rate = Some(bits_per_second);
        self
    }

    /// Opens the sockets and starts. A bad setting fails here.
    pub fn start(self) -> Result<Relay, Error> {
        self.check().map_err(|text| Error::Invalid(text.into()))?;
        Relay::start(self)
    }

    fn check(&self) -> Result<(), &'static str> {
        let mut rates = self.max_rate.into_iter().chain(self.max_total_rate);
        if self.from.is_empty() && self.input_group.is_none() {
            Err("a relay needs a sender, a relay or a group to take packets from (--from)")
        } else if !self.has_group && self.listen.is_none() {
            Err("a relay that sends no multicast needs a port for subscribers (--listen)")
        } else if self.input_group.is_none() && !self.input_interfaces.is_empty() {
            Err(
                "no group is its input, so there is none to join on an interface (--from-interface)",
            )
        } else if self.listen.is_none() && !self.allowed.is_empty() {
            Err("it takes no subscribers (--listen), so there is nobody to allow (--allow)")
        } else if rates.any(|rate| rate < MIN_SUBSCRIBER_RATE) {
            Err("a relay's rate must be at least 64 kbit/s")
        } else {
            Ok(())
        }
    }
}
