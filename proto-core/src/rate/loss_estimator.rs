//! Measures loss at a few receivers, and compares each one's loss with its own baseline.

use super::{Sample, SentPacket, median};

/// How many receivers are tracked: enough for their median to represent a large group.
const MAX_RECEIVERS: usize = 15;
/// A receiver times out after this long plus `TIMEOUT_GAPS` times its mean gap between reports.
const TIMEOUT: f64 = 0.15;
const TIMEOUT_GAPS: f64 = 5.0;
/// How long a new receiver is tracked while its second report is awaited. In a group of 10,000,
/// each receiver reports every 10 s.
const SECOND_REPORT_TIMEOUT: f64 = 30.0;
/// Two loss rates count as different when they are this many standard deviations apart.
const SIGMAS: f64 = 2.5;
/// A smaller difference in loss is never acted on.
const MIN_EXCESS: f64 = 0.005;
/// More loss than this is more likely a bottleneck than chance.
pub(super) const HEAVY_LOSS: f64 = 0.5;
/// Excess loss counts only over this many packets or more. Fewer could all lie in one loss burst.
const MIN_PACKETS_FOR_EXCESS: f64 = 150.0;
/// On a slow link that would take minutes, and this long outlasts a burst as well.
pub(super) const LONG_INTERVAL: f64 = 1.5;
/// The packets that a poll has overtaken look lost in the report that answers it. An interval lasts
/// this many times the reordering, which keeps them a small part of it.
const REORDERINGS_PER_INTERVAL: f64 = 4.0;
/// A change in the round trip of up to this much may be jitter. The rest is a queue that filled or
/// drained.
const ARRIVAL_JITTER: f64 = 0.05;
/// The baseline is a moving average over about this many intervals.
const BASELINE_INTERVALS: f64 = 16.0;
/// The variance is a moving average over about this many reports.
const VARIANCE_REPORTS: f64 = 32.0;

/// What was sent, and how much of it one receiver lost, in full frames.
#[derive(Clone, Copy, Debug, Default)]
struct LossCount {
    sent: f64,
    lost: f64,
}

/// A span of sent packets over which loss is measured.
#[derive(Clone, Copy, Debug)]
pub(super) struct Interval {
    /// Packets sent before this time do not count.
    pub(super) from: f64,
    pub(super) min_time: f64,
    pub(super) min_packets: f64,
    /// Packets are so few that loss is judged over `LONG_INTERVAL`, whatever their number.
    pub(super) is_sparse: bool,
}

/// The loss in one interval, at one receiver or at the median receiver.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LossSample {
    /// The rate at which packets were sent, or left a queue that was filling or draining.
    pub(super) rate: f64,
    /// The length of the interval.
    pub(super) time: f64,
    pub(super) loss: f64,
    /// The fraction of the rate that was lost beyond the baseline, or zero if chance explains it.
    pub(super) excess: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct LossEstimator {
    receivers: Vec<ReceiverLoss>,
}

#[derive(Clone, Debug)]
struct ReceiverLoss {
    last: Sample,
    reported_at: f64,
    /// The moving average of the time between its reports. `None` until its second report.
    gap: Option<f64>,
    /// Where this receiver's count for the current interval began.
    began: Option<Sample>,
    /// The counts of the current interval, of the one before, and of the baseline.
    current: LossCount,
    previous: LossCount,
    baseline: LossCount,
    /// The counts of the receiver's last two reports, oldest first.
    recent: [LossCount; 2],
    /// The per-packet variance of the receiver's loss. Bursty loss makes it far higher than
    /// independent loss would.
    packet_variance: f64,
}

impl Interval {
    /// The sample, if a receiver's count may begin with it.
    fn start_at(&self, sample: &Sample) -> Option<Sample> {
        (sample.sent_at.as_secs_f64() >= self.from).then_some(*sample)
    }
}

impl LossEstimator {
    /// Counts a report, and returns whether its receiver was already tracked.
    pub(super) fn on_sample(&mut self, now: f64, sample: &Sample, interval: &Interval) -> bool {
        let mut receivers = self.receivers.iter_mut();
        if let Some(tracked) = receivers.find(|it| it.last.receiver == sample.receiver) {
            tracked.on_sample(now, sample, interval);
            return true;
        }
        if self.receivers.len() == MAX_RECEIVERS {
            self.receivers.retain(|tracked| !tracked.has_timed_out(now));
        }
        if self.receivers.len() < MAX_RECEIVERS {
            self.receivers
                .push(ReceiverLoss::new(now, sample, interval));
        }
        false
    }

    pub(super) fn is_empty(&self) -> bool {
        self.receivers.is_empty()
    }

