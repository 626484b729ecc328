//! Stores each symbol once, in the space that its block will take.
//!
//! A block's place in the destination holds the payloads of its first slots, end to end. A small
//! log for each block has every slot's seed and checksum, and the payloads that do not fit in the
//! place. A block that has no place keeps all its payloads in the log.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use ripplecast_net::files;
use ripplecast_net::lock;
use ripplecast_proto::receive::{Storage, WireSeed};
use rustix::fs::OFlags;

use crate::disk::error::DiskError;
use crate::disk::fs::sys;
use crate::disk::fs::tree::Tree;
use crate::disk::state::{Header, Root, State, names};

/// A destination that can be read and written in any order, by offsets in the transfer.
pub(crate) trait Place: Send + Sync {
    /// The bytes that a block's symbols may use until it is decoded; empty if there are none.
    fn of_block(&self, block: u32) -> Range<u64>;

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), DiskError>;

    /// The bytes after these are of no value, up to `unused_to`.
    fn write(&self, offset: u64, payloads: &[u8], unused_to: u64) -> Result<(), DiskError>;
}

/// One transfer's symbols. A log is open only during a call, so any number of blocks and transfers
/// fits the limit on open files.
pub(crate) struct SymbolStore {
    header: Header,
    place: Option<Arc<dyn Place>>,
    logs: Mutex<Logs>,
    /// False once it is closed. Calls hold this for reading, so that closing waits for them.
    open: RwLock<bool>,
    /// Gives an error the advice that suits the folder in which the logs are.
    advise: fn(DiskError) -> DiskError,
}

/// How one block's slots are laid out.
#[derive(Clone, Copy)]
pub(crate) struct Slots {
    symbol_size: u64,
    /// Where the place begins, and how many payloads it holds.
    start: u64,
    in_place: u64,
}

enum Logs {
    /// A temporary store makes its folder in this one, when it first needs it.
    Unmade(PathBuf),
    /// The folder, and for a temporary store the state that it is in.
    Made(Arc<Tree>, Option<Box<State>>),
}

/// A seed and a checksum.
const RECORD: usize = 10;

impl SymbolStore {
    /// A store in a private folder below `parent`, which is made on first use and removed on drop.
    pub(crate) fn temporary(parent: PathBuf, symbol_size: usize) -> Self {
        let header = Header::of_stream(0, b"", symbol_size);
        Self::new(header, None, Logs::Unmade(parent)).advising(DiskError::in_temporary_folder)
    }

    /// The store in a transfer's state folder.
    pub(crate) fn open(state: &State, place: Option<Arc<dyn Place>>) -> Result<Self, DiskError> {
        let logs = Logs::Made(Arc::new(state.folder(names::SYMBOLS)?), None);
        Ok(Self::new(state.header.clone(), place, logs))
    }

    pub(crate) fn advising(mut self, advise: fn(DiskError) -> DiskError) -> Self {
        self.advise = advise;
        self
    }

    /// Waits for the calls under way and fails later ones, so that the logs can be removed.
    pub(crate) fn close(&self) {
        *self.open.write().unwrap_or_else(PoisonError::into_inner) = false;
        if let Logs::Made(_, Some(state)) = &*lock(&self.logs) {
            state.remove();
        }
    }

    pub(crate) fn slots(&self, block: u32) -> Slots {
        let place = self.place.as_ref().map(|place| place.of_block(block));
        Slots::new(place.unwrap_or_default(), self.header.symbol_size as usize)
    }

    /// The folder of logs.
    pub(crate) fn folder(&self) -> Result<Arc<Tree>, DiskError> {
        let mut logs = lock(&self.logs);
        let parent = match &*logs {
            Logs::Made(folder, _) => return Ok(folder.clone()),
            Logs::Unmade(parent) => parent,
        };
        // It is the state of a nameless stream, so the next such store clears up after a kill.
        let id = names::random_id().map_err(|cause| DiskError::io("write to", parent, cause))?;
        let header = Header::of_stream(id, b"", self.header.symbol_size as usize);
        let mut state = State::find(Root::open(parent, false)?, header)?;
        state.sweep_streams();
        let folder = state.start().and_then(|()| state.folder(names::SYMBOLS));
        let folder = Arc::new(folder.inspect_err(|_| state.remove())?);
        *logs = Logs::Made(folder.clone(), Some(Box::new(state)));
        Ok(folder)
    }

