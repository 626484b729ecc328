//! A transfer's symbol storage, in memory that the heap's meter does not count.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;

use ripplecast_proto::receive::{Storage, WireSeed};

use crate::heap::metered;

#[derive(Default)]
pub(crate) struct Slots {
    pub(crate) blocks: RefCell<BTreeMap<u32, Vec<Slot>>>,
    /// How many symbols have been written and read.
    pub(crate) written: Cell<usize>,
    pub(crate) read: Cell<usize>,
}

#[derive(Clone, Default)]
pub(crate) struct Slot {
    seed: WireSeed,
    payload: Vec<u8>,
    damaged: bool,
}

impl Slot {
    pub(crate) fn damage(&mut self) {
        (self.payload[0], self.damaged) = (!self.payload[0], true);
    }
}

impl Slots {
    pub(crate) fn count(&self) -> usize {
        self.blocks.borrow().values().map(Vec::len).sum()
    }

    fn with<T>(&self, block: u32, work: impl FnOnce(&mut Vec<Slot>) -> T) -> T {
        metered(false, || {
            work(self.blocks.borrow_mut().entry(block).or_default())
        })
    }
}

impl Storage<Infallible> for Slots {
    fn seeds(&self, block: u32, count: u32) -> Result<Vec<WireSeed>, Infallible> {
        let mut seeds = Vec::with_capacity(count as usize);
        self.with(block, |slots| {
            seeds.extend(slots[..count as usize].iter().map(|it| it.seed))
        });
        Ok(seeds)
    }

    fn read(
        &self,
        block: u32,
        first: u32,
        payloads: &mut [u8],
        check: bool,
    ) -> Result<Vec<u32>, Infallible> {
        let (blocks, mut damaged) = (self.blocks.borrow(), Vec::new());
        let slots = &blocks[&block];
        for (at, payload) in (first..).zip(payloads.chunks_mut(slots[0].payload.len())) {
            payload.copy_from_slice(&slots[at as usize].payload);
            damaged.extend((check && slots[at as usize].damaged).then_some(at));
            self.read.update(|count| count + 1);
        }
        Ok(damaged)
    }

    fn write(
        &self,
        block: u32,
        first: u32,
        seeds: &[WireSeed],
        payloads: &[u8],
    ) -> Result<(), Infallible> {
        self.written.update(|count| count + seeds.len());
        self.with(block, |slots| {
            assert!(first as usize <= slots.len(), "a slot was left empty");
            slots.resize(
                slots.len().max(first as usize + seeds.len()),
                Slot::default(),
            );
            let symbols = seeds
                .iter()
                .zip(payloads.chunks(payloads.len() / seeds.len()));
            for (slot, (&seed, payload)) in slots[first as usize..].iter_mut().zip(symbols) {
                (slot.seed, slot.payload, slot.damaged) = (seed, payload.to_vec(), false);
            }
        });
        Ok(())
    }

    fn truncate(&self, block: u32, count: u32) -> Result<(), Infallible> {
        self.with(block, |slots| slots.truncate(count as usize));
        Ok(())
    }
}
