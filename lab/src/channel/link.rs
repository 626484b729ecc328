//! netem's queue: who is dropped, doubled or damaged, and when the rest arrive.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::time::Duration;

use super::correlated::Correlated;
use super::impairment::Impairment;
use super::loss::Losses;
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
    duplicate: Correlated,
    corrupt: Correlated,
    reorder: Correlated,
    jitter: Correlated,
    since_reorder: u32,
    /// When each packet in netem's queue leaves it. Only a push takes entries out, so that a pop
    /// with a later time cannot make room in the queue too early.
    departures: BinaryHeap<Reverse<Duration>>,
    /// The latest of all departures.
    busy_until: Duration,
    /// Every packet that has not been popped, keyed by arrival time, then by order of entry.
    unread: BTreeMap<(Duration, u64), Parcel<T>>,
    entered: u64,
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
            duplicate: Correlated::default(),
            corrupt: Correlated::default(),
            reorder: Correlated::default(),
            jitter: Correlated::default(),
            since_reorder: 0,
            departures: BinaryHeap::new(),
            busy_until: Duration::ZERO,
            unread: BTreeMap::new(),
            entered: 0,
            counts: Counts::default(),
        }
    }

    /// See [`Losses::mid_stream`].
    pub fn mid_stream(mut self) -> Self {
        self.losses = self.losses.mid_stream();
        self
    }

    /// Sends a payload of `len` bytes. `item` is called once for each copy that gets through.
    ///
    /// `now` must not be earlier than the last push, but may be earlier than the last pop.
    pub fn push(&mut self, now: Duration, len: usize, mut item: impl FnMut() -> T) {
        while self.departures.peek().is_some_and(|first| first.0 <= now) {
            self.departures.pop();
        }
        let duplicate = self.impairment.duplicate;
        let duplicated = self.duplicate.happens(duplicate, &mut self.rng);
        self.counts.pushed += 1;
        self.counts.duplicated += u64::from(duplicated);

        // A loss takes one copy, so a packet that is both duplicated and lost goes on alone.
        let copies = 1 + u64::from(duplicated) - u64::from(self.lose());
        if self.is_full() {
            self.counts.overflowed += copies;
            return;
        }
        // The duplicate passes through netem from the start, so it meets the loss model too. Both
        // copies were admitted together, and can take the queue to one past its limit.
        if copies == 2 && !self.lose() {
            self.enqueue(now, len, item());
        }
        if copies > 0 {
            self.enqueue(now, len, item());
        }
    }

    /// The next item that has arrived by `now`, and the bit of its payload to flip, if any.
    pub fn pop(&mut self, now: Duration) -> Option<(T, Option<usize>)> {
        let first = self.unread.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    /// When the next item arrives.
    pub fn next_due(&self) -> Option<Duration> {
        self.unread.first_key_value().map(|(&(due, _), _)| due)
    }

    /// What has been done to the packets so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    fn lose(&mut self) -> bool {
        let lost = self.losses.lose();
        self.counts.lost += u64::from(lost);
        lost
    }

    fn is_full(&self) -> bool {
        let limit = self.impairment.limit();
        self.departures.len() >= limit || self.unread.len() >= limit + MAX_UNREAD
    }

    fn enqueue(&mut self, now: Duration, len: usize, item: T) {
        let corrupt = len > 0 && self.corrupt.happens(self.impairment.corrupt, &mut self.rng);
        self.counts.corrupted += u64::from(corrupt);
        let flipped = corrupt.then(|| random::below(&mut self.rng, len * 8));
        let due = match self.skips_the_queue() {
            true => now,
            false => self.departure(now, len),
        };
        if due > now {
            self.departures.push(Reverse(due));
            self.busy_until = self.busy_until.max(due);
        }
        self.entered += 1;
        self.unread.insert((due, self.entered), (item, flipped));
    }

    /// Whether `reorder` sends this packet at once, past both the delay and the rate.
    fn skips_the_queue(&mut self) -> bool {
        self.since_reorder = self.since_reorder.saturating_add(1);
        let skips = self.since_reorder >= self.impairment.gap.unwrap_or(1)
            && self.reorder.happens(self.impairment.reorder, &mut self.rng);
        if skips {
            self.since_reorder = 0;
            self.counts.reordered += 1;
        }
        skips
    }

    fn departure(&mut self, now: Duration, len: usize) -> Duration {
        let delay = self.impairment.delay;
        let draw = match delay.jitter.is_zero() {
            true => 0,
            false => self.jitter.draw(delay.correlation, &mut self.rng),
        };
        // In nanoseconds, and signed: on an idle link a negative delay shortens the airtime.
        let mut wait = i128::from(delay.nanoseconds(draw));
        if let Some(rate) = self.impairment.rate {
            if self.busy_until > now {
                wait = wait.max((self.busy_until - now).as_nanos() as i128);
            }
            wait += rate.airtime(len).as_nanos() as i128;
        }
        now.saturating_add(Duration::from_nanos(wait.clamp(0, u64::MAX.into()) as u64))
    }
}
