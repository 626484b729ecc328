//! Timers, and the jobs that go to the caller.

use std::time::Duration;

use super::state::{Engine, MAX_NOTICES, Notice};
use crate::receive::job::{Job, Outcome};
use crate::receive::transfer::Transfer;
use crate::receive::unannounced::CHUNK_PACKETS;
use crate::wire::FailReason;

impl<O> Engine<O> {
    /// When to call [`Engine::handle_timeout`]; `None` while time alone changes nothing.
    pub fn poll_timeout(&self) -> Option<Duration> {
        match self.memory.spare_bytes() > 0 || self.transfers.iter().any(Transfer::needs_ticks) {
            true => Some(self.next_tick),
            false => self.unannounced.deadline(),
        }
    }

    /// Lets time pass. It may be called at any moment.
    pub fn handle_timeout(&mut self, now: Duration) {
        self.unannounced.expire(now, &mut self.drops);
        if now < self.next_tick {
            return;
        }
        self.next_tick = now + TICK;
        self.transfers.iter_mut().for_each(Transfer::tick);
        if now >= self.progress_at + KEEP_SPARES {
            self.memory.free_spares();
        }
        while let Some(id) = (self.transfers.iter())
            .find(|it| it.is_cut_off(now) && !self.unannounced.holds(it.id()))
            .map(Transfer::id)
        {
            let closed = self.fail(now, id, FailReason::CutOff);
            self.notices.extend(closed.map(Notice::CutOff));
        }
    }

    /// The next piece of slow work.
    pub fn poll_job(&mut self, now: Duration) -> Option<Job> {
        (0..self.transfers.len()).for_each(|at| self.feed_kept_symbols(now, at));
        self.memory.note_unannounced(self.unannounced.bytes());
        let (memory, mut transfers) = (&mut self.memory, self.transfers.iter_mut());
        let stopping = self.stopping.is_some();
        if !stopping && let Some(job) = transfers.find_map(|transfer| transfer.poll_decode(memory))
        {
            return Some(job);
        }
        let blocks = self.transfers.iter().map(Transfer::buffered_blocks).sum();
        let is_full = memory.needs_flush(blocks) && !stopping;
        let (since, oldest) = (self.transfers.iter_mut())
            .filter_map(|transfer| Some((transfer.oldest_unstored(!is_full)?, transfer)))
            .min_by_key(|&(since, _)| since)?;
        let is_due = is_full || stopping || now >= since + STORE_AFTER;
        is_due.then(|| oldest.flush_oldest(memory))?
    }

    /// Takes back a job. If it could not be done, call [`Engine::fail`] first.
    pub fn finish(&mut self, now: Duration, mut job: Job) {
        let mut transfers = self.transfers.iter_mut();
        if let Some(transfer) = transfers.find(|transfer| transfer.epoch == job.epoch) {
            transfer.finish(now, &mut job, &mut self.drops);
            self.progress_at = self.progress_at.max(transfer.progress_at);
            match job.outcome {
                Outcome::Delivered { .. } if transfer.whole => {
                    self.notices.push_back(Notice::Whole(job.id()));
                }
                Outcome::Spoiled if self.notices.len() < MAX_NOTICES => {
                    self.notices.push_back(Notice::Spoiled(job.id(), job.block));
                }
                _ => {}
            }
        }
        self.memory.pages_flushing -= job.flushes;
        (job.solver.into_iter()).for_each(|solver| self.memory.return_solver(solver));
    }

    /// Whether a job's transfer is still live, and has not been opened anew since.
    pub fn is_current(&self, job: &Job) -> bool {
        self.transfers.iter().any(|it| it.epoch == job.epoch)
    }

    /// Whether more symbols would overflow the write buffer, while a job is about to make room.
    pub fn is_congested(&self) -> bool {
        self.memory.is_congested()
    }

    /// Feeds a transfer the symbols that came before it was accepted, as fast as they can be stored.
    fn feed_kept_symbols(&mut self, now: Duration, at: usize) {
        let id = self.transfers[at].id();
        while self.transfers[at].output().is_some()
            && self.unannounced.holds(id)
            && (!self.settings.has_storage || self.memory.free_pages() >= CHUNK_PACKETS)
            && let Some(chunk) = self.unannounced.take(id)
        {
            for symbol in chunk.symbols() {
                if let Err(reason) = self.feed(now, at, &symbol) {
                    self.drops.add(reason, 1);
                }
            }
        }
    }
}

const TICK: Duration = Duration::from_millis(100);
/// What a kill can cost. A block that is whole sooner reaches the disk only once.
const STORE_AFTER: Duration = Duration::from_secs(1);
const KEEP_SPARES: Duration = Duration::from_secs(2);
