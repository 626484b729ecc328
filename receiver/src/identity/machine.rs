//! What stays the same when a machine restarts, and differs between clones of one disk image.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ripplecast_net::{Interface, NetError};

type Mac = [u8; 6];

pub(super) struct Machine {
    /// Empty where the system has none. Clones often share it.
    machine_id: Vec<u8>,
    host_name: Vec<u8>,
    /// Those of every interface but loopback, the lowest index first.
    macs: Vec<Mac>,
    addresses: BTreeSet<IpAddr>,
}

impl Machine {
    pub(super) fn this() -> Result<Self, NetError> {
        let mut interfaces = Interface::all()?;
        interfaces.retain(|interface| !interface.is_loopback);
        interfaces.sort_by_key(|interface| interface.index);
        let machine_id = std::fs::read("/etc/machine-id").unwrap_or_default();
        Ok(Self {
            machine_id: machine_id.trim_ascii().into(),
            host_name: rustix::system::uname().nodename().to_bytes().into(),
            macs: interfaces.iter().filter_map(|it| it.mac).collect(),
            addresses: interfaces.iter().flat_map(Interface::addresses).collect(),
        })
    }

    /// The machine id, and the steadiest facts that tell this machine from a clone.
    pub(super) fn traits(&self) -> Vec<Vec<u8>> {
        let mut traits = vec![self.machine_id.clone()];
        let mut macs = self.macs.iter().filter(|&&mac| mac != Mac::default());
        // A set, because a bridge, a bond or a VLAN repeats the address of the card under it.
        let universal: BTreeSet<_> = macs.clone().filter(|mac| is_universal(mac)).collect();
        if !universal.is_empty() {
            traits.extend(universal.into_iter().map(Vec::from));
            return traits;
        }
        traits.push(self.host_name.clone());
        // The oldest interface is a virtual machine's or a container's own. Later ones are the
        // bridges and veths that come and go.
        if let Some(oldest) = macs.next() {
            traits.push(oldest.into());
            return traits;
        }
        // IPv6 addresses come and go, so they count only where there is nothing else.
        let has_v4 = self.addresses.iter().any(IpAddr::is_ipv4);
        let addresses = self.addresses.iter().filter(|it| it.is_ipv4() == has_v4);
        traits.extend(addresses.map(|address| address.to_string().into_bytes()));
        traits
    }
}

/// Whether a maker assigned the address. Software that makes one up sets the "local" bit.
fn is_universal(mac: &Mac) -> bool {
    mac[0] & 0b10 == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    const CARD: Mac = [0x00, 0x1b, 0x21, 0, 0, 1];
    const OTHER_CARD: Mac = [0x00, 0x1b, 0x21, 0, 0, 2];
    const VIRTUAL: Mac = [0x52, 0x54, 0x00, 0, 0, 1];
    const VETH: Mac = [0x06, 0x11, 0x22, 0, 0, 1];

    fn traits(host_name: &str, macs: &[Mac], addresses: &[&str]) -> Vec<Vec<u8>> {
        let machine = Machine {
            machine_id: b"cloned".into(),
            host_name: host_name.into(),
            macs: macs.into(),
            addresses: addresses.iter().map(|it| it.parse().unwrap()).collect(),
        };
        machine.traits()
    }

    #[test]
    fn a_machine_with_cards_is_known_by_them_alone() {
        let both = traits("pc", &[CARD, OTHER_CARD], &["10.0.0.2"]);
        let changed = [VETH, OTHER_CARD, CARD, CARD, [0; 6]];
        assert_eq!(both, traits("dhcp-52", &changed, &["10.0.0.52"]));
        assert_ne!(traits("pc", &[CARD], &[]), traits("pc", &[OTHER_CARD], &[]));
    }

    #[test]
    fn a_virtual_machine_is_known_by_its_oldest_interface_and_its_name() {
        let guest = traits("vm", &[VIRTUAL], &["10.0.0.2"]);
        let changed = [[0; 6], VIRTUAL, VETH];
        assert_eq!(guest, traits("vm", &changed, &["10.0.0.52"]));
        assert_ne!(guest, traits("vm", &[VETH], &["10.0.0.2"]));
        assert_ne!(guest, traits("other", &[VIRTUAL], &["10.0.0.2"]));
    }

    #[test]
    fn a_machine_with_only_tunnels_is_known_by_its_name_and_addresses() {
        let host = traits("pc", &[], &["10.0.0.2"]);
        assert_eq!(host, traits("pc", &[], &["10.0.0.2", "fd00::9"]));
        assert_ne!(host, traits("pc", &[], &["10.0.0.3"]));
        assert_ne!(host, traits("other", &[], &["10.0.0.2"]));
        let only_v6 = |address| traits("pc", &[], &[address]);
        assert_ne!(only_v6("fd00::2"), only_v6("fd00::3"));
    }
}
