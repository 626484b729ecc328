//! What a transfer is: the part of an announcement that is hashed and signed.

use std::fmt;

use super::SymbolKind;
use super::cursor::Cursor;
use crate::code::{Code, Shape};
use crate::drops::DropReason;
use crate::manifest::{self, Manifest};

/// The largest symbol: what a 9,000-byte MTU leaves, rounded down to a multiple of 64.
pub const MAX_SYMBOL_SIZE: usize = 8960;

/// Names a transfer. It follows from the content and the coding, so every sender of the same
/// files uses the same one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TransferId(pub(crate) u64);

/// A transfer's coding and content, within the format's limits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Descriptor {
    code: Code,
    block_log2: u8,
    symbol_size: u16,
    content: Content,
    digest: [u8; 32],
    transfer: TransferId,
}

/// What a descriptor says about the bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Content {
    /// The sum of the files' sizes, or `None` for a stream.
    pub size: Option<u64>,
    /// Whether blocks may be packed.
    pub packed: bool,
    /// The manifest's identity, or a stream's random one.
    pub hash: [u8; 32],
    /// The encoded manifest's length; 0 for a stream.
    pub manifest_len: u32,
    /// The BLAKE3 hash of the encoded manifest; zeros for a stream.
    pub manifest_hash: [u8; 32],
    /// How many files the manifest lists.
    pub files: u32,
    /// The first top-level name.
    pub name: Vec<u8>,
}

/// Which limit of the format a descriptor exceeds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DescriptorError {
    /// Not a multiple of 64, or too large.
    #[error("a symbol of {0} bytes is not a multiple of 64 up to {MAX_SYMBOL_SIZE}")]
    SymbolSize(usize),
    /// Too small, too large, or more symbols than the code takes.
    #[error("blocks of 2^{0} bytes do not suit this code and symbol size")]
    BlockSize(u8),
    /// More blocks than a manifest may list.
    #[error("{0} bytes make too many blocks")]
    Size(u64),
    /// Empty or too long.
    #[error("a manifest of {0} bytes is out of range")]
    ManifestSize(u32),
    /// Not a name that a receiver would write.
    #[error("the name is not one plain file name")]
    Name,
}

impl TransferId {
    /// The identity as the wire carries it.
    pub fn to_u64(self) -> u64 {
        self.0
    }
}

impl fmt::Display for TransferId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl Content {
    /// Describes `manifest`, whose encoding is `encoded`.
    pub fn of_files(manifest: &Manifest, encoded: &[u8]) -> Self {
        Content {
            size: Some(manifest.size()),
            packed: manifest.packing().is_some(),
            hash: manifest.identity(),
            manifest_len: encoded.len() as u32,
            manifest_hash: blake3::hash(encoded).into(),
            files: manifest.file_count() as u32,
            name: manifest.name().to_vec(),
        }
    }

    /// Describes a stream. `identity` must be unique to it.
    pub fn of_stream(name: &[u8], identity: [u8; 32]) -> Self {
        let name = name.to_vec();
        Content {
            size: None,
            packed: false,
            hash: identity,
            manifest_len: 0,
            manifest_hash: [0; 32],
            files: 1,
            name,
        }
    }
}

impl Descriptor {
    /// Checks the parts against the format's limits.
    pub fn new(
        code: Code,
        block_log2: u8,
        symbol_size: usize,
        content: Content,
    ) -> Result<Self, DescriptorError> {
        if !(64..=MAX_SYMBOL_SIZE).contains(&symbol_size) || !symbol_size.is_multiple_of(64) {
            return Err(DescriptorError::SymbolSize(symbol_size));
        }
        if !(manifest::MIN_BLOCK_LOG2..=manifest::MAX_BLOCK_LOG2).contains(&block_log2)
            || (1usize << block_log2).div_ceil(symbol_size) > code.max_symbols() as usize
        {
            return Err(DescriptorError::BlockSize(block_log2));
        }
        if let Some(size) = content.size {
            if size.div_ceil(1 << block_log2) > u64::from(manifest::MAX_BLOCKS) {
                return Err(DescriptorError::Size(size));
            }
            if !(1..=manifest::MAX_ENCODED_LEN).contains(&(content.manifest_len as usize)) {
                return Err(DescriptorError::ManifestSize(content.manifest_len));
            }
        } else if content.manifest_len != 0 {
            return Err(DescriptorError::ManifestSize(content.manifest_len));
        }
        manifest::check_name(&content.name).map_err(|_| DescriptorError::Name)?;
        let (symbol_size, digest, transfer) = (symbol_size as u16, [0; 32], TransferId(0));
        let mut descriptor = Descriptor {
            code,
            block_log2,
            symbol_size,
            content,
            digest,
            transfer,
        };
        let bytes = descriptor.to_bytes();
        descriptor.digest = crate::derive("descriptor", &bytes);
        // A stream has only one sender, so its id can cover the whole descriptor. That keeps anyone
        // from substituting another name.
        descriptor.transfer = match descriptor.content.size {
            Some(_) => TransferId(u64::from_be_bytes(crate::derive(
                "transfer",
                &bytes[..IDENTITY_LEN],
            ))),
            None => descriptor.offer(),
        };
        Ok(descriptor)
    }

    /// The code of the data blocks.
    pub fn code(&self) -> Code {
        self.code
    }

