//! The rate limit that responds to loss.
//!
//! Loss is congestion if it goes away at a lower rate. To find out, a loss probe briefly sends no
//! faster than packets have been arriving. No bottleneck drops packets at that rate, so the loss
//! that remains is random, and becomes the baseline. Loss in excess of the baseline lowers the
//! limit in proportion.
//!
//! Only this limit can find that a link is slower than the fallback rate. There an interval has a
//! handful of packets, and so is bounded by time instead.

use super::Sample;
use super::loss_estimator::{HEAVY_LOSS, Interval, LONG_INTERVAL, LossEstimator, LossSample};

/// The shortest measurement interval, in time and in packets. It needs more packets where there is
/// random loss.
const INTERVAL_TIME: f64 = 0.015;
const INTERVAL_PACKETS: f64 = 40.0;
const LOSSY_INTERVAL_PACKETS: f64 = 600.0;
/// Less loss than this is not worth a probe.
const SLIGHT_LOSS: f64 = 0.01;
/// More loss than this suggests a link that is far slower than the rate.
pub(super) const FLOOD_LOSS: f64 = 0.9;
/// At up to this multiple of the fallback rate, an interval has few packets.
const SPARSE: f64 = 1.5;
/// Less loss than this is not worth a probe of such intervals, which takes seconds.
const SLIGHT_SPARSE_LOSS: f64 = 0.25;
/// A cut sets the limit to this fraction of the rate that was delivered.
const MARGIN: f64 = 0.95;
/// After a cut, the limit rises by this fraction in the first interval. The step then grows by a
/// factor of `ACCELERATION` in each interval.
const FIRST_STEP: f64 = 0.005;
const ACCELERATION: f64 = 1.5;
/// After a longer interval than this the first step is larger, or recovery would take many seconds.
const STEP_TIME: f64 = 0.1;
/// The first step after a cut to far below the previous safe rate. The cause of such a drop may
/// soon be gone, so the limit recovers faster.
const SUDDEN_STEP: f64 = 0.25;
/// The limit stays within this multiple of a rate that has been tried.
const MAX_GROWTH: f64 = 10.0;
/// The multiple that applies when an interval lasts longer than `SLOW_INTERVAL`. In a large group
/// each receiver reports so seldom that too high a rate would last for seconds.
const SLOW_MAX_GROWTH: f64 = 3.0;
const SLOW_INTERVAL: f64 = 1.0;
/// The time of the first loss probe, and the period of later ones. Probes take at most `1 /
/// PROBE_SPACING` of the time.
const FIRST_PROBE: f64 = 0.3;
const PROBE_EVERY: f64 = 1.0;
const PROBE_SPACING: f64 = 12.0;
/// A probe sends at no more than this fraction of the rate. If it stayed just below the bottleneck,
/// a TCP flow would take the freed capacity and the loss would continue.
const PROBE_GAIN: f64 = 0.6;

#[derive(Clone, Debug)]
pub(super) struct LossLimit {
    rate: f64,
    /// The limit stays above `fallback_rate`, unless lasting loss takes it as far as `min_rate`.
    fallback_rate: f64,
    min_rate: f64,
    /// See [`LossLimit::floor`].
    floor: f64,
    idle_at: f64,
    step: f64,
    /// The highest rate known to cause no loss of its own.
    safe_rate: f64,
    estimator: LossEstimator,
    interval: Interval,
    began_at: f64,
    is_slow: bool,
    state: State,
    probe_at: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    Increase,
    /// The last interval, sent at this rate, had excess loss. That may have been a single burst, so
    /// a second interval has to confirm it.
    Confirm {
        at: f64,
    },
    /// The last interval led to a cut, from this rate.
    Cut {
        from: f64,
    },
    ProbeLoss(Probe),
}

/// Sending at `rate` to see how much of the loss seen at `tried` remains. If all of it does, the loss
/// is random, and the limit returns to at least `undo`.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Probe {
    rate: f64,
    tried: f64,
    undo: f64,
    /// [`LossLimit::bound`] has made it faster than packets arrived.
    is_too_fast: bool,
}

