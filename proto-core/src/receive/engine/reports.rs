//! Answers polls.

use std::net::SocketAddr;
use std::time::Duration;

use super::state::Engine;
use crate::receive::history::Outcome;
use crate::receive::senders::SenderState;
use crate::receive::transfer::Transfer;
use crate::wire::{FailReason, MAX_RECEIVER_NAME, Need, Poll, Report, Stage, TransferId};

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

    /// The same for the senders of all transfers that have ended, or that stopping ends.
    pub fn any_awaited_until(&self) -> Option<Duration> {
        let is_live = |sender: &SenderState| sender.transfer().and_then(|id| self.position(id));
        (self.senders.iter())
            .filter(|it| it.has_outcome() || self.stopping.is_some() && is_live(it).is_some())
            .filter_map(|sender| sender.awaits_final_report())
            .max()
            .filter(|_| !self.settings.silent)
    }

    /// Tells the senders of a transfer that was refused so, if they ask.
    pub fn report_refusal(&mut self, id: TransferId) {
        for at in self.senders.indexes_of(id) {
            self.senders[at].reports_refusal = true;
        }
    }

    /// Whether a sender times the reports, and so would mistake a delay in reading for congestion.
    pub fn is_timed(&self, now: Duration) -> bool {
        !self.settings.silent && self.senders.any_timed(now)
    }

    /// Whether a transfer has all the symbols that it needs, and no sender of it asks for reports.
    pub fn can_stop_listening(&self, id: TransferId) -> bool {
        let is_fed = |it: &Transfer<O>| it.has_all_symbols() && it.next_manifest.is_none();
        self.transfer(id).is_some_and(is_fed) && self.awaited_until(id).is_none()
    }

    /// How many senders share the work of the one at `at`, that one included, and the others' blocks.
    fn claimed_by_others(&self, now: Duration, at: usize) -> (usize, Vec<u32>) {
        let (mut senders, mut claimed) = (1, Vec::new());
        for other in (self.senders.others(now, at)).filter(|it| !self.is_resting(it.from)) {
            senders += 1;
            claimed.extend(other.claim.iter().flat_map(|it| it.blocks(now)));
        }
        claimed.sort_unstable();
        (senders, claimed)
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
            .filter(|offer| offer.refused.is_none() && self.stopping.is_none())
            .filter(|_| transfer.is_none_or(|it| it.next_manifest.is_some()));
        // `None` while the transfer is being received.
        let (outcome, bytes) = match (transfer, sender.ended) {
            (Some(transfer), _) => {
                // One that is whole may yet be stored.
                let reason = self.stopping.filter(|_| !transfer.whole);
                (reason.map(Outcome::Failed), transfer.progress.bytes)
            }
            (None, Some(ended)) => (Some(ended.outcome), ended.bytes),
            (None, None) if sender.has_outcome() => (Some(Outcome::Failed(FailReason::Refused)), 0),
            (None, None) if announced.is_some() && announcement.floor == 0 => (None, 0),
            (None, None) => return,
        };
        let (stage, fail_reason) = match outcome {
            None => (Stage::Receiving, None),
            Some(Outcome::Done) => (Stage::Done, None),
            Some(Outcome::Failed(reason)) => (Stage::Failed, Some(reason)),
            Some(Outcome::Declined) => return,
        };
        let is_resting = self.is_resting(sender.from);
        let (senders, claimed) = self.claimed_by_others(now, at);
        let (sender, reporter) = (&mut self.senders[at], &mut self.reporter);
        if self.settings.silent
            || !reporter.may_send(now)
            || !sender.should_answer(poll, reporter.id, stage != Stage::Receiving)
        {
            return;
        }
        let announced = announced.filter(|_| stage == Stage::Receiving);
        let mut needs = Vec::new();
        if let Some(transfer) = transfer.filter(|_| stage == Stage::Receiving && !is_resting) {
            needs = transfer.needs(&self.memory, senders, &claimed);
            (sender.claim.get_or_insert_default()).renew(now, &needs, |it| transfer.is_done(it));
            // A sender with nothing left of its own helps the others, from the other end.
            if needs.is_empty() && senders > 1 {
                let last = transfer.needs(&self.memory, 1, &[]).pop();
                needs.extend(last.map(Need::last_block));
            }
        }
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
            fail_reason,
            checking: stage == Stage::Receiving && transfer.is_some_and(|it| it.is_checking(now)),
            needs: match announced.map(|offer| offer.descriptor.blocks()) {
                // A stream is opened by its first symbol, which may have to be asked for.
                Some(None) => vec![Need {
                    block: 0,
                    blocks: 1,
                    packets: Need::ALL,
                }],
                _ => needs,
            },
        };
        reporter.send(now, sender.from, &report);
        if let Some(at) = position {
            self.transfers[at].adjust_lookahead(now);
        }
    }
}
