//! Transfers that have ended here, and the runs of senders that were on the air by then.
//!
//! A run that was on the air keeps its outcome, so a sender that simply stays never has its
//! transfer taken twice. Any other run is a resend.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use crate::wire::{Descriptor, FailReason, TransferId};

pub(super) struct History {
    /// Whether a resend is offered again, for the caller to check against what it holds.
    checks_resends: bool,
    /// Kept apart from the failures, so that a flood of those cannot evict them.
    done_runs: Table<(TransferId, u64), RunEntry>,
    failed_runs: Table<(TransferId, u64), RunEntry>,
    done: Table<TransferId, DoneEntry>,
    declined: Table<TransferId, ()>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Done,
    Declined,
    Failed(FailReason),
}

/// How a transfer ended for one run, and how many bytes it had by then.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ended {
    pub(super) outcome: Outcome,
    pub(super) bytes: u64,
}

impl History {
    pub(super) fn new(checks_resends: bool) -> Self {
        History {
            checks_resends,
            done_runs: Table::new(MAX_DONE),
            failed_runs: Table::new(MAX_OTHERS),
            done: Table::new(MAX_DONE),
            declined: Table::new(MAX_OTHERS),
        }
    }

    /// Whether the transfer has been taken before.
    pub(super) fn was_done(&self, id: TransferId) -> bool {
        self.done.entries.contains_key(&id)
    }

    pub(super) fn is_declined(&self, id: TransferId) -> bool {
        self.declined.entries.contains_key(&id)
    }

    /// Records how a transfer has ended while `runs` were sending it.
    pub(super) fn insert(
        &mut self,
        now: Duration,
        descriptor: &Descriptor,
        runs: impl Iterator<Item = u64>,
        ended: Ended,
    ) {
        let (id, bytes) = (descriptor.transfer(), ended.bytes);
        let may_retry = match ended.outcome {
            Outcome::Declined => return self.declined.insert(now, id, ()),
            Outcome::Done => {
                let name = crate::derive("name", &descriptor.content().name);
                for (_, earlier) in self.done.entries.values_mut() {
                    earlier.replaced |= earlier.name == name;
                }
                let entry = DoneEntry {
                    name,
                    bytes,
                    replaced: false,
                };
                self.done.insert(now, id, entry);
                false
            }
            Outcome::Failed(FailReason::Superseded) => false,
            Outcome::Failed(_) => descriptor.blocks().is_some(),
        };
        for key in runs.map(|run| (id, run)) {
            self.failed_runs.entries.remove(&key);
            // A run that has delivered once gets no second try, even if a resend has failed since.
            let has_delivered = self.done_runs.entries.contains_key(&key);
            let retry_at = (may_retry && !has_delivered).then(|| now + RETRY);
            let table = match has_delivered || ended.outcome == Outcome::Done {
                true => &mut self.done_runs,
                false => &mut self.failed_runs,
            };
            table.insert(now, key, RunEntry { ended, retry_at });
        }
    }

    /// Notes an announcement, and returns how its transfer has ended for that run. `None` says that
    /// it is to be offered.
    pub(super) fn announced(&mut self, now: Duration, id: TransferId, run: u64) -> Option<Ended> {
        let ended = |outcome, bytes| Some(Ended { outcome, bytes });
        let done = self.done.touch(now, id);
        let of_run = (self.done_runs.touch(now, (id, run)))
            .or_else(|| self.failed_runs.touch(now, (id, run)));
        match (of_run, done) {
            _ if self.declined.touch(now, id).is_some() => ended(Outcome::Declined, 0),
            (Some(run), _) => Some(run.ended).filter(|_| run.retry_at.is_none_or(|at| now < at)),
            // What was handed to the caller cannot be checked, so it stands until other content
            // takes its name. Then a resend restores it.
            (None, Some(done)) if !self.checks_resends && !done.replaced => {
                let (ended, retry_at) = (ended(Outcome::Done, done.bytes)?, None);
                (self.done_runs).insert(now, (id, run), RunEntry { ended, retry_at });
                Some(ended)
            }
            (None, _) => None,
        }
    }
}

const MAX_DONE: usize = 8192;
const MAX_OTHERS: usize = 1024;
/// When a failed transfer is tried again. A full disk may have been cleared by then.
const RETRY: Duration = Duration::from_secs(60);

#[derive(Clone, Copy)]
struct RunEntry {
    ended: Ended,
    retry_at: Option<Duration>,
}

#[derive(Clone, Copy)]
struct DoneEntry {
    name: [u8; 8],
    bytes: u64,
    replaced: bool,
}

/// A map that makes room by dropping the entry whose sender was heard longest ago.
struct Table<K, V> {
    entries: HashMap<K, (Duration, V)>,
    capacity: usize,
}

impl<K: Copy + Ord + Hash, V: Copy> Table<K, V> {
    fn new(capacity: usize) -> Self {
        Table {
            entries: HashMap::new(),
            capacity,
        }
    }

    fn insert(&mut self, now: Duration, key: K, value: V) {
        if self.entries.len() >= self.capacity && !self.entries.contains_key(&key) {
            let ages = self.entries.iter().map(|(&key, &(at, _))| (at, key));
            if let Some((_, stalest)) = ages.min() {
                self.entries.remove(&stalest);
            }
        }
        self.entries.insert(key, (now, value));
    }

    fn touch(&mut self, now: Duration, key: K) -> Option<V> {
        let (heard_at, value) = self.entries.get_mut(&key)?;
        *heard_at = now;
        Some(*value)
    }
}
