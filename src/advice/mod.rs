//! What a receiver can say when nothing useful arrives.

mod host;
mod listening;

use ripplecast_receiver::{
    DropReason, OnAir, Status, SubscriptionState, SubscriptionStatus, escape,
};
use serde_json::{Map, Value, json};

use crate::console::Console;
use crate::words::{count, quote};
pub(crate) use host::{HostWatch, WINDOW};
use listening::interfaces;
pub(crate) use listening::{announce, link, subscription, waiting};

/// One finding, with what to do about it.
pub(crate) struct Advice {
    /// A stable name, for JSON and for saying each thing once.
    pub(crate) kind: &'static str,
    pub(crate) message: String,
}

/// Above this many packets of one sender, some would carry data unless size stops them.
const ENOUGH_TO_TELL: u64 = 4;
/// The most that the IP, UDP and Ripplecast headers add to a symbol.
const HEADERS: usize = 128;
/// Every IPv6 link carries this much, and nearly every IPv4 path.
const SAFE_MTU: u32 = 1280;
const CHECKSUM_CURE: &str = "check the cables, and try `send --no-batching`, or switch off \
                             checksum offload at both ends (ethtool -K NAME tx off rx off)";

impl Advice {
    pub(crate) fn new(kind: &'static str, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { kind, message }
    }

    pub(crate) fn give(&self, console: &Console) {
        console.insist(format!("note: {}", self.message));
        self.record(console);
    }

    /// Like [`Self::give`], for a tip that `--quiet` leaves out.
    pub(crate) fn offer(&self, console: &Console) {
        console.say(format!("note: {}", self.message));
        self.record(console);
    }

    fn record(&self, console: &Console) {
        console.event(json!({"event": "advice", "kind": self.kind, "message": self.message}));
    }
}

/// The faults that the status and the host's counters show, and then its silence.
pub(crate) fn findings(status: &Status, host: &mut HostWatch) -> Vec<Advice> {
    if status.interfaces.is_empty() && status.datagrams == 0 && status.subscriptions.is_empty() {
        // It has said what it waits for.
        return Vec::new();
    }
    let mut found = Vec::from_iter(checksum_errors(status));
    // This host's counters say nothing about a capture.
    if status.subscriptions.is_empty() && status.replay.is_none() {
        found.extend(host.causes(status));
        found.extend((status.datagrams == 0).then(|| silence(status)));
    }
    found.extend(unserved(status));
    for (reason, packets) in status.drops.iter() {
        // Damage to an encrypted packet looks like a wrong key, but not once others have opened.
        let has_opened = reason == DropReason::KeyWrong && !status.on_air.is_empty();
        if let Some(cure) = cure(reason).filter(|_| !has_opened) {
            let message = format!("{packets} packets {reason}; {cure}");
            found.push(Advice::new(reason.name(), message));
        }
    }
    found.extend(starved(status).map(|sender| mtu(sender, status)));
    found.extend(overruns(status));
    found
}

/// The counts, for when all else has been said.
pub(crate) fn tally(status: &Status) -> Option<Advice> {
    let drops = status.drops.iter();
    let drops: Vec<_> = drops
        .map(|(why, n)| format!("{n} {}", why.name()))
        .collect();
    let packets = count(status.datagrams, "packet");
    let drops = match drops.is_empty() {
        true => "none".into(),
        false => drops.join(", "),
    };
    let message = match status.replay {
        Some(_) => format!("{packets} came from the capture; dropped: {drops}"),
        None => format!(
            "{packets} came for {} on {}; dropped: {drops}; kernel buffer overruns: {}; bad UDP \
             checksums: {}",
            status.group,
            interfaces(status),
            status.overruns,
            status.checksum_errors
        ),
    };
    (status.datagrams > 0).then(|| Advice::new("tally", message))
}

/// The loss that this host's kernel has counted, by its cause.
pub(crate) fn kernel_drops(status: &Status) -> impl Iterator<Item = Advice> + use<> {
    checksum_errors(status).into_iter().chain(overruns(status))
}

fn checksum_errors(status: &Status) -> Option<Advice> {
    let message = format!(
        "{} for this receiver had a bad UDP checksum, which is damage on the way; {CHECKSUM_CURE}",
        count(status.checksum_errors, "packet")
    );
    (status.checksum_errors > 0).then(|| Advice::new("udp_checksum", message))
}

fn overruns(status: &Status) -> Option<Advice> {
    let message = format!(
        "the kernel's socket buffer of {} overran {}, which is loss in this host and not on the \
         link; enlarge it (sysctl -w net.core.rmem_max=33554432) and start again, or lower the \
         sender's --rate",
        crate::units::size(status.buffer_bytes as u64),
        count(status.overruns, "time")
    );
    (status.overruns > 0).then(|| Advice::new("overruns", message))
}