    /// Stops tracking a receiver, and returns whether it was tracked.
    pub(super) fn remove(&mut self, receiver: u64) -> bool {
        let before = self.receivers.len();
        self.receivers
            .retain(|tracked| tracked.last.receiver != receiver);
        self.receivers.len() < before
    }

    /// The median receiver's loss in the interval. `None` until so many receivers have completed
    /// the interval that the rest cannot change whether a majority saw excess loss.
    pub(super) fn median_sample(&self, now: f64, interval: &Interval) -> Option<LossSample> {
        let active = || self.receivers.iter().filter(|it| it.is_active(now));
        // A receiver with heavy baseline loss or a long round trip sees a rate change late or not
        // at all. Such receivers are left out, unless they are the majority.
        let lags = |tracked: &ReceiverLoss| {
            tracked.baseline.loss() > HEAVY_LOSS
                || tracked.last.rtt.as_secs_f64() > 3.0 * interval.min_time
        };
        let are_few = 2 * active().filter(|it| lags(it)).count() <= active().count();
        let active = || active().filter(|it| !(are_few && lags(it)));
        let mut samples =
            Vec::from_iter(active().filter_map(|tracked| tracked.loss_sample(interval)));
        let (size, without_excess) = (
            active().count(),
            samples.iter().filter(|it| it.excess == 0.0).count(),
        );
        if 2 * without_excess < size && 2 * (samples.len() - without_excess) <= size {
            return None;
        }
        let mut measured = match 2 * without_excess < size {
            // Take the largest excess that a majority of the receivers reached.
            true => {
                samples.sort_by(|a, b| b.excess.total_cmp(&a.excess));
                samples[size / 2]
            }
            false => {
                samples.retain(|sample| sample.excess == 0.0);
                median(&mut samples, |sample| sample.rate)?
            }
        };
        measured.loss = median(&mut samples, |sample| sample.loss)?.loss;
        Some(measured)
    }

    /// Adds the interval's loss to the baseline of each receiver that saw no excess.
    pub(super) fn update_baselines(&mut self) {
        for tracked in &mut self.receivers {
            if tracked.excess(tracked.current, tracked.baseline) == 0.0 {
                tracked.baseline.average_in(tracked.current);
            }
        }
    }

    /// Takes the loss in the current interval, a probe, as the random baseline. Returns the median
    /// excess of the previous interval over that baseline.
    pub(super) fn calibrate(&mut self, interval: &Interval) -> f64 {
        let mut excesses = Vec::new();
        for tracked in self
            .receivers
            .iter_mut()
            .filter(|it| it.loss_sample(interval).is_some())
        {
            let (current, baseline) = (tracked.current, tracked.baseline);
            if tracked.excess(current, baseline) + tracked.excess(baseline, current) > 0.0 {
                tracked.baseline = LossCount::default();
            }
            tracked.baseline.average_in(current);
            excesses.push(tracked.excess(tracked.previous, tracked.baseline));
        }
        median(&mut excesses, |&excess| excess).unwrap_or(0.0)
    }

    /// Begins a new interval, and discards the counts of the current one.
    pub(super) fn discard(&mut self, interval: &Interval) {
        for tracked in &mut self.receivers {
            tracked.current = LossCount::default();
        }
        self.begin(interval);
    }

    pub(super) fn begin(&mut self, interval: &Interval) {
        for tracked in &mut self.receivers {
            tracked.previous = std::mem::take(&mut tracked.current);
            if tracked.baseline.sent == 0.0 {
                tracked.baseline = tracked.previous;
            }
            tracked.began = interval.start_at(&tracked.last);
        }
    }
}

impl ReceiverLoss {
    fn new(now: f64, sample: &Sample, interval: &Interval) -> Self {
        Self {
            last: *sample,
            reported_at: now,
            gap: None,
            began: interval.start_at(sample),
            current: LossCount::default(),
            previous: LossCount::default(),
            baseline: LossCount::default(),
            recent: [LossCount::default(); 2],
            packet_variance: 0.0,
        }
    }

    fn on_sample(&mut self, now: f64, sample: &Sample, interval: &Interval) {
        let gap = (now - self.reported_at).clamp(0.0, SECOND_REPORT_TIMEOUT);
        self.gap = Some(self.gap.map_or(gap, |mean| mean + (gap - mean) / 4.0));
        let latest = LossCount::between(&self.last, sample);
        if self.began.is_some() {
            self.current.sent += latest.sent;
            self.current.lost += latest.lost;
        } else {
            self.began = interval.start_at(sample);
        }
        if latest.sent > 0.0 {
            // The mean of this product estimates the variance. Unlike a squared difference, it is
            // not raised by a lasting change in the loss rate.
            let [before, middle] = self.recent;
            let spike = (middle.loss() - before.loss()) * (middle.loss() - latest.loss());
            let sent = before.sent.min(middle.sent).min(latest.sent);
            self.packet_variance += (spike * sent - self.packet_variance) / VARIANCE_REPORTS;
            self.recent = [middle, latest];
        }
        (self.last, self.reported_at) = (*sample, now);
    }

