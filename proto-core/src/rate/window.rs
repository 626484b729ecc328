//! The rate limit that responds to queueing delay.
//!
//! The rate is a window of packets divided by the round-trip time (RTT), so it falls as a queue
//! grows. The window is adjusted until the RTT reaches a target. The target follows from the base
//! RTT: the RTT with none of our own packets queued. A competing TCP flow's queued packets are part
//! of the base RTT, so a target of about twice the base gives each flow about half of the link.

use super::median_rtt::RttSample;

/// Added to every RTT. Reports are 10 ms apart and may be lost, and a control loop that reacted
/// faster than its feedback arrives would oscillate.
const FEEDBACK_DELAY: f64 = 0.03;
/// On a slow link reports are a packet apart, so the time of this many packets is added instead.
const FEEDBACK_PACKETS: f64 = 2.5;
/// The queueing delay that keeps a link busy is this, plus the time of `MIN_QUEUE_PACKETS`, plus
/// the jitter. It is short because any queue of ours slows a TCP flow that has few packets in
/// flight.
const MIN_QUEUE: f64 = 0.0005;
const MIN_QUEUE_PACKETS: f64 = 6.0;
/// From about 2 Gbit/s (`HOST_RATE`), the bottleneck is a host whose cores have other work too.
/// Keeping it busy takes this much more queue.
const HOST_QUEUE: f64 = 0.003;
const HOST_RATE: f64 = 160_000.0;
/// A late RTT sample adds no more than this to the jitter.
const MAX_JITTER: f64 = 0.01;
/// With less base RTT than about this, the link is taken to have no competing flow, and the window
/// never enters [`Phase::Hold`].
const MIN_SHARED_RTT: f64 = 0.003;
/// Our packets in flight for each one of the other flows'.
const SHARE: f64 = 0.8;
/// The window's growth per round trip while no queue forms. The gain starts at the highest value.
/// Once a queue has been seen, it climbs again from the lowest.
const GAINS: [f64; 6] = [1.0, 1.04, 1.12, 1.3, 2.0, 3.0];
/// The delivery rate is measured over a round of at least this long and this many packets. At the
/// highest gain, a third of the time is enough.
const ROUND: f64 = 0.018;
const ROUND_PACKETS: f64 = 8.0;
/// On a path that reorders, a round is longer by this many times the reordering.
const ROUND_REORDERINGS: f64 = 1.5;
/// The base RTT is measured this often, or every `PROBE_RTTS` round trips if that is longer.
const PROBE_EVERY: f64 = 1.0;
const PROBE_RTTS: f64 = 30.0;
/// An RTT probe pauses for one round trip to drain our packets from the queue, and for this much
/// longer so that a report sees the drained queue.
const PAUSE: f64 = 0.01;
/// The rate during a pause: enough that every report has a new packet to time.
const PAUSE_RATE: f64 = 500.0;
/// With no queue, the rate doubles each round until it is back at this fraction of its recent
/// maximum.
const RECOVERY: f64 = 0.8;
const RECENT_MAX_HALF_LIFE: f64 = 0.5;
/// The fraction of a shallow queue that we fill.
const SHALLOW_QUEUE_SHARE: f64 = 0.7;
/// What is kept of the window when a shared queue overflows, as in BBR.
const BETA: f64 = 0.7;

