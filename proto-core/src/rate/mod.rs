//! The controller behind `--rate auto`: a delay target with a loss ceiling, for the median receiver.
//!
//! The rate is the lower of two limits. `window` holds the queue at the bottleneck to its target,
//! and does not measure loss. `loss_limit` responds to loss that goes away at a lower rate, which is the
//! only sign of congestion from a policer or a shallow queue. `docs/rate-control.md` has the
//! reasoning and the figures.
//!
//! Inside this module, times are seconds and rates are full frames a second.

mod loss_estimator;
mod loss_limit;
mod median_rtt;
#[cfg(test)]
mod tests;
mod window;

use std::time::Duration;

use loss_limit::{FLOOD_LOSS, LossLimit};
use median_rtt::MedianRtt;
use window::Window;

/// The initial rate, in bits a second: a third of the slowest wired LAN in common use.
const INITIAL_RATE: f64 = 32e6;
/// The rate when no reports arrive, in bits a second: enough for silent receivers to finish, and
/// for a new one to find the transfer. Only lasting loss takes the rate below it.
pub(crate) const FALLBACK_RATE: f64 = 1e6;
/// The lowest rate, in bits a second, which a 9.6 kbit/s line carries.
const MIN_RATE: f64 = 8e3;
/// The rate starts to decay after this long without a report, or after this many packets if that is
/// longer. With one receiver and half of its reports lost, 200 ms pass by chance once in a million
/// reports.
const REPORT_TIMEOUT: f64 = 0.2;
const REPORT_TIMEOUT_PACKETS: f64 = 12.0;
/// How often the rate halves once the reports have stopped.
const HALF_LIFE: f64 = 0.05;
/// A longer round trip than this comes from a queue. It allows for two satellite hops.
const LONGEST_PATH: Duration = Duration::from_millis(1500);
/// After this long without a report, the path that was measured may no longer be the one in use.
const FORGET_AFTER: f64 = 60.0;

/// What one report says about the path to one receiver.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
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
    /// Those among them that carry a symbol. The others, polls and announcements, are small.
    pub symbols: u64,
    /// The size of all of them, in full frames.
    pub frames: f64,
    /// The receiver's running count of packets, which wraps.
    pub received: u32,
    /// Its running count of the packets that it dropped itself, which wraps.
    pub overruns: u32,
    /// The size of the data that it holds, in full frames.
    pub held: f64,
    /// The fraction of recent packets that it says it has lost.
    pub loss: f64,
    /// Its clock when that packet arrived, in microseconds, which wraps.
    pub clock: u32,
    /// By how much a packet on the way to it has lately overtaken an earlier one.
    pub reordering: Duration,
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

/// When a packet was sent, and how many full frames had been sent by then.
#[derive(Clone, Copy, Debug, Default)]
struct SentPacket {
    at: f64,
    sent: f64,
}

impl Controller {
    /// `frame_bytes` is the usual size of a packet with all of its headers.
    pub fn new(max_rate: u64, frame_bytes: usize) -> Self {
        Self::with_frame_bits(max_rate, frame_bytes.max(1) as f64 * 8.0)
    }

    /// Takes a report that is newer than the last from its receiver. Its values are not trusted.
    pub fn on_sample(&mut self, now: Duration, sample: &Sample) {
        let now = now.as_secs_f64();
        let decay = self.decay(now);
        if decay < 0.5 {
            // The silence may have come from a slow link that was flooded.
            let is_flooded = sample.loss > FLOOD_LOSS || sample.rtt > LONGEST_PATH;
            let least = if is_flooded {
                FALLBACK_RATE
            } else {
                INITIAL_RATE
            };
            let decayed = self.window.unpaused_rate() * decay;
            self.window
                .restart(now, decayed.max(least / self.frame_bits));
            self.loss_limit.restart(now, is_flooded);
        }
        self.reported_at = Some(now);
        if let Some(rtt_sample) = self.median_rtt.on_sample(now, sample) {
            self.window.on_rtt_sample(now, rtt_sample);
        }
        if self.loss_limit.on_sample(now, sample, self.window.rtt()) {
            self.window.on_overflow(now);
        }
        self.window.set_min_rate(self.loss_limit.floor());
    }

    /// Stops following a receiver that needs nothing more.
    pub fn on_finished(&mut self, receiver: u64) {
        self.median_rtt.forget(receiver);
        self.loss_limit.remove(receiver);
    }

    /// Notes that the sender had nothing to send, so a low delivery rate is not the path's limit.
    pub fn on_idle(&mut self, now: Duration) {
        self.window.on_idle(now.as_secs_f64());
        self.loss_limit.on_idle(now.as_secs_f64());
    }

    /// The rate to send at now. It can change within milliseconds, so ask before every burst.
    pub fn rate(&mut self, now: Duration) -> u64 {
        let now = now.as_secs_f64();
        if self.silence(now) > FORGET_AFTER && self.loss_limit.has_found_slow_link() {
            *self = Self {
                reported_at: self.reported_at,
                ..Self::with_frame_bits(self.max_rate, self.frame_bits)
            };
        }
        let decay = self.decay(now);
        let wanted = self.within_limits(self.window.rate(now)) * decay;
        // Silence takes the rate down to the fallback, and leaves a lower one as it is.
        let least = match decay < 1.0 {
            true => self
                .within_limits(self.window.unpaused_rate())
                .min(FALLBACK_RATE),
            false => MIN_RATE,
        };
        let floor = self.within_limits(self.loss_limit.floor());
        (wanted.max(least).max(floor).max(MIN_RATE).round() as u64).min(self.max_rate)
    }

    /// A rate of the window's in bits a second, held to the loss limit and the cap.
    fn within_limits(&self, rate: f64) -> f64 {
        (rate.min(self.loss_limit.rate()) * self.frame_bits).min(self.max_rate as f64)
    }

    fn with_frame_bits(max_rate: u64, frame_bits: f64) -> Self {
        let [initial, fallback, least] =
            [INITIAL_RATE, FALLBACK_RATE, MIN_RATE].map(|rate| rate / frame_bits);
        Self {
            max_rate,
            frame_bits,
            median_rtt: MedianRtt::default(),
            window: Window::new(initial, fallback),
            loss_limit: LossLimit::new(initial, fallback, least),
            reported_at: None,
        }
    }

    fn silence(&mut self, now: f64) -> f64 {
        now - *self.reported_at.get_or_insert(now)
    }

    /// The factor, at most 1, by which the rate has decayed since the last report.
    fn decay(&mut self, now: f64) -> f64 {
        let rate = self.within_limits(self.window.unpaused_rate());
        // Waiting out a long round trip is safe only at a rate that floods nothing.
        let rtt = match rate > 2.0 * FALLBACK_RATE {
            true => self.window.rtt().min(1.0),
            false => self.window.rtt(),
        };
        let timeout = REPORT_TIMEOUT.max(REPORT_TIMEOUT_PACKETS * self.frame_bits / rate);
        let overdue = self.silence(now) - timeout - rtt;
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
            sent: sample.frames,
        }
    }
}

/// The middle item by `key`; of two, the lower.
fn median<T: Copy>(items: &mut [T], key: impl Fn(&T) -> f64) -> Option<T> {
    let middle = items.len().checked_sub(1)? / 2;
    let order = |a: &T, b: &T| key(a).total_cmp(&key(b));
    Some(*items.select_nth_unstable_by(middle, order).1)
}
