//! The table of receivers that have reported, on whichever path.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::peer::{Peer, PeerFault, PeerState, Waiting};
use super::quorum::{Health, Quorum};
use crate::manifest::escape;
use crate::wire::{FailReason, Report, Stage};

pub(super) const MAX_PEERS: usize = 1 << 16;

pub(super) struct PeerTable {
    pub(super) quorum: Quorum,
    /// The entries that the paths' own tables have together. A receiver may be in several.
    pub(super) path_entries: usize,
    entries: BTreeMap<u64, PeerEntry>,
    done: usize,
    summary: PeerSummary,
    next_summary: Duration,
}

/// Figures that need a walk over the whole table. They are refreshed periodically, so they can be
/// slightly out of date.
#[derive(Clone, Copy, Default)]
pub(super) struct PeerSummary {
    /// The number of receivers that are unfinished and have reported recently.
    pub(super) active: usize,
    /// How many of the active receivers are left behind.
    pub(super) active_left_behind: usize,
    /// A quorum of receivers has every block below this one.
    pub(super) whole_below: u32,
    /// Fewer receivers are done than were awaited, and all the others are left behind.
    pub(super) ends_short: bool,
}

impl PeerTable {
    pub(super) fn new(quorum: Quorum) -> Self {
        PeerTable {
            quorum,
            path_entries: 0,
            entries: BTreeMap::new(),
            done: 0,
            summary: PeerSummary::default(),
            next_summary: Duration::ZERO,
        }
    }

    /// Whether as many receivers as are awaited are either done or at work.
    pub(super) fn have_all_joined(&self) -> bool {
        (self.quorum.awaited).is_some_and(|awaited| self.summary.active + self.done >= awaited)
    }

    /// Whether this table or the paths' tables are full.
    pub(super) fn is_crowded(&self) -> bool {
        self.entries.len() >= MAX_PEERS || self.path_entries >= MAX_PATH_ENTRIES
    }

    /// Whether a report from `receiver` can be recorded. Its path may have an entry for it already.
    pub(super) fn has_room_for(&self, receiver: u64, is_known_to_path: bool) -> bool {
        (self.entries.len() < MAX_PEERS || self.entries.contains_key(&receiver))
            && (self.path_entries < MAX_PATH_ENTRIES || is_known_to_path)
    }

    pub(super) fn done(&self) -> usize {
        self.done
    }

    pub(super) fn are_all_done(&self) -> bool {
        self.done == self.entries.len()
    }

    /// Whether a receiver was left behind because the packets sent to it did it no good.
    pub(super) fn is_past_help(&self, id: u64) -> bool {
        self.entries.get(&id).is_some_and(|entry| {
            self.quorum.fault(&entry.health) == Some(PeerFault::Stalled)
                && self.quorum.is_left_behind(&entry.health)
        })
    }

    pub(super) fn summary(&self) -> PeerSummary {
        self.summary
    }

    /// Records a report. `sent` counts the packets that its path has had of the first block that
    /// the receiver lacks.
    pub(super) fn handle_report(
        &mut self,
        now: Duration,
        from: Option<SocketAddr>,
        report: &Report,
        sent: u64,
    ) {
        let previous = self.entries.get(&report.receiver).map(|entry| entry.health);
        let previous_stage = previous.map(|health| health.stage);
        self.done = self.done + usize::from(report.stage == Stage::Done)
            - usize::from(previous_stage == Some(Stage::Done));
        if report.stage == Stage::Receiving && previous_stage != Some(Stage::Receiving) {
            self.summary.active += 1;
        }
        let entry = PeerEntry {
            name: report.name.as_slice().into(),
            address: from,
            health: self.quorum.on_report(previous, report, sent),
            fail_reason: report.fail_reason.filter(|_| report.stage == Stage::Failed),
            bytes: report.bytes,
            loss: report.loss,
            reported_at: now,
        };
        self.entries.insert(report.receiver, entry);
    }

