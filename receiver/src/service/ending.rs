//! When and how a receiver ends.

use std::sync::Arc;
use std::time::Duration;

use ripplecast_proto::DropReason;
use ripplecast_proto::receive::Offer;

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
        if self.ending.is_none() {
            self.ending = Some(Ending {
                outcome,
                deadline: self.now() + LINGER,
                stopped: false,
            });
            self.failure
                .take()
                .into_iter()
                .for_each(|it| self.tell_failure(it));
            // A transfer of which nothing has come leaves nothing behind.
            self.abandon(|it| it.packets == 0 && it.bytes == 0 && it.size != Some(0));
            self.engine.stop();
        }
    }

    pub(super) fn stop(&mut self) {
        self.end(Ok(()));
        let soon = self.now() + STOP_WITHIN;
        if let Some(ending) = &mut self.ending {
            (ending.deadline, ending.stopped) = (soon.min(ending.deadline), true);
        }
    }

    /// When time alone makes the receiver begin or finish ending.
    pub(super) fn end_deadline(&self) -> Option<Duration> {
        match &self.ending {
            Some(ending) if ending.stopped => Some(ending.deadline),
            _ if self.tasks > 0 => None,
            Some(ending) => {
                let awaited = self.chosen.and_then(|id| self.engine.awaited_until(id));
                Some(awaited.unwrap_or_default().min(ending.deadline))
            }
            None => {
                let timeout = self.policy.timeout;
                let timeout_at = timeout.and_then(|it| self.engine.progress_at().checked_add(it));
                let fatal_at = self.failure.as_ref().map(|failure| failure.fatal_at);
                fatal_at.into_iter().chain(timeout_at).min()
            }
        }
    }

    /// Begins to end if a failure's grace period or the timeout has run out, and says so.
    pub(super) fn end_if_due(&mut self) -> bool {
        let is_moving = (self.engine.transfers().iter()).any(|it| it.progress.packets > 0);
        if let Some(failure) = self.failure.take_if(|_| is_moving) {
            self.tell_failure(failure);
        }
        let is_due = self.ending.is_none() && self.is_due();
        if is_due {
            let failure = self.failure.take();
            let error = failure.map_or_else(|| self.diagnose(), |failure| failure.error);
            self.end(Err(error));
        }
        is_due
    }

    /// How the receiver ended, once it has.
    pub(super) fn poll_end(&mut self) -> Option<Result<(), Error>> {
        let (is_due, is_idle) = (self.is_due(), self.tasks == 0);
        let ended = self.ending.take_if(|it| is_due || (it.stopped && is_idle));
        ended.map(|ending| ending.outcome)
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
/// How long a request to stop waits for a slow disk or sink.
const STOP_WITHIN: Duration = Duration::from_secs(3);
const DISTRUST: [DropReason; 5] = [
    DropReason::KeyMissing,
    DropReason::KeyWrong,
    DropReason::Unkeyed,
    DropReason::Unsigned,
    DropReason::Untrusted,
];
