//! What stands around a receiver's state machine: a spool and an output in memory, and workers
//! that finish late and out of order.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_proto::code::Workspace;
use ripplecast_proto::receive::{Engine, Job, Notice, Plan, Refusal, Settings, Work};
use ripplecast_proto::{DropReason, TransferId};

use crate::heap::{self, metered};

pub(crate) struct Host {
    pub(crate) engine: Engine,
    pub(crate) log: Log,
    style: Style,
    memory: usize,
    rng: Xoshiro256PlusPlus,
    workspace: Workspace,
    offers: VecDeque<TransferId>,
    spooling: VecDeque<Job>,
    solving: Vec<Job>,
    spool: BTreeMap<(TransferId, u32), Vec<u8>>,
}

/// What the host has been told and handed.
#[derive(Default)]
pub(crate) struct Log {
    pub(crate) offered: Vec<TransferId>,
    pub(crate) refused: Vec<Refusal>,
    pub(crate) evicted: Vec<TransferId>,
    pub(crate) cut_off: Vec<TransferId>,
    pub(crate) whole: Vec<TransferId>,
    pub(crate) spoiled: usize,
    pub(crate) loads: usize,
    /// By transfer and offset.
    pub(crate) blocks: BTreeMap<(TransferId, u64), Vec<u8>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Style {
    pub(crate) spool: bool,
    pub(crate) durable: bool,
    pub(crate) ordered: bool,
    pub(crate) late: bool,
}

impl Style {
    pub(crate) fn from_bits(bits: u64) -> Self {
        Style {
            spool: bits & 3 != 0,
            durable: bits & 3 == 3,
            ordered: bits & 4 != 0,
            late: bits & 8 != 0,
        }
    }
}

impl Host {
    pub(crate) fn new(settings: Settings, style: Style, seed: u8) -> Self {
        heap::reset();
        Host {
            memory: settings.memory,
            engine: Engine::new(settings, [seed; 32]),
            log: Log::default(),
            style,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed.into()),
            workspace: Workspace::default(),
            offers: VecDeque::new(),
            spooling: VecDeque::new(),
            solving: Vec::new(),
            spool: BTreeMap::new(),
        }
    }

    pub(crate) fn hear(&mut self, now: Duration, datagram: &[u8]) {
        let mut datagram = datagram.to_vec();
        metered(true, || self.engine.handle_packet(now, None, &mut datagram));
        self.work(now, self.style.late);
    }

    /// Does all that there is to do.
    pub(crate) fn rest(&mut self, now: Duration) {
        self.work(now, false);
    }

    /// The reason for which `datagram` is dropped, if it is.
    pub(crate) fn verdict(&mut self, now: Duration, datagram: &[u8]) -> Option<DropReason> {
        let before = self.engine.drops().clone();
        self.hear(now, datagram);
        let mut risen = self
            .engine
            .drops()
            .iter()
            .filter(|&(reason, count)| count > before.get(reason));
        let (reason, count) = risen.next()?;
        assert_eq!((count - before.get(reason), risen.next()), (1, None));
        Some(reason)
    }

    pub(crate) fn report(&mut self) -> Option<Vec<u8>> {
        let report = metered(true, || self.engine.poll_report())?;
        let copy = report.1.clone();
        metered(true, || drop(report));
        Some(copy)
    }

    /// The bytes that were handed over, up to the first gap.
    pub(crate) fn copy(&self, id: TransferId) -> Vec<u8> {
        let mut copy = Vec::new();
        for (&(_, offset), block) in self.log.blocks.range((id, 0)..=(id, u64::MAX)) {
            if offset == copy.len() as u64 {
                copy.extend(block);
            }
        }
        copy
    }

    pub(crate) fn spooled_bytes(&self) -> usize {
        self.spool.values().map(Vec::len).sum()
    }

    pub(crate) fn has(&self, id: TransferId) -> bool {
        self.log.whole.contains(&id)
    }

    fn work(&mut self, now: Duration, late: bool) {
        metered(true, || self.engine.handle_timeout(now));
        loop {
            while metered(true, || {
                self.engine
                    .poll_notice()
                    .map(|notice| self.note(now, notice))
            })
            .is_some()
            {}
            while let Some(job) = metered(true, || self.engine.poll_job(now)) {
                match job.work {
                    Work::Solve(_) => self.solving.push(job),
                    _ => self.spooling.push_back(job),
                }
            }
            let draw = self.rng.next_u32() as usize;
            let is_due = |lane: usize, odds: usize| !late || draw % odds == lane;
            if is_due(0, 16)
                && let Some(id) = self.offers.pop_front()
            {
                let Style {
                    spool,
                    durable,
                    ordered,
                    ..
                } = self.style;
                let plan = Plan {
                    spool,
                    durable,
                    ordered,
                    ..Plan::default()
                };
                metered(true, || self.engine.accept(now, id, plan));
            } else if is_due(1, 2)
                && let Some(job) = self.spooling.pop_front()
            {
                self.run(now, job);
            } else if is_due(2, 16) && !self.solving.is_empty() {
                let job = self.solving.swap_remove((draw >> 8) % self.solving.len());
                self.run(now, job);
            } else {
                break;
            }
        }
        assert!(
            self.engine.bytes() <= self.memory,
            "{} bytes are charged",
            self.engine.bytes()
        );
        assert!(
            heap::peak() <= self.memory,
            "{} bytes were on the heap",
            heap::peak()
        );
    }

    fn note(&mut self, now: Duration, notice: Notice) {
        metered(false, || match &notice {
            Notice::Offered(offer) => {
                self.spool.retain(|key, _| key.0 != offer.id());
                self.log.offered.push(offer.id());
                self.offers.push_back(offer.id());
            }
            Notice::Refused(refusal) => self.log.refused.push(refusal.clone()),
            Notice::Whole(id) => self.log.whole.push(*id),
            Notice::Spoiled(..) => self.log.spoiled += 1,
            Notice::CutOff(progress) => self.log.cut_off.push(progress.id),
            Notice::Evicted(progress) => self.log.evicted.push(progress.id),
        });
        if let Notice::Whole(id) = notice {
            self.engine.confirm(now, id);
        }
    }

    fn run(&mut self, now: Duration, mut job: Job) {
        let key = (job.transfer, job.block);
        match &mut job.work {
            Work::Solve(solve) => {
                if let Some((offset, data)) = metered(true, || solve.run(&mut self.workspace)) {
                    let mut earlier = self.log.blocks.range((key.0, 0)..(key.0, offset));
                    let end = earlier
                        .next_back()
                        .map_or(0, |(at, block)| at.1 + block.len() as u64);
                    assert!(
                        !self.style.ordered || end == offset,
                        "a block came out of turn"
                    );
                    self.log.blocks.insert((key.0, offset), data.to_vec());
                }
            }
            Work::Spill(rows) => {
                assert!(self.style.spool, "there is no spool");
                self.spool.entry(key).or_default().extend(&*rows);
            }
            Work::Load(load) => {
                self.log.loads += 1;
                let rows = self.spool.get(&key).map_or(&[][..], Vec::as_slice);
                metered(true, || load.feed(rows));
            }
            Work::Forget => drop(self.spool.remove(&key)),
        }
        metered(true, || self.engine.finish(now, job));
    }
}
