//! What a report says about a transfer's blocks.

use std::time::Duration;

use super::block::Status;
use super::live::Transfer;
use crate::receive::memory::{Memory, block_symbols};
use crate::wire::{MAX_NEEDS, Need};

impl<O> Transfer<O> {
    /// Called after each report. A receiver that is left idle asks further ahead, as a long round
    /// trip needs. One whose decoders are behind goes back to what its write buffer holds.
    pub(in crate::receive) fn adjust_lookahead(&mut self, now: Duration) {
        if self.is_behind() {
            self.lookahead /= 2;
        } else if now >= self.progress_at + IDLE && self.progress.packets > 0 {
            self.lookahead = (self.lookahead + 1).min(MAX_NEEDS as u32);
        }
    }

    /// The needs of the first unfinished blocks, and of those around the block that the sender is
    /// at, so that a receiver that lags also keeps up with the others.
    ///
    /// Each of several `senders` is asked for a part of what is left, and not for the blocks that the
    /// others have `claimed`, which are in order. The parts shrink towards the end, so that all finish together.
    pub(in crate::receive) fn needs(
        &self,
        memory: &Memory,
        senders: usize,
        claimed: &[u32],
    ) -> Vec<Need> {
        let Some(largest) = self.largest.filter(|_| self.is_receiving()) else {
            return Vec::new();
        };
        let mut end = self.offer.descriptor.blocks().unwrap_or(u32::MAX);
        if self.ordered {
            // Asking only a little way ahead of a slow consumer is what holds the sender back.
            end = end.min(self.whole_below.saturating_add(ORDERED_AHEAD));
        }
        // Two blocks keep the link busy, so those are asked for even if they must go to storage.
        // A packed block counts at its full size. That leaves room for what others ask for, since
        // such a block takes longer to unpack than to arrive.
        let (per_block, size) = (block_symbols(largest), largest.symbol_size());
        let is_waiting = self.is_behind() || self.next_to_decode().is_some();
        let least = if is_waiting { 0 } else { 2 * per_block };
        let window = memory
            .symbols_to_ask(size, self.lookahead * per_block)
            .max(least);
        let request = |index| match self.block(index) {
            block if block.rows == 0 => Need::ALL,
            block => block.request().min(u32::from(Need::ALL) - 1) as u16,
        };
        let wanting = |from: u32| {
            (from..end)
                .take(MAX_SCAN)
                .filter(|&index| self.block(index).status == Status::Wanted)
                .filter(|&index| claimed.binary_search(&index).is_err())
                .map(|index| (index, request(index)))
                .filter(|&(_, packets)| packets > 0)
                .scan(window, |window, (index, packets)| {
                    *window = match packets {
                        Need::ALL => window.checked_sub(per_block)?,
                        _ => window.saturating_sub(packets.into()),
                    };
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

        if senders > 1 {
            let unsatisfied =
                (self.offer.descriptor.blocks()).map_or(u32::MAX, |all| all - self.satisfied);
            let left = unsatisfied.min(end - self.whole_below) as usize;
            blocks.truncate((left / (2 * senders)).max(left.div_ceil(senders).min(2)));
        }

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

    /// Whether blocks wait for a decoder, or for their turn after a block that is being delivered.
    fn is_behind(&self) -> bool {
        self.decoding > 0 && !self.to_decode.is_empty()
    }
}

/// A gap in the symbols this long shows that the sender has run out of requests.
const IDLE: Duration = Duration::from_millis(5);
/// How many of a report's blocks are the first unfinished ones.
const FIRST: usize = 20;
const ORDERED_AHEAD: u32 = 16;
/// Bounds the time that one report takes, however many blocks are done.
const MAX_SCAN: usize = 1 << 14;
