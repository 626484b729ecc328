//! Why nothing arrives, as far as the kernel's counters show it.
//!
//! They count every program's packets. So only a steady stream is taken for a sign, and each
//! message says what was counted before it says what that may mean.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use ripplecast_net::{HostCounters, HostTraffic, Interface, list_names};
use ripplecast_receiver::Status;

use super::{Advice, CHECKSUM_CURE, SAFE_MTU, starved};
use crate::units;
use crate::words::{count, quote};

/// The counters are compared over about this long, so that stray packets never add up to a sign.
pub(crate) const WINDOW: Duration = Duration::from_secs(5);
/// A stream has at least this many packets, and this many a second.
const MIN_PACKETS: u64 = 10;
const MIN_RATE: u64 = 2;

/// Watches the host's counters, where the system shows them.
pub(crate) struct HostWatch {
    before: Option<HostCounters>,
    since: Instant,
    has_looked: bool,
}

/// What the host counted in one window.
struct Evidence<'a> {
    status: &'a Status,
    traffic: HostTraffic,
    /// The window's length, in words.
    time: String,
    /// The fewest packets that make a stream.
    stream: u64,
}

impl HostWatch {
    pub(crate) fn new(status: &Status) -> Self {
        Self {
            before: HostCounters::read(status.group.ip()),
            since: Instant::now(),
            has_looked: false,
        }
    }

    /// Whether a later look may find a cause. A sender whose packets are dropped wakes nobody.
    pub(crate) fn is_of_use(&self, status: &Status) -> bool {
        let has_link = status.interfaces.iter().any(|(name, _)| name != "lo");
        self.before.is_some() && status.datagrams == 0 && has_link
    }

    /// The causes of a silence, or of missing data packets, the surest first.
    pub(super) fn causes(&mut self, status: &Status) -> Vec<Advice> {
        let is_silent = status.datagrams == 0;
        if !is_silent && starved(status).is_none() {
            return Vec::new();
        }
        let evidence = self.evidence(status);
        let mut found = Vec::new();
        if let Some(evidence) = &evidence {
            if is_silent {
                found.extend(evidence.reverse_path());
                found.extend(evidence.bad_checksums());
            }
            found.extend(evidence.reassembly());
            if is_silent && found.is_empty() {
                found.extend(evidence.no_socket());
            }
        }
        // A silent link is news only at first. Later it is how a receiver waits for a sender.
        if !std::mem::replace(&mut self.has_looked, true) && is_silent && found.is_empty() {
            found.extend(silent_links(status, evidence.as_ref()));
        }
        found
    }

    fn evidence<'a>(&mut self, status: &'a Status) -> Option<Evidence<'a>> {
        let (group, time) = (status.group.ip(), self.since.elapsed());
        let now = HostCounters::read(group)?;
        let traffic = now.since(self.before.as_ref()?, group);
        if time >= WINDOW {
            (self.before, self.since) = (Some(now), Instant::now());
        }
        Some(Evidence {
            status,
            traffic,
            time: units::duration(time),
            stream: MIN_PACKETS.max(MIN_RATE * time.as_secs()),
        })
    }
}

