//! Says whom a sender waits for, and who is unfinished when it ends.

use std::time::Duration;

use ripplecast_sender::{PeerState, Progress, Waiting};
use serde_json::json;

use super::{Args, names, receivers};
use crate::console::Console;
use crate::{units, words};

#[derive(Default)]
pub(super) struct WaitingNotice {
    /// The receivers and the number of absent ones that the last notice gave.
    told: (Vec<u64>, usize),
    next_at: Duration,
    gap: Duration,
}

/// Notices come ever more seldom, so that a receiver that comes and goes does not fill a log.
const FIRST_GAP: Duration = Duration::from_secs(2);
const LAST_GAP: Duration = Duration::from_secs(60);

impl WaitingNotice {
    /// Gives a notice if the sender waits for others than it last said.
    pub(super) fn note(&mut self, progress: &Progress, args: &Args, console: &Console) {
        let Some(waiting) = &progress.waiting else {
            return;
        };
        let awaited = (
            waiting.peers.iter().map(|peer| peer.id).collect(),
            waiting.absent,
        );
        if awaited == self.told || progress.elapsed < self.next_at {
            return;
        }
        self.gap = (2 * self.gap).clamp(FIRST_GAP, LAST_GAP);
        (self.told, self.next_at) = (awaited, progress.elapsed + self.gap);
        let way_out = match args.drop_after {
            Some(time) => format!("--drop-after ends the wait after {}", units::duration(time)),
            None => "with --drop-after TIME a sender goes on without them".into(),
        };
        let message = format!("waiting for {}; {way_out}", describe(waiting));
        console.insist(format!("note: {message}"));
        console.event(json!({
            "event": "waiting", "message": message, "absent": waiting.absent,
            "receivers": waiting.peers.iter().map(receivers::describe).collect::<Vec<_>>(),
        }));
    }
}

/// Names the receivers that lack the transfer, when the sender ends without an error.
pub(super) fn warn_unfinished(progress: &Progress, console: &Console) {
    let peers = progress.peers.iter();
    let unfinished: Vec<_> = peers.filter(|peer| peer.state != PeerState::Done).collect();
    if unfinished.is_empty() {
        return;
    }
    let message = format!(
        "ended with {} unfinished: {}",
        words::count(unfinished.len(), "receiver"),
        names::list(&unfinished, unfinished.len())
    );
    console.insist(format!("warning: {message}"));
    console.event(json!({
        "event": "warning", "message": message,
        "receivers": unfinished.into_iter().map(receivers::describe).collect::<Vec<_>>(),
    }));
}

fn describe(waiting: &Waiting) -> String {
    let named = names::list(&waiting.peers, waiting.peers.len());
    let absent = words::count(waiting.absent, "receiver") + " that never reported";
    match (waiting.peers.len(), waiting.absent) {
        (_, 0) => named,
        (0, _) => absent,
        _ => format!("{named}, and for {absent}"),
    }
}
