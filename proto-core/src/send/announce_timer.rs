//! Times the announcements, including the closing ones that end a transfer.

use std::time::Duration;

#[derive(Default)]
pub(super) struct AnnounceTimer {
    pub(super) due_at: Duration,
    sent: u32,
    /// How many closing announcements are still to go.
    closing: Option<u32>,
}

impl AnnounceTimer {
    /// Starts the closing announcements.
    pub(super) fn close(&mut self) {
        (self.closing, self.due_at) = (Some(CLOSING_ANNOUNCEMENTS), Duration::ZERO);
    }

    /// Whether the last announcement is out.
    pub(super) fn has_closed(&self) -> bool {
        self.closing == Some(0)
    }

    /// Records that an announcement was sent, and schedules the next. Unless the sender is closing,
    /// the next waits at least `spacing`, which matters on a slow link.
    ///
    /// The first few announcements are close together, so that losing one does not delay a small
    /// transfer. The random `fraction` jitters every interval, so that periodic loss cannot drop
    /// them all.
    pub(super) fn on_sent(&mut self, now: Duration, spacing: Duration, fraction: f64) {
        let period = match &mut self.closing {
            Some(left) => {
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
