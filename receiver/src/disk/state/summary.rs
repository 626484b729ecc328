//! What a listing needs to know of a transfer, since the manifest is not stored. Resuming never
//! reads it.

use std::io::{self, Read, Write};

use cap_std::fs::Dir;
use ripplecast_proto::manifest::{MAX_BLOCK_LOG2, MAX_BLOCKS, Manifest};
use rustix::fs::OFlags;

use super::header::Header;
use super::names;
use crate::disk::fs::sys;

/// How many of a transfer's top-level names are recorded and listed.
pub(crate) const MAX_NAMES: usize = 16;
/// A byte for each block, and ample room for the rest.
const MAX_LEN: u64 = MAX_BLOCKS as u64 + (64 << 10);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Summary {
    pub(crate) size: u64,
    pub(crate) block_log2: u8,
    pub(crate) blocks: Vec<BlockStorage>,
    /// The device's path; empty for a transfer into a folder.
    pub(crate) device: Vec<u8>,
    pub(crate) names: Vec<Vec<u8>>,
}

/// Where the data of a block is kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum BlockStorage {
    Place = 0,
    /// It has no place, so its log holds every payload.
    Log = 1,
    /// It lies wholly in files that the output folder had already.
    Output = 2,
}

impl Summary {
    pub(crate) fn new(manifest: &Manifest, storage: impl Fn(u32) -> BlockStorage) -> Self {
        let names = manifest.top_level().take(MAX_NAMES);
        Self {
            size: manifest.size(),
            block_log2: manifest.block_log2(),
            blocks: (0..manifest.block_count()).map(storage).collect(),
            device: Vec::new(),
            names: names.map(|entry| entry.path().to_vec()).collect(),
        }
    }

    /// The summary in a state folder, if it has a sound one.
    pub(super) fn read(dir: &Dir, header: &Header) -> Option<Self> {
        let file = sys::open(dir, names::SUMMARY.as_ref(), OFlags::RDONLY).ok()?;
        let mut bytes = Vec::new();
        file.take(MAX_LEN).read_to_end(&mut bytes).ok()?;
        let (body, crc) = bytes.split_last_chunk()?;
        let (size, rest) = body.split_first_chunk()?;
        let (&block_log2, rest) = rest.split_first()?;
        let (blocks, texts) = rest.split_at_checked(header.blocks as usize)?;
        if crc_fast::crc32_iscsi(body) != u32::from_le_bytes(*crc) || block_log2 > MAX_BLOCK_LOG2 {
            return None;
        }
        let storage = [BlockStorage::Place, BlockStorage::Log, BlockStorage::Output];
        let blocks = blocks
            .iter()
            .map(|&it| storage.get(usize::from(it)).copied());
        let mut texts = texts.strip_suffix(&[0])?.split(|&byte| byte == 0);
        Some(Self {
            size: u64::from_le_bytes(*size),
            block_log2,
            blocks: blocks.collect::<Option<_>>()?,
            device: texts.next()?.to_vec(),
            names: texts.take(MAX_NAMES).map(Vec::from).collect(),
        })
    }

    pub(super) fn write(&self, dir: &Dir) -> io::Result<()> {
        let mut bytes = self.size.to_le_bytes().to_vec();
        bytes.push(self.block_log2);
        bytes.extend(self.blocks.iter().map(|&storage| storage as u8));
        for text in [&self.device].into_iter().chain(&self.names) {
            bytes.extend(text);
            bytes.push(0);
        }
        bytes.extend(crc_fast::crc32_iscsi(&bytes).to_le_bytes());
        let name = names::SUMMARY.as_ref();
        sys::remove_all(dir, name)?;
        sys::open(dir, name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?.write_all(&bytes)
    }
}
