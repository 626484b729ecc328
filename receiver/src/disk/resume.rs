//! Works out what an earlier run has left. State is never synced, so none of it is taken on trust.

use std::io::ErrorKind;

use ripplecast_proto::manifest::Manifest;
use ripplecast_proto::receive::Storage;

use super::error::DiskError;
use super::fs::sys;
use super::state::{Mark, State, names};
use super::symbols::{Place, SymbolStore, migrate};

/// What a transfer starts with.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Resume {
    /// The blocks that are on disk and match their hashes, in order.
    pub(crate) done: Vec<u32>,
    /// Each other block that has symbols, in order, with their number.
    pub(crate) stored: Vec<(u32, u32)>,
    /// Something in the state was found damaged, and dropped.
    pub(crate) damaged: bool,
}

impl Resume {
    pub(super) fn is_done(&self, block: u32) -> bool {
        self.done.binary_search(&block).is_ok()
    }

    pub(super) fn stored(&self, block: u32) -> u32 {
        let at = self.stored.binary_search_by_key(&block, |entry| entry.0);
        at.map_or(0, |at| self.stored[at].1)
    }

    /// Adds the marked blocks that still match their hashes, and the symbols of the others.
    pub(super) fn recover(
        &mut self,
        state: &State,
        manifest: &Manifest,
        place: &dyn Place,
        symbols: &SymbolStore,
    ) -> Result<(), DiskError> {
        state.reopen()?;
        self.check_marked_blocks(state, manifest, place)?;
        let symbol_size = state.header.symbol_size as usize;
        // No decoder has a use for more symbols than this.
        let most = |block| match manifest.block_range(block) {
            range if range.is_empty() || self.is_done(block) => 0,
            range => 256 + 4 * (range.end - range.start).div_ceil(symbol_size as u64) as u32,
        };
        migrate::spool(state, symbols, most)?;

        let (logs, mut stored, mut damaged) = (symbols.folder()?, Vec::new(), false);
        let failed = logs.failed("read", b"");
        for name in sys::names(&logs.dir).map_err(&failed)? {
            let found = logs.dir.symlink_metadata(&name).map_err(&failed)?;
            let is_log = |&block: &u32| block < manifest.block_count() && sys::is_lone_file(&found);
            let Some(block) = names::block_of(&name).filter(is_log) else {
                damaged = true;
                sys::remove_all(&logs.dir, &name).map_err(&failed)?;
                continue;
            };
            let count = symbols.slots(block).count(found.len()).min(most(block));
            let sound = sound_slots(symbols, block, count, symbol_size)?;
            damaged |= sound < count;
            if sound == 0 || symbols.slots(block).log_len(sound) < found.len() {
                symbols.truncate(block, sound)?;
            }
            stored.extend((sound > 0).then_some((block, sound)));
        }
        stored.sort_unstable();
        (self.stored, self.damaged) = (stored, self.damaged || damaged);
        Ok(())
    }

    fn check_marked_blocks(
        &mut self,
        state: &State,
        manifest: &Manifest,
        place: &dyn Place,
    ) -> Result<(), DiskError> {
        let is_set = state.marks()?;
        let (mut data, mut verified) = (Vec::new(), Vec::new());
        for block in 0..manifest.block_count() {
            if self.is_done(block) || !is_set(Mark::Done(block)) {
                continue;
            }
            let range = manifest.block_range(block);
            data.resize((range.end - range.start) as usize, 0);
            match place.read(range.start, &mut data) {
                Ok(()) if manifest.verify_block(block, &data) => verified.push(block),
                Err(error) if !is_damage(&error) => return Err(error),
                _ => {
                    self.damaged = true;
                    state.set(Mark::Done(block), false)?;
                }
            }
        }
        self.done.append(&mut verified);
        self.done.sort_unstable();
        Ok(())
    }
}

/// How many of a block's `count` slots to keep. A power cut loses the newest payloads, and another
/// disk in the old one's place loses all. So if the last payload in the place is damaged, a binary
/// search finds where the sound ones end. Other damage is found when the block is decoded.
fn sound_slots(
    symbols: &SymbolStore,
    block: u32,
    count: u32,
    symbol_size: usize,
) -> Result<u32, DiskError> {
    let last = match symbols.slots(block).in_place(count) {
        0 => count,
        in_place => in_place,
    };
    let mut payload = vec![0; symbol_size];
    let (mut sound, mut end, mut probe) = (0, last, last);
    while sound < end {
        match symbols.read(block, probe - 1, &mut payload, true) {
            Ok(damaged) if damaged.is_empty() => sound = probe,
            Err(error) if !is_damage(&error) => return Err(error),
            _ => end = probe - 1,
        }
        probe = (sound + end).div_ceil(2);
    }
    Ok(if sound == last { count } else { sound })
}

/// Whether a failure to read says something of the data. A lack of descriptors, say, does not.
fn is_damage(error: &DiskError) -> bool {
    error.cause().is_some_and(|cause| {
        matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof)
            || rustix::io::Errno::from_io_error(cause) == Some(rustix::io::Errno::IO)
    })
}
