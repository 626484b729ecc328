//! An output in memory, which checks that a job asks only what it may.

use std::convert::Infallible;
use std::sync::Arc;

use ripplecast_proto::pack::Source;
use ripplecast_proto::receive::{Offer, Output};

use crate::heap::metered;
use crate::host::Log;

pub(crate) struct Checked<'a> {
    pub(crate) offer: Arc<Offer>,
    pub(crate) log: &'a mut Log,
    pub(crate) old: &'a [u8],
    pub(crate) ordered: bool,
}

pub(crate) struct WrongBase;

impl From<Infallible> for WrongBase {
    fn from(never: Infallible) -> Self {
        match never {}
    }
}

impl Output<WrongBase> for Checked<'_> {
    fn deliver(&mut self, _: u32, offset: u64, data: &[u8]) -> Result<(), WrongBase> {
        let (id, blocks) = (self.offer.id(), &mut self.log.blocks);
        let is_update = self.offer.manifest().is_some_and(|it| it.base().is_some());
        assert!(
            !is_update || self.log.sound_bases.contains(&id),
            "the base is unchecked"
        );
        let earlier = blocks.range((id, 0)..(id, offset)).next_back();
        let end = earlier.map_or(0, |(at, block)| at.1 + block.len() as u64);
        assert!(!self.ordered || end == offset, "a block came out of turn");
        metered(false, || drop(blocks.insert((id, offset), data.to_vec())));
        Ok(())
    }

    fn reuse(&mut self, block: u32, offset: u64, scratch: &mut [u8]) -> Result<bool, WrongBase> {
        let manifest = self.offer.manifest().unwrap();
        let is_same = copy(self.old, offset, scratch) && manifest.verify_block(block, scratch);
        if is_same {
            self.deliver(block, offset, scratch)?;
        }
        Ok(is_same)
    }

    fn check_base(&mut self) -> Result<(), WrongBase> {
        let base = self.offer.manifest().unwrap().base().unwrap();
        let mut blocks = (0..).zip(self.old.chunks(1 << base.block_log2()));
        let is_sound = self.old.len() as u64 == base.size()
            && blocks.all(|(index, block)| base.verify_block(index, block));
        metered(false, || match is_sound {
            true => self.log.sound_bases.push(self.offer.id()),
            false => self.log.wrong_bases.push(self.offer.id()),
        });
        is_sound.then_some(()).ok_or(WrongBase)
    }

    fn read(&mut self, source: Source, offset: u64, bytes: &mut [u8]) -> Result<bool, WrongBase> {
        let packing = self.offer.manifest().unwrap().packing().unwrap();
        if source == Source::Base {
            assert!(packing.base.is_some(), "no base was declared");
            return Ok(copy(self.old, offset, bytes));
        }
        assert!(packing.repeats, "no repeats were declared");
        let id = self.offer.id();
        for (at, byte) in (offset..).zip(bytes) {
            let (key, block) = self
                .log
                .blocks
                .range((id, 0)..=(id, at))
                .next_back()
                .unwrap();
            *byte = block[(at - key.1) as usize];
        }
        Ok(true)
    }
}

fn copy(from: &[u8], offset: u64, to: &mut [u8]) -> bool {
    let found = from
        .get(offset as usize..)
        .and_then(|it| it.get(..to.len()));
    found.map(|found| to.copy_from_slice(found)).is_some()
}
