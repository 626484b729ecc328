//! The table of receivers that have reported, and the share of polls that each should answer.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::history::SentPoll;
use super::peer::{Peer, PeerFault, PeerState, Waiting};
use super::quorum::{Health, Quorum};
use super::reordering::Reordering;
use crate::manifest::escape;
use crate::wire::{FailReason, MAX_ACKS, Report, Stage};

pub(super) const MAX_PEERS: usize = 1 << 16;

pub(super) struct PeerTable {
    pub(super) quorum: Quorum,
    entries: BTreeMap<u64, PeerEntry>,
    done: usize,
    acks: VecDeque<u64>,
    /// An estimate of how many reports would come if every receiver answered every poll.
    estimated_receivers: f64,
    /// The share of polls that each receiver was last told to answer.
    share: f64,
    polls: u32,
    reports_since_poll: u32,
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
    /// An active receiver is still finding out what it has.
    pub(super) any_checking: bool,
    pub(super) median_loss: f64,
    pub(super) worst_loss: f64,
    /// A quorum of receivers has every block below this one.
    pub(super) whole_below: u32,
    /// Fewer receivers are done than were awaited, and all the others are left behind.
    pub(super) ends_short: bool,
}

impl PeerTable {
    pub(super) fn new(quorum: Quorum) -> Self {
        PeerTable {
            quorum,
            entries: BTreeMap::new(),
            done: 0,
            acks: VecDeque::new(),
            estimated_receivers: 0.0,
            share: 1.0,
            polls: 0,
            reports_since_poll: 0,
            summary: PeerSummary::default(),
            next_summary: Duration::ZERO,
        }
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

    /// Records a report that answers `poll`, and returns how much the path to its receiver reorders
    /// packets. `None` if the report is a duplicate or out of date, or if it is from a new receiver
    /// and the table is full.
    /// `sent` counts the packets that have been sent of the first block that the receiver lacks.
    pub(super) fn handle_report(
        &mut self,
        now: Duration,
        from: Option<SocketAddr>,
        report: &Report,
        poll: SentPoll,
        sent: u64,
    ) -> Option<Duration> {
        let is_full = self.entries.len() >= MAX_PEERS;
        let known = match self.entries.get_mut(&report.receiver) {
            None if is_full => return None,
            Some(entry) if entry.echo >= poll.sequence => {
                entry.reordering.on_overtaken(poll.at, report.clock);
                return None;
            }
            known => known.map(|entry| &*entry),
        };
        let mut reordering = known.map(|entry| entry.reordering).unwrap_or_default();
        reordering.on_newest(poll.at, report.clock);
        let previous = known.map(|entry| entry.health);
        let previous_stage = previous.map(|health| health.stage);
        // A draining queue delivers many polls at once, and the answers are no sign of a crowd.
        let is_repeat = known.is_some_and(|entry| entry.polls_at_report == self.polls);
        self.reports_since_poll += u32::from(!is_repeat);
        if report.stage != Stage::Receiving && self.acks.len() < MAX_PEERS {
            self.acks.push_back(report.receiver);
        }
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
            checking: report.checking,
            bytes: report.bytes,
            loss: report.loss,
            echo: poll.sequence,
            reordering,
            reported_at: now,
            polls_at_report: self.polls,
        };
        self.entries.insert(report.receiver, entry);
        Some(reordering.depth())
    }

    /// Returns the share and the acknowledgements for the next poll.
    ///
    /// The share depends on how many reports arrive as well as on how many receivers are known, so
    /// that it drops at once when many new receivers join together.
    pub(super) fn poll(&mut self, now: Duration, period: Duration) -> (u32, Vec<u64>) {
        self.polls = self.polls.wrapping_add(1);
        let estimate = (f64::from(std::mem::take(&mut self.reports_since_poll)) / self.share)
            .min(MAX_ESTIMATED_RECEIVERS);
        let surge = estimate * self.share > 3.0 * REPORTS_PER_POLL;
        self.estimated_receivers = if surge {
            estimate
        } else {
            0.95 * self.estimated_receivers + 0.05 * estimate
        };
        self.share =
            (REPORTS_PER_POLL / self.estimated_receivers.max(self.summary.active as f64)).min(1.0);
        self.quorum.on_poll(now, period, self.share);
        let acks = self.acks.drain(..self.acks.len().min(MAX_ACKS)).collect();
        ((self.share * f64::from(u32::MAX)) as u32, acks)
    }

    /// How long a receiver may go without reporting before it counts as gone, when polls are sent
    /// every `period`. It allows for lost polls and lost reports.
    pub(super) fn report_timeout(&self, period: Duration) -> Duration {
        period.div_f64(self.share / 8.0).max(Duration::from_secs(1))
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
        let (mut losses, mut counted, mut active_left_behind) = (Vec::new(), Vec::new(), 0);
        let mut any_checking = false;
        for entry in self.entries.values() {
            let is_active = entry.health.stage == Stage::Receiving && is_live(entry);
            any_checking |= is_active && entry.checking;
            losses.extend(is_active.then_some(entry.loss));
            match self.quorum.is_left_behind(&entry.health) {
                true => active_left_behind += usize::from(is_active),
                false => counted.push(entry.health.whole_below),
            }
        }
        let quorum = self.quorum.size(self.entries.len(), counted.len());
        let (middle, slowest_in_quorum) = (
            losses.len().checked_sub(1),
            counted.len().checked_sub(quorum.max(1)),
        );
        self.summary = PeerSummary {
            active: losses.len(),
            active_left_behind,
            any_checking,
            worst_loss: losses.iter().copied().max().map_or(0.0, loss_fraction),
            median_loss: middle.map_or(0.0, |last| {
                loss_fraction(*losses.select_nth_unstable(last / 2).1)
            }),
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

/// The number of reports that a poll aims for. With a poll every 10 ms, this keeps reports under
/// 1,000 a second.
const REPORTS_PER_POLL: f64 = 8.0;
const MAX_ESTIMATED_RECEIVERS: f64 = 1e6;

struct PeerEntry {
    name: Box<[u8]>,
    address: Option<SocketAddr>,
    health: Health,
    fail_reason: Option<FailReason>,
    checking: bool,
    bytes: u64,
    loss: u16,
    echo: u64,
    reordering: Reordering,
    reported_at: Duration,
    polls_at_report: u32,
}
