//! The packet that carries one coded symbol.

use super::cursor::Cursor;
use super::{FILE_SYMBOL, Header, MANIFEST_SYMBOL, MAX_SYMBOL_SIZE, PACKED_SYMBOL, STREAM_SYMBOL};
use crate::code::Seed;
use crate::drops::DropReason;

/// One coded symbol and the seed that says how it was made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Symbol<'a> {
    /// Who sent it, and for which transfer.
    pub header: Header,
    /// What the block is a part of.
    pub kind: SymbolKind,
    /// The block's index.
    pub block: u32,
    /// Selects the symbols that were combined to make this one.
    pub seed: Seed,
    /// The length of a packed block or a stream's, which no manifest gives. Otherwise 0.
    pub block_len: u32,
    /// The symbol.
    pub payload: &'a [u8],
}

/// What a symbol's block is a part of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SymbolKind {
    /// The bytes of a transfer's files.
    File,
    /// A manifest.
    Manifest,
    /// A stream.
    Stream,
    /// The packed bytes of a transfer's files.
    Packed,
}

impl SymbolKind {
    /// The kind that carries the data of a stream or of files, which may be `packed`.
    pub fn of_data(stream: bool, packed: bool) -> Self {
        match (stream, packed) {
            (true, _) => SymbolKind::Stream,
            (false, true) => SymbolKind::Packed,
            (false, false) => SymbolKind::File,
        }
    }

    /// Bytes of the body before the payload.
    pub fn head_len(self) -> usize {
        Header::LEN + if self.has_block_len() { 14 } else { 10 }
    }

    fn has_block_len(self) -> bool {
        matches!(self, SymbolKind::Stream | SymbolKind::Packed)
    }
}

impl<'a> Symbol<'a> {
    /// Writes all but the payload to the start of `body`.
    pub fn write_head(&self, body: &mut [u8]) {
        let (header, rest) = body.split_at_mut(Header::LEN);
        header.copy_from_slice(&self.header.to_bytes(match self.kind {
            SymbolKind::File => FILE_SYMBOL,
            SymbolKind::Manifest => MANIFEST_SYMBOL,
            SymbolKind::Stream => STREAM_SYMBOL,
            SymbolKind::Packed => PACKED_SYMBOL,
        }));
        rest[..4].copy_from_slice(&self.block.to_be_bytes());
        rest[4..10].copy_from_slice(&Self::seed_to_bytes(self.seed));
        if self.kind.has_block_len() {
            rest[10..14].copy_from_slice(&self.block_len.to_be_bytes());
        }
    }

    /// The whole body.
    pub fn to_body(&self) -> Vec<u8> {
        let mut body = vec![0; self.kind.head_len()];
        self.write_head(&mut body);
        body.extend_from_slice(self.payload);
        body
    }

    pub(super) fn parse(kind: SymbolKind, mut cursor: Cursor<'a>) -> Result<Self, DropReason> {
        let header = Header::parse(&mut cursor)?;
        let (block, seed) = (cursor.u32()?, Self::seed_from_bytes(cursor.array()?));
        let block_len = if kind.has_block_len() {
            cursor.u32()?
        } else {
            0
        };
        let payload = cursor.rest();
        if payload.is_empty() || payload.len() > MAX_SYMBOL_SIZE {
            return Err(DropReason::Malformed);
        }
        Ok(Symbol {
            header,
            kind,
            block,
            seed,
            block_len,
            payload,
        })
    }

    /// Encodes a seed. Its fields fit 16 bits each, because a descriptor allows no block large
    /// enough to need more.
    pub(crate) fn seed_to_bytes(seed: Seed) -> [u8; 6] {
        let [d, a, b] = [seed.degree, seed.a, seed.b].map(|field| (field as u16).to_be_bytes());
        [d[0], d[1], a[0], a[1], b[0], b[1]]
    }

    pub(crate) fn seed_from_bytes(bytes: [u8; 6]) -> Seed {
        let field = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]).into();
        Seed {
            degree: field(0),
            a: field(2),
            b: field(4),
        }
    }
}
