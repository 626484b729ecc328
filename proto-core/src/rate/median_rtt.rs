//! Reduces the round-trip times of many receivers to those of the median receiver.

use super::{Sample, SentPacket, median};

/// The median is over this many receivers, those that reported last. However large the group is,
/// their reports span 15 ms.
const MAX_RECEIVERS: usize = 15;
/// A receiver that has not reported for this long is left out of the median.
const MAX_AGE: f64 = 0.15;
/// How fast two clocks may drift apart, in microseconds a second.
const MAX_DRIFT: f64 = 500.0;

/// A sent packet, and the round-trip time until it was reported.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct RttSample {
    pub(super) packet: SentPacket,
    pub(super) rtt: f64,
    /// See [`Sample::reordering`].
    pub(super) reordering: f64,
}

#[derive(Clone, Debug, Default)]
pub(super) struct MedianRtt {
    /// One entry for each receiver, however often it reports, ordered by the time of its last
    /// report.
    receivers: Vec<ReceiverRtt>,
    /// The send time of the last sample that was returned.
    newest: f64,
}

#[derive(Clone, Copy, Debug)]
struct ReceiverRtt {
    receiver: u64,
    reported_at: f64,
    rtt_sample: RttSample,
    /// The lowest delay so far from the receiver to the sender, in microseconds. It includes the
    /// unknown offset between their clocks.
    return_delay: u32,
}

impl MedianRtt {
    /// Takes a report, and returns the median receiver's sample if that is for a later packet than
    /// the last one returned.
    pub(super) fn on_sample(&mut self, now: f64, sample: &Sample) -> Option<RttSample> {
        let entry = ReceiverRtt::new(now, sample, self.remove(sample.receiver));
        self.receivers
            .retain(|entry| now - entry.reported_at < MAX_AGE);
        if self.receivers.len() == MAX_RECEIVERS {
            self.receivers.remove(0);
        }
        self.receivers.push(entry);

        let mut rtt_samples = [RttSample::default(); MAX_RECEIVERS];
        for (rtt_sample, entry) in rtt_samples.iter_mut().zip(&self.receivers) {
            *rtt_sample = entry.rtt_sample;
        }
        let middle = median(&mut rtt_samples[..self.receivers.len()], |rtt_sample| {
            rtt_sample.rtt
        })?;
        (middle.packet.at > self.newest).then(|| {
            self.newest = middle.packet.at;
            middle
        })
    }

    pub(super) fn forget(&mut self, receiver: u64) {
        self.remove(receiver);
    }

    fn remove(&mut self, receiver: u64) -> Option<ReceiverRtt> {
        let place = self
            .receivers
            .iter()
            .position(|it| it.receiver == receiver)?;
        Some(self.receivers.remove(place))
    }
}

impl ReceiverRtt {
    /// Subtracts from the round trip any queueing delay on the report's return path, since a lower
    /// sending rate would not reduce that delay.
    fn new(now: f64, sample: &Sample, previous: Option<ReceiverRtt>) -> Self {
        let mut packet = SentPacket::of(sample);
        packet.at = packet.at.min(now);
        let mut rtt = sample.rtt.as_secs_f64().min(now - packet.at);
        let reordering = sample.reordering.as_secs_f64();
        let mut return_delay = (((packet.at + rtt) * 1e6) as u64 as u32).wrapping_sub(sample.clock);
        if let Some(previous) = previous {
            let drift = (now - previous.reported_at) * MAX_DRIFT;
            let min_delay = previous.return_delay.wrapping_add(drift.ceil() as u32);
            // A delay below the minimum wraps to a huge value, fails the test below, and so becomes
            // the new minimum.
            let delay = f64::from(return_delay.wrapping_sub(min_delay)) / 1e6;
            if delay < rtt {
                (rtt, return_delay) = (rtt - delay, min_delay);
            }
            // Jitter that reorders packets is averaged out. A queue outlasts it.
            let gap = (packet.at - previous.rtt_sample.packet.at).max(f64::EPSILON);
            rtt += (previous.rtt_sample.rtt - rtt) * reordering / (reordering + gap);
        }
        Self {
            receiver: sample.receiver,
            reported_at: now,
            rtt_sample: RttSample {
                packet,
                rtt,
                reordering,
            },
            return_delay,
        }
    }
}