impl Evidence<'_> {
    fn reverse_path(&self) -> Option<Advice> {
        let packets = self.traffic.reverse_path;
        if packets < self.stream {
            return None;
        }
        // The kernel applies the larger of an interface's own setting and that of `all`.
        let all = rp_filter("all")?;
        let names = self.status.interfaces.iter().map(|(name, _)| &name[..]);
        let busy = names.filter(|name| self.received(name) >= packets / 2);
        let filtering = busy.filter_map(|name| Some((name, rp_filter(name)?.max(all))));
        let (name, mode) = filtering
            .filter(|&(name, mode)| mode > 0 && name != "lo")
            .min_by_key(|(name, _)| Reverse(self.received(name)))?;
        // In the name of a setting, sysctl writes an interface's dot as a slash.
        let own = format!("net.ipv4.conf.{}.rp_filter", name.replace('.', "/"));
        let message = format!(
            "reverse-path filtering dropped {packets} packets on this host in {}, and rp_filter \
             is {mode} for {name}. If they are the sender's, add a route to it through {name}, or \
             run: sysctl -w net.ipv4.conf.all.rp_filter=0 {}=0",
            self.time,
            quote(own.as_bytes())
        );
        Some(Advice::new("rp_filter", message))
    }

    fn bad_checksums(&self) -> Option<Advice> {
        let packets = self.traffic.bad_checksum;
        let message = format!(
            "{packets} UDP packets failed their checksum on this host in {}. If they are the \
             sender's, they were damaged on the way; {CHECKSUM_CURE}",
            self.time
        );
        // The socket's own count is surer, and has its own advice.
        (packets >= self.stream && self.status.checksum_errors == 0)
            .then(|| Advice::new("udp_checksum", message))
    }

    fn reassembly(&self) -> Option<Advice> {
        let failures = self.traffic.reassembly_failed;
        let message = format!(
            "this host failed {failures} times in {} to put IP fragments together. If they are \
             the sender's, its packets are split on the way and parts are lost; use \
             `send --mtu {SAFE_MTU}`",
            self.time
        );
        (failures >= self.stream).then(|| Advice::new("reassembly", message))
    }

    /// Packets that the IP layer had, and no socket got.
    fn no_socket(&self) -> Option<Advice> {
        let (traffic, time, group) = (&self.traffic, &self.time, self.status.group);
        let allow = format!(
            "allow UDP port {} (see \"Firewalls\" in the troubleshooting guide)",
            group.port()
        );
        let filtered = traffic.filtered_multicast;
        let (kind, message) = if group.ip().is_multicast() && filtered >= self.stream {
            let message = format!(
                "{filtered} multicast packets for groups that this host has joined were dropped \
                 before any socket in {time}, most likely by its firewall. If they are the \
                 sender's, {allow}"
            );
            ("firewall", message)
        } else if traffic.no_port >= self.stream {
            let message = format!(
                "{} UDP packets came to this host in {time} that no socket listens for. If they \
                 are the sender's, its --group has another port or address than {group}",
                traffic.no_port
            );
            ("other_port", message)
        } else if traffic.undelivered >= self.stream {
            let message = format!(
                "{} packets came to this host in {time} and reached no socket. If they are the \
                 sender's, give both sides the same --group, and have this host's firewall {allow}",
                traffic.undelivered
            );
            ("undelivered", message)
        } else {
            return None;
        };
        Some(Advice::new(kind, message))
    }

    fn received(&self, interface: &str) -> u64 {
        self.traffic.received.get(interface).copied().unwrap_or(0)
    }
}

/// Finds that no link works, or that next to nothing comes in on those that do.
fn silent_links(status: &Status, evidence: Option<&Evidence>) -> Option<Advice> {
    let is_joined = |it: &Interface| status.interfaces.iter().any(|(name, _)| *name == it.name);
    let mut links = Interface::all().ok()?;
    links.retain(|it| !it.is_loopback && is_joined(it));
    let names = |working| {
        let links = links.iter().filter(move |it| it.is_working() == working);
        Vec::from_iter(links.map(|it| &it.name[..]))
    };
    let (working, dead) = (names(true), names(false));
    let no_carrier = (!dead.is_empty()).then(|| {
        format!(
            "there is no carrier on {}; check that the link is up at both ends, and the cable",
            list_names(dead)
        )
    });
    if working.is_empty() {
        return no_carrier.map(|message| Advice::new("no_carrier", message));
    }
    let evidence = evidence?;
    let packets: u64 = working.iter().map(|name| evidence.received(name)).sum();
    let mut message = format!(
        "{} of any kind came in on {} in {}, so no sender's stream reaches this host",
        match packets {
            0 => "no packet".into(),
            _ => format!("only {}", count(packets, "packet")),
        },
        list_names(working),
        evidence.time
    );
    message.extend(no_carrier.map(|more| format!("; {more}")));
    (packets < evidence.stream).then(|| Advice::new("no_packets", message))
}

fn rp_filter(interface: &str) -> Option<u8> {
    let path = format!("/proc/sys/net/ipv4/conf/{interface}/rp_filter");
    std::fs::read_to_string(path).ok()?.trim().parse().ok()
}
