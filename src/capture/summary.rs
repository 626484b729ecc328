//! What a capture held, and what is wrong with it, in words.

use std::net::SocketAddr;
use std::time::Duration;

use pcap_parser::Linktype;
use serde_json::{Value, json};

use super::file::Fault;
use crate::advice::Advice;
use crate::exit::{Exit, Failure};
use crate::words::count;

/// Counts as far as the capture has been read.
#[derive(Default)]
pub(super) struct Summary {
    /// Link-layer frames of any protocol.
    pub(super) frames: u64,
    /// From the first frame to the last.
    pub(super) span: Duration,
    /// Datagrams for the receiver, once offloaded ones are split.
    pub(super) datagrams: u64,
    /// Datagrams for the receiver that the snap length has cut.
    pub(super) cut: u64,
    /// The most that was kept of any frame that was cut.
    pub(super) snap_length: Option<usize>,
    /// Datagrams for the receiver that lack an IP fragment.
    pub(super) unassembled: u64,
    /// The source and destination of a sender's packet that `--group` or `--source` left out.
    pub(super) filtered: Option<(SocketAddr, SocketAddr)>,
    pub(super) unsupported: Option<Linktype>,
    pub(super) unsupported_frames: u64,
    pub(super) fault: Option<Fault>,
}

impl Summary {
    pub(super) fn event(&self) -> Value {
        json!({
            "event": "capture", "frames": self.frames, "seconds": self.span.as_secs_f64(),
            "datagrams": self.datagrams, "cut": self.cut, "unassembled": self.unassembled,
        })
    }

    pub(super) fn findings(&self, name: &str) -> Vec<Advice> {
        let mut found = Vec::new();
        if let Some(fault) = &self.fault {
            let (kind, frames) = (fault.kind(), count(self.frames, "packet"));
            let message = format!(
                "{}; the {frames} before that were read",
                fault.describe(name)
            );
            found.push(Advice::new(kind, message));
        }
        // With a very short snap length, nothing shows whose the packets are.
        if let Some(length) = self
            .snap_length
            .filter(|_| self.cut > 0 || self.datagrams == 0)
        {
            let packets = match self.cut {
                0 => "packets".into(),
                cut => count(cut, "packet"),
            };
            let message = format!(
                "{name} has a snap length of {length} bytes, which cut {packets} short; capture \
                 again with `tcpdump -s 0`, or with no snap length in Wireshark"
            );
            found.push(Advice::new("snap_length", message));
        }
        if self.unassembled > 0 {
            let message = format!(
                "{name} lacks IP fragments of {}. A capture filter on a port drops all fragments but \
                 the first, so filter by host; or avoid fragments with a lower `send --mtu`",
                count(self.unassembled, "packet")
            );
            found.push(Advice::new("fragments", message));
        }
        if let Some(link) = self.unsupported.filter(|_| self.datagrams + self.cut > 0) {
            found.push(Advice::new("link_type", self.link_type(name, link)));
        }
        found
    }

    /// Why a capture that has been read to its end gave the receiver nothing, if so.
    pub(super) fn emptiness(&self, name: &str) -> Option<Failure> {
        let frames = count(self.frames, "packet");
        let message = match (self.filtered, self.unsupported) {
            _ if self.datagrams > 0 => return None,
            _ if self.cut + self.unassembled > 0 => {
                format!("{name} holds no whole Ripplecast packet")
            }
            (Some((from, to)), _) => format!(
                "{name} holds Ripplecast packets from {} to {to}, but none that match --group and \
                 --source; leave those out to take all",
                from.ip()
            ),
            (None, Some(link)) => return Some(Exit::Usage.because(self.link_type(name, link))),
            (None, None) => format!(
                "{name} holds {frames}, and none from a Ripplecast sender; check the capture's \
                 interface and filter, and have `ripplecast listen` join the group meanwhile"
            ),
        };
        Some(Exit::Incomplete.because(message))
    }

    fn link_type(&self, name: &str, link: Linktype) -> String {
        format!(
            "{name} has {} of link type {}, which is not supported; capture on an Ethernet \
             interface, or with `tcpdump -i any`",
            count(self.unsupported_frames, "packet"),
            link.0
        )
    }
}

impl Fault {
    pub(super) fn describe(&self, name: &str) -> String {
        match self {
            Fault::NoCapture => format!(
                "{name} is no pcap or pcapng capture; save one with `tcpdump -w FILE` or Wireshark"
            ),
            Fault::Truncated => format!(
                "{name} is truncated: it ends inside a record, as when the capturing program is \
                 killed or a copy is cut short"
            ),
            Fault::Damaged => format!("{name} is damaged: a record makes no sense"),
            Fault::Unreadable(error) => format!("cannot read {name}: {error}"),
        }
    }

    fn kind(&self) -> &'static str {
        match self {
            Fault::Truncated => "truncated",
            _ => "damaged",
        }
    }
}