/// The transfers on the air that `--name` passes over.
pub(crate) fn passed_over<'a>(names: impl Iterator<Item = &'a [u8]>) -> Option<Advice> {
    let mut names: Vec<_> = names.collect();
    names.sort_unstable();
    names.dedup();
    let example = quote(names.first()?);
    let names: Vec<_> = names.into_iter().take(10).map(escape).collect();
    let message = format!(
        "on the air, but not matched by --name: {}; try --name {example}",
        names.join(", ")
    );
    Some(Advice::new("passed_over", message))
}

/// What to do about packets that were dropped for `reason`, if they are a sign of trouble.
pub(crate) fn cure(reason: DropReason) -> Option<&'static str> {
    Some(match reason {
        DropReason::KeyMissing => "add --key with a copy of the sender's key file",
        DropReason::KeyWrong => {
            "give --key a copy of the sender's key file (the first line shows its fingerprint)"
        }
        DropReason::Unkeyed => "add --key to the sender, or leave it out here",
        DropReason::Unsigned => "add --sign to the sender, or leave out --trust here",
        DropReason::Untrusted => "give --trust the .pub file of the key that the sender signs with",
        DropReason::Version | DropReason::Unsupported => "run the same release on both sides",
        DropReason::Foreign => {
            "another program uses this group and port, so choose another --group"
        }
        DropReason::Spoiled => "someone may be sending false packets, which --key would stop",
        DropReason::NoRoom => "raise --memory, use a faster disk, or lower the sender's --rate",
        _ => return None,
    })
}

/// The same counts, as the fields of an event.
pub(crate) fn counts(status: &Status) -> Value {
    let drops = status.drops.iter();
    let drops: Map<_, _> = drops
        .map(|(why, n)| (why.name().into(), n.into()))
        .collect();
    json!({
        "datagrams": status.datagrams, "drops": drops, "overruns": status.overruns,
        "checksum_errors": status.checksum_errors,
    })
}

/// A sender whose small packets arrive, and none of its large ones.
fn starved(status: &Status) -> Option<&OnAir> {
    status.on_air.iter().find(|sender| {
        sender.symbols == 0 && sender.packets >= ENOUGH_TO_TELL && sender.lost > sender.packets
    })
}

fn silence(status: &Status) -> Advice {
    let (group, port) = (status.group, status.group.port());
    let mut message = format!(
        "nothing has arrived for {group} on {}. If a sender is running, check that:\n  \
         - it has the same --group, and its --interface leads here\n  \
         - no firewall drops UDP port {port}",
        interfaces(status)
    );
    if group.ip().is_multicast() {
        message += "\n  - a switch that does IGMP or MLD snooping has a querier\n  \
                    - its --ttl is above the number of routers, and they route multicast\n\
                    Clouds, VPNs and most Wi-Fi carry no multicast. There, give the sender \
                    --listen PORT, and receive with --from HOST:PORT";
    }
    Advice::new("silence", message)
}

/// Subscriptions that bring nothing, unless they have said why.
fn unserved(status: &Status) -> Option<Advice> {
    let named = |state| {
        let is_in_state = |it: &&SubscriptionStatus| it.state == state && it.problem.is_none();
        let names = status.subscriptions.iter().filter(is_in_state);
        let names = Vec::from_iter(names.map(|it| &it.from[..]));
        (!names.is_empty() && status.on_air.is_empty()).then(|| names.join(", "))
    };
    if let Some(names) = named(SubscriptionState::Subscribed) {
        let message = format!(
            "{names} has accepted the subscription, and has offered nothing that can be read. If it \
             is a relay, see that its own source is sending"
        );
        return Some(Advice::new("no_offer", message));
    }
    let message = format!(
        "no answer from {}. If a sender or relay is running there, check that:\n  \
         - it has --listen with that port, and has finished reading its files\n  \
         - its firewall or security group admits UDP to that port, and not only TCP",
        named(SubscriptionState::Waiting)?
    );
    Some(Advice::new("no_answer", message))
}

fn mtu(sender: &OnAir, status: &Status) -> Advice {
    let links = status.interfaces.iter().map(|&(_, mtu)| mtu);
    let too_small = links.filter(|&mtu| (mtu as usize) < sender.symbol_size + HEADERS / 2);
    let guess = if sender.symbol_size > 1500 {
        1500
    } else {
        SAFE_MTU
    };
    let message = format!(
        "{} is announced, but none of its data packets (over {} bytes each) arrive, so the path \
         has a smaller MTU than the sender; use `send --mtu {}`. A link that is far slower than the \
         sender's rate looks the same, and needs `send --max-rate`",
        escape(&sender.name),
        sender.symbol_size,
        too_small.min().unwrap_or(guess)
    );
    Advice::new("mtu", message)
}
