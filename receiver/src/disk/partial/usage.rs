//! How far an unfinished transfer came, and what it costs to keep.

use std::io;
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use ripplecast_proto::manifest::MAX_BLOCKS;

use super::PartialKind;
use crate::disk::fs::sys;
use crate::disk::state::{BlockStorage, Found, Header, KEEP, Mark, Summary, names};
use crate::disk::symbols::{Slots, migrate};

/// The figures of a [`Partial`](crate::Partial) that take time to find.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartialUsage {
    /// The transfer's size in bytes, if it is known.
    pub size: Option<u64>,
    /// About how many of its bytes are on disk, if that is known. None of them is checked here.
    pub received: Option<u64>,
    /// The disk space that removing it would free.
    pub disk_bytes: u64,
    /// When a receiver last opened it or added to it.
    pub touched: SystemTime,
    /// From when on a transfer that begins in the same folder removes it.
    pub expires: SystemTime,
}

impl PartialUsage {
    pub(super) fn of(found: &Found, kind: PartialKind) -> io::Result<Self> {
        let touched = found.touched()?;
        let mut usage = Self {
            size: None,
            received: None,
            disk_bytes: found.disk_bytes()?,
            touched,
            expires: touched.checked_add(KEEP).unwrap_or(touched),
        };
        let is_sound = |header: &Header| header.symbol_size > 0 && header.blocks <= MAX_BLOCKS;
        let Some(header) = found.header().filter(is_sound) else {
            return Ok(usage);
        };
        let summary = match (kind, found.summary(&header)) {
            (PartialKind::Files | PartialKind::Device, Some(summary)) => summary,
            (PartialKind::Files, None) => estimate_summary(found, &header)?,
            (PartialKind::Stream, _) if found.folder(names::TREE).is_some() => {
                usage.received = Some(found.staged_len()?);
                return Ok(usage);
            }
            _ => return Ok(usage),
        };
        (usage.size, usage.received) = (Some(summary.size), received(found, &header, &summary));
        Ok(usage)
    }
}

/// For state that has no summary. It is exact unless the output folder had some of the files.
fn estimate_summary(found: &Found, header: &Header) -> io::Result<Summary> {
    let size = found.staged_len()?;
    let block = size.div_ceil(header.blocks.max(1).into()).min(1 << 62);
    Ok(Summary {
        size,
        block_log2: block.next_power_of_two().ilog2() as u8,
        blocks: vec![BlockStorage::Place; header.blocks as usize],
        device: Vec::new(),
        names: Vec::new(),
    })
}

/// The bytes of the finished blocks, and of the others' symbols.
fn received(found: &Found, header: &Header, summary: &Summary) -> Option<u64> {
    let mut done = vec![0; summary.blocks.len()];
    let marks = header.position(Mark::Done(0)) as u64;
    found.state_file()?.read_exact_at(&mut done, marks).ok()?;
    let folders = [names::SYMBOLS, names::SPOOL].map(|name| found.folder(name));
    let (symbol_size, mut left, mut received) = (header.symbol_size as usize, summary.size, 0);
    for (block, (&storage, done)) in summary.blocks.iter().zip(done).enumerate() {
        let len = left.min(1 << summary.block_log2);
        left -= len;
        if done == 1 || storage == BlockStorage::Output {
            received += len;
            continue;
        }
        let [log, spool] = folders.each_ref().map(|folder| {
            let file = sys::look(folder.as_ref()?, block.to_string().as_ref());
            file.ok()?.map(|found| found.len())
        });
        let place = 0..if storage == BlockStorage::Place {
            len
        } else {
            0
        };
        let logged = Slots::new(place, symbol_size).count(log.unwrap_or(0));
        let spooled = spool.unwrap_or(0) / migrate::record_len(symbol_size) as u64;
        received += len.min(spooled.max(logged.into()) * symbol_size as u64);
    }
    Some(received)
}
