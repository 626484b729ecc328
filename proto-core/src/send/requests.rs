//! The packets that receivers have requested of each block, and the order of serving them.
//!
//! One packet of a block helps every receiver that lacks the block, so requests for a block combine
//! by their maximum, not their sum. Requests from typical receivers go in the priority queue, which
//! is served at once, lowest block first. Requests from stragglers (receivers that joined late,
//! paused, lose much more than the others or report falsely) are deferred until the priority queue
//! is empty. Deferring them adds no airtime overall.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

#[derive(Default)]
pub(super) struct RequestQueue {
    priority: BTreeMap<u32, Request>,
    deferred: BTreeMap<u32, Request>,
    /// Packets of each block that have been sent on request to the current set of receivers.
    served: HashMap<u32, u32>,
    /// Where the round robin over deferred blocks continues.
    cursor: u32,
    deferred_sent: u64,
}

impl RequestQueue {
    /// Records a request for `packets` more of `block`. It gets priority only if the packets served
    /// for the block would then stay within `priority_limit`, and is deferred otherwise.
    pub(super) fn request(
        &mut self,
        now: Duration,
        receiver: u64,
        block: u32,
        packets: u32,
        priority_limit: u32,
    ) {
        let served = self.served.get(&block).copied().unwrap_or(0);
        let priority = served.saturating_add(packets) <= priority_limit;
        let queue = if priority {
            &mut self.priority
        } else {
            &mut self.deferred
        };
        let new = Request {
            packets,
            receiver,
            requested_at: now,
        };
        let request = queue.entry(block).or_insert(new);
        request.requested_at = now;
        if packets > request.packets {
            *request = new;
        }
        if queue.len() > MAX_BLOCKS {
            queue.pop_last();
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.priority.is_empty() && self.deferred.is_empty()
    }

    pub(super) fn contains(&self, block: u32) -> bool {
        self.priority.contains_key(&block) || self.deferred.contains_key(&block)
    }

    pub(super) fn has_priority(&self) -> bool {
        !self.priority.is_empty()
    }

    /// About `count` blocks that will be sent soonest.
    pub(super) fn wanted(&self, count: usize) -> impl Iterator<Item = u32> + '_ {
        let priority = self.priority.keys().take(count).copied();
        let later = (self.priority.len() < count).then(|| self.deferred_order(count));
        priority.chain(later.into_iter().flatten())
    }

    /// Returns the next requested block, among those that are `loaded`, and how many packets of it
    /// to send, up to `max_packets`. The packets are counted as sent.
    pub(super) fn next(
        &mut self,
        max_packets: u32,
        loaded: impl Fn(u32) -> bool,
    ) -> Option<(u32, u32)> {
        let block = self.wanted(LOOK_AHEAD).find(|&block| loaded(block))?;
        let packets = self
            .priority
            .get(&block)
            .or(self.deferred.get(&block))?
            .packets
            .min(max_packets);
        if !self.priority.contains_key(&block) {
            let was_round_robin_turn = self.is_round_robin_turn();
            self.deferred_sent += u64::from(packets);
            if was_round_robin_turn && !self.is_round_robin_turn() {
                self.cursor = block.wrapping_add(1);
            }
        }
        let served = self.served.entry(block).or_default();
        *served = served.saturating_add(packets);
        self.count_sent(block, packets);
        Some((block, packets))
    }

    /// Deducts `packets` that were sent from the requests for `block`.
    pub(super) fn count_sent(&mut self, block: u32, packets: u32) {
        for queue in [&mut self.priority, &mut self.deferred] {
            match queue.get_mut(&block) {
                Some(request) if request.packets > packets => request.packets -= packets,
                _ => drop(queue.remove(&block)),
            }
        }
    }

    /// A receiver now wants only `packets` of `block`, as when another sender has served it. That
    /// lowers a request of which it was the largest part.
    pub(super) fn revise(&mut self, receiver: u64, block: u32, packets: u32) {
        for queue in [&mut self.priority, &mut self.deferred] {
            match queue.get_mut(&block).filter(|it| it.receiver == receiver) {
                Some(_) if packets == 0 => drop(queue.remove(&block)),
                Some(request) => request.packets = request.packets.min(packets),
                None => {}
            }
        }
    }

    /// Lowers the requests for `block` to at most `packets`.
    pub(super) fn limit(&mut self, block: u32, packets: u32) {
        for queue in [&mut self.priority, &mut self.deferred] {
            if let Some(request) = queue.get_mut(&block) {
                request.packets = request.packets.min(packets);
            }
        }
    }

    /// Drops the requests that have not been repeated since `oldest`, because their receivers have
    /// gone.
    pub(super) fn expire(&mut self, oldest: Duration) {
        self.priority
            .retain(|_, request| request.requested_at >= oldest);
        self.deferred
            .retain(|_, request| request.requested_at >= oldest);
    }

    /// Drops all state for a stream's block that has been evicted from the cache.
    pub(super) fn forget(&mut self, block: u32) {
        self.count_sent(block, u32::MAX);
        self.served.remove(&block);
    }

    /// The deferred blocks, in the order of serving them.
    ///
    /// The lowest block normally goes first, which completes blocks one by one. A quarter of the
    /// packets go round robin instead, so that a receiver that keeps requesting one block cannot
    /// starve the others.
    fn deferred_order(&self, count: usize) -> impl Iterator<Item = u32> + '_ {
        let round_robin = self
            .deferred
            .range(self.cursor..)
            .chain(&self.deferred)
            .next()
            .map(|(&block, _)| block);
        let lowest = self.deferred.keys().take(count - 1).copied();
        round_robin
            .filter(|_| self.is_round_robin_turn())
            .into_iter()
            .chain(lowest)
            .chain(round_robin)
    }

    fn is_round_robin_turn(&self) -> bool {
        self.deferred_sent / TURN_PACKETS % 4 == 3
    }
}

const MAX_BLOCKS: usize = 1024;
/// How many of the first requested blocks may be sent, if those before are still loading.
pub(super) const LOOK_AHEAD: usize = 4;
/// Packets in one turn of the deferred queue: enough to be worth loading a block for.
const TURN_PACKETS: u64 = 512;

#[derive(Clone, Copy)]
struct Request {
    packets: u32,
    /// Who asked for that many.
    receiver: u64,
    requested_at: Duration,
}