    /// The length of every block but the last. For a stream, the longest that a block may be.
    pub fn block_size(&self) -> usize {
        1 << self.block_log2
    }

    /// The length of every symbol.
    pub fn symbol_size(&self) -> usize {
        self.symbol_size.into()
    }

    /// What is sent.
    pub fn content(&self) -> &Content {
        &self.content
    }

    /// The id that data symbols carry. It does not depend on the files' modes and times.
    pub fn transfer(&self) -> TransferId {
        self.transfer
    }

    /// The id that manifest symbols carry. Senders of one transfer have different offer ids if
    /// their files' modes or times differ. For a stream it equals the transfer id.
    pub fn offer(&self) -> TransferId {
        TransferId(u64::from_be_bytes(
            *self.digest.first_chunk().expect("32 bytes"),
        ))
    }

    /// The hash of the whole descriptor, which is what a signature covers.
    pub fn digest(&self) -> &[u8; 32] {
        &self.digest
    }

    /// The kind of the symbols that carry its data.
    pub fn data_kind(&self) -> SymbolKind {
        SymbolKind::of_data(self.content.size.is_none(), self.content.packed)
    }

    /// How many blocks the files make; `None` for a stream.
    pub fn blocks(&self) -> Option<u32> {
        self.content
            .size
            .map(|size| size.div_ceil(self.block_size() as u64) as u32)
    }

    /// The shape of a data block of `len` bytes, if a block may be that long.
    pub fn shape_of(&self, len: usize) -> Option<Shape> {
        Shape::new(self.code, len, self.symbol_size())
            .ok()
            .filter(|_| len <= self.block_size())
    }

    /// The length of the files' block `index` before any packing, if there is such a block.
    pub fn block_len(&self, index: u32) -> Option<usize> {
        self.part(self.content.size?, index)
    }

    /// The shape of the files' block `index` if it is sent as it is, and if there is one.
    pub fn shape(&self, index: u32) -> Option<Shape> {
        self.shape_of(self.block_len(index)?)
    }

    /// The shape of the largest data block; `None` when there are no bytes.
    pub fn largest_shape(&self) -> Option<Shape> {
        self.shape_of(self.part(self.content.size.unwrap_or(u64::MAX), 0)?)
    }

    /// The shape of the manifest's block `index`, if there is one.
    pub fn manifest_shape(&self, index: u32) -> Option<Shape> {
        let len = self.part(self.content.manifest_len.into(), index)?;
        Shape::new(Code::Raptor, len, self.symbol_size()).ok()
    }

    /// How many source symbols the files make before any packing; 0 for a stream.
    pub fn source_symbols(&self) -> u64 {
        self.symbols_in(self.content.size.unwrap_or(0))
    }

    /// How many source symbols the manifest makes.
    pub fn manifest_symbols(&self) -> u64 {
        self.symbols_in(self.content.manifest_len.into())
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let content = &self.content;
        let code = CODES
            .iter()
            .position(|&code| code == self.code)
            .expect("every code is listed");
        let form = u8::from(content.size.is_none()) * STREAM + u8::from(content.packed) * PACKED;
        let mut bytes = vec![code as u8, form, self.block_log2];
        bytes.extend(self.symbol_size.to_be_bytes());
        bytes.extend(content.size.unwrap_or(0).to_be_bytes());
        bytes.extend(content.hash);
        bytes.extend(content.manifest_len.to_be_bytes());
        bytes.extend(content.manifest_hash);
        bytes.extend(content.files.to_be_bytes());
        bytes.push(content.name.len() as u8);
        bytes.extend(&content.name);
        bytes
    }

    pub(super) fn parse(cursor: &mut Cursor<'_>) -> Result<Self, DropReason> {
        let code = *CODES
            .get(usize::from(cursor.u8()?))
            .ok_or(DropReason::Unsupported)?;
        let (form, block_log2, symbol_size) = (cursor.u8()?, cursor.u8()?, cursor.u16()?);
        let content = Content {
            size: match (form & !PACKED, cursor.u64()?) {
                (0, size) => Some(size),
                (STREAM, 0) => None,
                _ => return Err(DropReason::Unsupported),
            },
            packed: form & PACKED != 0,
            hash: cursor.array()?,
            manifest_len: cursor.u32()?,
            manifest_hash: cursor.array()?,
            files: cursor.u32()?,
            name: cursor.short_bytes()?.to_vec(),
        };
        Descriptor::new(code, block_log2, symbol_size.into(), content)
            .map_err(|_| DropReason::OverLimit)
    }

    fn part(&self, total: u64, index: u32) -> Option<usize> {
        let left = total
            .checked_sub(u64::from(index) << self.block_log2)
            .filter(|&left| left > 0)?;
        Some(left.min(self.block_size() as u64) as usize)
    }

    fn symbols_in(&self, total: u64) -> u64 {
        let (block, symbol) = (self.block_size() as u64, u64::from(self.symbol_size));
        total / block * block.div_ceil(symbol) + (total % block).div_ceil(symbol)
    }
}

/// The codes, indexed by their numbers on the wire.
const CODES: [Code; 3] = [Code::Raptor, Code::Lt, Code::Repairable];
/// The bits of the form.
const STREAM: u8 = 1;
const PACKED: u8 = 2;
/// The length of the fields that make a transfer id: the coding, the size and the content hash.
const IDENTITY_LEN: usize = 45;
