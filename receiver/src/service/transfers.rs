//! Takes each transfer from its offer to its destination.

use std::sync::Arc;
use std::time::SystemTime;

use ripplecast_proto::manifest::escape;
use ripplecast_proto::receive::{Job, Notice, Offer, Progress, Stage, Transfer};
use ripplecast_proto::{FailReason, TransferId};

use super::state::{Live, Service, Step};
use crate::disk::DiskError;
use crate::error::Error;
use crate::event::{Event, Received};
use crate::input::Done;
use crate::output::{Delivery, Destination, Opened, Stored, Version, guarded};

impl Service {
    pub(super) fn handle_notice(&mut self, notice: Notice<Arc<Delivery>>) {
        match notice {
            Notice::Offered(offer) => self.consider(offer),
            Notice::Refused(refusal) if self.policy.matches(&refusal.name) => {
                self.engine.report_refusal(refusal.id);
                self.note_failure(None, Error::Refused(refusal))
            }
            Notice::Refused(_) => {}
            Notice::Whole(id) => self.held.push((id, Step::Finish)),
            Notice::Spoiled(id, block) => self.events.send_if_room(Event::Spoiled { id, block }),
            Notice::CutOff(closed) => {
                let error = self.explain_cut_off(&closed.progress);
                self.release(closed.output, false, None);
                self.note_failure(Some(closed.offer), error);
            }
            Notice::Evicted(closed) => {
                let (offer, error) = (closed.offer, Error::Stalled);
                self.release(closed.output, closed.progress.gathered() > 0, None);
                self.events.send(Ok(Event::Failed { offer, error }));
            }
        }
    }

    pub(super) fn take_step(&mut self, id: TransferId, step: Step) {
        match step {
            Step::Accept(opened) => self.accept(id, opened),
            Step::Finish => self.finish(id),
        }
    }

    pub(super) fn handle_done(&mut self, done: Done) {
        self.tasks -= 1;
        match done {
            Done::Opened(id, Ok(opened)) => self.held.push((id, Step::Accept(opened))),
            Done::Stored(id, Ok(stored)) => self.complete(id, stored),
            Done::Opened(id, Err(error)) | Done::Stored(id, Err(error)) => self.fail(id, error),
            Done::Job(job, outcome) => {
                if let Some(error) = outcome.err().filter(|_| self.engine.is_current(&job)) {
                    self.fail(job.id(), error);
                }
                self.engine.finish(self.now(), *job);
            }
            Done::Released => {
                if let Some(event) = self.after_release.pop_front().flatten() {
                    self.events.send(Ok(event));
                }
            }
        }
    }

    pub(super) fn handle_confirmation(&mut self, id: TransferId, outcome: Result<(), FailReason>) {
        if self.finishing.iter().any(|offer| offer.id() == id) {
            self.tasks -= 1;
            self.conclude(id, outcome);
        }
    }

    /// The offers that wait for the owner to read events, or for memory to come free.
    pub(super) fn waiting(&self) -> impl Iterator<Item = &Live> {
        let transfers = self.engine.transfers().iter();
        transfers.filter(|it| matches!(it.stage, Stage::Offered))
    }

    /// Opens an output for each waiting offer that there is room for.
    pub(super) fn open_waiting(&mut self) {
        loop {
            let waiting = self.waiting().find(|it| self.has_room_for(&it.offer));
            let Some(version) = waiting.map(|transfer| self.version(transfer)) else {
                return;
            };
            let (id, destination) = (version.offer.id(), self.destination.clone());
            self.engine.set_opening(id);
            self.tasks += 1;
            let base = self.base.clone();
            let open = move || destination.open(&version, base.as_deref());
            self.decoders.run(move || Done::Opened(id, guarded(open)));
        }
    }

    pub(super) fn dispatch(&mut self, job: Job) {
        let output = self.output(job.id());
        let output = output.expect("only an accepted transfer has jobs");
        if self.destination.is_claimed_by(&job) {
            self.choose(job.id());
        }
        let (mut job, limit) = (Box::new(job), self.size_limit());
        let workers = if job.decodes() {
            &self.decoders
        } else {
            &self.disk
        };
        self.tasks += 1;
        workers.run(move || {
            let outcome = guarded(|| output.perform(&mut job, limit));
            Done::Job(job, outcome)
        });
    }

    fn consider(&mut self, offer: Arc<Offer>) {
        let (id, limit) = (offer.id(), self.size_limit());
        tracing::debug!(%id, name = %escape(offer.name()), size = offer.size(), "offered");
        if self.chosen.is_some() || self.ending.is_some() || !self.policy.wants(&offer) {
            self.abandon(id, None, false);
        } else if offer.size().is_some_and(|size| size > limit) {
            self.engine.fail(self.now(), id, FailReason::Refused);
            let reason = format!(
                "in memory, a transfer may take {limit} bytes, which is half the memory limit"
            );
            self.note_failure(None, Error::Refused(offer.refusal(reason)));
        }
    }