    fn loss_sample(&self, interval: &Interval) -> Option<LossSample> {
        let began = self.began?;
        let sending = SentPacket::of(&self.last).at - SentPacket::of(&began).at;
        let reordering = self.last.reordering.as_secs_f64();
        let queued = self.last.rtt.as_secs_f64() - began.rtt.as_secs_f64();
        let jitter = ARRIVAL_JITTER + reordering;
        let time = sending + queued - queued.clamp(-jitter, jitter);
        let (sent, rate) = (self.current.sent, self.current.sent / time);
        let excess = self.excess(self.current, self.baseline);
        let is_conclusive = match interval.is_sparse {
            true => time >= LONG_INTERVAL || excess == 0.0 && self.current.loss() < HEAVY_LOSS,
            false => excess == 0.0 || sent >= MIN_PACKETS_FOR_EXCESS || time >= LONG_INTERVAL,
        };
        // Before any reordering has been seen, heavy loss with a falling round trip hints at it.
        let overtaking = match self.current.loss() > HEAVY_LOSS {
            true => reordering.max((-queued).min(jitter)),
            false => reordering,
        };
        let min_time = interval.min_time + REORDERINGS_PER_INTERVAL * overtaking;
        let enough = sent >= interval.min_packets || time >= 2.0 * LONG_INTERVAL && sent >= 6.0;
        (time >= min_time && enough && is_conclusive).then(|| LossSample {
            rate,
            time,
            loss: self.current.loss(),
            excess,
        })
    }

    fn excess(&self, count: LossCount, baseline: LossCount) -> f64 {
        count.excess_over(baseline, self.packet_variance)
    }

    fn is_active(&self, now: f64) -> bool {
        self.gap.is_some() && !self.has_timed_out(now)
    }

    fn has_timed_out(&self, now: f64) -> bool {
        let timeout = self.gap.map(|gap| TIMEOUT + TIMEOUT_GAPS * gap);
        now - self.reported_at > timeout.unwrap_or(SECOND_REPORT_TIMEOUT)
    }
}

impl LossCount {
    fn between(earlier: &Sample, later: &Sample) -> Self {
        let packets = later.sent.saturating_sub(earlier.sent) as f64;
        let received = f64::from(later.received.wrapping_sub(earlier.received));
        // A reordered packet is missing from one report and extra in the next, so this can be
        // negative.
        let missed = packets - received;
        let missed = match later.overruns.wrapping_sub(earlier.overruns) {
            0 => missed,
            overruns => f64::from(overruns).max(missed).min(packets),
        };
        // On a slow link half of the packets are small, and a full queue may admit only those. So
        // the missing ones count as symbols, unless the receiver's progress shows that they came.
        let symbols = (later.symbols.saturating_sub(earlier.symbols) as f64).min(packets);
        let (small, sent) = (packets - symbols, (later.frames - earlier.frames).max(0.0));
        let unproven = symbols - (later.held - earlier.held).clamp(0.0, symbols);
        let small_missed = (missed - unproven).clamp(0.0, small);
        let small_size = ((sent - symbols) / small.max(1.0)).clamp(0.0, 1.0);
        Self {
            sent,
            lost: missed - small_missed * (1.0 - small_size),
        }
    }

    fn loss(self) -> f64 {
        (self.lost / self.sent.max(1.0)).clamp(0.0, 1.0)
    }

    /// The fraction of the packets that `baseline` would have delivered and that were lost here, or
    /// zero if chance explains the difference.
    fn excess_over(self, baseline: Self, packet_variance: f64) -> f64 {
        if self.sent == 0.0 || baseline.sent == 0.0 {
            return 0.0;
        }
        let low = baseline.loss();
        let both = (self.loss() * self.sent + low * baseline.sent) / (self.sent + baseline.sent);
        let variance =
            packet_variance.max(both * (1.0 - both)) * (1.0 / self.sent + 1.0 / baseline.sent);
        match self.loss() - low {
            more if more > MIN_EXCESS.max(SIGMAS * variance.sqrt()) => more / (1.0 - low),
            _ => 0.0,
        }
    }

    fn average_in(&mut self, other: Self) {
        let kept = 1.0 - 1.0 / BASELINE_INTERVALS;
        self.sent = self.sent * kept + other.sent;
        self.lost = self.lost * kept + other.loss() * other.sent;
    }
}