#[derive(Clone, Debug)]
pub(super) struct Window {
    /// The window divided by the RTT.
    rate: f64,
    min_rate: f64,
    phase: Phase,
    /// The lower of the last two RTT samples, which filters out a single late one.
    rtt: f64,
    last_rtt: f64,
    jitter: f64,
    reordering: f64,
    /// The RTT with none of our packets queued.
    base_rtt: f64,
    /// The lowest base RTT so far: our best estimate of the path with no queue at all.
    min_base_rtt: f64,
    probed_at: f64,
    /// The RTT at which the queue last overflowed.
    overflow_rtt: f64,
    /// The highest recent RTT.
    peak_rtt: f64,
    /// The highest delivery rate since the base RTT was measured.
    max_delivery_rate: f64,
    /// The highest recent delivery rate, which decays with `RECENT_MAX_HALF_LIFE`.
    recent_max_rate: f64,
    /// The delivery rate of the last round.
    delivery_rate: f64,
    /// Where the current round began. No round includes packets sent before `valid_from`.
    round: Option<RttSample>,
    valid_from: f64,
    idle_at: f64,
    gain: usize,
    gain_since: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Adjusting the window to bring the RTT to its target.
    Adjust,
    /// Keeping the window constant on a shared link. Adjusting it would yield as TCP's window
    /// grows, and take TCP's share each time that TCP backs off.
    Hold,
    /// Pausing to measure the base RTT, then sending at `rate` until the reports on the pause
    /// arrive.
    ProbeRtt { until: f64, rate: f64, lowest: f64 },
}

impl Window {
    pub(super) fn new(rate: f64, min_rate: f64) -> Self {
        Self {
            rate,
            min_rate,
            phase: Phase::Adjust,
            rtt: 0.0,
            last_rtt: f64::INFINITY,
            reordering: 0.0,
            jitter: MAX_JITTER / 2.0,
            base_rtt: f64::INFINITY,
            min_base_rtt: f64::INFINITY,
            probed_at: 0.0,
            overflow_rtt: f64::INFINITY,
            peak_rtt: 0.0,
            max_delivery_rate: 0.0,
            recent_max_rate: 0.0,
            delivery_rate: 0.0,
            round: None,
            valid_from: 0.0,
            idle_at: f64::NEG_INFINITY,
            gain: GAINS.len() - 1,
            gain_since: 0.0,
        }
    }

    /// Restarts the search for the path's rate from `rate`, or from the current rate if that is
    /// lower.
    pub(super) fn restart(&mut self, now: f64, rate: f64) {
        *self = Self {
            base_rtt: self.base_rtt,
            probed_at: now,
            valid_from: now,
            ..Self::new(rate.min(self.unpaused_rate()), self.min_rate)
        };
    }

    pub(super) fn rtt(&self) -> f64 {
        self.rtt
    }

    pub(super) fn rate(&self, now: f64) -> f64 {
        match self.phase {
            Phase::ProbeRtt { until, rate, .. } if now < until => PAUSE_RATE.min(rate / 8.0),
            _ => self.unpaused_rate(),
        }
    }

    /// The rate outside pauses.
    pub(super) fn unpaused_rate(&self) -> f64 {
        match self.phase {
            Phase::ProbeRtt { rate, .. } => rate,
            _ => self.rate,
        }
    }

    pub(super) fn set_min_rate(&mut self, min_rate: f64) {
        self.min_rate = min_rate;
    }

    pub(super) fn on_idle(&mut self, now: f64) {
        self.idle_at = now;
    }

    /// Backs off if the loss came from a queue that others may be using.
    pub(super) fn on_overflow(&mut self, now: f64) {
        let probing = matches!(self.phase, Phase::ProbeRtt { .. });
        if self.is_shared() && !probing && self.peak_rtt > self.base_rtt + MIN_SHARED_RTT {
            self.overflow_rtt = self.peak_rtt;
            let in_use = self.rate.min(self.max_delivery_rate);
            self.set_rate(self.rate_for(in_use, self.rtt * BETA));
            (self.phase, self.round, self.valid_from) = (Phase::Hold, None, now);
        }
    }

