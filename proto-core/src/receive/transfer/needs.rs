//! What a report says about a transfer's blocks.

use super::live::Transfer;
use crate::receive::memory::Memory;
use crate::wire::{MAX_NEEDS, Need};

impl<O> Transfer<O> {
    /// Called after each report. A receiver that keeps up asks ever further ahead, as a long round
    /// trip needs. One that cannot decode as fast asks for less, so that blocks do not pile up.
    pub(in crate::receive) fn adjust_window(&mut self, workers: usize) {
        let window = self.window.max(MIN_WINDOW);
        self.window = match self.backlog() {
            0 => (window + 1).min(MAX_NEEDS),
            backlog if backlog > workers => window * 3 / 4,
            _ => window,
        };
    }

    /// The needs of the first unfinished blocks, and of those around the block that the sender is
    /// at, so that a receiver that lags also keeps up with the others.
    pub(in crate::receive) fn needs(&self, memory: &Memory) -> Vec<Need> {
        let Some(largest) = self.largest.filter(|_| self.is_receiving()) else {
            return Vec::new();
        };
        let mut end = self.offer.descriptor.blocks().unwrap_or(u32::MAX);
        if self.ordered {
            // Asking only a little way ahead of a slow consumer is what holds the sender back.
            end = end.min(self.whole_below.saturating_add(ORDERED_AHEAD));
        }
        let backlog = self.backlog();
        let room = (memory.blocks_that_fit(largest)).max(if backlog == 0 { 2 } else { 0 });
        let window = (self.window.max(MIN_WINDOW).saturating_sub(backlog)).min(room);
        let request = |index| match self.block(index) {
            block if block.rows == 0 => Need::ALL,
            block => block.request().min(u32::from(Need::ALL) - 1) as u16,
        };
        let wanting = |from: u32| {
            (from..end)
                .take(MAX_SCAN)
                .filter(|&index| !self.is_done(index))
                .map(|index| (index, request(index)))
                .filter(|&(_, packets)| packets > 0)
                .scan(window, |window, (index, packets)| {
                    *window = window.checked_sub((packets == Need::ALL).into())?;
                    Some((index, packets))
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
}

/// Blocks that may always be asked for whole or wait for a decoder: as many as the write buffer and
/// the decoders hold.
const MIN_WINDOW: usize = 6;
/// How many of a report's blocks are the first unfinished ones.
const FIRST: usize = 20;
const ORDERED_AHEAD: u32 = 16;
/// Bounds the time that one report takes, however many blocks are done.
const MAX_SCAN: usize = 1 << 14;
