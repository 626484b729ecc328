//! Frames a receiver's reports, and limits their rate.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use crate::wire::{Framer, Report};

pub(super) struct Reporter {
    pub(super) id: u64,
    /// Packets that the host has dropped so far for want of room.
    pub(super) overruns: u64,
    /// Datagrams, each with the address of the poll that it answers.
    pub(super) queue: VecDeque<(Option<SocketAddr>, Vec<u8>)>,
    framer: Framer,
    sent: u64,
    /// When the reports so far would all have gone, at the highest rate allowed.
    spent_until: Duration,
}

impl Reporter {
    pub(super) fn new(id: u64, framer: Framer) -> Self {
        Reporter {
            id,
            overruns: 0,
            queue: VecDeque::new(),
            framer,
            sent: 0,
            spent_until: Duration::ZERO,
        }
    }

    /// The limit keeps false polls from turning a receiver into an amplifier.
    pub(super) fn may_send(&self, now: Duration) -> bool {
        self.spent_until <= now + REPORT_GAP * BURST && self.queue.len() < BURST as usize
    }

    pub(super) fn send(&mut self, now: Duration, to: Option<SocketAddr>, report: &Report) {
        let datagram = self.framer.frame(&report.to_body(), self.sent);
        self.queue.push_back((to, datagram));
        self.sent += 1;
        self.spent_until = self.spent_until.max(now) + REPORT_GAP;
    }
}

/// A receiver sends at most 400 reports a second, to all senders together.
const REPORT_GAP: Duration = Duration::from_micros(2500);
const BURST: u32 = 16;
