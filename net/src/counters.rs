//! What the kernel did with the packets that came to this host.

use std::collections::HashMap;
use std::net::IpAddr;

use crate::procfs::{self, Snmp, Traffic};

/// Other hosts' IGMP and MLD reports, which every host gets and drops, are smaller than this.
const CHATTER_BYTES: u64 = 128;

/// The network namespace's counters at one moment. They count every program's packets.
#[derive(Clone, Debug)]
pub struct HostCounters {
    snmp: Snmp,
    received: HashMap<String, u64>,
}

/// The packets of one IP version between two moments, by what became of them.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct HostTraffic {
    /// Dropped by reverse-path filtering, which only IPv4 has.
    pub reverse_path: u64,
    /// UDP packets with a bad checksum.
    pub bad_checksum: u64,
    /// Times that fragments could not be put together.
    pub reassembly_failed: u64,
    /// UDP packets for a port with no socket: multicast ones for a group, or else unicast ones.
    pub no_port: u64,
    /// Packets that entered the IP layer and left no other trace: a firewall dropped them, or they
    /// were for groups that the host has not joined. Zero if they look like a network's chatter.
    pub undelivered: u64,
    /// The fewest packets for joined groups that a firewall has dropped. Only IPv4 tells.
    pub filtered_multicast: u64,
    /// Packets of any protocol, by the name of the interface that they came in on.
    pub received: HashMap<String, u64>,
}

impl HostCounters {
    /// The counters for the group's IP version, where the system shows them.
    pub fn read(group: IpAddr) -> Option<Self> {
        Some(Self {
            snmp: Snmp::read_extended(group)?,
            received: procfs::traffic(Traffic::PacketsReceived)?,
        })
    }

    /// What has happened since `earlier`, as it bears on a receiver of `group`.
    pub fn since(&self, earlier: &Self, group: IpAddr) -> HostTraffic {
        let grown = |name| self.snmp.since(&earlier.snmp, name);
        let accounted = [
            "IpInDelivers",
            "IpForwDatagrams",
            "IpOutForwDatagrams",
            "IpInHdrErrors",
            "IpInAddrErrors",
            "IpInUnknownProtos",
            "IpInDiscards",
            "IpInNoRoutes",
            "IpExtInNoRoutes",
            "TcpExtIPReversePathFilter",
        ];
        // Fragments enter one by one, and are delivered as one.
        let merged = grown("IpReasmReqds").saturating_sub(grown("IpReasmOKs"));
        let accounted = accounted.map(grown).iter().sum::<u64>() + merged;
        let (packets, bytes) = (
            grown("IpInReceives"),
            grown("IpInOctets") + grown("IpExtInOctets"),
        );
        let undelivered = packets.saturating_sub(accounted);
        let is_chatter = undelivered < packets / 2 || bytes < packets * CHATTER_BYTES;
        let joined = grown("IpExtInMcastPkts");
        let delivered_not_tcp = grown("IpInDelivers").saturating_sub(grown("TcpInSegs"));
        let received = self.received.iter().map(|(name, &now)| {
            let before = earlier.received.get(name).copied().unwrap_or(0);
            (name.clone(), now.saturating_sub(before))
        });
        HostTraffic {
            reverse_path: grown("TcpExtIPReversePathFilter"),
            bad_checksum: grown("UdpInCsumErrors"),
            reassembly_failed: grown("IpReasmFails"),
            no_port: match group.is_multicast() {
                // The first also counts broadcasts.
                true => grown("UdpIgnoredMulti").min(joined + grown("IpInMcastPkts")),
                false => grown("UdpNoPorts"),
            },
            undelivered: if is_chatter { 0 } else { undelivered },
            filtered_multicast: joined.saturating_sub(delivered_not_tcp).min(undelivered),
            received: received.collect(),
        }
    }
}
