//! Decides which receivers a sender waits for, and which it leaves behind.
//!
//! The quorum is the number of receivers that must have a block before a stream moves past it, and
//! that must be done before the sender ends. It starts as the awaited number, and shrinks when too
//! few healthy receivers remain. Nothing here is final: a receiver that recovers counts again.

use std::time::Duration;

use super::peer::PeerFault;
use crate::wire::{Report, Stage};

pub(super) struct Quorum {
    pub(super) awaited: Option<usize>,
    /// `None` for files.
    pub(super) stream: Option<StreamWindow>,
    drop_after: Option<Duration>,
    clock: PollClock,
    polled_at: Option<Duration>,
    /// When the latest new receiver first reported.
    joined_at: PollClock,
}

/// The part of a stream that the sender holds.
#[derive(Clone, Copy, Default)]
pub(super) struct StreamWindow {
    pub(super) floor: u32,
    /// The block after the last one that has been read.
    pub(super) next: u32,
    pub(super) ended: bool,
    /// The sender reads no more until receivers take what it has.
    pub(super) blocked: bool,
}

/// What one receiver's reports say about its health.
#[derive(Clone, Copy)]
pub(super) struct Health {
    pub(super) stage: Stage,
    pub(super) whole_below: u32,
    /// When it last reported, or if it has failed, when it first said so.
    heard_at: PollClock,
    cut_off: bool,
    /// The packets that it still needs of the block at `whole_below`.
    need: Option<u16>,
    /// The packets of that block that had been sent when it last made progress.
    sent_at_progress: u64,
    /// Whether, at its last report, it had been sent what it needs and the sender was blocked.
    could_progress: bool,
    /// For how long that has been so since it last made progress.
    stalled_for: Duration,
}

impl Quorum {
    pub(super) fn new(awaited: Option<usize>, drop_after: Option<Duration>) -> Self {
        Quorum {
            awaited,
            stream: None,
            drop_after,
            clock: PollClock::default(),
            polled_at: None,
            joined_at: PollClock::default(),
        }
    }

    /// Records a poll that comes about `period` after the last. Every receiver, whatever its path,
    /// has been asked for `turns` more reports.
    pub(super) fn on_poll(&mut self, now: Duration, period: Duration, turns: f64) {
        let gap = now.saturating_sub(self.polled_at.replace(now).unwrap_or(now));
        self.clock.time += gap.min(period + MAX_POLL_DELAY);
        self.clock.turns += turns;
    }

    /// A receiver's health after `report`. `sent` counts the packets that have been sent of the
    /// first block that it lacks.
    pub(super) fn on_report(
        &mut self,
        previous: Option<Health>,
        report: &Report,
        sent: u64,
    ) -> Health {
        if previous.is_none() {
            self.joined_at = self.clock;
        }
        let first_need = report.needs.first();
        let mut health = Health {
            stage: report.stage,
            whole_below: report.whole_below,
            heard_at: self.clock,
            cut_off: first_need.is_some_and(|need| need.block < self.floor()),
            need: first_need
                .filter(|need| need.block == report.whole_below)
                .map(|need| need.packets),
            sent_at_progress: sent,
            could_progress: false,
            stalled_for: Duration::ZERO,
        };
        let unmoved = previous.filter(|previous| !health.has_moved_since(previous));
        if let Some(previous) = unmoved {
            health.sent_at_progress = previous.sent_at_progress;
            health.stalled_for = previous.stalled_for;
        }
        health.could_progress = self.could_progress(&health, sent);
        match unmoved {
            Some(previous) if health.stage == Stage::Failed => health.heard_at = previous.heard_at,
            Some(previous) if previous.could_progress && health.could_progress => {
                health.stalled_for += self.clock.time - previous.heard_at.time;
            }
            _ => {}
        }
        health
    }

    /// What is wrong with a receiver, once that has lasted long enough to be worth telling.
    pub(super) fn fault(&self, health: &Health) -> Option<PeerFault> {
        let patience = self.drop_after.unwrap_or(NOTICE).min(NOTICE);
        self.fault_after(health, patience)
    }

    pub(super) fn is_left_behind(&self, health: &Health) -> bool {
        match self.fault_after(health, self.drop_after.unwrap_or(Duration::MAX)) {
            // A receiver of files can be put right and run again, at no cost to the others.
            Some(PeerFault::Failed) if self.stream.is_none() => self
                .drop_after
                .is_some_and(|limit| self.clock.time - health.heard_at.time >= limit),
            fault => fault.is_some(),
        }
    }

