//! netem's queue: who is dropped, doubled or damaged, and when the rest arrive.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::impairment::{Impairment, Spread};
use super::loss::{Coin, Losses};
use crate::random::{self, Rng};

/// Arrived packets wait here for the caller, as they would in a socket's buffer.
const MAX_UNREAD: usize = 65_536;

/// What a channel has done to the packets pushed into it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Packets pushed.
    pub pushed: u64,
    /// Extra copies made.
    pub duplicated: u64,
    /// Packets and copies that the loss model took.
    pub lost: u64,
    /// Packets and copies dropped at a full queue.
    pub overflowed: u64,
    /// Packets and copies with one bit flipped.
    pub corrupted: u64,
    /// Packets and copies that skipped the delay.
    pub reordered: u64,
}

/// The whole model over any item, so that a simulation can carry an index in place of a payload.
#[derive(Clone, Debug)]
pub struct Link<T> {
    impairment: Impairment,
    losses: Losses,
    rng: Rng,
    duplicate: Coin,
    corrupt: Coin,
    reorder: Coin,
    jitter: Coin,
    since_reorder: u32,
    /// Keyed by arrival time, then by order of entry.
    in_flight: BTreeMap<(Duration, u64), Parcel<T>>,
    entered: u64,
    arrived: VecDeque<(Duration, Parcel<T>)>,
    counts: Counts,
}

/// An item, and which of its bits to flip.
type Parcel<T> = (T, Option<usize>);

impl<T> Link<T> {
    /// See [`Channel::new`](super::Channel::new).
    pub fn new(impairment: &Impairment, seed: u64) -> Self {
        Self {
            impairment: impairment.clone(),
            losses: Losses::new(impairment, seed),
            // Its own stream, so that adding a delay leaves the losses as they were.
            rng: random::seeded(!seed),
            duplicate: Coin::default(),
            corrupt: Coin::default(),
            reorder: Coin::default(),
            jitter: Coin::default(),
            since_reorder: 0,
            in_flight: BTreeMap::new(),
            entered: 0,
            arrived: VecDeque::new(),
            counts: Counts::default(),
        }
    }

    /// See [`Losses::mid_stream`].
    pub fn mid_stream(mut self) -> Self {
        self.losses = self.losses.mid_stream();
        self
    }

    /// Sends a payload of `len` bytes. `item` is called once for each copy that gets through.
    pub fn push(&mut self, now: Duration, len: usize, mut item: impl FnMut() -> T) {
        self.land(now);
        self.counts.pushed += 1;
        let twice = self
            .duplicate
            .toss(self.impairment.duplicate, &mut self.rng);
        self.counts.duplicated += u64::from(twice);
        for _ in 0..=u8::from(twice) {
            if self.losses.lose() {
                self.counts.lost += 1;
            } else if self.in_flight.len() >= self.impairment.limit() {
                self.counts.overflowed += 1;
            } else {
                self.enqueue(now, len, item());
            }
        }
    }

    /// The next item that has arrived by `now`, and the bit of its payload to flip, if any.
    pub fn pop(&mut self, now: Duration) -> Option<(T, Option<usize>)> {
        self.land(now);
        let (_, parcel) = self.arrived.pop_front_if(|(due, _)| *due <= now)?;
        Some(parcel)
    }

    /// When the next item arrives.
    pub fn next_due(&self) -> Option<Duration> {
        let arrived = self.arrived.front().map(|&(due, _)| due);
        arrived.or_else(|| self.in_flight.keys().next().map(|&(due, _)| due))
    }

    /// What has been done to the packets so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Packets that are due have left netem's queue, so they no longer count against `limit`.
    fn land(&mut self, now: Duration) {
        while self.arrived.len() < MAX_UNREAD
            && let Some(first) = self.in_flight.first_entry()
            && first.key().0 <= now
        {
            self.arrived.push_back((first.key().0, first.remove()));
        }
    }

    fn enqueue(&mut self, now: Duration, len: usize, item: T) {
        let corrupt = len > 0 && self.corrupt.toss(self.impairment.corrupt, &mut self.rng);
        self.counts.corrupted += u64::from(corrupt);
        let flipped = corrupt.then(|| random::below(&mut self.rng, len * 8));
        let due = self.arrival(now, len);
        self.entered += 1;
        self.in_flight.insert((due, self.entered), (item, flipped));
    }

    fn arrival(&mut self, now: Duration, len: usize) -> Duration {
        self.since_reorder = self.since_reorder.saturating_add(1);
        if self.since_reorder >= self.impairment.gap.unwrap_or(1)
            && self.reorder.toss(self.impairment.reorder, &mut self.rng)
        {
            self.since_reorder = 0;
            self.counts.reordered += 1;
            return now;
        }
        let due = now.saturating_add(self.delay());
        let Some(rate) = self.impairment.rate else {
            return due;
        };
        let busy_until = self.in_flight.keys().next_back().map_or(due, |key| key.0);
        due.max(busy_until).saturating_add(rate.airtime(len))
    }

    fn delay(&mut self) -> Duration {
        let delay = self.impairment.delay;
        if delay.jitter.is_zero() {
            return delay.mean;
        }
        let fresh = deviation(delay.spread, &mut self.rng);
        let offset = self.jitter.blend(fresh, delay.correlation) * delay.jitter.as_secs_f64();
        Duration::from_secs_f64((delay.mean.as_secs_f64() + offset).max(0.0))
    }
}

/// A multiple of the jitter. Like tc's tables, it stays within four either way.
fn deviation(spread: Spread, rng: &mut Rng) -> f64 {
    let mut above_zero = || 1.0 - random::unit(rng);
    let (u, v, w) = (above_zero(), above_zero(), above_zero());
    let normal = || (-2.0 * u.ln()).sqrt() * (std::f64::consts::TAU * v).cos();
    // Shape 3, which has mean 1.5, moved to mean zero.
    let pareto = || (w.powf(-1.0 / 3.0) - 1.5) * 4.0 / 3.0;
    let value = match spread {
        Spread::Uniform => 2.0 * u - 1.0,
        Spread::Normal => normal(),
        Spread::Pareto => pareto(),
        Spread::ParetoNormal => 0.25 * normal() + 0.75 * pareto(),
    };
    value.clamp(-4.0, 4.0)
}
