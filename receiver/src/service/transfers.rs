//! Takes each transfer from its offer to its destination.

use std::sync::Arc;
use std::time::Duration;

use ripplecast_proto::code::Workspace;
use ripplecast_proto::receive::{Job, Notice, Work};

use super::{Input, Phase, Service};
use crate::output::{Destination, Opened, Output, Stored, guarded};
use crate::workers::Task;
use crate::{Error, Event, Offer, Received, TransferId, escape};

pub(super) struct Live {
    offer: Arc<Offer>,
    stage: Stage,
    since: Duration,
    /// It has nothing from an earlier run, so abandoning it should leave nothing.
    fresh: bool,
}

enum Stage {
    /// For the owner to read events, or for memory to come free.
    Waiting,
    Opening,
    Open(Arc<dyn Output>),
}

impl Live {
    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.stage, Stage::Waiting)
    }

    pub(super) fn has_started(&self) -> bool {
        self.output().is_some()
    }

    /// A worker that is stuck in the owner's sink still holds the output, so dropping would not do.
    pub(super) fn close(self) {
        if let Some(output) = self.output().filter(|output| !output.resumes()) {
            output.discard();
        }
    }

    fn output(&self) -> Option<&Arc<dyn Output>> {
        if let Stage::Open(output) = &self.stage {
            Some(output)
        } else {
            None
        }
    }
}

impl Service {
    pub(super) fn handle_notice(&mut self, notice: Notice) {
        match notice {
            Notice::Offered(offer) => self.consider(offer),
            Notice::Refused(refusal) if self.policy.matches(&refusal.name) => {
                self.set_back(None, Error::Refused(refusal))
            }
            Notice::Refused(_) => {}
            Notice::Whole(id) => {
                self.choose(id);
                if let Some(output) = self.live.get(&id).and_then(Live::output).cloned() {
                    self.code(Box::new(move |_| {
                        Input::Stored(id, guarded(|| output.finish()))
                    }));
                }
            }
            Notice::Spoiled(id, block) => self.outbox.offer(Event::Spoiled { id, block }),
            Notice::CutOff(progress) => {
                if let Some(live) = self.live.remove(&progress.id) {
                    let error = if progress.spoiled > 0 {
                        Error::Corrupt
                    } else {
                        Error::CutOff {
                            offset: progress.verified,
                        }
                    };
                    self.tidy(live.output().cloned(), None);
                    self.set_back(Some(live.offer), error);
                }
            }
            Notice::Evicted(progress) => {
                if let Some(live) = self.live.remove(&progress.id) {
                    self.tidy(live.output().filter(|_| progress.bytes == 0).cloned(), None);
                    self.outbox.tell(Ok(Event::Failed {
                        offer: live.offer,
                        error: Error::Stalled,
                    }));
                }
            }
        }
    }

    /// Opens the destination for the offers that there is room for.
    pub(super) fn open_waiting(&mut self) {
        while let Some((&id, live)) = self
            .live
            .iter()
            .find(|(_, live)| live.is_waiting() && self.has_room_for(&live.offer))
        {
            let (offer, destination) = (live.offer.clone(), self.destination.clone());
            self.live
                .entry(id)
                .and_modify(|live| live.stage = Stage::Opening);
            self.code(Box::new(move |_| {
                Input::Opened(id, guarded(|| destination.open(&offer)))
            }));
        }
    }