    /// The size of the quorum, when `known` receivers have reported and `counted` of them are not
    /// left behind.
    pub(super) fn size(&self, known: usize, counted: usize) -> usize {
        let awaited = self.awaited.unwrap_or(0);
        match self.are_receivers_joining() {
            true => awaited,
            false => awaited.min(counted + self.absent(known)),
        }
    }

    /// How many receivers have never reported and are still waited for.
    pub(super) fn absent(&self, known: usize) -> usize {
        let is_over = |limit| self.clock.time >= limit && !self.are_receivers_joining();
        match self.floor() > 0 || self.drop_after.is_some_and(is_over) {
            true => 0,
            false => self.awaited.unwrap_or(0).saturating_sub(known),
        }
    }

    /// Whether the sender could be waiting for receivers, rather than starting up or waiting for
    /// its own source.
    pub(super) fn may_be_waiting(&self) -> bool {
        self.clock.time >= NOTICE
            && !self.are_receivers_joining()
            && self
                .stream
                .map_or(self.awaited.is_some(), |stream| stream.blocked)
    }

    /// Whether a receiver is unfinished, and not merely waiting for a stream's next block.
    pub(super) fn has_work(&self, health: &Health) -> bool {
        let is_behind = |stream: StreamWindow| stream.ended || health.whole_below < stream.next;
        health.stage == Stage::Receiving && self.stream.is_none_or(is_behind)
    }

    fn fault_after(&self, health: &Health, patience: Duration) -> Option<PeerFault> {
        let is_quiet = self
            .clock
            .has_passed(health.heard_at, patience, QUIET_TURNS);
        let is_stalled = health.stalled_for > patience;
        match health.stage {
            Stage::Done => None,
            Stage::Failed => Some(PeerFault::Failed),
            // A stream soon moves past a stalled receiver, but the stall remains the cause.
            Stage::Receiving if health.cut_off && !is_stalled => Some(PeerFault::CutOff),
            Stage::Receiving if is_quiet => Some(PeerFault::Quiet),
            Stage::Receiving => is_stalled.then_some(PeerFault::Stalled),
        }
    }

    /// Whether a lack of progress is the receiver's own doing, and holds the sender up. That is
    /// never so with files, where checking or syncing a large file shows no progress for minutes.
    fn could_progress(&self, health: &Health, sent: u64) -> bool {
        self.stream.is_some_and(|stream| {
            let is_unserved = health.need.is_some()
                && health.whole_below < stream.next
                && sent.saturating_sub(health.sent_at_progress) < PACKETS_FOR_PROGRESS;
            stream.blocked && self.has_work(health) && !is_unserved
        })
    }

    /// Whether some receivers may not have had their first turn to report. Until they have, a
    /// receiver that fails at once must not end the transfer or move a stream past its start.
    fn are_receivers_joining(&self) -> bool {
        self.floor() == 0 && !self.clock.has_passed(self.joined_at, JOIN_TIME, JOIN_TURNS)
    }

    fn floor(&self) -> u32 {
        self.stream.map_or(0, |stream| stream.floor)
    }
}

impl Health {
    /// A block can take minutes on a slow link, so needing fewer of its packets counts too.
    fn has_moved_since(&self, previous: &Health) -> bool {
        let needs_fewer = match (self.need, previous.need) {
            (Some(now), Some(before)) => now < before,
            _ => false,
        };
        needs_fewer || (self.stage, self.whole_below) != (previous.stage, previous.whole_below)
    }
}

/// Measures how long receivers have had to answer. It advances only with polls, so a sender that
/// was suspended, or whose link was down, does not find everyone quiet.
#[derive(Clone, Copy, Default)]
struct PollClock {
    time: Duration,
    /// The reports that each receiver has been asked for. In a large audience one turn takes many
    /// seconds.
    turns: f64,
}

impl PollClock {
    fn has_passed(self, since: PollClock, time: Duration, turns: f64) -> bool {
        self.time - since.time >= time && self.turns - since.turns >= turns
    }
}

/// How long a fault lasts before the sender's owner is told of it.
const NOTICE: Duration = Duration::from_secs(3);
/// A receiver is quiet only once it has missed this many turns, since polls and reports get lost.
const QUIET_TURNS: f64 = 8.0;
/// All who are listening have reported once no new receiver has for this long, and this many turns.
const JOIN_TIME: Duration = Duration::from_secs(1);
const JOIN_TURNS: f64 = 3.0;
/// A working receiver gets at least one of this many packets.
const PACKETS_FOR_PROGRESS: u64 = 32;
/// A poll that is later than this shows that the sender itself was held up.
const MAX_POLL_DELAY: Duration = Duration::from_millis(250);
