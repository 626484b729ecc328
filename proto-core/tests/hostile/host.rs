//! What stands around a receiver's state machine: storage and an output in memory, and workers
//! that finish late and out of order.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_proto::receive::{Engine, Job, Notice, Plan, Refusal, Settings};
use ripplecast_proto::wire::FailReason;
use ripplecast_proto::{DropReason, TransferId};

use crate::heap::{self, metered};
use crate::output::Checked;
use crate::storage::Slots;

pub(crate) struct Host {
    pub(crate) engine: Engine<()>,
    /// While this is false, decoding jobs wait, as they do for a slow consumer.
    pub(crate) decodes: bool,
    pub(crate) log: Log,
    /// An old copy: the base of an update, and otherwise a source of blocks to reuse.
    pub(crate) old: Option<Vec<u8>>,
    style: Style,
    memory: usize,
    rng: Xoshiro256PlusPlus,
    offers: VecDeque<TransferId>,
    storing: VecDeque<(Job, Rc<Slots>)>,
    decoding: Vec<(Job, Rc<Slots>)>,
    storage: BTreeMap<TransferId, Rc<Slots>>,
    resumable: BTreeMap<TransferId, Rc<Slots>>,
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
    /// Jobs that read stored symbols.
    pub(crate) loads: usize,
    pub(crate) sound_bases: Vec<TransferId>,
    pub(crate) wrong_bases: Vec<TransferId>,
    /// By transfer and offset.
    pub(crate) blocks: BTreeMap<(TransferId, u64), Vec<u8>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Style {
    pub(crate) storage: bool,
    pub(crate) durable: bool,
    pub(crate) ordered: bool,
    pub(crate) late: bool,
}

impl Style {
    pub(crate) fn from_bits(bits: u64) -> Self {
        Style {
            storage: bits & 3 != 0,
            durable: bits & 3 == 3,
            ordered: bits & 4 != 0,
            late: bits & 8 != 0,
        }
    }
}

impl Host {
    pub(crate) fn new(settings: Settings, style: Style, seed: u8) -> Self {
        heap::reset();
        let settings = Settings {
            has_storage: style.storage,
            workers: 1 + usize::from(style.late),
            ..settings
        };
        Host {
            memory: settings.memory,
            engine: Engine::new(settings, [seed; 32]),
            log: Log::default(),
            old: None,
            style,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed.into()),
            decodes: true,
            offers: VecDeque::new(),
            storing: VecDeque::new(),
            decoding: Vec::new(),
            storage: BTreeMap::new(),
            resumable: BTreeMap::new(),
        }
    }

    /// Loses all that was in memory, and resumes from what was stored or delivered.
    pub(crate) fn restart(self, settings: Settings) -> Self {
        let (style, log, storage) = (self.style, self.log, self.storage);
        drop((self.engine, self.storing, self.decoding));
        Host {
            log,
            resumable: storage,
            ..Host::new(settings, style, 0x55)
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

    pub(crate) fn slots(&self, id: TransferId) -> Rc<Slots> {
        self.storage.get(&id).cloned().unwrap_or_default()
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
                let slots = self.slots(job.id());
                match job.decodes() {
                    true => self.decoding.push((job, slots)),
                    false => self.storing.push_back((job, slots)),
                }
            }
            let draw = self.rng.next_u32() as usize;
            let is_due = |lane: usize, odds: usize| !late || draw % odds == lane;
            if is_due(0, 16)
                && let Some(id) = self.offers.pop_front()
            {
                self.accept(now, id);
            } else if is_due(1, 2)
                && let Some((job, slots)) = self.storing.pop_front()
            {
                self.run(now, job, &slots);
            } else if is_due(2, 16) && self.decodes && !self.decoding.is_empty() {
                let (job, slots) = self.decoding.swap_remove((draw >> 8) % self.decoding.len());
                self.run(now, job, &slots);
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

    fn accept(&mut self, now: Duration, id: TransferId) {
        let Some(offer) = self.engine.transfer(id).map(|it| &it.offer) else {
            return;
        };
        let is_update = offer.manifest().is_some_and(|it| it.base().is_some());
        let resumed = self.resumable.remove(&id);
        let plan = metered(true, || {
            let mut plan = Plan {
                durable: self.style.durable,
                ordered: self.style.ordered,
                reuses: self.old.is_some() && !is_update,
                ..Plan::default()
            };
            if let Some((slots, manifest)) = resumed.as_ref().zip(offer.manifest()) {
                let is_done = |it: &u32| {
                    self.log
                        .blocks
                        .contains_key(&(id, manifest.block_range(*it).start))
                };
                plan.done
                    .extend((0..manifest.block_count()).filter(is_done));
                plan.stored.extend(
                    slots
                        .blocks
                        .borrow()
                        .iter()
                        .map(|(&block, it)| (block, it.len() as u32)),
                );
            }
            plan
        });
        if metered(true, || self.engine.accept(now, id, plan, ())).is_ok() {
            self.storage.insert(id, resumed.unwrap_or_default());
        }
    }

    fn note(&mut self, now: Duration, notice: Notice<()>) {
        metered(false, || match &notice {
            Notice::Offered(offer) => {
                self.log.offered.push(offer.id());
                self.offers.push_back(offer.id());
            }
            Notice::Refused(refusal) => self.log.refused.push(refusal.clone()),
            Notice::Whole(id) => self.log.whole.push(*id),
            Notice::Spoiled(..) => self.log.spoiled += 1,
            Notice::CutOff(closed) => self.log.cut_off.push(closed.offer.id()),
            Notice::Evicted(closed) => self.log.evicted.push(closed.offer.id()),
        });
        if let Notice::Whole(id) = notice {
            self.engine.confirm(now, id);
        }
    }

    fn run(&mut self, now: Duration, mut job: Job, slots: &Slots) {
        let (id, read) = (job.id(), slots.read.get());
        let mut output = Checked {
            offer: job.offer().clone(),
            log: &mut self.log,
            old: self.old.as_deref().unwrap_or_default(),
            ordered: self.style.ordered,
        };
        if metered(true, || job.run(slots, &mut output)).is_err() {
            metered(true, || drop(self.engine.fail(now, id, FailReason::NoBase)));
        }
        drop(output);
        assert!(self.style.storage || slots.written.get() == 0);
        self.log.loads += usize::from(slots.read.get() > read);
        metered(true, || self.engine.finish(now, job));
    }
}
