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
/// The baseline is a moving average over about this many intervals.
const BASELINE_INTERVALS: f64 = 16.0;
/// The variance is a moving average over about this many reports.
const VARIANCE_REPORTS: f64 = 32.0;

/// Packets sent, and how many of them one receiver lost.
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
}

/// The loss in one interval, at one receiver or at the median receiver.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct LossSample {
    /// The rate at which packets were sent.
    pub(super) rate: f64,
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
    began: Option<SentPacket>,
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
            if tracked
                .current
                .excess_over(tracked.baseline, tracked.packet_variance)
                == 0.0
            {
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
            let (current, baseline, packet_variance) =
                (tracked.current, tracked.baseline, tracked.packet_variance);
            if current.excess_over(baseline, packet_variance)
                + baseline.excess_over(current, packet_variance)
                > 0.0
            {
                tracked.baseline = LossCount::default();
            }
            tracked.baseline.average_in(current);
            excesses.push(
                tracked
                    .previous
                    .excess_over(tracked.baseline, packet_variance),
            );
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
            tracked.began =
                Some(SentPacket::of(&tracked.last)).filter(|last| last.at >= interval.from);
        }
    }
}

impl ReceiverLoss {
    fn new(now: f64, sample: &Sample, interval: &Interval) -> Self {
        Self {
            last: *sample,
            reported_at: now,
            gap: None,
            began: Some(SentPacket::of(sample)).filter(|packet| packet.at >= interval.from),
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
            self.began = Some(SentPacket::of(sample)).filter(|packet| packet.at >= interval.from);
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
        let time = SentPacket::of(&self.last).at - self.began?.at;
        let excess = self
            .current
            .excess_over(self.baseline, self.packet_variance);
        let enough = self.current.sent >= interval.min_packets
            && (excess == 0.0 || self.current.sent >= MIN_PACKETS_FOR_EXCESS);
        (time >= interval.min_time && enough).then(|| LossSample {
            rate: self.current.sent / time,
            loss: self.current.loss(),
            excess,
        })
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
        let sent = later.sent.saturating_sub(earlier.sent) as f64;
        let received = f64::from(later.received.wrapping_sub(earlier.received));
        // A reordered packet is missing from one report and extra in the next, so this can be
        // negative.
        let missed = (sent - received).max(-sent);
        let lost = match later.overruns.wrapping_sub(earlier.overruns) {
            0 => missed,
            overruns => f64::from(overruns).max(missed).min(sent),
        };
        Self { sent, lost }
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
