//! The table of receivers that have reported, and the share of polls that each should answer.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use crate::manifest::escape;
use crate::wire::{MAX_ACKS, Report, Stage};

pub(super) const MAX_PEERS: usize = 1 << 16;

/// A receiver, as its last report showed it.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Peer {
    /// Tells receivers apart, also on one host.
    pub id: u64,
    /// The name that it gave, with control characters escaped.
    pub name: String,
    /// Where its reports come from.
    pub address: Option<SocketAddr>,
    /// How far it has come.
    pub state: PeerState,
    /// About how many bytes it holds.
    pub bytes: u64,
    /// The fraction of recent packets that it lost.
    pub loss: f64,
    /// The time since its last report.
    pub silent_for: Duration,
}

/// How far a receiver has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum PeerState {
    /// It needs more, or is still decoding.
    Receiving,
    /// It has verified and stored the transfer.
    Done,
    /// It has given up, for instance on a full disk.
    Failed,
}

pub(super) struct PeerTable {
    entries: BTreeMap<u64, PeerEntry>,
    done: usize,
    acks: VecDeque<u64>,
    /// An estimate of how many reports would come if every receiver answered every poll.
    estimated_receivers: f64,
    /// The share of polls that each receiver was last told to answer.
    share: f64,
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
    pub(super) median_loss: f64,
    /// At least the awaited number of receivers have every block below this one.
    pub(super) whole_below: u32,
}

impl PeerTable {
    pub(super) fn new() -> Self {
        PeerTable {
            entries: BTreeMap::new(),
            done: 0,
            acks: VecDeque::new(),
            estimated_receivers: 0.0,
            share: 1.0,
            reports_since_poll: 0,
            summary: PeerSummary::default(),
            next_summary: Duration::ZERO,
        }
    }

    pub(super) fn done(&self) -> usize {
        self.done
    }

    pub(super) fn summary(&self) -> PeerSummary {
        self.summary
    }

    /// Records a report that answers the poll numbered `echo`. Returns false if the report is a
    /// duplicate or out of date, or if it is from a new receiver and the table is full.
    pub(super) fn handle_report(
        &mut self,
        now: Duration,
        from: Option<SocketAddr>,
        report: &Report,
        echo: u64,
    ) -> bool {
        let known = self.entries.get(&report.receiver);
        if known.map_or(self.entries.len() >= MAX_PEERS, |entry| entry.echo >= echo) {
            return false;
        }
        let previous_stage = known.map(|entry| entry.stage);
        self.reports_since_poll += 1;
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
            stage: report.stage,
            bytes: report.bytes,
            loss: report.loss,
            whole_below: report.whole_below,
            echo,
            reported_at: now,
        };
        self.entries.insert(report.receiver, entry);
        true
    }

    /// Returns the share and the acknowledgements for the next poll.
    ///
    /// The share depends on how many reports arrive as well as on how many receivers are known, so
    /// that it drops at once when many new receivers join together.
    pub(super) fn poll(&mut self) -> (u32, Vec<u64>) {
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
        let acks = self.acks.drain(..self.acks.len().min(MAX_ACKS)).collect();
        ((self.share * f64::from(u32::MAX)) as u32, acks)
    }

    /// How long a receiver may go without reporting before it counts as gone, when polls are sent
    /// every `period`. It allows for lost polls and lost reports.
    pub(super) fn report_timeout(&self, period: Duration) -> Duration {
        period.div_f64(self.share / 8.0).max(Duration::from_secs(1))
    }

    /// Recomputes the summary if that is due. `awaited` is the number of receivers that
    /// [`PeerSummary::whole_below`] must hold for.
    pub(super) fn refresh_summary(
        &mut self,
        now: Duration,
        report_timeout: Duration,
        awaited: usize,
    ) {
        if now < self.next_summary {
            return;
        }
        self.next_summary = now + Duration::from_micros(20) * self.entries.len() as u32;
        let is_live = |entry: &PeerEntry| now.saturating_sub(entry.reported_at) <= report_timeout;
        if self.entries.len() >= MAX_PEERS {
            // Evicting a receiver does it no harm: its next report adds it again.
            self.entries
                .retain(|_, entry| entry.stage == Stage::Done || is_live(entry));
        }
        let active = self
            .entries
            .values()
            .filter(|entry| entry.stage == Stage::Receiving && is_live(entry));
        let mut losses: Vec<u16> = active.map(|entry| entry.loss).collect();
        let mut whole_below: Vec<u32> = self
            .entries
            .values()
            .map(|entry| entry.whole_below)
            .collect();
        let (middle, nth_highest) = (
            losses.len().checked_sub(1),
            whole_below.len().checked_sub(awaited.max(1)),
        );
        self.summary = PeerSummary {
            active: losses.len(),
            median_loss: middle.map_or(0.0, |last| {
                loss_fraction(*losses.select_nth_unstable(last / 2).1)
            }),
            whole_below: nth_highest.map_or(0, |at| *whole_below.select_nth_unstable(at).1),
        };
    }

    pub(super) fn list(&self, now: Duration) -> Vec<Peer> {
        let peer = |(&id, entry): (&u64, &PeerEntry)| Peer {
            id,
            name: escape(&entry.name),
            address: entry.address,
            state: match entry.stage {
                Stage::Receiving => PeerState::Receiving,
                Stage::Done => PeerState::Done,
                Stage::Failed => PeerState::Failed,
            },
            bytes: entry.bytes,
            loss: loss_fraction(entry.loss),
            silent_for: now.saturating_sub(entry.reported_at),
        };
        self.entries.iter().map(peer).collect()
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
    stage: Stage,
    bytes: u64,
    loss: u16,
    whole_below: u32,
    echo: u64,
    reported_at: Duration,
}
