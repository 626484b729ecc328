//! The `limit` that a stream needs.

use super::Impairment;

/// A paced sender that wakes late catches up in one burst, of up to a socket buffer.
const BURST_BYTES: usize = 256 << 10;
/// Room for the chance variation in the number of duplicates.
const MARGIN: f64 = 1.1;

impl Impairment {
    /// A `limit` at which a steady stream of UDP payloads of this size does not overflow.
    ///
    /// It has room for the longest jitter, for duplicates and for a sender's bursts, counts on no
    /// loss, and is rounded up to two significant digits. `None` means that the impairment's `rate`
    /// is below that of the stream with its duplicates, so that any queue would fill.
    pub fn fitting_limit(&self, packets_per_second: f64, payload: usize) -> Option<usize> {
        let copies = 1.0 + self.duplicate.p;
        let airtime = self.rate.map(|rate| rate.airtime(payload).as_secs_f64());
        let airtime = airtime.unwrap_or(0.0);
        if packets_per_second * copies * airtime > 1.0 {
            return None;
        }
        let held = self.delay.longest().as_secs_f64() + airtime;
        if held == 0.0 {
            return Some(1);
        }
        let burst = BURST_BYTES.div_ceil(payload.max(1)) as f64;
        let queued = (packets_per_second * held + burst) * copies * MARGIN;
        Some(round_up_to_two_digits(queued.ceil() as usize))
    }
}

fn round_up_to_two_digits(number: usize) -> usize {
    let step = 10usize.pow(number.max(10).ilog10() - 1);
    number.div_ceil(step).saturating_mul(step)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::channel::Link;

    fn fitting(text: &str, packets_per_second: f64) -> Option<usize> {
        let impairment: Impairment = text.parse().unwrap();
        impairment.fitting_limit(packets_per_second, 1472)
    }

    /// Packets dropped from 8,000 a second, sent in bursts of 160.
    fn overflowed(text: &str, limit: usize) -> u64 {
        let mut link = Link::new(&format!("{text} limit {limit}").parse().unwrap(), 1);
        for number in 0..20_000 {
            link.push(Duration::from_millis(number / 160 * 20), 1472, || ());
        }
        link.counts().overflowed
    }

    #[test]
    fn a_fitting_limit_holds_the_stream_and_a_quarter_of_it_does_not() {
        for text in [
            "delay 200ms",
            "delay 100ms 20ms distribution pareto duplicate 30%",
            "delay 100ms 50ms rate 100mbit",
            "rate 150mbit duplicate 40%",
        ] {
            let limit = fitting(text, 8000.0).unwrap();
            assert_eq!(overflowed(text, limit), 0, "{text}");
            assert!(overflowed(text, limit / 4) > 0, "{text}");
        }
    }

    #[test]
    fn no_limit_fits_a_stream_that_is_faster_than_the_rate() {
        assert_eq!(fitting("rate 90mbit", 8000.0), None);
        assert_eq!(fitting("rate 100mbit duplicate 10%", 8000.0), None);
    }

    #[test]
    fn limits_are_round_and_a_path_that_holds_nothing_needs_no_queue() {
        assert_eq!(fitting("delay 200ms", 8000.0), Some(2000));
        assert_eq!(fitting("loss 5%", 1e6), Some(1));
    }
}
