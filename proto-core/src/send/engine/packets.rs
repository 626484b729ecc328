//! Chooses a path's next packets: an announcement, a poll, or symbols.

use std::time::Duration;

use super::{Path, Shared, To, Totals};
use crate::code::Seed;
use crate::send::Rate;
use crate::send::block_scheduler::Pick;
use crate::send::burst::{Burst, Run};
use crate::send::feedback::POLL_PERIOD;
use crate::send::history::Sent;
use crate::send::pacer::{Pacer, airtime};
use crate::wire::{self, Announcement, Header, Interest, SymbolKind};

impl Path {
    pub(super) fn next_burst(&mut self, now: Duration, shared: &mut Shared) -> Option<Burst> {
        let control = self.announcement(now, shared);
        match control.or_else(|| self.poll(now, shared)) {
            Some(body) => Some(Burst::control(
                self.to,
                self.framer.clone(),
                self.totals.packets,
                body,
            )),
            None if shared.closing.is_some() || !self.may_send_symbols() => None,
            None => match &mut self.padding {
                Some(padding) => padding.take(now).then(|| self.symbols(now, 1, shared))?,
                None => self.symbols(now, Pacer::burst(self.totals.rate, shared.frame), shared),
            },
        }
    }

    fn header(&self, shared: &Shared) -> Header {
        Header {
            id: shared.descriptor.transfer(),
            sender: self.sender,
            sequence: self.totals.packets as u32,
        }
    }

    /// The rate that it can count on when all paths are busy. Polls and announcements are spaced
    /// by this, so that they cannot crowd out the data.
    fn assured_rate(&self, shared: &Shared) -> u64 {
        let share = |total| total / shared.paths as u64;
        (self.totals.rate).min(shared.settings.max_total_rate.map_or(u64::MAX, share))
    }

    fn announcement(&mut self, now: Duration, shared: &Shared) -> Option<Vec<u8>> {
        if now < self.announce_timer.due_at {
            return None;
        }
        let (settings, rate) = (&shared.settings, self.totals.rate);
        let spacing = airtime(
            FRAMES_PER_ANNOUNCEMENT * shared.frame,
            self.assured_rate(shared),
        );
        self.announce_timer
            .on_sent(now, spacing, self.random.fraction());
        let running_for = now.saturating_sub(shared.started_at.unwrap_or(now));
        let mut announcement = Announcement {
            header: self.header(shared),
            descriptor: shared.descriptor.clone(),
            feedback: self.feedback.is_some(),
            timed: settings.rate == Rate::Auto,
            closing: shared.closing.is_some(),
            rate: if rate == u64::MAX { 0 } else { rate },
            floor: 0,
            signature: None,
            run: Some(wire::Run {
                id: shared.run,
                age: settings.initial_age + running_for,
            }),
            stop_reason: shared.closing.map(|(_, reason)| reason),
        };
        match &mut self.manifest {
            Some(manifest) if self.interest == Interest::Everything => manifest.on_announcement(),
            Some(_) => {}
            None => announcement.floor = shared.stream_floor(),
        }
        if let Some(key) = &settings.signing_key {
            announcement.sign(key);
        }
        Some(announcement.to_body())
    }

    fn poll(&mut self, now: Duration, shared: &Shared) -> Option<Vec<u8>> {
        let feedback = self.feedback.as_ref().filter(|it| now >= it.next_poll)?;
        let is_dormant = match self.interest {
            Interest::Everything => false,
            Interest::Requested => feedback.is_quiet(now),
            Interest::Rest | Interest::Leave => true,
        };
        let period = match self.to {
            _ if is_dormant => DORMANT_POLL_PERIOD,
            To::Group => POLL_PERIOD,
            To::Subscriber(_) => POLL_PERIOD * shared.paths.div_ceil(PATHS_AT_FULL_POLLING) as u32,
        };
        let (header, rate) = (self.header(shared), self.assured_rate(shared));
        let totals = Totals {
            rate,
            ..self.totals
        };
        let poll = (self.feedback.as_mut()?).poll(now, header, totals, period, &shared.peers);
        Some(poll.to_body())
    }

    fn symbols(&mut self, now: Duration, max_packets: u32, shared: &mut Shared) -> Option<Burst> {
        let (mut runs, mut seeds) = (Vec::new(), Vec::with_capacity(max_packets as usize));
        let sent_blocks = shared.store.sizes.as_ref().map(|sizes| sizes.sent);
        if let (Some(manifest), Some(0), Interest::Everything) =
            (&mut self.manifest, sent_blocks, self.interest)
        {
            manifest.make_due(max_packets);
        }
        while let remaining @ 1.. = max_packets - seeds.len() as u32 {
            // A burst's packets have one length, and a packed symbol's is not a manifest symbol's.
            let next_kind = match self.manifest.as_ref().is_some_and(|it| it.is_due()) {
                true => SymbolKind::Manifest,
                false => shared.descriptor.data_kind(),
            };
            if (runs.first()).is_some_and(|run: &Run| run.kind.head_len() != next_kind.head_len()) {
                break;
            }
            let run = self.manifest_run(&mut seeds, shared);
            let Some(run) = run.or_else(|| self.data_run(now, remaining, &mut seeds, shared))
            else {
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
        Burst::symbols(
            self.to,
            self.framer.clone(),
            self.totals.packets,
            runs,
            seeds,
        )
    }

    fn manifest_run(&mut self, seeds: &mut Vec<Seed>, shared: &Shared) -> Option<Run> {
        let (block, encoder) = self.manifest.as_mut()?.next(|| self.random.fraction())?;
        seeds.push(self.seeds.draw_manifest(encoder.shape()));
        let header = Header {
            id: shared.descriptor.offer(),
            ..self.header(shared)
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
    fn pick(&mut self, now: Duration, max_packets: u32, shared: &Shared) -> Option<Pick> {
        if self.stream_padding.has_turn(self.totals.data_packets)
            && let Some(pick) = self.pick_stream_padding(now)
        {
            return Some(pick);
        }
        let feedback = self.feedback.as_mut().map(|it| (it, &shared.peers));
        let pick = (self.scheduler).pick(max_packets, &shared.store, feedback, &mut self.random);
        pick.or_else(|| self.pick_stream_padding(now))
    }

    fn data_run(
        &mut self,
        now: Duration,
        max_packets: u32,
        seeds: &mut Vec<Seed>,
        shared: &mut Shared,
    ) -> Option<Run> {
        let pick = self.pick(now, max_packets, shared)?;
        let (block, packets) = (pick.block, pick.packets);
        let (shape, first) = (shared.store.cache.shape(block)?, seeds.len());
        self.seeds.draw(block, shape, packets, seeds);
        let encoder = shared.store.cache.use_block(block, &seeds[first..])?;
        self.totals.data_packets += u64::from(packets);
        shared.totals.data_packets += u64::from(packets);
        if let Some(manifest) = &mut self.manifest {
            manifest.on_data(packets, pick.requested);
        }
        Some(Run {
            header: self.header(shared),
            kind: shared.descriptor.data_kind(),
            block,
            encoder,
            packets,
        })
    }
}

/// On a slow link, announcements go no more often than once in this many packets.
const FRAMES_PER_ANNOUNCEMENT: usize = 8;
/// With more paths than this, each is polled less often, which bounds the reports of all together.
const PATHS_AT_FULL_POLLING: usize = 64;
/// For a subscriber that rests, or needs nothing.
const DORMANT_POLL_PERIOD: Duration = Duration::from_millis(100);