    pub(super) fn opened(&mut self, id: TransferId, opened: Result<Opened, Error>) {
        let now = self.now();
        match (opened, self.live.get_mut(&id)) {
            (Err(error), _) => self.fail(id, error),
            (Ok(Opened::AlreadyThere(stored)), _) => self.complete(id, stored, true),
            (Ok(Opened::Ready { output, plan, .. }), None) => {
                self.tidy(plan.is_fresh().then_some(output), None)
            }
            (
                Ok(Opened::Ready {
                    output,
                    plan,
                    damaged,
                }),
                Some(live),
            ) => {
                (live.stage, live.since, live.fresh) = (Stage::Open(output), now, plan.is_fresh());
                self.engine.accept(now, id, plan);
                let resumed = self
                    .engine
                    .progress(id)
                    .map_or(0, |progress| progress.resumed);
                tracing::debug!(%id, resumed, damaged, "accepted");
                self.outbox.tell(Ok(Event::Started {
                    offer: live.offer.clone(),
                    resumed,
                    damaged,
                }));
            }
        }
    }

    pub(super) fn dispatch(&mut self, mut job: Job) {
        let solves = matches!(job.work, Work::Solve(_));
        if solves && matches!(*self.destination, Destination::Writer(_)) {
            self.choose(job.transfer);
        }
        let Some((offer, output)) = self
            .live
            .get(&job.transfer)
            .and_then(|live| Some((live.offer.clone(), live.output()?.clone())))
        else {
            return self.engine.finish(self.now(), job);
        };
        let limit = self.size_limit();
        let task: Task = Box::new(move |workspace| {
            let outcome = guarded(|| perform(&mut job, &offer, &*output, limit, workspace));
            Input::Worked(job, outcome)
        });
        self.tasks += 1;
        if solves { &self.coders } else { &self.spooler }.run(task);
    }

    pub(super) fn complete(&mut self, id: TransferId, stored: Stored, already_there: bool) {
        let now = self.now();
        let (Some(live), Some(progress)) = (self.live.remove(&id), self.engine.confirm(now, id))
        else {
            return;
        };
        tracing::debug!(%id, packets = progress.packets, heard = progress.heard, "complete");
        self.publish_status();
        let (
            output,
            Stored {
                paths,
                skipped,
                data,
            },
        ) = (live.output().cloned(), stored);
        let received = Received {
            offer: live.offer,
            progress,
            elapsed: now - live.since,
            paths,
            skipped,
            already_there,
            data,
        };
        self.tidy(output, Some(Event::Complete(received)));
        if !self.policy.follow {
            self.choose(id);
            self.end(Ok(()));
        }
    }

    /// What had come stays on disk for the next try.
    pub(super) fn fail(&mut self, id: TransferId, error: Error) {
        let progress = self.engine.fail(self.now(), id);
        if let Some(live) = self.live.remove(&id) {
            tracing::debug!(%id, %error, "failed");
            let worthless = |output: &&Arc<dyn Output>| {
                !output.resumes()
                    || progress
                        .as_ref()
                        .is_some_and(|p| p.bytes == 0 && p.size != Some(0))
            };
            self.tidy(live.output().filter(worthless).cloned(), None);
            self.set_back(Some(live.offer), error);
        }
    }

    /// Drops the transfers of which nothing has come, so that they leave nothing behind.
    pub(super) fn drop_empty(&mut self) {
        let is_empty = |id: &TransferId| {
            self.engine
                .progress(*id)
                .is_none_or(|p| p.packets == 0 && p.bytes == 0 && p.size != Some(0))
        };
        for id in self
            .live
            .keys()
            .copied()
            .filter(is_empty)
            .collect::<Vec<_>>()
        {
            self.abandon(id);
        }
    }

    fn consider(&mut self, offer: Arc<Offer>) {
        let (id, now) = (offer.id(), self.now());
        tracing::debug!(%id, name = %escape(offer.name()), size = offer.size(), "offered");
        if self.chosen.is_some()
            || !matches!(self.phase, Phase::Receiving)
            || !self.policy.wants(&offer)
        {
            self.engine.decline(now, id);
            return self.outbox.offer(Event::Declined(offer));
        }
        if offer.size().is_some_and(|size| size > self.size_limit()) {
            self.engine.decline(now, id);
            let reason = format!(
                "in memory, a transfer may take {} bytes, which is half the memory limit",
                self.size_limit()
            );
            return self.set_back(None, Error::Refused(offer.refusal(reason)));
        }
        self.live.insert(
            id,
            Live {
                offer,
                stage: Stage::Waiting,
                since: now,
                fresh: true,
            },
        );
    }

