//! A log of recently sent packets, to tell which were still in flight when a report was made.

use std::collections::VecDeque;
use std::time::Duration;

pub(super) struct History {
    max_polls: usize,
    polls: VecDeque<SentPoll>,
    /// Runs of symbols, each with the sequence number of the poll before it.
    runs: VecDeque<(u64, Sent, u32)>,
    symbols: u64,
    /// The sequence number of the latest poll that has been answered.
    answered: u64,
}

/// What a run of packets carried.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sent {
    Manifest,
    Block(u32),
}

#[derive(Clone, Copy)]
pub(super) struct SentPoll {
    pub(super) sequence: u64,
    pub(super) at: Duration,
    /// The packets with a symbol that were sent before it.
    pub(super) symbols: u64,
    /// The bytes of all frames that were sent before it.
    pub(super) bytes: u64,
}

impl History {
    pub(super) fn new(is_subscriber: bool) -> Self {
        History {
            max_polls: match is_subscriber {
                true => MAX_SUBSCRIBER_POLLS,
                false => MAX_UNANSWERED_POLLS,
            },
            polls: VecDeque::new(),
            runs: VecDeque::new(),
            symbols: 0,
            answered: 0,
        }
    }

    pub(super) fn record_poll(&mut self, now: Duration, sequence: u64, bytes: u64) {
        self.polls.push_back(SentPoll {
            sequence,
            at: now,
            symbols: self.symbols,
            bytes,
        });
        while self.polls.len() > self.max_polls
            || self.polls.len() > RECENT_POLLS && self.polls[0].sequence < self.answered
        {
            self.polls.pop_front();
        }
    }

    pub(super) fn record_symbols(&mut self, what: Sent, packets: u32) {
        self.symbols += u64::from(packets);
        let poll = self.polls.back().map_or(0, |poll| poll.sequence);
        match self.runs.back_mut() {
            Some(last) if (last.0, last.1) == (poll, what) => {
                last.2 = last.2.saturating_add(packets);
            }
            _ => self.runs.push_back((poll, what, packets)),
        }
        if self.runs.len() > MAX_RUNS {
            self.runs.pop_front();
        }
    }

    /// Looks up the poll that a report echoes. `None` if no recent poll had that sequence number.
    pub(super) fn answer(&mut self, echo: u32) -> Option<SentPoll> {
        let newest = self.polls.back()?.sequence;
        let sequence = newest.checked_sub((newest as u32).wrapping_sub(echo).into())?;
        let at = (self.polls).binary_search_by_key(&sequence, |poll| poll.sequence);
        let poll = self.polls[at.ok()?];
        self.answered = self.answered.max(sequence);
        Some(poll)
    }

    /// The packets of `what` that have been sent since `poll`.
    pub(super) fn in_flight(&self, poll: SentPoll, what: Sent) -> u32 {
        (self.runs.iter().rev())
            .take_while(|run| run.0 >= poll.sequence)
            .filter(|run| run.1 == what)
            .fold(0, |sum, run| sum.saturating_add(run.2))
    }
}

/// At least 20 s of polls.
const RECENT_POLLS: usize = 2048;
/// Polls are kept for five minutes while none is answered. The first packets can take that long to
/// leave the queue of a slow link.
const MAX_UNANSWERED_POLLS: usize = 32_768;
/// A subscriber behind a longer queue than these 40 s could not renew its lease either.
const MAX_SUBSCRIBER_POLLS: usize = 4000;
/// Enough for about ten seconds of runs.
const MAX_RUNS: usize = 4096;
