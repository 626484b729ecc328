//! When several transfers are on the air: whose turn it is, and which one a receiver that does not
//! follow takes.

use std::time::Duration;

use ripplecast_proto::receive::{Offer, Stage};
use ripplecast_proto::{FailReason, TransferId};

use super::state::{Live, Service, Step};

impl Service {
    /// Takes out a held step whose turn has come, or whose transfer has ended meanwhile.
    pub(super) fn next_step(&mut self) -> Option<(TransferId, Step)> {
        let is_due = |(id, step): &(TransferId, Step)| {
            (self.engine.transfer(*id)).is_none_or(|transfer| !self.must_wait(transfer, step))
        };
        let at = self.held.iter().position(is_due)?;
        Some(self.held.remove(at))
    }

    /// Without `follow`, this transfer is the one. The others keep what they have gathered, unless
    /// that is next to nothing.
    pub(super) fn choose(&mut self, id: TransferId) {
        if self.policy.follow || self.chosen.is_some() {
            return;
        }
        self.chosen = Some(id);
        let (now, since) = (self.now(), self.engine.transfer(id).map(|it| it.since));
        let mut others = Vec::new();
        for other in self.engine.transfers().iter().filter(|it| it.id() != id) {
            let progress = &other.progress;
            let came_first = since.is_some_and(|since| other.since + HEAD_START <= since);
            let is_slight = progress.gathered() < SLIGHT_BYTES && now < other.since + SLIGHT_TIME;
            let has_gathered = progress.gathered() > 0 && (came_first || !is_slight);
            // Only the chosen one may write to a device, so the others have nothing there.
            let keep = progress.resumed > 0 || has_gathered && !self.destination.is_exclusive();
            // Its buffered symbols are stored when the receiver stops.
            let runs_on = keep
                && !self.destination.is_exclusive()
                && other.output().is_some_and(|output| output.resumes())
                && !self.is_held(other.id());
            others.extend((!runs_on).then_some((other.id(), keep)));
        }
        for (other, keep) in others {
            self.abandon(other, Some(FailReason::TookAnother), keep);
        }
    }

    /// Whether the receiver has all the symbols that it will ever want.
    pub(super) fn can_stop_listening(&self) -> bool {
        let is_enough = |it: &Live| self.engine.can_stop_listening(it.id()) && self.may_take(it);
        !self.policy.follow && self.engine.transfers().iter().any(is_enough)
    }

    fn must_wait(&self, transfer: &Live, step: &Step) -> bool {
        match step {
            // The first to write to a device or a writer has it, so the choice is made here.
            Step::Accept(opened) => {
                self.destination.is_exclusive()
                    && !opened.has_progress()
                    && !self.may_take(transfer)
            }
            Step::Finish => {
                let manifest_due = self.engine.awaits_manifest_until(transfer.id());
                manifest_due.is_some_and(|due| self.now() < due && self.ending.is_none())
                    || self.finishing.iter().any(|it| self.collides(it, transfer))
                    || !self.may_take(transfer)
            }
        }
    }

    /// Versions of one name are published one at a time, so that each sees what the last has left.
    fn collides(&self, finishing: &Offer, transfer: &Live) -> bool {
        self.policy.owner_confirms || shares_a_name(finishing, &transfer.offer)
    }

    /// Whether nothing better is on its way, for a receiver that takes just one transfer.
    fn may_take(&self, transfer: &Live) -> bool {
        let now = self.now();
        let can_wait = self.engine.packets_waiting(transfer.id()) < MAX_WAITING;
        match self.chosen {
            _ if self.policy.follow => true,
            Some(chosen) => chosen == transfer.id(),
            None if self.timeout_at().is_some_and(|at| now >= at) => true,
            // The transfer that an earlier run left may not have been announced yet.
            None if self.had_partials && now < HEARING && can_wait => false,
            None => {
                let all = || self.engine.transfers().iter();
                let betters = |it| all().filter(move |other| self.outranks(other, it));
                // Where all that are ready wait only for each other, any of them will do.
                let is_in_circle = |it| {
                    betters(it).next().is_some() && betters(it).all(|it| self.is_held(it.id()))
                };
                betters(transfer).next().is_none()
                    || self.is_held(transfer.id())
                        && all().filter(|it| self.is_held(it.id())).all(is_in_circle)
            }
        }
    }

    /// Whether `other` is worth waiting for, when `transfer` could be taken now.
    fn outranks(&self, other: &Live, transfer: &Live) -> bool {
        let is_later = other.started > transfer.started;
        let is_version = other.offer.name() == transfer.offer.name();
        let resumes_more = |one: &Live, than: &Live| {
            one.output().is_some_and(|it| it.resumes())
                && one.progress.resumed > than.progress.gathered()
        };
        match other.stage {
            Stage::Offered => false,
            Stage::Opening if is_version => is_later,
            Stage::Opening => self.had_partials && !self.is_held(other.id()),
            Stage::Accepted(_) if other.is_stalled(self.now(), STALLED) => false,
            Stage::Accepted(_) if is_version => is_later,
            Stage::Accepted(_) => {
                let came_first =
                    other.progress.packets > 0 && other.since + HEAD_START <= transfer.since;
                resumes_more(other, transfer) || came_first && !resumes_more(transfer, other)
            }
        }
    }

    fn is_held(&self, id: TransferId) -> bool {
        self.held.iter().any(|(held, _)| *held == id)
    }
}

/// Transfers that were both on the air when the receiver started are accepted closer together.
const HEAD_START: Duration = Duration::from_millis(300);
/// Enough to hear every sender on the air, and to get a manifest.
const HEARING: Duration = Duration::from_secs(1);
/// Not many more packets can be kept for a transfer that is not accepted, and a pipe's come only once.
const MAX_WAITING: u64 = 4096;
/// A transfer that has made no progress for this long holds up no other.
const STALLED: Duration = Duration::from_secs(2);
/// A transfer that is passed over within this time, and has less than this, leaves no state.
const SLIGHT_TIME: Duration = Duration::from_secs(2);
const SLIGHT_BYTES: u64 = 4 << 20;

fn shares_a_name(one: &Offer, other: &Offer) -> bool {
    let has = |offer: &Offer, name: &[u8]| match offer.manifest() {
        Some(manifest) => manifest.find(name).is_some(),
        None => offer.name() == name,
    };
    match one.manifest() {
        Some(manifest) => manifest.top_level().any(|entry| has(other, entry.path())),
        None => has(other, one.name()),
    }
}
