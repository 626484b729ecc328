//! Plays a recording to the state machine, on the recording's clock and without losing a packet.
//!
//! The clock moves only with the datagrams, and stands still while the workers catch up. So every
//! timer acts as it would have on a fast host, however fast the recording is read.

use std::collections::VecDeque;
use std::time::{Duration, Instant, SystemTime};

use ripplecast_proto::receive::Stage;

use super::state::Service;
use crate::event::Event;
use crate::recording::{Recorded, RecordingReader};
use crate::status::ReplayState;

pub(super) struct Replay {
    reader: RecordingReader,
    datagrams: VecDeque<Recorded>,
    /// Whether the reader has datagrams to take.
    pub(super) has_more: bool,
    pub(super) is_all_read: bool,
    /// Whether it has paused until the owner reads some events.
    awaits_owner: bool,
    now: Duration,
    /// The latest datagram's time: on this clock, and as it was recorded.
    latest: Option<(Duration, SystemTime)>,
    /// When the workers last had nothing to do.
    idle_at: Duration,
    next_snapshot: Option<Duration>,
    /// Once the receiver is ending, its deadlines run in real time.
    stopped: Option<Instant>,
}

impl Replay {
    /// An observer gets an [`Event::Snapshot`] twice in each second of the recording.
    pub(super) fn new(reader: RecordingReader, observes: bool) -> Self {
        Self {
            reader,
            datagrams: VecDeque::new(),
            has_more: false,
            is_all_read: false,
            awaits_owner: false,
            now: Duration::ZERO,
            latest: None,
            idle_at: Duration::ZERO,
            next_snapshot: observes.then_some(SNAPSHOT_PERIOD),
            stopped: None,
        }
    }

    pub(super) fn now(&self) -> Duration {
        self.now + self.stopped.map_or(Duration::ZERO, |it| it.elapsed())
    }

    /// The time of day by the recording.
    pub(super) fn wall_clock(&self) -> Option<SystemTime> {
        let (at, time) = self.latest?;
        time.checked_add(self.now.saturating_sub(at))
    }

    /// How long to wait for an input before playing on. `None` if only an input can move it.
    pub(super) fn longest_wait(&self) -> Option<Duration> {
        match self.awaits_owner {
            true => Some(OWNER_POLL),
            false => (self.has_more && self.datagrams.is_empty()).then_some(Duration::ZERO),
        }
    }

    pub(super) fn stop(&mut self) {
        self.stopped.get_or_insert_with(Instant::now);
    }

    /// When the next datagram is due, if one is at hand.
    fn next_at(&mut self) -> Option<Duration> {
        let time = self.datagrams.front()?.time;
        let (at, latest) = self.latest.unwrap_or((Duration::ZERO, time));
        Some(at + time.duration_since(latest).unwrap_or_default().min(MAX_GAP))
    }

    fn pop(&mut self, at: Duration) -> Option<Recorded> {
        let datagram = self.datagrams.pop_front()?;
        // Several interfaces are recorded slightly out of order. A longer way back is a clock that
        // was set, or another recording, and time goes on from there.
        let back = (self.latest).and_then(|(_, it)| it.duration_since(datagram.time).ok());
        if back.is_none_or(|back| back > MAX_DISORDER) {
            self.latest = Some((at, datagram.time));
        }
        self.now = self.now.max(at);
        Some(datagram)
    }

    fn has_ended(&self) -> bool {
        self.is_all_read && !self.has_more && self.datagrams.is_empty()
    }
}

impl Service {
    /// Plays until it has to wait, or has used up one batch, so that inputs get their turn.
    pub(super) fn play(&mut self) {
        if let Some(replay) = &mut self.replay
            && replay.datagrams.is_empty()
            && std::mem::take(&mut replay.has_more)
        {
            replay.datagrams = replay.reader.take();
        }
        while self.replay.is_some()
            && self.ending.is_none()
            && !self.is_behind()
            && self.play_step().is_some()
        {
            self.act();
        }
    }

    /// Whether a packet or an event could be lost for lack of room.
    fn is_behind(&mut self) -> bool {
        let awaits_owner = !self.events.has_room();
        self.replay
            .iter_mut()
            .for_each(|it| it.awaits_owner = awaits_owner);
        let mut transfers = self.engine.transfers().iter();
        let is_opening = transfers.any(|it| matches!(it.stage, Stage::Opening));
        awaits_owner || self.tasks > 0 && (is_opening || self.engine.is_congested())
    }

    /// Delivers a datagram, or lets time pass. `None` if it has to wait.
    fn play_step(&mut self) -> Option<()> {
        let replay = self.replay.as_mut()?;
        let Some(at) = replay.next_at() else {
            return (replay.has_ended() && self.tasks == 0).then(|| self.run_out())?;
        };
        if self.tasks == 0 {
            replay.idle_at = replay.now;
        }
        if let Some(due) = replay.next_snapshot.as_mut().filter(|due| at >= **due) {
            *due = replay.now + SNAPSHOT_PERIOD;
            self.publish_status();
            let snapshot = Event::Snapshot(Box::new(self.status.clone()));
            self.events.send(Ok(snapshot));
        }
        if self.end_if_due() {
            return Some(());
        }
        let replay = self.replay.as_mut()?;
        if at > replay.idle_at + MAX_LEAD {
            // Timers that fall in a gap act before the datagram that ends it.
            return (self.tasks == 0).then(|| replay.now = at - MAX_LEAD);
        }
        let mut datagram = replay.pop(at)?;
        self.take_datagram(at, Duration::ZERO, datagram.from, &mut datagram.bytes);
        Some(())
    }

    /// After the last datagram, lets the timers run that may still finish or fail a transfer.
    fn run_out(&mut self) -> Option<()> {
        let delayed = self.taps.impair.as_ref().and_then(|it| it.next_due());
        let is_open = !self.engine.transfers().is_empty() || self.failure.is_some();
        let is_due = self.end_if_due();
        let replay = self.replay.as_mut().filter(|_| !is_due)?;
        let last = replay.latest.map_or(Duration::ZERO, |(at, _)| at);
        let settled_at = last.max(self.engine.progress_at()) + RUN_OUT;
        self.status.replay = Some(ReplayState::Ended);
        let wanted = (self.engine.only_announced()).filter(|name| self.policy.matches(name));
        self.status.only_announced = wanted.min().map(Vec::from);
        match delayed {
            Some(due) => replay.now = replay.now.max(due),
            None if is_open && replay.now < settled_at => replay.now += MAX_LEAD,
            None => self.give_up(),
        }
        Some(())
    }
}

/// How far the clock may run ahead of unfinished work.
const MAX_LEAD: Duration = Duration::from_millis(100);
/// Longer than any transfer that is whole waits for its turn.
const RUN_OUT: Duration = Duration::from_secs(4);
/// Keeps a damaged timestamp from overflowing the clock.
const MAX_GAP: Duration = Duration::from_secs(24 * 3600);
const MAX_DISORDER: Duration = Duration::from_secs(1);
const SNAPSHOT_PERIOD: Duration = Duration::from_millis(500);
/// The owner does not say when it has read its events.
const OWNER_POLL: Duration = Duration::from_millis(2);
