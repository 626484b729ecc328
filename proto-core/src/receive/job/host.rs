//! What a job needs from the receiver's caller.

use crate::pack::Source;
use crate::receive::buffer::WireSeed;

/// Takes a transfer's blocks, and has the bytes that need not be sent. After an error the transfer
/// cannot go on.
pub trait Output<E> {
    /// Takes a block that has passed its hash, with its offset in the transfer.
    fn deliver(&mut self, block: u32, offset: u64, data: &[u8]) -> Result<(), E>;

    /// Takes a block that has passed its hash as zeros. `scratch` is as long as the block, and
    /// holds anything.
    fn deliver_zeros(&mut self, block: u32, offset: u64, scratch: &mut [u8]) -> Result<(), E> {
        scratch.fill(0);
        self.deliver(block, offset, scratch)
    }

    /// Delivers a block from an old copy, if one has bytes that pass its hash, and returns whether
    /// it did. `scratch` is as long as the block. It is called only with `Plan::reuses`.
    fn reuse(&mut self, _block: u32, _offset: u64, _scratch: &mut [u8]) -> Result<bool, E> {
        Ok(false)
    }

    /// Fails unless the base that the manifest lists is at hand, and passes its hashes.
    fn check_base(&mut self) -> Result<(), E> {
        Ok(())
    }

    /// Fills `bytes` for a packed block's reference, or returns false if `source` has no such bytes.
    /// Any offset of the base may be asked for, and of the transfer any that has been delivered.
    fn read(&mut self, _source: Source, _offset: u64, _bytes: &mut [u8]) -> Result<bool, E> {
        Ok(false)
    }
}

/// A function that only takes blocks.
impl<E, F: FnMut(u32, u64, &[u8]) -> Result<(), E>> Output<E> for F {
    fn deliver(&mut self, block: u32, offset: u64, data: &[u8]) -> Result<(), E> {
        self(block, offset, data)
    }
}

/// Where the symbols of a transfer's unfinished blocks wait, in slots that are numbered from 0 for
/// each block. Only one job at a time works on a block.
pub trait Storage<E> {
    /// The seeds in the first `count` slots, or in as many of those as exist.
    fn seeds(&self, block: u32, count: u32) -> Result<Vec<WireSeed>, E>;

    /// Fills `payloads` from slot `first` on, and returns the slots that are missing. With `check`,
    /// those that fail their checksum count as missing too.
    fn read(&self, block: u32, first: u32, payloads: &mut [u8], check: bool)
    -> Result<Vec<u32>, E>;

    /// Stores symbols from slot `first` on. Their payloads lie end to end.
    fn write(&self, block: u32, first: u32, seeds: &[WireSeed], payloads: &[u8]) -> Result<(), E>;

    /// Frees the slots from `count` on.
    fn truncate(&self, block: u32, count: u32) -> Result<(), E>;
}

/// For a receiver without storage, whose jobs never use a slot.
impl<E> Storage<E> for () {
    fn seeds(&self, _: u32, _: u32) -> Result<Vec<WireSeed>, E> {
        Ok(Vec::new())
    }

    fn read(&self, _: u32, _: u32, _: &mut [u8], _: bool) -> Result<Vec<u32>, E> {
        unreachable!("nothing was stored")
    }

    fn write(&self, _: u32, _: u32, _: &[WireSeed], _: &[u8]) -> Result<(), E> {
        unreachable!("symbols are flushed only with `Settings::has_storage`")
    }

    fn truncate(&self, _: u32, _: u32) -> Result<(), E> {
        Ok(())
    }
}
