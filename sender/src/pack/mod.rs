//! Packs blocks on the loader's threads.

mod anchors;
mod base;
mod spool;
#[cfg(test)]
mod tests;

use std::io;
use std::sync::Mutex;

use ripplecast_proto::code::Encoder;
use ripplecast_proto::manifest::Packing;
use ripplecast_proto::pack::{Packer, Repeats};
use ripplecast_proto::send::Load;
use ripplecast_proto::wire::Descriptor;

use crate::source::Source;
use crate::{Error, SourceError, lock};
pub(crate) use base::Base;
use spool::Spool;

/// Compressors that any thread may borrow. There are as many as have been in use at once.
pub(crate) struct PackerPool {
    level: u8,
    /// Each with room for an unpacked block.
    idle: Mutex<Vec<(Packer, Vec<u8>)>>,
}

/// Turns the blocks of files into packed ones.
pub(crate) struct FilePacker {
    pool: PackerPool,
    repeats: Repeats,
    pub(crate) base: Option<Base>,
    spool: Spool,
}

impl PackerPool {
    pub(crate) fn new(level: u8) -> Self {
        let idle = Mutex::default();
        PackerPool { level, idle }
    }

    /// The memory that each thread takes while it packs a block.
    pub(crate) fn bytes_per_thread(level: u8, block_size: usize) -> usize {
        Packer::bytes(level, block_size) + block_size
    }

    pub(crate) fn with<T>(&self, work: impl FnOnce(&mut Packer, &mut Vec<u8>) -> T) -> T {
        let idle = lock(&self.idle).pop();
        let (mut packer, mut block) = idle.unwrap_or_else(|| (Packer::new(self.level), Vec::new()));
        let result = work(&mut packer, &mut block);
        lock(&self.idle).push((packer, block));
        result
    }
}

impl FilePacker {
    /// Returns the source too, with a manifest that says how it is packed.
    pub(crate) fn new(
        pool: PackerPool,
        source: Source,
        base: Option<Base>,
    ) -> Result<(Self, Source), SourceError> {
        let repeats = Repeats::worth_using(source.manifest());
        let mut packer = Packer::name(pool.level);
        packer.extend(base.is_some().then_some(base::MATCHER_NAME));
        let listing = base.as_ref().map(|base| base.source.manifest().as_base());
        let source = source.with_packing(Packing {
            packer: packer.into(),
            repeats: !repeats.is_empty(),
            base: listing.transpose()?,
        })?;
        let spool = Spool::new(ripplecast_net::files::temporary_folder());
        let packer = FilePacker {
            pool,
            repeats,
            base,
            spool,
        };
        Ok((packer, source))
    }

    /// The memory that it holds, apart from what the threads take.
    pub(crate) fn heap_bytes(&self, blocks: u32) -> usize {
        self.repeats.heap_bytes()
            + self.base.as_ref().map_or(0, Base::heap_bytes)
            + blocks as usize * spool::BYTES_PER_BLOCK
    }

    /// Packs and precodes a block, or reads it back if it has been packed before.
    pub(crate) fn load(
        &self,
        source: &Source,
        descriptor: &Descriptor,
        load: Load,
    ) -> Result<Encoder, Error> {
        let is_packed = |block, len| Some(len) != descriptor.block_len(block);
        for (block, encoder) in load.evicted {
            if is_packed(block, encoder.source().len()) {
                self.spool.keep(block, encoder.source());
            }
        }
        let shape_of = |len| {
            descriptor
                .shape_of(len)
                .expect("a block is no longer than its place")
        };
        let block = load.block;
        if let Some(len) = load.len {
            if !is_packed(block, len) {
                return Ok(Encoder::fill(shape_of(len), None, |it| {
                    source.read_block(block, it)
                })?);
            }
            let read = |bytes: &mut [u8]| self.spool.read(block, bytes).ok_or(());
            if let Ok(encoder) = Encoder::fill(shape_of(len), None, read) {
                return Ok(encoder);
            }
        }
        let range = source.manifest().block_range(block);
        self.pool.with(|packer, bytes| {
            bytes.resize((range.end - range.start) as usize, 0);
            source.read_block(block, bytes)?;
            let mut references = self.repeats.references(range.clone());
            if let Some(base) = &self.base {
                references = base.add_matches(range.start, bytes, references)?;
            }
            let packed = packer.pack(bytes, &references).unwrap_or(bytes);
            if load.len.is_some_and(|len| len != packed.len()) {
                return Err(self.explain_other_length());
            }
            Ok(Encoder::new(shape_of(packed.len()), packed).expect("the shape is this block's"))
        })
    }

    /// The block's own bytes are checked, so it packs differently only if the base has changed.
    fn explain_other_length(&self) -> Error {
        match &self.base {
            Some(base) => base.source.changed().into(),
            None => Error::System(io::Error::other("zstd packed a block in two ways")),
        }
    }
}
