//! The state machine's data, and the life of each transfer in it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::mirrors::Mirror;
use crate::derive;
use crate::drops::{DropReason, Drops};
use crate::random::Random;
use crate::receive::history::{Ended, History, Outcome};
use crate::receive::manifests::Manifests;
use crate::receive::memory::Memory;
use crate::receive::offer::{Offer, Progress, Refusal};
use crate::receive::reporter::Reporter;
use crate::receive::senders::{OnAir, Senders};
use crate::receive::settings::Settings;
use crate::receive::transfer::{Plan, Stage, Transfer};
use crate::receive::unannounced::Unannounced;
use crate::wire::{FailReason, Framer, Opener, TransferId};

/// Receives any number of transfers. Times count from any fixed moment.
///
/// It holds an `O` of the caller's for each accepted transfer, and gives it back at the end.
pub struct Engine<O> {
    pub(super) settings: Settings,
    pub(super) opener: Opener,
    pub(super) random: Random,
    pub(super) senders: Senders,
    /// `None` unless the caller subscribes.
    pub(super) mirrors: Option<Vec<Mirror>>,
    pub(super) manifests: Manifests,
    pub(super) unannounced: Unannounced,
    pub(super) transfers: Vec<Transfer<O>>,
    pub(super) history: History,
    pub(super) memory: Memory,
    pub(super) drops: Drops,
    pub(super) notices: VecDeque<Notice<O>>,
    pub(super) reporter: Reporter,
    pub(super) epochs: u64,
    /// When the next signature may be checked while a transfer is live.
    pub(super) next_check: Duration,
    pub(super) next_tick: Duration,
    pub(super) progress_at: Duration,
    /// Why the receiver is stopping, once it is.
    pub(super) stopping: Option<FailReason>,
}

/// Something that the caller has to act on or to tell.
#[derive(Debug)]
pub enum Notice<O> {
    /// Answer with [`Engine::accept`] or [`Engine::decline`].
    Offered(Arc<Offer>),
    /// A transfer passes a limit. [`Engine::report_refusal`] tells its sender.
    Refused(Refusal),
    /// Every block is delivered. Answer with [`Engine::confirm`] or [`Engine::fail`].
    Whole(TransferId),
    /// This block failed its hash, and is received again.
    Spoiled(TransferId, u32),
    /// A stream's next block can no longer be had.
    CutOff(Closed<O>),
    /// A stalled transfer had to make room for another.
    Evicted(Closed<O>),
}

/// What is left of a transfer that has ended.
#[derive(Debug)]
pub struct Closed<O> {
    /// What it was.
    pub offer: Arc<Offer>,
    /// How far it came.
    pub progress: Progress,
    /// When it was accepted, or else offered.
    pub since: Duration,
    /// `None` if it was never accepted.
    pub output: Option<O>,
}

impl<O> Engine<O> {
    /// `entropy` is fresh from the system for every run.
    pub fn new(settings: Settings, entropy: [u8; 32]) -> Self {
        let random = |purpose| u64::from_be_bytes(derive(purpose, &entropy));
        let id = settings.id.unwrap_or_else(|| random("receiver"));
        Engine {
            opener: Opener::new(settings.key.clone()),
            random: Random::from_seed(random("seed")),
            senders: Senders::default(),
            mirrors: None,
            manifests: Manifests::new(settings.pending_share(settings.memory)),
            unannounced: Unannounced::new(settings.pending_share(settings.memory)),
            transfers: Vec::new(),
            history: History::new(settings.checks_resends),
            memory: Memory::new(&settings),
            drops: Drops::default(),
            notices: VecDeque::new(),
            reporter: Reporter::new(id, Framer::new(settings.key.as_ref(), &entropy)),
            epochs: 0,
            next_check: Duration::ZERO,
            next_tick: Duration::ZERO,
            progress_at: Duration::ZERO,
            stopping: None,
            settings,
        }
    }

    /// The next thing to act on.
    pub fn poll_notice(&mut self) -> Option<Notice<O>> {
        self.notices.pop_front()
    }

    /// The live transfers, oldest first.
    pub fn transfers(&self) -> &[Transfer<O>] {
        &self.transfers
    }

    /// One live transfer.
    pub fn transfer(&self, id: TransferId) -> Option<&Transfer<O>> {
        self.transfers.iter().find(|transfer| transfer.id() == id)
    }

    /// What the caller gave when it accepted a transfer.
    pub fn output_mut(&mut self, id: TransferId) -> Option<&mut O> {
        match &mut self.transfers.iter_mut().find(|it| it.id() == id)?.stage {
            Stage::Accepted(output) => Some(output),
            Stage::Offered | Stage::Opening => None,
        }
    }

    /// Notes that the caller is preparing to accept an offered transfer.
    pub fn set_opening(&mut self, id: TransferId) {
        if let Some(transfer) = self.unaccepted(id) {
            transfer.stage = Stage::Opening;
        }
    }

