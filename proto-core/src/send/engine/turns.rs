//! Decides which path sends next, and when the transfer is over.
//!
//! Each path keeps to its own rate. Where the cap on their sum or the host's link holds them back,
//! they share it equally, by start-time fair queueing.

use std::time::Duration;

use super::{Engine, Path, To};
use crate::send::Ending;
use crate::send::burst::Burst;
use crate::send::feedback::Feedback;
use crate::wire::StopReason;

impl Engine {
    /// When to call [`Engine::poll_burst`] next, unless a block or a report comes first.
    pub fn poll_timeout(&self) -> Duration {
        self.poll_timeout_on(|_| true)
    }

    /// The same for [`Engine::poll_burst_on`].
    pub fn poll_timeout_on(&self, is_open: impl Fn(To) -> bool) -> Duration {
        let open = self.paths.values().filter(|path| is_open(path.to));
        let soonest = open.map(|path| path.poll_timeout(&self.shared)).min();
        match soonest {
            Some(due) => due.max(self.total_pacer.ready_at()),
            None => self.next_tick,
        }
    }

    /// The next packets, if any are due.
    pub fn poll_burst(&mut self, now: Duration) -> Option<Burst> {
        self.poll_burst_on(now, |_| true)
    }

    /// The same, for the paths whose sockets have room.
    pub fn poll_burst_on(&mut self, now: Duration, is_open: impl Fn(To) -> bool) -> Option<Burst> {
        self.shared.started_at.get_or_insert(now);
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            if self.paths.is_empty() {
                self.count_turns(now, TICK);
                self.close_if_sent();
            }
        }
        if now < self.total_pacer.ready_at() {
            return None;
        }
        let mut due: Vec<_> = (self.paths.values())
            .filter(|path| is_open(path.to) && now >= path.poll_timeout(&self.shared))
            .map(|path| (path.fair_clock.max(self.fair_clock), path.to))
            .collect();
        due.sort_unstable();
        (due.into_iter()).find_map(|(start, to)| self.take_turn(now, to, start))
    }

    /// `start` is the path's place in the fair queue.
    fn take_turn(&mut self, now: Duration, to: To, start: u64) -> Option<Burst> {
        let path = self.paths.get_mut(&to)?;
        if !path.is_ready(now) {
            return None;
        }
        self.shared.has_sent_all |= path.check_sent(&self.shared);
        self.close_if_sent();
        let path = self.paths.get_mut(&to)?;
        let polled_at = |path: &Path| path.feedback.as_ref().map(|it| it.next_poll);
        let before = polled_at(path);
        let mut burst = path.poll_burst(now, &mut self.shared)?;
        let bytes = self.shared.link_bytes(&burst);
        (self.fair_clock, path.fair_clock) = (start, start + bytes as u64);
        self.shared.totals.packets += burst.packets() as u64;
        self.shared.totals.bytes += bytes as u64;
        if let Some(rate) = self.shared.settings.max_total_rate {
            self.total_pacer.on_sent(now, bytes, rate);
        }
        let has_polled = polled_at(path) != before;
        if let Some(period) =
            (path.feedback.as_ref()).and_then(|it| has_polled.then_some(it.poll_period))
        {
            self.count_turns(now, period);
        }
        let is_shared = to != To::Group && self.subscribers() > 1;
        burst.symbol_cache = (self.symbol_cache.clone()).filter(|_| is_shared);
        Some(burst)
    }

    /// Tells the quorum how many more turns to report the receivers of the slowest path have had.
    fn count_turns(&mut self, now: Duration, period: Duration) {
        let stream = self.manifest.is_none().then(|| self.stream_window());
        let feedback = || self.paths.values().flat_map(|path| &path.feedback);
        let turns = feedback()
            .map(|it| it.turns)
            .reduce(f64::min)
            .unwrap_or(1.0);
        let timeout = feedback().map(Feedback::report_timeout).max();
        let peers = &mut self.shared.peers;
        peers.path_entries = feedback().map(|it| it.reporters.len()).sum();
        peers.quorum.stream = stream;
        peers.refresh_summary(now, timeout.unwrap_or_default());
        peers.quorum.on_poll(now, period, turns);
        if turns > 0.0 {
            let feedback = self.paths.values_mut().flat_map(|path| &mut path.feedback);
            feedback.for_each(|it| it.turns = 0.0);
        }
        if peers.summary().ends_short {
            self.close(Ending::LeftBehind, StopReason::Confirmed);
        }
    }

    /// Ends once one path has sent all that it has to, and no receiver on another is at work.
    fn close_if_sent(&mut self) {
        let (settings, peers) = (&self.shared.settings, &self.shared.peers);
        if !self.shared.has_sent_all {
            return;
        }
        let is_awaited = match self.manifest {
            Some(_) => self.paths.values().any(Path::is_serving),
            None => {
                let summary = peers.summary();
                settings.receivers.is_some() || summary.active > summary.active_left_behind
            }
        };
        if is_awaited {
            return;
        }
        // A stream that awaits no set number of receivers still answers for those that it was told
        // to leave behind.
        let may_drop = settings.drop_after.is_some() && settings.receivers.is_none();
        let ending = match may_drop && !peers.are_all_done() {
            true => Ending::LeftBehind,
            false => Ending::Sent,
        };
        self.close(ending, StopReason::Sent);
    }
}

const TICK: Duration = Duration::from_millis(50);
