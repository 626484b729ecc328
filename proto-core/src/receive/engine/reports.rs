//! Answers polls.

use std::net::SocketAddr;
use std::time::Duration;

use super::state::Engine;
use crate::receive::history::Outcome;
use crate::wire::{MAX_RECEIVER_NAME, Need, Poll, Report, Stage, TransferId};

impl<O> Engine<O> {
    /// The next report, and the address of the poll that it answers.
    pub fn poll_report(&mut self) -> Option<(Option<SocketAddr>, Vec<u8>)> {
        self.reporter.queue.pop_front()
    }

    /// Tells how many packets the host has dropped so far for want of room.
    pub fn set_overruns(&mut self, packets: u64) {
        self.reporter.overruns = packets;
    }

    /// Until when a sender of an ended transfer may still be waiting to hear so.
    pub fn awaited_until(&self, id: TransferId) -> Option<Duration> {
        self.senders
            .of(id)
            .filter_map(|sender| sender.awaits_final_report())
            .max()
            .filter(|_| !self.settings.silent)
    }

    /// Whether a sender times the reports, and so would mistake a delay in reading for congestion.
    pub fn is_timed(&self, now: Duration) -> bool {
        !self.settings.silent && self.senders.any_timed(now)
    }

    /// Whether a transfer has all the symbols that it needs, and no sender of it asks for reports.
    pub fn can_stop_listening(&self) -> bool {
        let mut transfers = self.transfers.iter();
        transfers.any(|it| it.has_all_symbols() && self.awaited_until(it.id()).is_none())
    }

    pub(super) fn handle_poll(&mut self, now: Duration, at: usize, poll: &Poll) {
        let (id, sender) = (poll.header.id, &self.senders[at]);
        let Some(announcement) = sender
            .announcement
            .as_ref()
            .filter(|last| last.header.id == id)
        else {
            return;
        };
        let position = self.position(id);
        let transfer = position.map(|at| &self.transfers[at]);
        let announced = self
            .manifests
            .get(announcement.descriptor.offer())
            .filter(|offer| offer.refused.is_none());
        let (stage, bytes) = match (transfer, self.history.get(id)) {
            (Some(transfer), _) => (Stage::Receiving, transfer.progress.bytes),
            (None, Some((Outcome::Done, bytes))) => (Stage::Done, bytes),
            (None, Some((Outcome::Failed, bytes))) => (Stage::Failed, bytes),
            (None, None) if announced.is_some() && announcement.floor == 0 => (Stage::Receiving, 0),
            _ => return,
        };
        let (sender, reporter) = (&mut self.senders[at], &mut self.reporter);
        if self.settings.silent
            || !reporter.may_send(now)
            || !sender.should_answer(poll, reporter.id, stage != Stage::Receiving)
        {
            return;
        }
        let announced = announced.filter(|_| transfer.is_none() && stage == Stage::Receiving);
        let report = Report {
            session: poll.session,
            receiver: reporter.id,
            echo: poll.header.sequence,
            received: (sender.loss.received as u32).wrapping_sub(sender.no_room),
            overruns: (reporter.overruns as u32).wrapping_add(sender.no_room),
            clock: now.as_micros() as u32,
            stage,
            loss: (sender.loss.recent_loss() * f64::from(u16::MAX)) as u16,
            bytes,
            whole_below: transfer.map_or(
                if stage == Stage::Done { u32::MAX } else { 0 },
                |transfer| transfer.whole_below,
            ),
            manifest_need: announced.map_or(0, |offer| offer.need()),
            name: self.settings.name.bytes().take(MAX_RECEIVER_NAME).collect(),
            fail_reason: None,
            needs: match announced.map(|offer| offer.descriptor.blocks()) {
                // A stream is opened by its first symbol, which may have to be asked for.
                Some(None) => vec![Need {
                    block: 0,
                    blocks: 1,
                    packets: Need::ALL,
                }],
                _ => transfer
                    .map(|transfer| transfer.needs(&self.memory))
                    .unwrap_or_default(),
            },
        };
        reporter.send(now, sender.from, &report);
        if let Some(at) = position {
            self.transfers[at].adjust_lookahead(now);
        }
    }
}