    /// Starts on an offered transfer, with the symbols that have come meanwhile. It gives `output`
    /// back if the offer no longer stands.
    pub fn accept(
        &mut self,
        now: Duration,
        id: TransferId,
        plan: Plan,
        output: O,
    ) -> Result<(), O> {
        let Some(transfer) = self.unaccepted(id) else {
            return Err(output);
        };
        transfer.accept(now, plan, output);
        if transfer.whole {
            self.notices.push_back(Notice::Whole(id));
        }
        self.progress_at = now;
        Ok(())
    }

    /// How many of a transfer's packets wait for it to be accepted.
    pub fn packets_waiting(&self, id: TransferId) -> u64 {
        self.unannounced.packets(id)
    }

    /// The names of the transfers that were announced, but of which too little came to offer them.
    pub fn only_announced(&self) -> impl Iterator<Item = &[u8]> {
        let is_new = |id| self.transfer(id).is_none() && !self.was_done(id);
        let awaited = self.manifests.awaited();
        (awaited.filter(move |it| is_new(it.transfer()))).map(|it| &it.content().name[..])
    }

    /// Whether this receiver has taken the transfer before.
    pub fn was_done(&self, id: TransferId) -> bool {
        self.history.was_done(id)
    }

    /// Ignores a transfer from now on, and tells its sender nothing.
    pub fn decline(&mut self, now: Duration, id: TransferId) -> Option<Closed<O>> {
        self.end(now, id, Outcome::Declined)
    }

    /// The transfer is safely stored. Its sender is told, if it asks.
    pub fn confirm(&mut self, now: Duration, id: TransferId) -> Option<Closed<O>> {
        self.progress_at = now;
        self.end(now, id, Outcome::Done)
    }

    /// The transfer is given up, and its sender told why. A resend offers it again, and so does the
    /// same sender after a minute.
    pub fn fail(&mut self, now: Duration, id: TransferId, reason: FailReason) -> Option<Closed<O>> {
        self.end(now, id, Outcome::Failed(reason))
    }

    /// Takes no more symbols or transfers, and tells the senders of unfinished ones why. The jobs
    /// that follow store what a later run can use.
    pub fn stop(&mut self, reason: FailReason) {
        self.stopping.get_or_insert(reason);
    }

    /// How far a live transfer has come.
    pub fn progress(&self, id: TransferId) -> Option<Progress> {
        let mut progress = self.transfer(id)?.progress.clone();
        let (received, lost) = self.senders.of(id).fold((0, 0), |sum, sender| {
            (sum.0 + sender.loss.received, sum.1 + sender.loss.lost)
        });
        progress.loss = lost as f64 / (received + lost).max(1) as f64;
        let latest = self.senders.of(id).max_by_key(|sender| sender.last_at);
        progress.stop_reason = latest.and_then(|it| it.announcement.as_ref()?.stop_reason);
        Some(progress)
    }

    /// When any transfer last made progress.
    pub fn progress_at(&self) -> Duration {
        self.progress_at
    }

    /// The senders that were heard in the last ten seconds.
    pub fn on_air(&self, now: Duration) -> Vec<OnAir> {
        self.senders.on_air(now)
    }

    /// Every packet that was not used.
    pub fn drops(&self) -> &Drops {
        &self.drops
    }

    /// The memory that is charged against the limit.
    pub fn bytes(&self) -> usize {
        self.manifests.bytes() + self.unannounced.bytes() + self.memory.bytes()
    }

    pub(super) fn position(&self, id: TransferId) -> Option<usize> {
        self.transfers.iter().position(|it| it.id() == id)
    }

    /// Closes a transfer without a record, so that its next announcement offers it again.
    pub fn close(&mut self, id: TransferId) -> Option<Closed<O>> {
        let progress = self.progress(id)?;
        let transfer = self.transfers.remove(self.position(id)?);
        self.memory.release(transfer.table_bytes);
        Some(Closed {
            offer: transfer.offer,
            progress,
            since: transfer.since,
            output: match transfer.stage {
                Stage::Accepted(output) => Some(output),
                Stage::Offered | Stage::Opening => None,
            },
        })
    }

    fn end(&mut self, now: Duration, id: TransferId, outcome: Outcome) -> Option<Closed<O>> {
        let closed = self.close(id)?;
        let size = closed.offer.size().filter(|_| outcome == Outcome::Done);
        let bytes = size.unwrap_or(closed.progress.bytes);
        let (ended, runs) = (
            Ended { outcome, bytes },
            self.senders.of(id).map(|it| it.run),
        );
        (self.history).insert(now, &closed.offer.descriptor, runs, ended);
        (self.unannounced).discard(id, DropReason::Unwanted, &mut self.drops);
        for at in self.senders.indexes_of(id) {
            let sender = &mut self.senders[at];
            sender.end(ended);
            let key = sender.announcement.as_ref().map(|it| it.descriptor.offer());
            key.and_then(|key| self.manifests.remove(key));
        }
        Some(closed)
    }

    fn unaccepted(&mut self, id: TransferId) -> Option<&mut Transfer<O>> {
        let mut transfers = self.transfers.iter_mut();
        transfers.find(|it| it.id() == id && it.output().is_none())
    }
}

/// With this many notices unread, no transfer is opened and no optional notice is added.
pub(super) const MAX_NOTICES: usize = 64;
