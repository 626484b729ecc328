//! The layout of a state file: a header that says which transfer it belongs to, and then marks.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Path;

use ripplecast_proto::manifest::{self, Manifest};

const MAGIC: &[u8; 8] = b"RIPSTATE";
/// Version 1 has the same header, and keeps its symbols in another form.
const VERSION: u16 = 2;
/// Everything before the name digests.
const FIXED: usize = 68;
const CRC: usize = 4;
/// Bounds what a damaged count can make us read; a manifest has no more entries than this.
const MAX_NAMES: usize = manifest::MAX_ENTRIES;

/// Stands for a top-level name, so that the header needs no strings.
pub(crate) type NameDigest = [u8; 8];

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Header {
    /// A pipe or a temporary store: never resumed.
    pub(crate) stream: bool,
    pub(crate) symbol_size: u32,
    pub(crate) id: u64,
    pub(crate) content_hash: [u8; 32],
    pub(crate) blocks: u32,
    pub(crate) entries: u32,
    /// Sorted.
    pub(crate) names: Vec<NameDigest>,
}

/// One byte after the header. A write of one byte cannot be torn.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Mark {
    /// The staged tree was laid out whole.
    Ready,
    /// This block was written to its place.
    Done(u32),
    /// This entry is a folder in the output that we have yet to give its mode and time.
    NeedsAttributes(usize),
}

impl Header {
    pub(crate) fn of_files(id: u64, manifest: &Manifest, symbol_size: usize) -> Self {
        let mut names: Vec<_> = manifest.top_level().map(|top| digest(top.path())).collect();
        names.sort_unstable();
        Self {
            stream: false,
            symbol_size: symbol_size as u32,
            id,
            content_hash: manifest.content_hash(),
            blocks: manifest.block_count(),
            entries: manifest.entries().len() as u32,
            names,
        }
    }

    pub(crate) fn of_stream(id: u64, name: &[u8], symbol_size: usize) -> Self {
        Self {
            stream: true,
            symbol_size: symbol_size as u32,
            id,
            content_hash: [0; 32],
            blocks: 0,
            entries: 0,
            names: vec![digest(name)],
        }
    }

    /// Reads the header of a state file, if it has a sound one of this version or an older one.
    pub(crate) fn read(file: &File) -> Option<Self> {
        let mut bytes = vec![0; FIXED];
        file.read_exact_at(&mut bytes, 0).ok()?;
        let count = u32::from_le_bytes(field(&bytes, 64)) as usize;
        if count > MAX_NAMES || file.metadata().ok()?.len() < (FIXED + 8 * count) as u64 {
            return None;
        }
        bytes.resize(FIXED + 8 * count + CRC, 0);
        file.read_exact_at(&mut bytes, 0).ok()?;
        let header = Self {
            stream: bytes[10] == 1,
            symbol_size: u32::from_le_bytes(field(&bytes, 12)),
            id: u64::from_le_bytes(field(&bytes, 16)),
            content_hash: field(&bytes, 24),
            blocks: u32::from_le_bytes(field(&bytes, 56)),
            entries: u32::from_le_bytes(field(&bytes, 60)),
            names: bytes[FIXED..].as_chunks().0.to_vec(),
        };
        // One comparison checks the magic, the version and the CRC.
        let is_sound = (1..=VERSION).any(|version| header.encode_as(version) == bytes);
        is_sound.then_some(header)
    }

    /// Whether a state file says that its format is later than any that this release knows.
    pub(crate) fn is_of_later_version(file: &File) -> bool {
        let mut bytes = [0; 10];
        file.read_exact_at(&mut bytes, 0).is_ok()
            && bytes.starts_with(MAGIC)
            && u16::from_le_bytes(field(&bytes, 8)) > VERSION
    }

    /// Ties the state to one device, so that several can share a folder for their state.
    pub(crate) fn on_device(self, device: &Path) -> Self {
        let path = std::path::absolute(device).unwrap_or_else(|_| device.into());
        let name = digest(path.as_os_str().as_bytes());
        Self {
            id: self.id ^ u64::from_le_bytes(name),
            names: vec![name],
            ..self
        }
    }

    /// Goes into the checksum of each of a block's symbols, so that no other block takes them.
    pub(crate) fn tag(&self, block: u32) -> u32 {
        let (id, block) = (self.id.to_le_bytes(), block.to_le_bytes());
        crc_fast::crc32_iscsi(&[&id[..], &self.content_hash, &block].concat())
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        self.encode_as(VERSION)
    }

    fn encode_as(&self, version: u16) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(self.len());
        bytes.extend(MAGIC);
        bytes.extend(version.to_le_bytes());
        bytes.extend(u16::from(self.stream).to_le_bytes());
        bytes.extend(self.symbol_size.to_le_bytes());
        bytes.extend(self.id.to_le_bytes());
        bytes.extend(self.content_hash);
        bytes.extend(self.blocks.to_le_bytes());
        bytes.extend(self.entries.to_le_bytes());
        bytes.extend((self.names.len() as u32).to_le_bytes());
        bytes.extend(self.names.as_flattened());
        bytes.extend(crc_fast::crc32_iscsi(&bytes).to_le_bytes());
        bytes
    }

    /// Where a mark is in the state file.
    pub(crate) fn position(&self, mark: Mark) -> usize {
        self.len()
            + match mark {
                Mark::Ready => 0,
                Mark::Done(block) => 1 + block as usize,
                Mark::NeedsAttributes(entry) => 1 + self.blocks as usize + entry,
            }
    }

    /// The length of the state file, marks included.
    pub(crate) fn file_len(&self) -> u64 {
        self.len() as u64 + 1 + u64::from(self.blocks) + u64::from(self.entries)
    }

    /// Whether this transfer has every top-level name of the other.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let has = |name| self.names.binary_search(name).is_ok();
        other.names.iter().all(has)
    }

    fn len(&self) -> usize {
        FIXED + 8 * self.names.len() + CRC
    }
}

fn digest(name: &[u8]) -> NameDigest {
    field(blake3::hash(name).as_bytes(), 0)
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|index| bytes[offset + index])
}
