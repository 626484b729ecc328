//! Decides when a transfer's blocks are solved, spilled and read back.

use std::time::Duration;

use super::Transfer;
use crate::drops::{DropReason, Drops};
use crate::receive::job::{Job, Load, Solve, Work};
use crate::receive::pool::Pool;

impl Transfer {
    /// The next job. Rows that have been unsaved since `due` or before are saved now.
    pub(in crate::receive) fn poll_job(&mut self, due: Duration, pool: &mut Pool) -> Option<Job> {
        if self.jobs.is_empty() && !self.whole {
            self.start_ready(pool);
            self.spill_due(due, pool);
            self.save_due(due, pool);
        }
        self.jobs.pop_front()
    }

    pub(in crate::receive) fn loaded(
        &mut self,
        now: Duration,
        block: u32,
        load: Load,
        pool: &mut Pool,
        drops: &mut Drops,
    ) {
        let Some(gather) = self.open.get_mut(&block) else {
            return pool.give_decoder(load.slot);
        };
        gather.fed_at = now;
        let Ok(unused) = gather.end_load(load, pool) else {
            return self.start_again(block, DropReason::OverLimit, pool, drops);
        };
        self.progress.packets -= u64::from(unused);
        drops.add(DropReason::Surplus, unused.into());
        self.note_unsaved(now, block, pool);
        self.review(block);
    }

    /// Sends to the spool the hot blocks that have had no packet since `idle`.
    pub(in crate::receive) fn evict(&mut self, idle: Duration) {
        if !self.has_spool() {
            return;
        }
        for (&block, gather) in &mut self.open {
            if gather.is_hot() && gather.fed_at < idle && !gather.evicting {
                gather.evicting = true;
                if let Some(since) = gather.unsaved_since.replace(Duration::ZERO) {
                    self.unsaved.remove(&(since, block));
                }
                self.unsaved.insert((Duration::ZERO, block));
            }
        }
    }

    /// Whether time alone can give it something to do.
    pub(in crate::receive) fn needs_ticks(&self) -> bool {
        self.is_stream()
            || !self.unspilled.is_empty()
            || !self.unsaved.is_empty()
            || (self.has_spool() && self.open.values().any(|gather| gather.is_hot()))
    }

    pub(super) fn queue(&mut self, block: u32, work: Work) {
        self.jobs.push_back(Job {
            transfer: self.offer.id(),
            block,
            work,
            epoch: self.epoch,
        });
    }

    /// Follows up a block that has new rows.
    pub(super) fn note_unsaved(&mut self, now: Duration, block: u32, pool: &mut Pool) {
        let durable = self.plan.as_ref().is_some_and(|plan| plan.durable);
        let Some(gather) = self.open.get_mut(&block) else {
            return;
        };
        if gather.is_chunk_full() {
            self.spill(block, pool);
        } else if gather.unsaved_since.is_some() {
            gather.date_unsaved(now);
        } else if !gather.is_hot() {
            gather.unsaved_since = Some(now);
            self.unspilled.push_back((now, block));
        } else if durable {
            gather.unsaved_since = Some(now);
            self.unsaved.insert((now, block));
        }
    }

    fn start_ready(&mut self, pool: &mut Pool) {
        let last = self.last_in_turn();
        let (mut from, mut denied) = (0, false);
        while from <= last
            && let Some(&block) = self.ready.range(from..=last).next()
        {
            from = block + 1;
            let offset = match &self.offer.manifest {
                Some(manifest) => manifest.block_range(block).start,
                None => self.progress.verified,
            };
            let gather = self.open.get_mut(&block).expect("ready blocks are open");
            if let Some(slot) = gather.start_solve() {
                let solve = Solve {
                    slot,
                    offer: self.offer.clone(),
                    block,
                    offset,
                    verified: None,
                };
                self.queue(block, Work::Solve(solve));
            } else if !denied && let Some(slot) = pool.decoder(gather.shape, 0) {
                self.spill(block, pool);
                let load = self
                    .open
                    .get_mut(&block)
                    .expect("it is still open")
                    .start_load(slot);
                self.queue(block, Work::Load(load));
            } else {
                denied = true;
                continue;
            }
            self.ready.remove(&block);
        }
    }

    fn spill(&mut self, block: u32, pool: &mut Pool) {
        if let Some(chunk) = self
            .open
            .get_mut(&block)
            .and_then(|gather| gather.take_chunk())
        {
            pool.spilling += 1;
            self.queue(block, Work::Spill(chunk));
        }
    }

    fn spill_due(&mut self, due: Duration, pool: &mut Pool) {
        while let Some((since, block)) = self
            .unspilled
            .pop_front_if(|&mut (since, _)| since <= due || pool.is_crowded())
        {
            if self
                .open
                .get(&block)
                .is_some_and(|gather| gather.unsaved_since == Some(since))
            {
                self.spill(block, pool);
            }
        }
    }

    /// Each chunk goes when its own first row is due, which spreads the work evenly over time. Only
    /// a few are under way at once, so that saving never holds up the packets.
    fn save_due(&mut self, due: Duration, pool: &mut Pool) {
        while let Some(&(since, block)) = self.unsaved.first().filter(|entry| entry.0 <= due) {
            let gather = self
                .open
                .get_mut(&block)
                .filter(|gather| gather.is_hot() && gather.unsaved_since == Some(since));
            let Some(gather) = gather else {
                self.unsaved.pop_first();
                continue;
            };
            let Some(mut chunk) = (pool.spilling < MAX_SAVING).then(|| pool.chunk()).flatten()
            else {
                return;
            };
            self.unsaved.pop_first();
            gather.copy_unsaved(&mut chunk);
            match gather.unsaved_since {
                Some(next) => _ = self.unsaved.insert((next, block)),
                None if gather.evicting => gather.cool(pool),
                None => {}
            }
            pool.spilling += 1;
            self.queue(block, Work::Spill(chunk));
        }
    }
}

const MAX_SAVING: usize = 32;