    pub(super) fn on_rtt_sample(&mut self, now: f64, rtt_sample: RttSample) {
        if self.last_rtt.is_infinite() {
            self.rtt = rtt_sample.rtt;
        } else {
            // A steady rise or fall in RTT comes from a queue, so only a rise that reverses counts
            // as jitter.
            let reversal = if self.last_rtt > self.rtt {
                self.last_rtt - rtt_sample.rtt
            } else {
                0.0
            };
            self.jitter += (2.0 * reversal.clamp(0.0, MAX_JITTER) - self.jitter) / 16.0;
        }
        let previous_rtt = std::mem::replace(&mut self.rtt, rtt_sample.rtt.min(self.last_rtt));
        self.rate = self.rate_for(self.rate, previous_rtt);
        (self.last_rtt, self.reordering) = (rtt_sample.rtt, rtt_sample.reordering);
        self.peak_rtt = self
            .rtt
            .max(self.peak_rtt + (self.rtt - self.peak_rtt) / 16.0);
        self.overflow_rtt = self.overflow_rtt.max(self.rtt);
        self.base_rtt = self.base_rtt.min(rtt_sample.rtt);
        self.min_base_rtt = self.min_base_rtt.min(self.base_rtt);
        if let Phase::ProbeRtt {
            until,
            rate,
            lowest,
        } = &mut self.phase
        {
            *lowest = lowest.min(rtt_sample.rtt);
            if rtt_sample.packet.at > *until {
                let (rate, base_rtt) = (*rate, *lowest);
                self.end_probe(now, rate, base_rtt);
            }
        } else if rtt_sample.packet.at >= self.valid_from {
            self.measure(now, rtt_sample);
        }
    }

    fn measure(&mut self, now: f64, rtt_sample: RttSample) {
        let start = *self.round.get_or_insert(rtt_sample);
        let (time, sent) = (
            rtt_sample.packet.at - start.packet.at,
            rtt_sample.packet.sent - start.packet.sent,
        );
        if sent < 0.0 {
            // The round began with a false report.
            self.round = None;
        }
        let at_top_gain = self.gain == GAINS.len() - 1;
        let round =
            ROUND / if at_top_gain { 3.0 } else { 1.0 } + ROUND_REORDERINGS * self.reordering;
        if time < round || sent < ROUND_PACKETS {
            return;
        }
        self.round = Some(rtt_sample);
        // BBR's delivery rate, but counting packets sent, so that random loss does not lower it.
        let delivery_rate = sent / (time + rtt_sample.rtt - start.rtt).max(time / 4.0);
        self.recent_max_rate = (self.recent_max_rate * (-time / RECENT_MAX_HALF_LIFE).exp2())
            .max(delivery_rate.min(sent / time));
        // One slow round is more often a host that waited for a core than a slower path, so take
        // the higher of the last two.
        let delivery_rate = delivery_rate.max(std::mem::replace(
            &mut self.delivery_rate,
            delivery_rate.min(sent / time),
        ));
        let was_idle = self.idle_at >= start.packet.at;
        self.max_delivery_rate = self.max_delivery_rate.max(delivery_rate.min(sent / time));
        if self.wants_probe(now, delivery_rate, was_idle) {
            let rate = if was_idle {
                self.unpaused_rate()
            } else {
                delivery_rate
            };
            self.phase = Phase::ProbeRtt {
                until: now + self.rtt + PAUSE,
                rate: rate.min(self.unpaused_rate()),
                lowest: rtt_sample.rtt,
            };
        } else if self.phase == Phase::Adjust || self.is_queue_empty() {
            self.adjust(now, delivery_rate, sent / time, was_idle);
        }
    }

