//! Symbols that came before the announcement or the manifest that explains them.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::time::Duration;

use crate::drops::{DropReason, Drops};
use crate::wire::{Packet, Symbol, TransferId};

pub(super) struct Unannounced {
    budget: usize,
    used: usize,
    queues: Vec<Queue>,
}

/// Packet bodies end to end, each after two bytes that give its length.
#[derive(Default)]
pub(super) struct Chunk {
    bytes: Vec<u8>,
    packets: u64,
}

impl Unannounced {
    pub(super) fn new(budget: usize) -> Self {
        Unannounced {
            budget,
            used: 0,
            queues: Vec::new(),
        }
    }

    /// `files` is the number that the packet's sender has announced. A folder takes longer to
    /// prepare the more files it has, so more symbols are kept for it.
    pub(super) fn keep(
        &mut self,
        now: Duration,
        id: TransferId,
        files: u32,
        body: &[u8],
        drops: &mut Drops,
    ) {
        let at = self
            .queues
            .iter()
            .position(|queue| queue.id == id)
            .unwrap_or_else(|| {
                // Stale queues go first, then the shortest, so that false ids evict only each other.
                let priority = |queue: &Queue| (queue.is_fresh(now), queue.packets);
                if self.queues.len() >= MAX_QUEUES
                    && let Some(least) =
                        (0..self.queues.len()).min_by_key(|&at| priority(&self.queues[at]))
                {
                    self.discard(self.queues[least].id, DropReason::Unannounced, drops);
                }
                self.queues.push(Queue {
                    id,
                    chunks: VecDeque::new(),
                    packets: 0,
                    files: 0,
                    fed_at: now,
                });
                self.queues.len() - 1
            });
        let queue = &mut self.queues[at];
        let room = |chunk: &Chunk| chunk.bytes.capacity() - chunk.bytes.len();
        if queue
            .chunks
            .back()
            .is_none_or(|chunk| room(chunk) < 2 + body.len())
        {
            let bytes = Vec::with_capacity(
                (2 + body.len()) * (queue.packets as usize).clamp(1, CHUNK_PACKETS),
            );
            self.used += bytes.capacity() + CHUNK_COST;
            queue.chunks.push_back(Chunk { bytes, packets: 0 });
        }
        let chunk = queue.chunks.back_mut().expect("there is one with room");
        chunk.bytes.extend((body.len() as u16).to_be_bytes());
        chunk.bytes.extend_from_slice(body);
        chunk.packets += 1;
        (queue.packets, queue.fed_at) = (queue.packets + 1, now);
        // Stale queues shrink first, then the longest, so that a flood evicts its own packets.
        let priority = |queue: &&Queue| (queue.is_fresh(now), Reverse(queue.packets));
        queue.files = queue.files.max(files);
        let files = self.queues.iter().map(|queue| queue.files).max();
        let for_files = BYTES_PER_FILE.saturating_mul(files.unwrap_or(0) as usize);
        while self.used > self.budget.min(BASE_BYTES.saturating_add(for_files))
            && let Some(least) = self.queues.iter().min_by_key(priority)
            && let Some(chunk) = self.take(least.id)
        {
            drops.add(DropReason::Unannounced, chunk.packets);
        }
    }

    pub(super) fn holds(&self, id: TransferId) -> bool {
        self.packets(id) > 0
    }

    pub(super) fn packets(&self, id: TransferId) -> u64 {
        let queue = self.queues.iter().find(|queue| queue.id == id);
        queue.map_or(0, |queue| queue.packets)
    }

    /// The oldest packets that are kept under `id`.
    pub(super) fn take(&mut self, id: TransferId) -> Option<Chunk> {
        let at = self.queues.iter().position(|queue| queue.id == id)?;
        let queue = &mut self.queues[at];
        let chunk = queue.chunks.pop_front()?;
        queue.packets -= chunk.packets;
        self.used -= chunk.bytes.capacity() + CHUNK_COST;
        if queue.chunks.capacity() > 4 * queue.chunks.len() {
            queue.chunks.shrink_to(2 * queue.chunks.len());
        }
        if queue.chunks.is_empty() {
            self.queues.swap_remove(at);
        }
        Some(chunk)
    }

    pub(super) fn discard(&mut self, id: TransferId, reason: DropReason, drops: &mut Drops) {
        while let Some(chunk) = self.take(id) {
            drops.add(reason, chunk.packets);
        }
    }

    /// When [`Unannounced::expire`] next has something to do.
    pub(super) fn deadline(&self) -> Option<Duration> {
        self.queues.iter().map(|queue| queue.fed_at + KEEP).min()
    }

    pub(super) fn expire(&mut self, now: Duration, drops: &mut Drops) {
        while let Some(queue) = self.queues.iter().find(|queue| now >= queue.fed_at + KEEP) {
            self.discard(queue.id, DropReason::Unannounced, drops);
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.used
    }
}

impl Chunk {
    pub(super) fn symbols(&self) -> impl Iterator<Item = Symbol<'_>> {
        let mut rest = self.bytes.as_slice();
        std::iter::from_fn(move || {
            let len = u16::from_be_bytes(rest.split_off(..2)?.try_into().ok()?);
            match Packet::parse(rest.split_off(..usize::from(len))?) {
                Ok(Packet::Symbol(symbol)) => Some(symbol),
                _ => None,
            }
        })
    }
}

/// What is kept for a single file: a second at 100 Mbit/s.
const BASE_BYTES: usize = 12 << 20;
/// About what arrives at 1 Gbit/s while one file is created.
const BYTES_PER_FILE: usize = 4 << 10;
const MAX_QUEUES: usize = 64;
pub(super) const CHUNK_PACKETS: usize = 16;
const KEEP: Duration = Duration::from_secs(600);
const FRESH: Duration = Duration::from_secs(2);
/// The memory of a chunk's entry in its queue, whose capacity may be four times its length.
const CHUNK_COST: usize = 4 * size_of::<Chunk>();

struct Queue {
    id: TransferId,
    chunks: VecDeque<Chunk>,
    packets: u64,
    files: u32,
    fed_at: Duration,
}

impl Queue {
    fn is_fresh(&self, now: Duration) -> bool {
        now < self.fed_at + FRESH
    }
}
