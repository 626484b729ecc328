//! The host's network interfaces.

use std::collections::HashSet;
use std::net::IpAddr;

use crate::error::{NetError, failed_to};
use crate::sys;

/// A network interface, as it was when last looked at.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// Its name, such as `eth0`.
    pub name: String,
    /// The system's number for it, which changes if it is made anew.
    pub index: u32,
    /// The largest IP packet that the link carries.
    pub mtu: u32,
    /// Whether it leads only to this host.
    pub is_loopback: bool,
    /// Whether it is Wi-Fi, where multicast is slow. Known on Linux only.
    pub is_wireless: bool,
    /// Its MAC address. Tunnels have none, and the loopback interface's is all zeros or none.
    pub mac: Option<[u8; 6]>,
    pub(crate) is_up: bool,
    pub(crate) has_carrier: bool,
    pub(crate) can_multicast: bool,
    pub(crate) subnets: Vec<Subnet>,
}

/// One of an interface's addresses, with the mask that tells its neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Subnet {
    pub(crate) address: IpAddr,
    pub(crate) mask: IpAddr,
}

/// All of the host's interfaces at one moment.
pub(crate) struct Interfaces(pub(crate) Vec<Interface>);

/// The indexes of interfaces whose packets go to another that is built on them.
#[derive(Default)]
pub(crate) struct Stacking {
    /// Ports of bridges and bonds, which get no packet themselves.
    pub(crate) ports: HashSet<u32>,
    /// Parents of macvlans and ipvlans, which get each multicast packet as well.
    pub(crate) parents: HashSet<u32>,
}

/// Names for a message: the first few, and how many more there are.
pub fn list_names<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    const SHOWN: usize = 4;
    let names = Vec::from_iter(names);
    match names.len().saturating_sub(SHOWN) {
        0 | 1 => names.join(", "),
        more => format!("{} and {more} more", names[..SHOWN].join(", ")),
    }
}

impl Interface {
    /// Every interface in this network namespace, up or down.
    pub fn all() -> Result<Vec<Self>, NetError> {
        Ok(Interfaces::scan()?.0)
    }

    /// Its addresses, of both IP versions.
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.subnets.iter().map(|subnet| subnet.address)
    }

    pub(crate) fn has_address(&self, address: IpAddr) -> bool {
        self.addresses().any(|own| own == address)
    }

    /// The address to send to `peer` from: one on its subnet, or else the first of its version.
    pub(crate) fn address_for(&self, peer: IpAddr) -> Option<IpAddr> {
        let near = self.subnets.iter().find(|subnet| subnet.contains(peer));
        near.map(|subnet| subnet.address)
            .or_else(|| self.addresses().find(|own| own.is_ipv4() == peer.is_ipv4()))
    }

    /// Whether it is up and has a carrier.
    pub fn is_working(&self) -> bool {
        self.is_up && self.has_carrier
    }
}

impl Subnet {
    fn contains(&self, peer: IpAddr) -> bool {
        use IpAddr::{V4, V6};
        match (self.address, self.mask, peer) {
            (V4(own), V4(mask), V4(peer)) => own & mask == peer & mask,
            (V6(own), V6(mask), V6(peer)) => own & mask == peer & mask,
            _ => false,
        }
    }
}

impl Interfaces {
    pub(crate) fn scan() -> Result<Self, NetError> {
        let list = sys::interfaces().map_err(failed_to("list the network interfaces"))?;
        Ok(Self(list))
    }

    /// The interface with this name or address.
    pub(crate) fn find(&self, name: &str) -> Result<&Interface, NetError> {
        let by_address = || self.holding(name.parse().ok()?);
        self.named(name)
            .or_else(by_address)
            .ok_or_else(|| self.unknown(name))
    }

    pub(crate) fn numbered(&self, index: u32) -> Result<&Interface, NetError> {
        let found = self.0.iter().find(|interface| interface.index == index);
        found.ok_or_else(|| self.unknown(&format!("%{index}")))
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Interface> {
        self.0.iter().find(|interface| interface.name == name)
    }

    pub(crate) fn holding(&self, address: IpAddr) -> Option<&Interface> {
        self.0.iter().find(|each| each.has_address(address))
    }

    /// Whether `peer` is reached without a router.
    pub(crate) fn is_neighbour(&self, peer: IpAddr) -> bool {
        let mut subnets = self.0.iter().flat_map(|interface| &interface.subnets);
        subnets.any(|subnet| subnet.contains(peer))
    }

    /// The choices, for an error message.
    pub(crate) fn describe(&self) -> Vec<String> {
        let describe = |each: &Interface| match each.addresses().next() {
            _ if !each.is_up => format!("{} (down)", each.name),
            Some(address) => format!("{} ({address})", each.name),
            None => each.name.clone(),
        };
        self.0.iter().map(describe).collect()
    }

    fn unknown(&self, name: &str) -> NetError {
        NetError::UnknownInterface {
            name: name.to_owned(),
            known: self.describe(),
        }
    }
}
