//! The controller behind `--rate auto`: BBR's path model, applied to the median receiver.
//!
//! The rate is the lower of two limits. `window` responds to the queue at the bottleneck, and does
//! not measure loss. `loss_limit` responds to loss that goes away at a lower rate, which is the
//! only sign of congestion from a policer or a shallow queue. `docs/rate-control.md` has the
//! reasoning and the figures.
//!
//! Inside this module, times are seconds and rates are packets a second.

mod loss_estimator;
mod loss_limit;
mod median_rtt;
#[cfg(test)]
mod tests;
mod window;

use std::time::Duration;

use loss_limit::LossLimit;
use median_rtt::MedianRtt;
use window::Window;

/// The initial rate, in bits a second: a third of the slowest wired LAN in common use.
const INITIAL_RATE: f64 = 32e6;
/// The rate when no reports arrive, in bits a second: enough for a receiver to find the transfer
/// and report.
const MIN_RATE: f64 = 1e6;
/// The rate starts to decay after this long without a report. With one receiver and half of its
/// reports lost, such a gap happens by chance once in a million reports.
const REPORT_TIMEOUT: f64 = 0.2;
/// How often the rate halves once the reports have stopped.
const HALF_LIFE: f64 = 0.05;

/// What one report says about the path to one receiver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sample {
    /// Who sent the report.
    pub receiver: u64,
    /// From planning the newest packet that the receiver has seen until the report came, less the
    /// time that the receiver held the report back. Every queue on the way counts.
    pub rtt: Duration,
    /// When that packet was planned.
    pub sent_at: Duration,
    /// The packets sent up to that one.
    pub sent: u64,
    /// The receiver's running count of packets, which wraps.
    pub received: u32,
    /// Its running count of the packets that it dropped itself, which wraps.
    pub overruns: u32,
    /// Its clock when that packet arrived, in microseconds, which wraps.
    pub clock: u32,
}

/// Finds the rate that the receivers can take. Times count from the start of sending, and rates are
/// bits a second of whole frames. Its memory does not grow with the number of receivers.
#[derive(Clone, Debug)]
pub struct Controller {
    max_rate: u64,
    frame_bits: f64,
    median_rtt: MedianRtt,
    window: Window,
    loss_limit: LossLimit,
    reported_at: Option<f64>,
}

/// When a packet was sent, and how many packets had been sent by then.
#[derive(Clone, Copy, Debug, Default)]
struct SentPacket {
    at: f64,
    sent: f64,
}

impl Controller {
    /// `frame_bytes` is the usual size of a packet with all of its headers.
    pub fn new(max_rate: u64, frame_bytes: usize) -> Self {
        let frame_bits = frame_bytes.max(1) as f64 * 8.0;
        let (first, least) = (INITIAL_RATE / frame_bits, MIN_RATE / frame_bits);
        Self {
            max_rate,
            frame_bits,
            median_rtt: MedianRtt::default(),
            window: Window::new(first, least),
            loss_limit: LossLimit::new(first, least),
            reported_at: None,
        }
    }

    /// Takes a report that is newer than the last from its receiver. Its values are not trusted.
    pub fn on_sample(&mut self, now: Duration, sample: &Sample) {
        let now = now.as_secs_f64();
        if self.decay(now) < 0.5 {
            let decayed = self.window.unpaused_rate() * self.decay(now);
            self.window
                .restart(now, decayed.max(INITIAL_RATE / self.frame_bits));
            self.loss_limit.restart(now);
        }
        self.reported_at = Some(now);
        if let Some(rtt_sample) = self.median_rtt.on_sample(now, sample) {
            self.window.on_rtt_sample(now, rtt_sample);
        }
        if self.loss_limit.on_sample(now, sample, self.window.rtt()) {
            self.window.on_overflow(now);
        }
    }

    /// Stops following a receiver that needs nothing more.
    pub fn on_finished(&mut self, receiver: u64) {
        self.median_rtt.forget(receiver);
        self.loss_limit.remove(receiver);
    }

    /// Notes that the sender had nothing to send, so a low delivery rate is not the path's limit.
    pub fn on_idle(&mut self, now: Duration) {
        self.window.on_idle(now.as_secs_f64());
    }

    /// The rate to send at now. It can change within milliseconds, so ask before every burst.
    pub fn rate(&mut self, now: Duration) -> u64 {
        let now = now.as_secs_f64();
        let packets = self.window.rate(now).min(self.loss_limit.rate());
        let bits = (packets * self.frame_bits).min(self.max_rate as f64) * self.decay(now);
        (bits.max(MIN_RATE) as u64).min(self.max_rate)
    }

    /// The factor, at most 1, by which the rate has decayed since the last report.
    fn decay(&mut self, now: f64) -> f64 {
        let silence = now - *self.reported_at.get_or_insert(now);
        let overdue = silence - REPORT_TIMEOUT - self.window.rtt().min(1.0);
        match overdue > 0.0 {
            true => (-overdue / HALF_LIFE).exp2(),
            false => 1.0,
        }
    }
}

impl SentPacket {
    fn of(sample: &Sample) -> Self {
        Self {
            at: sample.sent_at.as_secs_f64(),
            sent: sample.sent as f64,
        }
    }
}

/// The middle item by `key`; of two, the lower.
fn median<T: Copy>(items: &mut [T], key: impl Fn(&T) -> f64) -> Option<T> {
    let middle = items.len().checked_sub(1)? / 2;
    let order = |a: &T, b: &T| key(a).total_cmp(&key(b));
    Some(*items.select_nth_unstable_by(middle, order).1)
}
