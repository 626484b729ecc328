//! Transfers that have ended here, so that each is taken once.

use std::collections::HashMap;
use std::time::Duration;

use crate::wire::{Descriptor, TransferId};

#[derive(Default)]
pub(super) struct History {
    /// Kept apart from the others, so that a flood of unwanted transfers cannot evict them.
    done: HashMap<TransferId, Entry>,
    others: HashMap<TransferId, Entry>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    Done,
    Declined,
    Failed,
}

impl History {
    /// How it ended, and how many bytes it had by then.
    pub(super) fn get(&self, id: TransferId) -> Option<(Outcome, u64)> {
        self.done
            .get(&id)
            .or_else(|| self.others.get(&id))
            .map(|entry| (entry.outcome, entry.bytes))
    }

    pub(super) fn insert(
        &mut self,
        now: Duration,
        descriptor: &Descriptor,
        outcome: Outcome,
        bytes: u64,
    ) {
        let name = crate::derive("name", &descriptor.content().name);
        let (table, most) = if outcome == Outcome::Done {
            (&mut self.done, MAX_DONE)
        } else {
            (&mut self.others, MAX_OTHERS)
        };
        if outcome == Outcome::Done {
            table
                .values_mut()
                .filter(|entry| entry.name == name)
                .for_each(|entry| entry.open_since = Some(now));
        }
        if table.len() >= most
            && let Some((&stalest, _)) = table
                .iter()
                .min_by_key(|&(&id, entry)| (entry.heard_at, id))
        {
            table.remove(&stalest);
        }
        let retry = outcome == Outcome::Failed && descriptor.blocks().is_some();
        table.insert(
            descriptor.transfer(),
            Entry {
                outcome,
                bytes,
                name,
                heard_at: now,
                open_since: retry.then_some(now),
            },
        );
    }

    /// Notes an announcement by a sender that was first heard at `sender_since`, and returns
    /// whether to go on ignoring the transfer.
    pub(super) fn is_still_ended(
        &mut self,
        now: Duration,
        id: TransferId,
        sender_since: Duration,
    ) -> bool {
        let Some(entry) = self.done.get_mut(&id).or_else(|| self.others.get_mut(&id)) else {
            return false;
        };
        entry.heard_at = now;
        let may_retry = |since| entry.outcome == Outcome::Failed && now > since + RETRY;
        let again = entry
            .open_since
            .is_some_and(|since| sender_since > since || may_retry(since));
        if again {
            self.done.remove(&id);
            self.others.remove(&id);
        }
        !again
    }
}

const MAX_DONE: usize = 8192;
const MAX_OTHERS: usize = 1024;
/// When a failed transfer is tried again. A full disk may have been cleared by then.
const RETRY: Duration = Duration::from_secs(60);

struct Entry {
    outcome: Outcome,
    bytes: u64,
    name: [u8; 8],
    heard_at: Duration,
    /// A sender that starts after this time may offer the transfer again. It is set when the
    /// transfer fails, and when other content replaces it, so that an old version can be restored.
    open_since: Option<Duration>,
}
