//! Encodes bursts on other cores, for rates at which one core cannot both encode and send.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use ripplecast_proto::send::{Burst, Engine};
use tokio::task::JoinHandle;

pub(super) struct Lanes {
    width: usize,
    /// In the order of their sequence numbers.
    under_way: VecDeque<JoinHandle<Batch>>,
    spare: Vec<Batch>,
}

/// Encoded bursts.
#[derive(Default)]
pub(super) struct Batch {
    bytes: Vec<u8>,
    /// Where each burst lies, and the length of its datagrams.
    layout: Vec<(Range<usize>, usize)>,
}

/// The memory that the lanes of a sender with `threads` take.
pub(crate) fn buffer_bytes(threads: usize) -> usize {
    (width(threads) + 1) * BURSTS * (64 << 10)
}

impl Lanes {
    pub(super) fn new(threads: usize) -> Self {
        Lanes {
            width: width(threads),
            under_way: VecDeque::new(),
            spare: Vec::new(),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.under_way.is_empty()
    }

    /// Starts on the bursts that are due, if the rate calls for it.
    pub(super) fn fill(&mut self, now: Duration, engine: &mut Engine) {
        while self.under_way.len() < self.width && engine.totals().rate >= MIN_RATE {
            let bursts: Vec<Burst> = std::iter::from_fn(|| engine.poll_burst(now))
                .take(BURSTS)
                .collect();
            if bursts.is_empty() {
                break;
            }
            let batch = self.spare.pop().unwrap_or_default();
            self.under_way
                .push_back(tokio::task::spawn_blocking(move || batch.encode(&bursts)));
        }
    }

    /// The oldest batch, if any is under way.
    pub(super) async fn next(&mut self) -> Option<Batch> {
        let encoded = self.under_way.pop_front()?.await;
        Some(encoded.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())))
    }

    pub(super) fn recycle(&mut self, batch: Batch) {
        self.spare.push(batch);
    }
}

impl Batch {
    /// Each burst's datagrams, and their length.
    pub(super) fn bursts(&self) -> impl Iterator<Item = (&[u8], usize)> {
        let layout = self.layout.iter();
        layout.map(|(range, segment)| (&self.bytes[range.clone()], *segment))
    }

    fn encode(mut self, bursts: &[Burst]) -> Self {
        self.layout.clear();
        let mut at = 0;
        for burst in bursts {
            let end = at + burst.bytes();
            self.bytes.resize(self.bytes.len().max(end), 0);
            burst.write_into(&mut self.bytes[at..end]);
            self.layout.push((at..end, burst.segment()));
            at = end;
        }
        self
    }
}

/// Enough work to be worth waking a thread for.
const BURSTS: usize = 4;
const MIN_RATE: u64 = 3_000_000_000;

/// With two cores, reading and precoding the blocks already has the second.
fn width(threads: usize) -> usize {
    if threads > 2 { (threads - 1).min(6) } else { 0 }
}