    fn new(header: Header, place: Option<Arc<dyn Place>>, logs: Logs) -> Self {
        Self {
            header,
            place,
            logs: Mutex::new(logs),
            open: RwLock::new(true),
            advise: |error| error,
        }
    }

    /// Runs `work` on the folder of logs and the name of one block's.
    fn with_log<T>(
        &self,
        block: u32,
        action: &'static str,
        work: impl FnOnce(&Tree, &str) -> io::Result<T>,
    ) -> Result<T, DiskError> {
        let open = self.open.read().unwrap_or_else(PoisonError::into_inner);
        if !*open {
            let cause = io::Error::other("the transfer has ended");
            return Err(DiskError::io(action, Path::new(names::SYMBOLS), cause));
        }
        let (folder, name) = (self.folder().map_err(self.advise)?, block.to_string());
        let failed = folder.failed(action, name.as_bytes());
        work(&folder, &name).map_err(failed).map_err(self.advise)
    }

    /// The log's bytes for these slots, as far as it has them.
    fn read_log(&self, block: u32, slots: Range<u32>) -> Result<Vec<u8>, DiskError> {
        let layout = self.slots(block);
        self.with_log(block, "read", |folder, name| {
            let Some(log) = sys::optional(open_log(folder, name, OFlags::RDONLY))? else {
                return Ok(Vec::new());
            };
            let end = slots.end.min(layout.count(log.metadata()?.len()));
            let start = layout.log_len(slots.start.min(end));
            let mut bytes = vec![0; (layout.log_len(end) - start) as usize];
            log.read_exact_at(&mut bytes, start).map(|()| bytes)
        })
    }

    /// Calls `each` with the record and any payload that the log has for each of these slots. It
    /// reads a part at a time, because a log may be as long as its block.
    fn each_record(
        &self,
        block: u32,
        slots: Range<u32>,
        mut each: impl FnMut(&[u8; RECORD], &[u8]),
    ) -> Result<(), DiskError> {
        let (layout, mut slot) = (self.slots(block), slots.start);
        while slot < slots.end {
            let end = (layout.count(layout.log_len(slot) + LOG_READ)).min(slots.end);
            let bytes = self.read_log(block, slot..end)?;
            let mut rest = bytes.as_slice();
            while let Some((record, after)) = rest.split_first_chunk() {
                let payload;
                (payload, rest) = after.split_at(layout.logged_payload(slot));
                each(record, payload);
                slot += 1;
            }
            if slot < end {
                break;
            }
        }
        Ok(())
    }
}

impl Storage<DiskError> for SymbolStore {
    fn seeds(&self, block: u32, count: u32) -> Result<Vec<WireSeed>, DiskError> {
        let mut seeds = Vec::new();
        self.each_record(block, 0..count, |record, _| seeds.push(seed_of(record)))?;
        Ok(seeds)
    }

    fn read(
        &self,
        block: u32,
        first: u32,
        payloads: &mut [u8],
        check: bool,
    ) -> Result<Vec<u32>, DiskError> {
        let (layout, tag) = (self.slots(block), self.header.tag(block));
        let (offset, len) = layout.placed(first, payloads.len());
        if let Some(place) = self.place.as_ref().filter(|_| len > 0) {
            place.read(offset, &mut payloads[..len])?;
        }
        let payloads = payloads.chunks_exact_mut(layout.symbol_size as usize);
        let slots = first..first + payloads.len() as u32;
        let (mut unread, mut damaged) = (slots.clone().zip(payloads), Vec::new());
        self.each_record(block, slots, |stored, logged| {
            let (slot, payload) = unread.next().expect("there is a payload for each record");
            payload[..logged.len()].copy_from_slice(logged);
            if check && *stored != record(tag, seed_of(stored), payload) {
                damaged.push(slot);
            }
        })?;
        damaged.extend(unread.map(|(slot, _)| slot));
        Ok(damaged)
    }