    fn size_limit(&self) -> u64 {
        let room = if matches!(*self.destination, Destination::Memory) {
            self.unread_room as u64
        } else {
            u64::MAX
        };
        room.min(self.max_size.unwrap_or(u64::MAX))
    }

    fn has_room_for(&self, offer: &Offer) -> bool {
        let in_memory = matches!(*self.destination, Destination::Memory);
        let size = |offer: &Offer| {
            if in_memory {
                offer.size().unwrap_or(self.size_limit())
            } else {
                0
            }
        };
        let opened: u64 = self
            .live
            .values()
            .filter(|live| !live.is_waiting())
            .map(|live| size(&live.offer))
            .sum();
        let taken = opened + self.outbox.unread_bytes() as u64;
        self.outbox.has_room()
            && (opened == 0 && taken < SLACK || taken + size(offer) <= self.unread_room as u64)
    }

    /// Without `follow`, the first transfer to get this far is the one, and the others are dropped.
    fn choose(&mut self, id: TransferId) {
        if !self.policy.follow && self.chosen.is_none() {
            self.chosen = Some(id);
            for other in self
                .live
                .keys()
                .copied()
                .filter(|&other| other != id)
                .collect::<Vec<_>>()
            {
                self.abandon(other);
            }
        }
    }

    fn abandon(&mut self, id: TransferId) {
        self.engine.decline(self.now(), id);
        if let Some(live) = self.live.remove(&id) {
            self.tidy(live.output().filter(|_| live.fresh).cloned(), None);
            self.outbox.offer(Event::Declined(live.offer));
        }
    }

    /// Discards an output's state, and then tells `event`.
    fn tidy(&mut self, output: Option<Arc<dyn Output>>, event: Option<Event>) {
        match output.filter(|output| output.spool().is_some()) {
            Some(output) => {
                self.tasks += 1;
                self.spooler.run(Box::new(move |_| {
                    // A panic in the owner's sink, as it is dropped, changes nothing for the transfer.
                    drop(guarded(move || {
                        output.discard();
                        Ok(())
                    }));
                    Input::Tidied(event)
                }));
            }
            None => event
                .into_iter()
                .for_each(|event| self.outbox.tell(Ok(event))),
        }
    }

    fn code(&mut self, task: Task) {
        self.tasks += 1;
        self.coders.run(task);
    }
}

/// So few unread bytes hold up no transfer, even one that takes all the room.
const SLACK: u64 = 1 << 20;

/// Does a job on a worker's thread. Only a stream can turn out to pass `limit` this late.
fn perform(
    job: &mut Job,
    offer: &Offer,
    output: &dyn Output,
    limit: u64,
    workspace: &mut Workspace,
) -> Result<(), Error> {
    match (&mut job.work, output.spool()) {
        (Work::Solve(solve), _) => match solve.run(workspace) {
            Some((offset, data)) if offset + data.len() as u64 > limit => {
                return Err(Error::Refused(offer.refusal(format!(
                    "the stream passes the size limit of {limit} bytes"
                ))));
            }
            Some((offset, data)) => output.write(job.block, offset, data)?,
            None => tracing::debug!(block = job.block, "a block failed its check"),
        },
        (Work::Spill(rows), Some(spool)) => {
            spool.append(job.block, rows)?;
            output.expect(job.block, rows.len());
        }
        (Work::Load(load), Some(spool)) => {
            let damaged = spool.read(job.block, &mut |row| load.feed(row))?;
            tracing::trace!(block = job.block, damaged, "read a block back");
        }
        (Work::Forget, _) => output.forget(job.block),
        (_, None) => {}
    }
    Ok(())
}