    fn accept(&mut self, id: TransferId, opened: Opened) {
        let has_progress = opened.has_progress();
        let Opened {
            output,
            plan,
            damaged,
            already_there,
        } = opened;
        if let Err(output) = self.engine.accept(self.now(), id, plan, Arc::new(output)) {
            return self.release(Some(output), has_progress, None);
        }
        if let Some(transfer) = self.engine.transfer(id).filter(|_| !already_there) {
            let (offer, resumed) = (transfer.offer.clone(), transfer.progress.resumed);
            tracing::debug!(%id, resumed, damaged, "accepted");
            self.events.send(Ok(Event::Started {
                offer,
                resumed,
                damaged,
            }));
        }
        // A part of it is on the device already, and any other would write over that.
        if has_progress && self.destination.is_exclusive() {
            self.choose(id);
        }
    }

    /// Has a whole transfer checked, synced and published.
    fn finish(&mut self, id: TransferId) {
        let version = self.engine.transfer(id).map(|it| self.version(it));
        if let Some((output, version)) = self.output(id).zip(version) {
            self.choose(id);
            self.finishing.push(version.offer.clone());
            self.tasks += 1;
            (self.decoders).run(move || Done::Stored(id, guarded(|| output.finish(&version))));
        }
    }

    fn complete(&mut self, id: TransferId, stored: Stored) {
        let Some((transfer, progress)) = self.engine.transfer(id).zip(self.engine.progress(id))
        else {
            return self.finishing.retain(|offer| offer.id() != id);
        };
        tracing::debug!(%id, packets = progress.packets, heard = progress.heard, "complete");
        let (output, owner_confirms) = (transfer.output().cloned(), self.policy.owner_confirms);
        // A resend that finds all in place is no news.
        let is_news = !(stored.already_there && self.engine.was_done(id)) || owner_confirms;
        let received = Received {
            offer: transfer.offer.clone(),
            progress,
            elapsed: self.now() - transfer.since,
            paths: stored.paths,
            skipped: stored.skipped,
            already_there: stored.already_there,
            data: stored.data,
        };
        match stored.superseded {
            true => self.conclude(id, Err(FailReason::Superseded)),
            false if owner_confirms => self.tasks += 1,
            false => self.conclude(id, Ok(())),
        }
        self.publish_status();
        self.release(output, false, is_news.then(|| Event::Complete(received)));
    }

    /// Closes a transfer whose output has been let go, and has its sender told.
    fn conclude(&mut self, id: TransferId, outcome: Result<(), FailReason>) {
        self.finishing.retain(|offer| offer.id() != id);
        match outcome {
            Ok(()) => self.engine.confirm(self.now(), id),
            Err(reason) => self.engine.fail(self.now(), id, reason),
        };
        if !self.policy.follow {
            self.end(Ok(()));
        }
    }

    /// What had come stays on disk for the next try.
    fn fail(&mut self, id: TransferId, error: Error) {
        self.finishing.retain(|offer| offer.id() != id);
        let closed = match error {
            // The next try fetches the file that has changed, so it can start at once.
            Error::Disk(DiskError::Changed { .. }) if self.policy.follow => self.engine.close(id),
            _ => self.engine.fail(self.now(), id, error.reason()),
        };
        if let Some(closed) = closed {
            tracing::debug!(%id, %error, "failed");
            let keep = match error.reason() {
                FailReason::Superseded => false,
                FailReason::NoBase => closed.progress.resumed + closed.progress.verified > 0,
                _ => closed.progress.gathered() > 0 || closed.offer.size() == Some(0),
            };
            self.release(closed.output, keep, None);
            self.note_failure(Some(closed.offer), error);
        }
    }

    fn explain_cut_off(&self, progress: &Progress) -> Error {
        let senders = self.engine.on_air(self.now());
        let sender = senders.iter().find(|sender| sender.id == progress.id);
        match progress.spoiled {
            0 => Error::cut_off(progress, sender),
            _ => Error::Corrupt,
        }
    }

    fn version(&self, transfer: &Live) -> Version {
        let (now, age) = (self.wall_clock(), transfer.started.age(self.now()));
        Version {
            offer: transfer.offer.clone(),
            sent: now.checked_sub(age).unwrap_or(SystemTime::UNIX_EPOCH),
        }
    }

    fn output(&self, id: TransferId) -> Option<Arc<Delivery>> {
        self.engine.transfer(id).and_then(Transfer::output).cloned()
    }

    fn size_limit(&self) -> u64 {
        let limit = self.max_size.unwrap_or(u64::MAX);
        match *self.destination {
            Destination::Memory => limit.min(self.unread_room as u64),
            _ => limit,
        }
    }

    fn has_room_for(&self, offer: &Offer) -> bool {
        let size = |offer: &Offer| match *self.destination {
            Destination::Memory => offer.size().unwrap_or(self.size_limit()),
            _ => 0,
        };
        let transfers = self.engine.transfers().iter();
        let opened = transfers.filter(|it| !matches!(it.stage, Stage::Offered));
        let opened: u64 = opened.map(|transfer| size(&transfer.offer)).sum();
        let taken = opened + self.events.unread_bytes() as u64;
        self.events.has_room()
            && (opened == 0 && taken < SLACK || taken + size(offer) <= self.unread_room as u64)
    }
}

/// Unread events of fewer bytes than this do not hold up a transfer that needs all the room.
const SLACK: u64 = 1 << 20;
