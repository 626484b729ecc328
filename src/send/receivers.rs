//! The table of receivers.

use std::collections::HashMap;

use ripplecast_sender::{FailReason, Peer, PeerFault, PeerState};
use serde_json::{Value, json};

use crate::console::{self, Console, merge, whole_percent};
use crate::{units, words};

/// Each receiver's state when it was last shown. The sender bounds their number.
#[derive(Default)]
pub(super) struct ReceiverTable {
    states: HashMap<u64, (PeerState, Option<FailReason>, bool)>,
    /// These are counted apart, so that a crowd that finishes does not hide one that fails.
    done_lines: usize,
    fault_lines: usize,
}

/// With more receivers than this, the table shows those that are furthest behind and counts the
/// rest.
const MAX_ROWS: usize = 16;
/// No more lines than this, of either kind, go to a log.
const MAX_LINES: usize = 100;

impl ReceiverTable {
    /// Reports each receiver that is new, has finished or failed, or is left behind.
    pub(super) fn note(&mut self, peers: &[Peer], console: &Console) {
        for peer in peers {
            let state = (peer.state, peer.fail_reason, peer.left_behind);
            let before = self.states.insert(peer.id, state);
            if before == Some(state) {
                continue;
            }
            console.event(merge(json!({"event": "receiver"}), describe(peer)));
            let who = format!("{} at {}", peer.name, address(peer));
            let reason = peer.fail_reason.map(|reason| format!(": {reason}"));
            let (line, lines) = match peer.state {
                PeerState::Done if console.is_live() => continue,
                PeerState::Done => (format!("{who} has the transfer"), &mut self.done_lines),
                _ if peer.left_behind => (format!("leaving behind {peer}"), &mut self.fault_lines),
                PeerState::Failed => {
                    let line = format!("{who} has given up{}", reason.unwrap_or_default());
                    (line, &mut self.fault_lines)
                }
                _ if before.is_some() => (format!("{who} is back"), &mut self.fault_lines),
                _ => continue,
            };
            *lines += 1;
            if *lines <= MAX_LINES {
                console.say(line);
            }
        }
    }
}

pub(super) fn done(peers: &[Peer]) -> usize {
    let is_done = |peer: &&Peer| peer.state == PeerState::Done;
    peers.iter().filter(is_done).count()
}

pub(super) fn describe(peer: &Peer) -> Value {
    json!({
        "id": format!("{:016x}", peer.id), "name": peer.name,
        "address": peer.address.map(|address| address.ip().to_string()), "state": state(peer),
        "bytes": peer.bytes, "loss": peer.loss, "silent_seconds": peer.silent_for.as_secs_f64(),
        "reason": peer.fail_reason.map(FailReason::name), "fault": peer.fault.map(PeerFault::name),
        "left_behind": peer.left_behind,
    })
}

/// The lines of the table. `size` is the size of the whole transfer, if it is known.
pub(super) fn table(peers: &[Peer], size: Option<u64>) -> Vec<String> {
    if peers.is_empty() {
        return Vec::new();
    }
    let mut shown: Vec<_> = peers.iter().collect();
    if shown.len() > MAX_ROWS {
        shown.select_nth_unstable_by_key(MAX_ROWS, |peer| {
            (peer.state == PeerState::Done, peer.bytes)
        });
        shown.truncate(MAX_ROWS);
    }
    shown.sort_by_key(|peer| (&peer.name, peer.address, peer.id));
    let mut rows = vec![["receiver", "address", "state", "has", "loss"].map(String::from)];
    rows.extend(shown.iter().map(|peer| row(peer, size)));
    let mut lines = console::table(3..5, &rows);
    if peers.len() > MAX_ROWS {
        lines.push(format!(
            "and {} more, none of them further behind",
            peers.len() - MAX_ROWS
        ));
    }
    lines.iter().map(|line| format!("  {line}")).collect()
}

fn row(peer: &Peer, size: Option<u64>) -> [String; 5] {
    let has = match size {
        Some(_) if peer.state == PeerState::Done => "100%".into(),
        Some(size) => format!(
            "{}%",
            whole_percent(peer.bytes as f64 / size as f64).min(99)
        ),
        None => units::size(peer.bytes),
    };
    let state = match (peer.fail_reason, peer.fault) {
        (Some(reason), _) => reason.to_string(),
        (_, Some(PeerFault::Failed) | None) => state(peer).into(),
        _ if peer.left_behind => "left behind".into(),
        (_, Some(PeerFault::Quiet)) => format!("quiet for {} s", peer.silent_for.as_secs()),
        (_, Some(fault)) => fault.name().replace('_', " "),
    };
    [
        peer.name.clone(),
        address(peer),
        state,
        has,
        words::percent(peer.loss),
    ]
}

fn state(peer: &Peer) -> &'static str {
    match peer.state {
        PeerState::Done => "done",
        PeerState::Failed => "failed",
        _ => "receiving",
    }
}

fn address(peer: &Peer) -> String {
    peer.address.map_or("?".into(), |at| at.ip().to_string())
}