impl LossLimit {
    pub(super) fn new(initial_rate: f64, fallback_rate: f64, min_rate: f64) -> Self {
        Self {
            rate: initial_rate * SLOW_MAX_GROWTH,
            fallback_rate,
            min_rate,
            floor: fallback_rate,
            idle_at: f64::NEG_INFINITY,
            step: MAX_GROWTH,
            safe_rate: 0.0,
            estimator: LossEstimator::default(),
            interval: Interval {
                from: 0.0,
                min_time: INTERVAL_TIME,
                min_packets: INTERVAL_PACKETS,
                is_sparse: false,
            },
            began_at: 0.0,
            is_slow: false,
            state: State::Increase,
            probe_at: FIRST_PROBE,
        }
    }

    pub(super) fn rate(&self) -> f64 {
        match self.state {
            State::ProbeLoss(probe) => probe.rate.min(self.rate),
            _ => self.rate,
        }
    }

    /// The rate that delay alone must not go below. A host that stalls for seconds looks like a very
    /// slow link, from whose rate it would take a minute to recover.
    pub(super) fn floor(&self) -> f64 {
        self.floor
    }

    pub(super) fn has_found_slow_link(&self) -> bool {
        self.floor.min(self.rate()) < self.fallback_rate
    }

    pub(super) fn on_idle(&mut self, now: f64) {
        self.idle_at = now;
    }

    /// Starts again after a time without reports, and ignores the packets lost during that time.
    /// If these are the first reports and the link `is_flooded`, they are measured at once instead:
    /// later packets wait behind a full queue.
    pub(super) fn restart(&mut self, now: f64, is_flooded: bool) {
        if self.rate() < self.fallback_rate {
            // Giving up a probe of a slow link must not flood it again.
            self.rate = self.rate();
        }
        (self.state, self.step, self.began_at) = (State::Increase, MAX_GROWTH, now);
        match is_flooded && self.estimator.is_empty() {
            true => self.rate = self.rate.min(self.fallback_rate),
            false => self.interval.from = now,
        }
        self.estimator.discard(&self.interval);
    }

    /// Stops tracking a receiver. If it was tracked, a probe is due at once: the others' baselines
    /// may include congestion at a rate that only this receiver could take.
    pub(super) fn remove(&mut self, receiver: u64) {
        if self.estimator.remove(receiver) {
            self.probe_at = 0.0;
        }
    }

    /// Takes a report, and returns whether it shows congestion.
    pub(super) fn on_sample(&mut self, now: f64, sample: &Sample, rtt: f64) -> bool {
        self.interval.min_time = INTERVAL_TIME + rtt.min(1.0);
        self.interval.is_sparse = self.rate() <= SPARSE * self.fallback_rate;
        if !self.estimator.on_sample(now, sample, &self.interval) {
            return false;
        }
        let Some(measured) = self.estimator.median_sample(now, &self.interval) else {
            return false;
        };
        let before = self.rate();
        self.is_slow = now - self.began_at > SLOW_INTERVAL;
        // If the sender slowed down during the interval, the loss did not happen at the mean rate.
        let still_excess = |rate: f64| measured.excess > 0.0 && measured.rate > rate / 2.0;
        match self.state {
            State::ProbeLoss(probe) => self.end_probe(now, measured, probe),
            // The cut did not remove the excess loss, so the random loss may have risen.
            State::Cut { from } if still_excess(self.rate) => self.start_probe(measured, from),
            State::Confirm { at } if still_excess(at) => self.cut(measured),
            _ if measured.excess > 0.0 => self.state = State::Confirm { at: measured.rate },
            _ if self.wants_probe(now, measured) => self.start_probe(measured, 0.0),
            _ => self.raise(measured),
        }
        if self.rate() < before || matches!(self.state, State::Cut { .. }) {
            self.interval.from = now;
        }
        let climbing = self.step >= MAX_GROWTH && self.state == State::Increase;
        self.interval.min_packets = match measured.loss > SLIGHT_LOSS && !climbing {
            true => (self.rate() / 2.0).clamp(INTERVAL_PACKETS, LOSSY_INTERVAL_PACKETS),
            false => INTERVAL_PACKETS,
        };
        self.began_at = now;
        self.estimator.begin(&self.interval);
        matches!(self.state, State::Confirm { .. } | State::Cut { .. })
    }

