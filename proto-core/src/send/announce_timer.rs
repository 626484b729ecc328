//! Times the announcements, including the closing ones that end a transfer.

use std::time::Duration;

use super::Ending;
use crate::wire::StopReason;

#[derive(Default)]
pub(super) struct AnnounceTimer {
    pub(super) due_at: Duration,
    sent: u32,
    /// Why the sender is ending, and how many closing announcements are still to go.
    closing: Option<(Ending, u32)>,
    /// What the closing announcements tell the receivers.
    pub(super) stop_reason: Option<StopReason>,
}

impl AnnounceTimer {
    /// Starts the closing announcements. If it is called again, the first `ending` is kept.
    pub(super) fn close(&mut self, ending: Ending, reason: StopReason) {
        if self.closing.is_none() {
            (self.closing, self.due_at) = (Some((ending, CLOSING_ANNOUNCEMENTS)), Duration::ZERO);
            self.stop_reason = Some(reason);
        }
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.is_some()
    }

    /// Why the sender ended, once the last announcement is out.
    pub(super) fn ending(&self) -> Option<Ending> {
        self.closing
            .filter(|&(_, left)| left == 0)
            .map(|(ending, _)| ending)
    }

    /// Records that an announcement was sent, and schedules the next. Unless the sender is closing,
    /// the next waits at least `spacing`, which matters on a slow link.
    ///
    /// The first few announcements are close together, so that losing one does not delay a small
    /// transfer. The random `fraction` jitters every interval, so that periodic loss cannot drop
    /// them all.
    pub(super) fn on_sent(&mut self, now: Duration, spacing: Duration, fraction: f64) {
        let period = match &mut self.closing {
            Some((_, left)) => {
                *left -= 1;
                CLOSING_PERIOD
            }
            None => (FIRST_PERIOD * (1 << self.sent.min(16)))
                .min(PERIOD)
                .max(spacing),
        };
        self.due_at = now + period.mul_f64(0.75 + 0.5 * fraction);
        self.sent = self.sent.saturating_add(1);
    }
}

const FIRST_PERIOD: Duration = Duration::from_millis(1);
const PERIOD: Duration = Duration::from_millis(100);
const CLOSING_PERIOD: Duration = Duration::from_millis(3);
const CLOSING_ANNOUNCEMENTS: u32 = 8;
