//! When and how a receiver ends.

use std::sync::Arc;
use std::time::Duration;

use ripplecast_proto::receive::Offer;
use ripplecast_proto::{DropReason, FailReason};

use super::replay::Replay;
use super::state::{Ending, Failure, Service};
use crate::error::Error;
use crate::event::Event;

impl Service {
    /// A transfer has failed or was refused. That ends the receiver, now or after a grace period,
    /// unless it follows or another transfer makes progress.
    pub(super) fn note_failure(&mut self, offer: Option<Arc<Offer>>, error: Error) {
        let fatal_at = self.now() + GRACE;
        if self.chosen.is_some() && self.chosen == offer.as_ref().map(|offer| offer.id()) {
            return self.end(Err(error));
        }
        let failure = Failure {
            offer,
            error,
            fatal_at,
        };
        match self.policy.follow || self.failure.is_some() || self.ending.is_some() {
            true => self.tell_failure(failure),
            false => self.failure = Some(failure),
        }
    }

    pub(super) fn end(&mut self, outcome: Result<(), Error>) {
        if self.ending.is_some() {
            return;
        }
        self.replay.iter_mut().for_each(Replay::stop);
        let reason = match (&outcome, self.chosen) {
            (Err(error), _) => error.reason(),
            (Ok(()), Some(id)) if self.engine.was_done(id) => FailReason::TookAnother,
            (Ok(()), _) => FailReason::Interrupted,
        };
        self.ending = Some(Ending {
            outcome,
            since: self.now(),
            stopped_at: None,
        });
        if let Some(failure) = self.failure.take() {
            self.tell_failure(failure);
        }
        // A transfer of which nothing has come leaves nothing behind.
        let transfers = self.engine.transfers().iter().map(|it| &it.progress);
        let empty = transfers
            .filter(|it| it.packets == 0 && it.gathered() + it.verified == 0 && it.size != Some(0));
        for id in empty.map(|it| it.id).collect::<Vec<_>>() {
            self.abandon(id, Some(reason), false);
        }
        self.engine.stop(reason);
    }

    pub(super) fn stop(&mut self) {
        self.end(Ok(()));
        let now = self.now();
        if let Some(ending) = &mut self.ending {
            ending.stopped_at.get_or_insert(now);
        }
    }

    /// When time alone makes the receiver begin or finish ending.
    pub(super) fn end_deadline(&self) -> Option<Duration> {
        let Some(ending) = &self.ending else {
            let fatal_at = self.failure.as_ref().map(|failure| failure.fatal_at);
            let is_idle = self.tasks == 0 && self.held.is_empty();
            let deadlines = fatal_at.into_iter().chain(self.timeout_at());
            return deadlines.min().filter(|_| is_idle);
        };
        if self.tasks > 0 {
            return ending.stopped_at.map(|at| at + STOP_WITHIN);
        }
        let chosen = self.chosen.filter(|_| ending.stopped_at.is_none());
        let for_chosen = chosen.and_then(|id| self.engine.awaited_until(id));
        let for_any = self.engine.any_awaited_until();
        let brief = ending.stopped_at.unwrap_or(ending.since) + FAREWELL;
        Some(
            (for_chosen.unwrap_or_default().min(ending.since + LINGER))
                .max(for_any.unwrap_or_default().min(brief)),
        )
    }

    /// Begins to end if a failure's grace period or the timeout has run out, and says so.
    pub(super) fn end_if_due(&mut self) -> bool {
        let is_moving = (self.engine.transfers().iter()).any(|it| it.progress.packets > 0);
        if let Some(failure) = self.failure.take_if(|_| is_moving) {
            self.tell_failure(failure);
        }
        let is_due = self.ending.is_none() && self.is_due();
        if is_due {
            self.give_up();
        }
        is_due
    }

    /// Begins to end with the failure that was waiting, or else with a diagnosis.
    pub(super) fn give_up(&mut self) {
        let failure = self.failure.take();
        let error = failure.map_or_else(|| self.diagnose(), |failure| failure.error);
        self.end(Err(error));
    }

    /// How the receiver ended, once it has.
    pub(super) fn poll_end(&mut self) -> Option<Result<(), Error>> {
        let is_due = self.is_due();
        self.ending.take_if(|_| is_due).map(|ending| ending.outcome)
    }

    fn is_due(&self) -> bool {
        self.end_deadline().is_some_and(|it| self.now() >= it)
    }

    /// Tells the owner of a failure that does not end the receiver.
    fn tell_failure(&self, failure: Failure) {
        match (failure.offer, failure.error) {
            (Some(offer), error) => self.events.send(Ok(Event::Failed { offer, error })),
            (None, Error::Refused(refusal)) => self.events.send_if_room(Event::Refused(refusal)),
            (None, _) => {}
        }
    }

    /// Names the likeliest cause of a timeout.
    fn diagnose(&mut self) -> Error {
        self.publish_status();
        let status = Box::new(self.status.clone());
        if status.transfers.iter().any(|transfer| transfer.spoiled > 0) {
            return Error::Corrupt;
        }
        // Damage to an encrypted packet looks like a wrong key, but not once others have opened.
        let has_opened = |reason| reason == DropReason::KeyWrong && !status.on_air.is_empty();
        let distrusted = DISTRUST
            .into_iter()
            .filter(|&reason| !has_opened(reason))
            .map(|reason| (reason, status.drops.get(reason)));
        match distrusted.max_by_key(|&(_, packets)| packets) {
            Some((reason, packets @ 1..)) if status.transfers.is_empty() => Error::Untrusted {
                reason,
                packets,
                status,
            },
            _ => Error::Timeout {
                after: self.policy.timeout.unwrap_or_default(),
                status,
            },
        }
    }
}

/// How long a failure waits for another transfer: enough to hear every sender on the air.
const GRACE: Duration = Duration::from_millis(400);
/// The longest wait for a turn to report, which in a very large audience comes slowly.
const LINGER: Duration = Duration::from_secs(120);
/// The longest wait for a turn to tell a sender that its transfer is given up.
const FAREWELL: Duration = Duration::from_millis(500);
/// How long a request to stop waits for a slow disk or sink.
const STOP_WITHIN: Duration = Duration::from_secs(3);
const DISTRUST: [DropReason; 5] = [
    DropReason::KeyMissing,
    DropReason::KeyWrong,
    DropReason::Unkeyed,
    DropReason::Unsigned,
    DropReason::Untrusted,
];
