//! Chooses the next packets: an announcement, a poll, or symbols.

use std::time::Duration;

use super::Engine;
use crate::code::Seed;
use crate::send::block_scheduler::Pick;
use crate::send::burst::{Burst, Run};
use crate::send::history::Sent;
use crate::send::pacer::{Pacer, airtime};
use crate::send::{Ending, Rate};
use crate::wire::{self, Announcement, Header, StopReason, SymbolKind};

impl Engine {
    pub(super) fn next_burst(&mut self, now: Duration, rate: u64) -> Option<Burst> {
        match self.announcement(now, rate).or_else(|| self.poll(now)) {
            Some(body) => Some(Burst::control(
                self.framer.clone(),
                self.totals.packets,
                body,
            )),
            None if self.announce_timer.is_closing() => None,
            None => match &mut self.padding {
                Some(padding) => padding.take(now).then(|| self.symbols(now, 1))?,
                None => self.symbols(now, Pacer::burst(rate, self.frame)),
            },
        }
    }

    fn header(&self) -> Header {
        Header {
            id: self.descriptor.transfer(),
            sender: self.sender,
            sequence: self.totals.packets as u32,
        }
    }

    fn announcement(&mut self, now: Duration, rate: u64) -> Option<Vec<u8>> {
        if now < self.announce_timer.due_at {
            return None;
        }
        let spacing = airtime(FRAMES_PER_ANNOUNCEMENT * self.frame, rate);
        self.announce_timer
            .on_sent(now, spacing, self.random.fraction());
        let running_for = now.saturating_sub(self.started_at.unwrap_or(now));
        let mut announcement = Announcement {
            header: self.header(),
            descriptor: self.descriptor.clone(),
            feedback: self.feedback.is_some(),
            timed: self.settings.rate == Rate::Auto,
            closing: self.announce_timer.is_closing(),
            rate: if rate == u64::MAX { 0 } else { rate },
            floor: 0,
            signature: None,
            run: Some(wire::Run {
                id: self.run,
                age: self.settings.initial_age + running_for,
            }),
            stop_reason: self.announce_timer.stop_reason,
        };
        match &mut self.manifest {
            Some(manifest) => manifest.on_announcement(),
            None => announcement.floor = self.stream_floor(),
        }
        if let Some(key) = &self.settings.signing_key {
            announcement.sign(key);
        }
        Some(announcement.to_body())
    }

    fn poll(&mut self, now: Duration) -> Option<Vec<u8>> {
        let header = self.header();
        self.feedback.as_ref().filter(|it| now >= it.next_poll)?;
        let stream = self.manifest.is_none().then(|| self.stream_window());
        let feedback = self.feedback.as_mut()?;
        feedback.peers.quorum.stream = stream;
        let poll = feedback.poll(now, header, self.totals);
        if feedback.peers.summary().ends_short {
            self.announce_timer
                .close(Ending::LeftBehind, StopReason::Confirmed);
        }
        Some(poll.to_body())
    }

    fn symbols(&mut self, now: Duration, max_packets: u32) -> Option<Burst> {
        let (mut runs, mut seeds) = (Vec::new(), Vec::with_capacity(max_packets as usize));
        let sent_blocks = self.scheduler.blocks.as_ref().map(|blocks| blocks.sent);
        if let (Some(manifest), Some(0)) = (&mut self.manifest, sent_blocks) {
            manifest.make_due(max_packets);
        }
        while let remaining @ 1.. = max_packets - seeds.len() as u32 {
            // A burst's packets have one length, and a packed symbol's is not a manifest symbol's.
            let next_kind = match self.manifest.as_ref().is_some_and(|it| it.is_due()) {
                true => SymbolKind::Manifest,
                false => self.descriptor.data_kind(),
            };
            if (runs.first()).is_some_and(|run: &Run| run.kind.head_len() != next_kind.head_len()) {
                break;
            }
            let run = self.manifest_run(&mut seeds);
            let Some(run) = run.or_else(|| self.data_run(now, remaining, &mut seeds)) else {
                break;
            };
            if let Some(feedback) = &mut self.feedback {
                let what = match run.kind {
                    SymbolKind::Manifest => Sent::Manifest,
                    _ => Sent::Block(run.block),
                };
                feedback.history.record_symbols(what, run.packets);
            }
            runs.push(run);
        }
        Burst::symbols(self.framer.clone(), self.totals.packets, runs, seeds)
    }

    fn manifest_run(&mut self, seeds: &mut Vec<Seed>) -> Option<Run> {
        let (block, encoder) = self.manifest.as_mut()?.next(|| self.random.fraction())?;
        seeds.push(self.seeds.draw_manifest(encoder.shape()));
        let header = Header {
            id: self.descriptor.offer(),
            ..self.header()
        };
        Some(Run {
            header,
            kind: SymbolKind::Manifest,
            block,
            encoder,
            packets: 1,
        })
    }

    /// A stream's padding uses the link when that is idle, and otherwise takes a small share of it.
    fn pick(&mut self, now: Duration, max_packets: u32) -> Option<Pick> {
        if self.stream.is_padding_turn(self.totals.data_packets)
            && let Some(pick) = self.pick_stream_padding(now)
        {
            return Some(pick);
        }
        let feedback = self.feedback.as_mut();
        let pick = self.scheduler.pick(max_packets, feedback, &mut self.random);
        pick.or_else(|| self.pick_stream_padding(now))
    }

    fn data_run(&mut self, now: Duration, max_packets: u32, seeds: &mut Vec<Seed>) -> Option<Run> {
        let pick = self.pick(now, max_packets)?;
        let (block, packets) = (pick.block, pick.packets);
        let (shape, first) = (self.scheduler.cache.shape(block)?, seeds.len());
        self.seeds.draw(block, shape, packets, seeds);
        let encoder = self.scheduler.cache.use_block(block, &seeds[first..])?;
        self.totals.data_packets += u64::from(packets);
        if let Some(manifest) = &mut self.manifest {
            manifest.on_data(packets, pick.requested);
        }
        Some(Run {
            header: self.header(),
            kind: self.descriptor.data_kind(),
            block,
            encoder,
            packets,
        })
    }
}

/// On a slow link, announcements go no more often than once in this many packets.
const FRAMES_PER_ANNOUNCEMENT: usize = 8;
