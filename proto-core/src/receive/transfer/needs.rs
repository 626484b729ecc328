//! What a report says about a transfer's blocks.

use super::Transfer;
use crate::receive::gather::Gather;
use crate::receive::pool::Pool;
use crate::wire::{MAX_NEEDS, Need};

/// 24 MiB, which is two polls' worth at 10 Gbit/s. More would only push blocks out of the cache.
pub(super) const MIN_LEAD: usize = 6;

impl Transfer {
    /// Whether every block has all the symbols that it needs.
    pub(in crate::receive) fn is_sated(&self) -> bool {
        self.is_accepted()
            && self.progress.size == Some(self.progress.bytes)
            && self.open.values().all(Gather::is_sated)
    }

    /// Follows a report. A receiver that keeps up asks ever further ahead, as a long round trip
    /// needs. One that cannot decode as fast asks for less, and so does not pile blocks up.
    pub(in crate::receive) fn adjust_lead(&mut self, workers: usize) {
        self.lead = match self.backlog() {
            0 => (self.lead + 1).min(MAX_NEEDS),
            backlog if backlog > workers => (self.lead * 3 / 4).max(MIN_LEAD + workers),
            _ => self.lead,
        };
    }

    /// The needs of the first unfinished blocks, and of those around the block that the sender is
    /// at, so that a receiver that lags also keeps up with the others.
    pub(in crate::receive) fn needs(&self, pool: &Pool) -> Vec<Need> {
        if !self.is_accepted() || self.whole {
            return Vec::new();
        }
        let count = if self.is_stream() {
            u32::MAX
        } else {
            self.done.len() as u32
        };
        // Asking only a little way ahead of a slow consumer is what holds the sender back.
        let end = if self.is_ordered() {
            count.min(self.whole_below.saturating_add(ORDERED_AHEAD))
        } else {
            count
        };
        // What is asked for should find a decoder. If the disk is what lags, the spool is no way out.
        let backlog = self.backlog();
        let room = pool
            .decoders_to_spare(self.block_cost)
            .max(if backlog == 0 { 2 } else { 0 });
        let lead = self.lead.saturating_sub(backlog).min(room);
        let wanting = |from: u32| {
            let need = |block| {
                self.open.get(&block).map_or(Need::ALL, |gather| {
                    gather.need().min(u32::from(Need::ALL) - 1) as u16
                })
            };
            let unfinished = (from..end)
                .take(MAX_SCAN)
                .filter(|&block| !self.is_done(block));
            unfinished
                .map(move |block| (block, need(block)))
                .filter(|&(_, packets)| packets > 0)
                .scan(lead, |lead, (block, packets)| {
                    *lead = lead.checked_sub((packets == Need::ALL).into())?;
                    Some((block, packets))
                })
        };
        let mut blocks: Vec<_> = wanting(self.whole_below).take(FIRST).collect();
        let after = blocks
            .last()
            .map_or(self.whole_below, |&(block, _)| block + 1);
        let around = wanting(self.whole_below.max(self.latest_block.saturating_sub(4)));
        blocks.extend(
            around
                .filter(|&(block, _)| block >= after)
                .take(MAX_NEEDS - blocks.len()),
        );

        let mut needs: Vec<Need> = Vec::new();
        for (block, packets) in blocks {
            match needs.last_mut() {
                Some(run)
                    if run.packets == packets && run.block + u32::from(run.blocks) == block =>
                {
                    run.blocks += 1
                }
                _ => needs.push(Need {
                    block,
                    blocks: 1,
                    packets,
                }),
            }
        }
        needs
    }

    /// Blocks that are with a worker, or wait for one. Those that wait for their turn do not count.
    fn backlog(&self) -> usize {
        self.ready.range(..=self.last_in_turn()).count()
            + self.open.values().filter(|gather| gather.is_away()).count()
    }
}

const FIRST: usize = 20;
const ORDERED_AHEAD: u32 = 16;
const MAX_SCAN: usize = 1 << 14;
