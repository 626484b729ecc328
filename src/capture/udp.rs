//! From link-layer frames to UDP datagrams, with IP fragments reassembled.
//!
//! No checksum is checked: with offload a host captures packets before it has filled theirs in, and
//! Ripplecast's frames have their own.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime};

use etherparse::defrag::IpDefragBuf;
use etherparse::{
    EtherType, IpFragOffset, IpNumber, Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket, UdpHeader,
};
use pcap_parser::Linktype;

use super::file::Frame;

pub(super) struct Datagram {
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
    /// As much of the payload as was captured.
    pub(super) payload: Vec<u8>,
    pub(super) lack: Option<Lack>,
}

/// Why a part of a datagram is not there.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lack {
    SnapLength,
    Fragments,
}

pub(super) struct UnsupportedLink;

/// The datagrams of which some fragments have come, the oldest first.
#[derive(Default)]
pub(super) struct Reassembler(VecDeque<Fragmented>);

struct Fragmented {
    hosts: [IpAddr; 2],
    id: u32,
    since: SystemTime,
    buffer: IpDefragBuf,
}

struct Fragment {
    id: u32,
    offset: IpFragOffset,
    has_more: bool,
}

/// Each holds at most 64 KiB.
const MAX_FRAGMENTED: usize = 64;
/// Fragments follow each other at once, and an id soon serves another datagram.
const FRAGMENT_WAIT: Duration = Duration::from_secs(2);

impl Reassembler {
    /// Gives `take` the datagram that this frame completes, and any that it has given up on.
    pub(super) fn push(
        &mut self,
        frame: &Frame<'_>,
        mut take: impl FnMut(Datagram),
    ) -> Result<(), UnsupportedLink> {
        let Some((hosts, fragment, bytes)) = ip_packet(frame)?.as_ref().and_then(udp_part) else {
            return Ok(());
        };
        let is_cut = frame.bytes.len() < frame.wire_length;
        let Some(fragment) = fragment.filter(|it| !is_cut || it.offset.value() > 0) else {
            let lack = is_cut.then_some(Lack::SnapLength);
            datagram(hosts, bytes, lack).map(take);
            return Ok(());
        };
        if is_cut {
            return Ok(());
        }
        let age = |it: &Fragmented| frame.time.duration_since(it.since).unwrap_or_default();
        while self.0.len() > MAX_FRAGMENTED || self.0.front().map(age) > Some(FRAGMENT_WAIT) {
            self.0.pop_front().and_then(Fragmented::end).map(&mut take);
        }
        let is_same = |it: &Fragmented| (it.hosts, it.id) == (hosts, fragment.id);
        let at = self.0.iter().rposition(is_same).unwrap_or_else(|| {
            self.0.push_back(Fragmented {
                hosts,
                id: fragment.id,
                since: frame.time,
                buffer: IpDefragBuf::new(IpNumber::UDP, Vec::new(), Vec::new()),
            });
            self.0.len() - 1
        });
        let buffer = &mut self.0[at].buffer;
        if buffer
            .add(fragment.offset, fragment.has_more, bytes)
            .is_err()
            || buffer.is_complete()
        {
            self.0.remove(at).and_then(Fragmented::end).map(take);
        }
        Ok(())
    }

    /// What still lacks fragments at the end of the capture.
    pub(super) fn finish(&mut self) -> impl Iterator<Item = Datagram> {
        self.0.drain(..).filter_map(Fragmented::end)
    }
}

impl Fragmented {
    fn end(self) -> Option<Datagram> {
        let first = self.buffer.sections().iter().find(|it| it.start == 0)?;
        let bytes = self.buffer.data().get(..first.end.into())?;
        datagram(self.hosts, bytes, Some(Lack::Fragments))
    }
}

fn ip_packet<'a>(frame: &Frame<'a>) -> Result<Option<LaxSlicedPacket<'a>>, UnsupportedLink> {
    // The length of the link's header, and where in that the EtherType is.
    let (header, type_at) = match frame.link {
        Linktype::ETHERNET => (14, Some(12)),
        Linktype::LINUX_SLL => (16, Some(14)),
        Linktype::LINUX_SLL2 => (20, Some(0)),
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 => (0, None),
        Linktype::NULL | Linktype::LOOP => (4, None),
        _ => return Err(UnsupportedLink),
    };
    let parts = frame.bytes.split_at_checked(header);
    Ok(parts.and_then(|(header, rest)| match type_at {
        Some(at) => {
            let ether_type = EtherType(u16::from_be_bytes([header[at], header[at + 1]]));
            Some(LaxSlicedPacket::from_ether_type(ether_type, rest))
        }
        None => LaxSlicedPacket::from_ip(rest).ok(),
    }))
}

/// The source and destination of a packet that carries UDP, and its payload.
fn udp_part<'a>(packet: &LaxSlicedPacket<'a>) -> Option<([IpAddr; 2], Option<Fragment>, &'a [u8])> {
    let (hosts, fragment, payload) = match packet.net.as_ref()? {
        LaxNetSlice::Ipv4(ip) => {
            let header = ip.header();
            let fragment = Fragment {
                id: header.identification().into(),
                offset: header.fragments_offset(),
                has_more: header.more_fragments(),
            };
            let hosts = [header.source_addr(), header.destination_addr()];
            (hosts.map(IpAddr::V4), Some(fragment), ip.payload())
        }
        LaxNetSlice::Ipv6(ip) => {
            let fragment = ip.extensions().clone().into_iter().find_map(|it| match it {
                Ipv6ExtensionSlice::Fragment(header) => Some(Fragment {
                    id: header.identification(),
                    offset: header.fragment_offset(),
                    has_more: header.more_fragments(),
                }),
                _ => None,
            });
            let hosts = [ip.header().source_addr(), ip.header().destination_addr()];
            (hosts.map(IpAddr::V6), fragment, ip.payload())
        }
        _ => return None,
    };
    let fragment = fragment.filter(|_| payload.fragmented);
    (payload.ip_number == IpNumber::UDP).then_some((hosts, fragment, payload.payload))
}

/// `lack` is the cause, should the bytes be fewer than the UDP header says.
fn datagram([from, to]: [IpAddr; 2], bytes: &[u8], lack: Option<Lack>) -> Option<Datagram> {
    let (header, rest) = UdpHeader::from_slice(bytes).ok()?;
    // An offloaded datagram of over 64 KiB has a length of 0.
    let length = (usize::from(header.length).checked_sub(UdpHeader::LEN)).unwrap_or(rest.len());
    Some(Datagram {
        from: (from, header.source_port).into(),
        to: (to, header.destination_port).into(),
        payload: rest.get(..length).unwrap_or(rest).to_vec(),
        lack: lack.filter(|_| rest.len() < length),
    })
}