    fn adjust(&mut self, now: f64, delivery_rate: f64, send_rate: f64, was_idle: bool) {
        let target_rtt = self.target_rtt();
        let mut wanted = self.rate_for(delivery_rate, target_rtt);
        self.phase = Phase::Adjust;
        if self.is_queue_empty() {
            if now - self.gain_since > self.rtt + ROUND {
                (self.gain, self.gain_since) = ((self.gain + 1).min(GAINS.len() - 1), now);
            }
            let proven = delivery_rate.min(send_rate);
            let recovery_rate = (2.0 * send_rate).min(RECOVERY * self.recent_max_rate);
            wanted = (self.rate_for(proven, target_rtt))
                .max(GAINS[self.gain] * proven)
                .max(recovery_rate);
            // A sender that cannot fill its window has not shown that the path can carry it, so the
            // window may shrink. It is kept if the sender only had nothing to send.
            let kept = if was_idle { 1.0 } else { 0.9 };
            return self.set_rate(wanted.max(self.rate * kept));
        }
        let gain = if self.rtt > target_rtt {
            0
        } else {
            self.gain.saturating_sub(1)
        };
        (self.gain, self.gain_since) = (gain, now);
        if was_idle {
            wanted = self.rate_for(self.rate, target_rtt.min(self.rtt));
        }
        let overshot = self.rate > 1.4 * wanted;
        self.set_rate(if overshot {
            wanted
        } else {
            wanted.midpoint(self.rate)
        });
        let on_target = (self.rtt - target_rtt).abs() < 0.1 * target_rtt;
        if self.is_shared() && on_target && !overshot {
            self.phase = Phase::Hold;
        }
    }

    fn wants_probe(&self, now: f64, delivery_rate: f64, was_idle: bool) -> bool {
        let age = now - self.probed_at;
        if !self.is_shared() && self.is_queue_empty() {
            return false;
        }
        let losing_share = !was_idle
            && delivery_rate < 0.6 * self.max_delivery_rate
            && self.rtt > self.target_rtt();
        let competitor_left = self.phase == Phase::Hold && self.rtt < 0.7 * self.target_rtt();
        age > PROBE_EVERY.max(PROBE_RTTS * self.rtt)
            || age > 6.0 * (self.rtt + self.feedback_delay()) && (losing_share || competitor_left)
    }

    fn end_probe(&mut self, now: f64, rate: f64, base_rtt: f64) {
        (self.base_rtt, self.probed_at, self.max_delivery_rate) = (base_rtt, now, rate);
        (self.phase, self.round) = (Phase::Adjust, None);
        (self.gain, self.gain_since) = (0, now);
        self.set_rate(self.rate_for(rate, self.target_rtt()));
    }

    fn target_rtt(&self) -> f64 {
        let mut queue = SHARE * self.base_rtt;
        // If the base RTT holds no other flow's queue and the buffer is shallow, a queue of that
        // length would overflow it.
        if self.base_rtt < self.min_base_rtt + self.min_queue() {
            queue = queue.min(SHALLOW_QUEUE_SHARE * (self.overflow_rtt - self.base_rtt));
        }
        self.base_rtt + queue.max(self.min_queue())
    }

    fn min_queue(&self) -> f64 {
        let host = HOST_QUEUE * (self.recent_max_rate / HOST_RATE).min(1.0).powi(2);
        MIN_QUEUE
            + host
            + self.jitter
            + self.reordering / 2.0
            + MIN_QUEUE_PACKETS / self.max_delivery_rate.max(4.0 * self.min_rate)
    }

    /// Whether the base RTT is high enough to include another flow's queue. A long path cannot be
    /// told from that.
    fn is_shared(&self) -> bool {
        SHARE * self.base_rtt > self.min_queue().max(MIN_SHARED_RTT)
    }

    fn is_queue_empty(&self) -> bool {
        self.rtt - self.base_rtt < (self.min_queue() / 2.0).max(self.base_rtt / 16.0)
    }

    fn feedback_delay(&self) -> f64 {
        FEEDBACK_DELAY.max(FEEDBACK_PACKETS / self.recent_max_rate.max(self.min_rate))
    }

    /// The present rate of the window that gives `rate` when the RTT is `rtt`.
    fn rate_for(&self, rate: f64, rtt: f64) -> f64 {
        rate * (rtt + self.feedback_delay()) / (self.rtt + self.feedback_delay())
    }

    fn set_rate(&mut self, rate: f64) {
        self.rate = rate.max(self.min_rate);
    }
}