    fn wants_probe(&self, now: f64, measured: LossSample) -> bool {
        let urgent = measured.loss > HEAVY_LOSS && self.safe_rate == 0.0;
        let slight = match measured.rate < self.fallback_rate {
            true => SLIGHT_SPARSE_LOSS,
            false => SLIGHT_LOSS,
        };
        let unexplained = measured.loss > slight && measured.rate > self.safe_rate * PROBE_GAIN;
        urgent || unexplained && now >= self.probe_at
    }

    fn raise(&mut self, measured: LossSample) {
        if measured.rate <= self.safe_rate {
            self.estimator.update_baselines();
        }
        let growth = match self.is_slow {
            true => SLOW_MAX_GROWTH,
            false => MAX_GROWTH,
        };
        let max_rate = measured.rate * growth;
        self.rate = (self.rate * (1.0 + self.step)).min(max_rate).max(self.rate);
        self.step = (self.step * ACCELERATION).min(MAX_GROWTH);
        self.state = State::Increase;
    }

    fn cut(&mut self, measured: LossSample) {
        self.lower(measured.rate * (1.0 - measured.excess), measured);
        self.state = State::Cut {
            from: measured.rate,
        };
    }

    fn lower(&mut self, delivery_rate: f64, measured: LossSample) {
        let sudden = delivery_rate < PROBE_GAIN * self.safe_rate && !self.is_slow;
        self.step = match sudden {
            true => SUDDEN_STEP,
            false => FIRST_STEP * (measured.time / STEP_TIME).clamp(1.0, 10.0),
        };
        self.safe_rate = delivery_rate;
        self.rate = self.bound(delivery_rate * MARGIN, measured);
        self.floor = (self.rate / 2.0).clamp(self.min_rate, self.fallback_rate);
    }

    /// Raises a new rate to the lowest that `measured` can justify. A short interval does not show
    /// that a link is slow, and neither does some loss while there was little to send.
    fn bound(&self, rate: f64, measured: LossSample) -> f64 {
        let was_idle = self.idle_at >= self.began_at && measured.loss < HEAVY_LOSS;
        let least = match measured.time < LONG_INTERVAL || was_idle {
            true => self.fallback_rate.min(PROBE_GAIN * self.rate()),
            false => 0.0,
        };
        rate.max(least).max(self.min_rate)
    }

    fn start_probe(&mut self, measured: LossSample, undo: f64) {
        let gain = PROBE_GAIN.min((1.0 - measured.loss) * MARGIN);
        let rate = self.bound(measured.rate * gain, measured);
        self.state = State::ProbeLoss(Probe {
            rate,
            is_too_fast: rate > measured.rate * gain && rate > self.min_rate,
            tried: measured.rate,
            undo,
        });
    }

    fn end_probe(&mut self, now: f64, measured: LossSample, probe: Probe) {
        let Probe { tried, undo, .. } = probe;
        let excess = self.estimator.calibrate(&self.interval);
        // Heavy loss that fell with the rate comes from a bottleneck that is slower than the probe.
        if measured.loss > HEAVY_LOSS && (excess > 0.0 || probe.is_too_fast) {
            self.rate = self.rate();
            return self.start_probe(measured, 0.0);
        }
        match excess {
            0.0 => (self.safe_rate, self.rate) = (tried, self.rate.max(undo)),
            excess => self.lower(tried * (1.0 - excess), measured),
        }
        if excess > FLOOD_LOSS && self.rate < self.fallback_rate / 2.0 {
            // The few packets that came through a flood may have been only the small ones.
            self.step = SUDDEN_STEP;
        }
        self.probe_at = now + PROBE_EVERY.max(PROBE_SPACING * (now - self.began_at));
        if measured.excess > HEAVY_LOSS {
            // The bottleneck's rate may have dropped during the probe, so the result is not
            // trusted.
            (self.probe_at, self.safe_rate) = (now, 0.0);
        }
        self.state = State::Increase;
    }
}
