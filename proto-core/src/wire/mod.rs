//! The packets, as `docs/wire.md` specifies them.
//!
//! A datagram is a frame (checksummed or sealed) around a body. Parsing yields only values that
//! are within the format's limits, so the state machines need not check them again.

mod announcement;
mod cursor;
mod descriptor;
mod feedback;
mod frame;
mod reason;
mod stream;
mod subscription;
mod symbol;

pub use announcement::{Announcement, Run, Signature};
pub use descriptor::{Content, Descriptor, DescriptorError, MAX_SYMBOL_SIZE, TransferId};
pub use feedback::{Need, Poll, Report, Stage};
pub use frame::{FrameKind, Framer, MAX_CONTROL_DATAGRAM, Opener};
pub use reason::{FailReason, StopReason};
pub use stream::{STREAM_TRAILER, StreamBlock};
pub use subscription::{Answer, Cookie, Interest, Reply, Request};
pub use symbol::{Symbol, SymbolKind};

pub(crate) use feedback::{MAX_ACKS, MAX_NEEDS, MAX_RECEIVER_NAME};

use crate::drops::DropReason;
use cursor::Cursor;

/// A parsed body.
#[derive(Clone, Debug, PartialEq)]
pub enum Packet<'a> {
    /// One coded symbol of a file, a stream or a manifest.
    Symbol(Symbol<'a>),
    /// What a sender is sending.
    Announcement(Announcement),
    /// A sender's request for reports.
    Poll(Poll),
    /// A receiver's answer.
    Report(Report),
}

/// The start of every packet that a sender sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The transfer id; in a manifest symbol, the offer id.
    pub id: TransferId,
    /// Drawn anew each time a sender starts.
    pub sender: u16,
    /// Counts all of that sender's packets, and wraps.
    pub sequence: u32,
}

impl<'a> Packet<'a> {
    /// Parses what [`Opener::open`] returned.
    pub fn parse(body: &'a [u8]) -> Result<Self, DropReason> {
        let mut cursor = Cursor::new(body);
        let first = cursor.u8()?;
        if first & CRITICAL_FLAGS != 0 {
            return Err(DropReason::Unsupported);
        }
        match first & TYPE_MASK {
            FILE_SYMBOL => Symbol::parse(SymbolKind::File, cursor).map(Packet::Symbol),
            MANIFEST_SYMBOL => Symbol::parse(SymbolKind::Manifest, cursor).map(Packet::Symbol),
            STREAM_SYMBOL => Symbol::parse(SymbolKind::Stream, cursor).map(Packet::Symbol),
            PACKED_SYMBOL => Symbol::parse(SymbolKind::Packed, cursor).map(Packet::Symbol),
            ANNOUNCEMENT => Announcement::parse(cursor).map(Packet::Announcement),
            POLL => Poll::parse(cursor).map(Packet::Poll),
            REPORT => Report::parse(cursor).map(Packet::Report),
            _ => Err(DropReason::Unsupported),
        }
    }
}

impl Header {
    /// The header's length, including the type byte before it.
    const LEN: usize = 15;

    fn parse(cursor: &mut Cursor<'_>) -> Result<Self, DropReason> {
        Ok(Header {
            id: TransferId(cursor.u64()?),
            sender: cursor.u16()?,
            sequence: cursor.u32()?,
        })
    }

    fn to_bytes(self, packet_type: u8) -> [u8; Self::LEN] {
        let mut bytes = [packet_type; Self::LEN];
        bytes[1..9].copy_from_slice(&self.id.0.to_be_bytes());
        bytes[9..11].copy_from_slice(&self.sender.to_be_bytes());
        bytes[11..].copy_from_slice(&self.sequence.to_be_bytes());
        bytes
    }
}

const TYPE_MASK: u8 = 0x0f;
/// The flags that a parser must understand to accept the packet. The other two flags may be
/// ignored.
const CRITICAL_FLAGS: u8 = 0xc0;

const FILE_SYMBOL: u8 = 1;
const MANIFEST_SYMBOL: u8 = 2;
const STREAM_SYMBOL: u8 = 3;
const ANNOUNCEMENT: u8 = 4;
const POLL: u8 = 5;
const REPORT: u8 = 6;
const PACKED_SYMBOL: u8 = 7;
const REQUEST: u8 = 8;
const REPLY: u8 = 9;
const SEALED: u8 = 15;