    /// Recomputes the summary if that is due.
    pub(super) fn refresh_summary(&mut self, now: Duration, report_timeout: Duration) {
        if now < self.next_summary {
            return;
        }
        self.next_summary = now + Duration::from_micros(20) * self.entries.len() as u32;
        let is_live = |entry: &PeerEntry| now.saturating_sub(entry.reported_at) <= report_timeout;
        if self.entries.len() >= MAX_PEERS {
            // Evicting a receiver does it no harm: its next report adds it again.
            self.entries
                .retain(|_, entry| entry.health.stage == Stage::Done || is_live(entry));
        }
        let (mut counted, mut active, mut active_left_behind) = (Vec::new(), 0, 0);
        for entry in self.entries.values() {
            let is_active = usize::from(entry.health.stage == Stage::Receiving && is_live(entry));
            active += is_active;
            match self.quorum.is_left_behind(&entry.health) {
                true => active_left_behind += is_active,
                false => counted.push(entry.health.whole_below),
            }
        }
        let quorum = self.quorum.size(self.entries.len(), counted.len());
        let slowest_in_quorum = counted.len().checked_sub(quorum.max(1));
        self.summary = PeerSummary {
            active,
            active_left_behind,
            whole_below: slowest_in_quorum.map_or(0, |at| *counted.select_nth_unstable(at).1),
            ends_short: (quorum..self.quorum.awaited.unwrap_or(0)).contains(&self.done),
        };
    }

    pub(super) fn list(&self, now: Duration) -> Vec<Peer> {
        let entries = self.entries.iter();
        entries.map(|entry| self.peer(now, entry)).collect()
    }

    /// The faulty and absent receivers, if the sender waits for nobody else.
    pub(super) fn waiting(&self, now: Duration) -> Option<Waiting> {
        let quorum = &self.quorum;
        let (faulty, healthy): (Vec<_>, Vec<_>) = (self.entries.iter())
            .filter(|(_, entry)| !quorum.is_left_behind(&entry.health))
            .partition(|(_, entry)| quorum.fault(&entry.health).is_some());
        let is_busy = |(_, entry): &(_, &PeerEntry)| quorum.has_work(&entry.health);
        if !quorum.may_be_waiting()
            || healthy.iter().any(is_busy)
            || quorum.awaited.is_some_and(|count| healthy.len() >= count)
        {
            return None;
        }
        // A stream that awaits no set number waits only for receivers that still report.
        let peers: Vec<_> = (faulty.into_iter())
            .map(|entry| self.peer(now, entry))
            .filter(|peer| quorum.awaited.is_some() || peer.fault == Some(PeerFault::Stalled))
            .collect();
        let absent = quorum.absent(self.entries.len());
        (absent > 0 || !peers.is_empty()).then_some(Waiting { peers, absent })
    }

    fn peer(&self, now: Duration, (&id, entry): (&u64, &PeerEntry)) -> Peer {
        Peer {
            id,
            name: escape(&entry.name),
            address: entry.address,
            state: match entry.health.stage {
                Stage::Receiving => PeerState::Receiving,
                Stage::Done => PeerState::Done,
                Stage::Failed => PeerState::Failed,
            },
            bytes: entry.bytes,
            loss: loss_fraction(entry.loss),
            silent_for: now.saturating_sub(entry.reported_at),
            fail_reason: entry.fail_reason,
            fault: self.quorum.fault(&entry.health),
            left_behind: self.quorum.is_left_behind(&entry.health),
        }
    }
}

pub(super) fn loss_fraction(loss: u16) -> f64 {
    f64::from(loss) / f64::from(u16::MAX)
}

const MAX_PATH_ENTRIES: usize = 2 * MAX_PEERS;

struct PeerEntry {
    name: Box<[u8]>,
    address: Option<SocketAddr>,
    health: Health,
    fail_reason: Option<FailReason>,
    bytes: u64,
    loss: u16,
    reported_at: Duration,
}