    /// The payloads go first, so that after a kill no record stands for a payload that is missing.
    fn write(
        &self,
        block: u32,
        first: u32,
        seeds: &[WireSeed],
        payloads: &[u8],
    ) -> Result<(), DiskError> {
        let (layout, tag) = (self.slots(block), self.header.tag(block));
        let (mut records, start) = (Vec::new(), layout.log_len(first));
        let symbols = (seeds.iter()).zip(payloads.chunks_exact(layout.symbol_size as usize));
        for (slot, (&seed, payload)) in (first..).zip(symbols) {
            records.extend(record(tag, seed, payload));
            records.extend_from_slice(&payload[..layout.logged_payload(slot)]);
        }
        let (log, appends) = self.with_log(block, "write", |folder, name| {
            let log = open_log(folder, name, OFlags::WRONLY | OFlags::CREATE)?;
            let appends = log.metadata()?.len() <= start;
            Ok((log, appends))
        })?;
        let (offset, len) = layout.placed(first, payloads.len());
        if let Some(place) = self.place.as_ref().filter(|_| len > 0) {
            let unused_to = if appends { layout.place_end() } else { 0 };
            place.write(offset, &payloads[..len], unused_to)?;
        }
        self.with_log(block, "write", |_, _| log.write_all_at(&records, start))
    }

    fn truncate(&self, block: u32, count: u32) -> Result<(), DiskError> {
        let len = self.slots(block).log_len(count);
        self.with_log(block, "shorten", |folder, name| match count {
            0 => sys::optional(folder.dir.remove_file(name)).map(drop),
            _ => open_log(folder, name, OFlags::WRONLY)?.set_len(len),
        })
    }
}

impl Drop for SymbolStore {
    fn drop(&mut self) {
        self.close();
    }
}

impl Slots {
    pub(crate) fn new(place: Range<u64>, symbol_size: usize) -> Self {
        Self {
            symbol_size: symbol_size as u64,
            start: place.start,
            in_place: (place.end - place.start) / symbol_size as u64,
        }
    }

    /// How many of the first `count` slots have their payloads in the place.
    pub(crate) fn in_place(self, count: u32) -> u32 {
        self.in_place.min(count.into()) as u32
    }

    /// The length of a log of `count` slots.
    pub(crate) fn log_len(self, count: u32) -> u64 {
        let logged = count - self.in_place(count);
        u64::from(count) * RECORD as u64 + u64::from(logged) * self.symbol_size
    }

    /// The whole slots in a log of `len` bytes.
    pub(crate) fn count(self, len: u64) -> u32 {
        let short = self.in_place.min(len / RECORD as u64);
        let long = (len - short * RECORD as u64) / (RECORD as u64 + self.symbol_size);
        (short + long).try_into().unwrap_or(u32::MAX)
    }

    /// The bytes of a slot's payload that follow its record: all or none.
    fn logged_payload(self, slot: u32) -> usize {
        usize::from(u64::from(slot) >= self.in_place) * self.symbol_size as usize
    }

    /// Of `len` bytes of payloads from slot `first` on: their offset, and how many are in the place.
    fn placed(self, first: u32, len: usize) -> (u64, usize) {
        let offset = self.start + u64::from(first) * self.symbol_size;
        let room = self.place_end().saturating_sub(offset);
        (offset, room.min(len as u64) as usize)
    }

    fn place_end(self) -> u64 {
        self.start + self.in_place * self.symbol_size
    }
}

/// The most of a log that is read at once.
const LOG_READ: u64 = 128 << 10;

fn open_log(folder: &Tree, name: &str, flags: OFlags) -> io::Result<File> {
    sys::open(&folder.dir, name.as_ref(), flags)
}

fn record(tag: u32, seed: WireSeed, payload: &[u8]) -> [u8; RECORD] {
    let checksum = tag ^ files::checksum(&seed) ^ files::checksum(payload);
    let mut record = [0; RECORD];
    record[..6].copy_from_slice(&seed);
    record[6..].copy_from_slice(&checksum.to_le_bytes());
    record
}

fn seed_of(record: &[u8; RECORD]) -> WireSeed {
    std::array::from_fn(|index| record[index])
}
