//! Which of a sender's packets reach one simulated receiver, and when.

use std::time::Duration;

use crate::channel::{Impairment, Link, Losses};
use crate::error::Result;
use crate::scheme::{Reception, Sender};
use crate::{LossCauses, random};

/// The UDP payload that fills a 1,500-byte IPv4 packet, and the bits of its Ethernet frame.
pub(crate) const PAYLOAD: usize = 1472;
pub(crate) const FRAME_BITS: u64 = 1514 * 8;
/// A receiver is given up on after this many times `k` packets have been sent, and a few more.
const PATIENCE: u64 = 2000;

/// What lies between the sender and each receiver.
#[derive(Clone, Debug)]
pub struct Path {
    /// Every receiver suffers it independently.
    pub impairment: Impairment,
    /// The sender's bits per second. It matters only beside a `delay`, `rate` or `limit`.
    pub rate: u64,
    /// Join at a random one of the first `2k` packets, a whole turn of any carousel.
    pub late: bool,
}

impl Default for Path {
    fn default() -> Self {
        Self {
            impairment: Impairment::default(),
            rate: 100_000_000,
            late: true,
        }
    }
}

impl Path {
    /// One receiver's reception, and the packets that were sent between its joining and its end.
    /// What the path has lost is added to `causes`.
    pub(super) fn listen(
        &self,
        sender: &Sender,
        k: usize,
        seed: u64,
        payloads: bool,
        causes: &mut LossCauses,
    ) -> Result<Option<(Reception, u64)>> {
        let mut rng = random::seeded(random::derive(seed, 0));
        let first = random::below(&mut rng, if self.late { 2 * k } else { 1 }) as u64;
        let mut slots = first..first + PATIENCE * (k as u64 + 100);
        let seed = (self.impairment.seed()).map_or(seed, |own| random::derive(seed, own));
        let reception = if self.impairment.is_loss_only() {
            let mut losses = Losses::new(&self.impairment, seed).mid_stream();
            let mut arrived = 0;
            let arrivals = slots.by_ref().filter(|_| !losses.lose());
            let reception = sender.deliver(arrivals.inspect(|_| arrived += 1), payloads)?;
            *causes += LossCauses::of_model(slots.start - first, slots.start - first - arrived);
            reception
        } else {
            let mut link = Link::new(&self.impairment, seed).mid_stream();
            let slot = FRAME_BITS as f64 / self.rate.max(1) as f64;
            let mut now = Duration::ZERO;
            let arrivals = std::iter::from_fn(|| {
                loop {
                    match link.pop(now) {
                        Some((index, None)) => return Some(index),
                        // The checksum turns a damaged packet into a lost one.
                        Some((_, Some(_))) => {}
                        None => {
                            let index = slots.next()?;
                            now = Duration::from_secs_f64((index - first) as f64 * slot);
                            link.push(now, PAYLOAD, || index);
                        }
                    }
                }
            });
            let reception = sender.deliver(arrivals, payloads)?;
            *causes += link.counts().into();
            reception
        };
        Ok(reception.map(|reception| (reception, slots.start - first)))
    }

    /// Lines on what the path lost and why, unless it is perfect.
    pub(super) fn explain(&self, causes: LossCauses) -> String {
        if self.impairment == Impairment::default() {
            return String::new();
        }
        let advice = causes.advice(
            &self.impairment,
            self.rate as f64 / FRAME_BITS as f64,
            PAYLOAD,
        );
        let advice = advice.map_or(String::new(), |it| format!("Note: {it}.\n"));
        format!("'{}' lost {causes}.\n{advice}", self.impairment)
    }

    pub(super) fn joining(&self) -> &'static str {
        if self.late { "late" } else { "start" }
    }
}
