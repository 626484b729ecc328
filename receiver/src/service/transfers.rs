//! Takes each transfer from its offer to its destination.

use std::sync::Arc;

use ripplecast_proto::TransferId;
use ripplecast_proto::manifest::escape;
use ripplecast_proto::receive::{Job, Notice, Offer, Stage, Storage, Transfer};

use super::state::Service;
use crate::disk::DiskError;
use crate::error::Error;
use crate::event::{Event, Received};
use crate::input::Done;
use crate::output::{Destination, Opened, Output, Stored, guarded};

impl Service {
    pub(super) fn handle_notice(&mut self, notice: Notice<Arc<dyn Output>>) {
        match notice {
            Notice::Offered(offer) => self.consider(offer),
            Notice::Refused(refusal) if self.policy.matches(&refusal.name) => {
                self.note_failure(None, Error::Refused(refusal))
            }
            Notice::Refused(_) => {}
            Notice::Whole(id) => {
                if let Some(output) = self.output(id) {
                    self.choose(id);
                    self.tasks += 1;
                    (self.decoders).run(move || Done::Stored(id, guarded(|| output.finish())));
                }
            }
            Notice::Spoiled(id, block) => self.events.send_if_room(Event::Spoiled { id, block }),
            Notice::CutOff(closed) => {
                let (offer, offset) = (closed.offer.clone(), closed.progress.verified);
                let error = match closed.progress.spoiled {
                    0 => Error::CutOff { offset },
                    _ => Error::Corrupt,
                };
                self.release(closed, false, None);
                self.note_failure(Some(offer), error);
            }
            Notice::Evicted(closed) => {
                let (offer, error) = (closed.offer.clone(), Error::Stalled);
                let keep = closed.progress.bytes > 0;
                self.release(closed, keep, None);
                self.events.send(Ok(Event::Failed { offer, error }));
            }
        }
    }

    pub(super) fn handle_done(&mut self, done: Done) {
        self.tasks -= 1;
        match done {
            Done::Opened(id, Ok(opened)) => self.accept(id, opened),
            Done::Stored(id, Ok(stored)) => self.complete(id, stored, false),
            Done::Opened(id, Err(error)) | Done::Stored(id, Err(error)) => self.fail(id, error),
            Done::Job(job, outcome) => {
                if let Some(error) = outcome.err().filter(|_| self.engine.is_current(&job)) {
                    self.fail(job.id(), error);
                }
                self.engine.finish(self.now(), *job);
            }
            Done::Discarded(event) => event.into_iter().for_each(|it| self.events.send(Ok(it))),
        }
    }

    /// The offers that wait for the owner to read events, or for memory to come free.
    pub(super) fn waiting(&self) -> impl Iterator<Item = &Arc<Offer>> {
        let transfers = self.engine.transfers().iter();
        let waiting = transfers.filter(|it| matches!(it.stage, Stage::Offered));
        waiting.map(|transfer| &transfer.offer)
    }

    /// Opens an output for each waiting offer that there is room for.
    pub(super) fn open_waiting(&mut self) {
        loop {
            let Some(offer) = self.waiting().find(|it| self.has_room_for(it)).cloned() else {
                return;
            };
            let (id, destination) = (offer.id(), self.destination.clone());
            self.engine.set_opening(id);
            self.tasks += 1;
            (self.decoders).run(move || Done::Opened(id, guarded(|| destination.open(&offer))));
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
            let outcome = guarded(|| perform(&mut job, &*output, limit));
            Done::Job(job, outcome)
        });
    }

    fn consider(&mut self, offer: Arc<Offer>) {
        let (id, limit) = (offer.id(), self.size_limit());
        tracing::debug!(%id, name = %escape(offer.name()), size = offer.size(), "offered");
        if self.chosen.is_some() || self.ending.is_some() || !self.policy.wants(&offer) {
            self.abandon(|progress| progress.id == id);
        } else if offer.size().is_some_and(|size| size > limit) {
            self.engine.decline(self.now(), id);
            let reason = format!(
                "in memory, a transfer may take {limit} bytes, which is half the memory limit"
            );
            self.note_failure(None, Error::Refused(offer.refusal(reason)));
        }
    }

    fn accept(&mut self, id: TransferId, opened: Opened) {
        let (output, plan, damaged) = match opened {
            Opened::AlreadyThere(stored) => return self.complete(id, stored, true),
            Opened::Ready {
                output,
                plan,
                damaged,
            } => (output, plan, damaged),
        };
        let has_progress = !plan.done.is_empty() || !plan.stored.is_empty();
        if let Err(output) = self.engine.accept(self.now(), id, plan, output) {
            self.release_output(output, has_progress, None);
        } else if let Some(transfer) = self.engine.transfer(id) {
            let (offer, resumed) = (transfer.offer.clone(), transfer.progress.resumed);
            tracing::debug!(%id, resumed, damaged, "accepted");
            self.events.send(Ok(Event::Started {
                offer,
                resumed,
                damaged,
            }));
        }
    }

    fn complete(&mut self, id: TransferId, stored: Stored, already_there: bool) {
        let now = self.now();
        let Some(closed) = self.engine.confirm(now, id) else {
            return;
        };
        let progress = closed.progress.clone();
        tracing::debug!(%id, packets = progress.packets, heard = progress.heard, "complete");
        self.publish_status();
        let received = Received {
            offer: closed.offer.clone(),
            progress,
            elapsed: now - closed.since,
            paths: stored.paths,
            skipped: stored.skipped,
            already_there,
            data: stored.data,
        };
        self.release(closed, false, Some(Event::Complete(received)));
        if !self.policy.follow {
            self.choose(id);
            self.end(Ok(()));
        }
    }

    /// What had come stays on disk for the next try.
    fn fail(&mut self, id: TransferId, error: Error) {
        if let Some(closed) = self.engine.fail(self.now(), id) {
            tracing::debug!(%id, %error, "failed");
            let offer = closed.offer.clone();
            let keep = closed.progress.bytes > 0 || offer.size() == Some(0);
            self.release(closed, keep, None);
            self.note_failure(Some(offer), error);
        }
    }

    /// Without `follow`, the first transfer to get this far is the one, and the others are dropped.
    fn choose(&mut self, id: TransferId) {
        if !self.policy.follow && self.chosen.is_none() {
            self.chosen = Some(id);
            self.abandon(|progress| progress.id != id);
        }
    }

    fn output(&self, id: TransferId) -> Option<Arc<dyn Output>> {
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

/// Does a job on a worker's thread. Only a stream can turn out to pass `limit` this late.
fn perform(job: &mut Job, output: &dyn Output, limit: u64) -> Result<(), Error> {
    let offer = job.offer().clone();
    let storage: &dyn Storage<DiskError> = match output.symbols() {
        Some(symbols) => symbols,
        None => &(),
    };
    job.run(storage, |block, offset, data| {
        if offset + data.len() as u64 > limit {
            let reason = format!("the stream passes the size limit of {limit} bytes");
            return Err(Error::Refused(offer.refusal(reason)));
        }
        output.write(block, offset, data)
    })
}
