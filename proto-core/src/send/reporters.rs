//! The receivers that report on one path, and the share of its polls that each should answer.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::history::SentPoll;
use super::peers::loss_fraction;
use super::reordering::Reordering;
use crate::wire::{MAX_ACKS, Report, Stage};

pub(super) struct Reporters {
    entries: BTreeMap<u64, Reporter>,
    acks: VecDeque<u64>,
    /// An estimate of how many reports would come if every receiver answered every poll.
    estimated_receivers: f64,
    /// The share of polls that each receiver was last told to answer.
    share: f64,
    polls: u32,
    reports_since_poll: u32,
    summary: PathSummary,
    next_summary: Duration,
}

/// Figures that need a walk over the whole table. They are refreshed periodically, so they can be
/// slightly out of date.
#[derive(Clone, Copy, Default)]
pub(super) struct PathSummary {
    /// The number of receivers that are unfinished and have reported recently.
    pub(super) active: usize,
    /// An active receiver is still finding out what it has.
    pub(super) any_checking: bool,
    pub(super) median_loss: f64,
    pub(super) worst_loss: f64,
}

impl Reporters {
    pub(super) fn new() -> Self {
        Reporters {
            entries: BTreeMap::new(),
            acks: VecDeque::new(),
            estimated_receivers: 0.0,
            share: 1.0,
            polls: 0,
            reports_since_poll: 0,
            summary: PathSummary::default(),
            next_summary: Duration::ZERO,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn contains(&self, receiver: u64) -> bool {
        self.entries.contains_key(&receiver)
    }

    pub(super) fn share(&self) -> f64 {
        self.share
    }

    pub(super) fn summary(&self) -> PathSummary {
        self.summary
    }

    /// Records a report that answers `poll`, and returns how much the path to its receiver reorders
    /// packets. `None` if the report is a duplicate or out of date.
    pub(super) fn handle_report(
        &mut self,
        now: Duration,
        report: &Report,
        poll: SentPoll,
    ) -> Option<Duration> {
        let known = match self.entries.get_mut(&report.receiver) {
            Some(entry) if entry.echo >= poll.sequence => {
                entry.reordering.on_overtaken(poll.at, report.clock);
                return None;
            }
            known => known.map(|entry| &*entry),
        };
        let mut reordering = known.map(|entry| entry.reordering).unwrap_or_default();
        reordering.on_newest(poll.at, report.clock);
        // A draining queue delivers many polls at once, and the answers are no sign of a crowd.
        let is_repeat = known.is_some_and(|entry| entry.polls_at_report == self.polls);
        self.reports_since_poll += u32::from(!is_repeat);
        let was_receiving = known.is_some_and(|entry| entry.is_receiving);
        let is_receiving = report.stage == Stage::Receiving;
        if !is_receiving && self.acks.len() < self.entries.len() + MAX_ACKS {
            self.acks.push_back(report.receiver);
        }
        self.summary.active += usize::from(is_receiving && !was_receiving);
        let entry = Reporter {
            is_receiving,
            checking: report.checking,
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
    pub(super) fn poll(&mut self) -> (u32, Vec<u64>) {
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
        let acks = self.acks.drain(..self.acks.len().min(MAX_ACKS)).collect();
        ((self.share * f64::from(u32::MAX)) as u32, acks)
    }

    /// How long a receiver may go without reporting before it counts as gone, when polls are sent
    /// every `period`. It allows for lost polls and lost reports.
    pub(super) fn report_timeout(&self, period: Duration) -> Duration {
        period.div_f64(self.share / 8.0).max(Duration::from_secs(1))
    }

    /// Recomputes the summary if that is due. If the sender `is_crowded`, receivers that have
    /// gone are forgotten.
    pub(super) fn refresh_summary(&mut self, now: Duration, timeout: Duration, is_crowded: bool) {
        if now < self.next_summary {
            return;
        }
        self.next_summary = now + Duration::from_micros(20) * self.entries.len() as u32;
        let is_live = |entry: &Reporter| now.saturating_sub(entry.reported_at) <= timeout;
        if is_crowded {
            self.entries.retain(|_, entry| is_live(entry));
        }
        let active = (self.entries.values()).filter(|it| it.is_receiving && is_live(it));
        let mut losses = Vec::from_iter(active.clone().map(|entry| entry.loss));
        self.summary = PathSummary {
            active: losses.len(),
            any_checking: active.clone().any(|entry| entry.checking),
            worst_loss: losses.iter().copied().max().map_or(0.0, loss_fraction),
            median_loss: losses.len().checked_sub(1).map_or(0.0, |last| {
                loss_fraction(*losses.select_nth_unstable(last / 2).1)
            }),
        };
    }
}

/// The number of reports that a poll aims for. With a poll every 10 ms, this keeps reports under
/// 1,000 a second.
const REPORTS_PER_POLL: f64 = 8.0;
const MAX_ESTIMATED_RECEIVERS: f64 = 1e6;

struct Reporter {
    is_receiving: bool,
    checking: bool,
    loss: u16,
    echo: u64,
    reordering: Reordering,
    reported_at: Duration,
    polls_at_report: u32,
}
