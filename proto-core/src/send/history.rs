//! A log of recently sent packets, to tell which were still in flight when a report was made.

use std::collections::VecDeque;
use std::time::Duration;

#[derive(Default)]
pub(super) struct History {
    entries: VecDeque<Entry>,
}

/// What a run of packets carried.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sent {
    Poll,
    Manifest,
    Block(u32),
}

/// The poll that a report answers, and what has been sent since.
pub(super) struct Echo {
    pub(super) sequence: u64,
    pub(super) sent_at: Duration,
    since: Vec<(Sent, u32)>,
}

impl History {
    pub(super) fn record(&mut self, now: Duration, sequence: u64, what: Sent, packets: u32) {
        match self.entries.back_mut() {
            Some(last) if last.what == what && what != Sent::Poll => {
                last.packets = last.packets.saturating_add(packets);
            }
            _ => self.entries.push_back(Entry {
                sequence,
                at: now,
                what,
                packets,
            }),
        }
        if self.entries.len() > MAX_ENTRIES {
            self.entries.pop_front();
        }
    }

    /// Looks up the poll that a report echoes. `None` if no recent poll had that sequence number.
    pub(super) fn echo(&self, sequence: u32) -> Option<Echo> {
        let at = self
            .entries
            .iter()
            .rposition(|e| e.what == Sent::Poll && e.sequence as u32 == sequence)?;
        let since = self
            .entries
            .range(at..)
            .filter(|entry| entry.what != Sent::Poll);
        let Entry {
            sequence,
            at: sent_at,
            ..
        } = self.entries[at];
        Some(Echo {
            sequence,
            sent_at,
            since: since.map(|entry| (entry.what, entry.packets)).collect(),
        })
    }
}

impl Echo {
    pub(super) fn in_flight(&self, what: Sent) -> u32 {
        self.since
            .iter()
            .filter(|run| run.0 == what)
            .fold(0, |sum, run| sum.saturating_add(run.1))
    }
}

/// Enough for about ten seconds of polls and the runs between them.
const MAX_ENTRIES: usize = 4096;

struct Entry {
    sequence: u64,
    at: Duration,
    what: Sent,
    packets: u32,
}
