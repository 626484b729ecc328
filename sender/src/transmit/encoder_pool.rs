//! Encodes bursts on other cores, for rates at which one core cannot both encode and send.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use ripplecast_proto::send::{Burst, Engine};
use tokio::task::JoinHandle;

pub(super) struct EncoderPool {
    workers: usize,
    /// The batches being encoded, in the order of their sequence numbers.
    pending: VecDeque<JoinHandle<Batch>>,
    spare: Vec<Batch>,
}

/// Encoded bursts.
#[derive(Default)]
pub(super) struct Batch {
    bytes: Vec<u8>,
    /// Where each burst lies, the length of its datagrams, and whether it carries data.
    layout: Vec<(Range<usize>, usize, bool)>,
}

/// The memory that the pool's buffers take in a sender with `threads` threads.
pub(crate) fn buffer_bytes(threads: usize) -> usize {
    (workers(threads) + 1) * BURSTS_PER_BATCH * (64 << 10)
}

impl EncoderPool {
    pub(super) fn new(threads: usize) -> Self {
        EncoderPool {
            workers: workers(threads),
            pending: VecDeque::new(),
            spare: Vec::new(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Starts encoding the bursts that are due, if the rate is high enough to need the pool.
    pub(super) fn submit(&mut self, now: Duration, engine: &mut Engine) {
        while self.pending.len() < self.workers && engine.totals().rate >= MIN_RATE {
            let bursts: Vec<_> = std::iter::from_fn(|| super::poll_burst(engine, now))
                .take(BURSTS_PER_BATCH)
                .collect();
            if bursts.is_empty() {
                break;
            }
            let batch = self.spare.pop().unwrap_or_default();
            self.pending
                .push_back(tokio::task::spawn_blocking(move || batch.encode(&bursts)));
        }
    }

    /// Waits for the oldest batch, if any is being encoded.
    pub(super) async fn next(&mut self) -> Option<Batch> {
        let encoded = self.pending.pop_front()?.await;
        Some(encoded.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())))
    }

    pub(super) fn recycle(&mut self, batch: Batch) {
        self.spare.push(batch);
    }
}

impl Batch {
    /// Each burst's datagrams, their length, and whether they carry data.
    pub(super) fn bursts(&self) -> impl Iterator<Item = (&[u8], usize, bool)> {
        let layout = self.layout.iter();
        layout.map(|(range, segment, is_data)| (&self.bytes[range.clone()], *segment, *is_data))
    }

    fn encode(mut self, bursts: &[(Burst, bool)]) -> Self {
        self.layout.clear();
        let mut at = 0;
        for (burst, is_data) in bursts {
            let end = at + burst.bytes();
            self.bytes.resize(self.bytes.len().max(end), 0);
            burst.write_into(&mut self.bytes[at..end]);
            self.layout.push((at..end, burst.segment(), *is_data));
            at = end;
        }
        self
    }
}

/// The bursts in one batch: enough work to be worth waking a thread for.
const BURSTS_PER_BATCH: usize = 4;
/// Below this rate, in bits a second, the send loop encodes bursts itself.
const MIN_RATE: u64 = 3_000_000_000;

/// How many batches are encoded at once. With two cores it is none, because reading and precoding
/// blocks already uses the second core.
fn workers(threads: usize) -> usize {
    if threads > 2 { (threads - 1).min(6) } else { 0 }
}
