//! Chooses the next packets: an announcement, a poll, or symbols.

use std::time::Duration;

use super::Engine;
use crate::code::Seed;
use crate::send::Rate;
use crate::send::burst::{Burst, Run};
use crate::send::history::Sent;
use crate::send::pacer::{Pacer, airtime};
use crate::wire::{self, Announcement, Header, SymbolKind};

impl Engine {
    pub(super) fn next_burst(&mut self, now: Duration, rate: u64) -> Option<Burst> {
        match self
            .announcement(now, rate)
            .or_else(|| self.poll(now, rate))
        {
            Some(body) => Some(Burst::control(
                self.framer.clone(),
                self.totals.packets,
                body,
            )),
            None if self.announce_timer.is_closing() => None,
            None => self.symbols(now, Pacer::burst(rate, self.frame)),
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
                age: now,
            }),
            stop_reason: None,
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

    fn poll(&mut self, now: Duration, rate: u64) -> Option<Vec<u8>> {
        let (header, sequence) = (self.header(), self.totals.packets);
        let feedback = self.feedback.as_mut().filter(|it| now >= it.next_poll)?;
        let period = POLL_PERIOD.max(airtime(POLL_BYTES, rate));
        let awaited = self.settings.receivers.unwrap_or(1);
        let poll = feedback.poll(now, period, header, sequence, awaited);
        Some(poll.to_body())
    }

    fn symbols(&mut self, now: Duration, max_packets: u32) -> Option<Burst> {
        let (mut runs, mut seeds) = (Vec::new(), Vec::with_capacity(max_packets as usize));
        if let (Some(manifest), Some(0)) = (&mut self.manifest, self.descriptor.blocks()) {
            manifest.make_due(max_packets);
        }
        while let remaining @ 1.. = max_packets - seeds.len() as u32 {
            let run = self.manifest_run(&mut seeds);
            let Some(run) = run.or_else(|| self.data_run(remaining, &mut seeds)) else {
                break;
            };
            if let Some(feedback) = &mut self.feedback {
                let what = match run.kind {
                    SymbolKind::Manifest => Sent::Manifest,
                    _ => Sent::Block(run.block),
                };
                let history = &mut feedback.history;
                history.record(now, self.totals.packets, what, run.packets);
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

    fn data_run(&mut self, max_packets: u32, seeds: &mut Vec<Seed>) -> Option<Run> {
        let feedback = self.feedback.as_mut();
        let pick = self
            .scheduler
            .pick(max_packets, feedback, &mut self.random)?;
        let (block, packets) = (pick.block, pick.packets);
        let encoder = self.scheduler.cache.use_block(block)?;
        self.seeds.draw(block, encoder.shape(), packets, seeds);
        self.totals.data_packets += u64::from(packets);
        let kind = match &mut self.manifest {
            Some(manifest) => {
                manifest.on_data(packets, pick.requested);
                SymbolKind::File
            }
            None => SymbolKind::Stream,
        };
        Some(Run {
            header: self.header(),
            kind,
            block,
            encoder,
            packets,
        })
    }
}

/// On a slow link, announcements go no more often than once in this many packets.
const FRAMES_PER_ANNOUNCEMENT: usize = 8;
const POLL_PERIOD: Duration = Duration::from_millis(10);
/// On a slow link, a poll goes no more often than once in this many bytes.
const POLL_BYTES: usize = 1250;
