//! The sender's poll and the receiver's report.

use super::cursor::Cursor;
use super::{FailReason, Header, POLL, REPORT};
use crate::drops::DropReason;

/// These limits keep an encrypted poll or report within the smallest MTU, 576 bytes.
pub(crate) const MAX_ACKS: usize = 48;
pub(crate) const MAX_NEEDS: usize = 44;
pub(crate) const MAX_RECEIVER_NAME: usize = 64;

/// Asks a share of the receivers to report.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Poll {
    /// Identifies the sender and the transfer.
    pub header: Header,
    /// Random for each run of a sender, so that an earlier run's reports cannot be replayed.
    pub session: u64,
    /// The share of polls that each receiver answers, out of `u32::MAX`.
    pub share: u32,
    /// Receivers whose final report has arrived, and that may therefore leave.
    pub acks: Vec<u64>,
}

/// One receiver's state just after a poll.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The poll's session.
    pub session: u64,
    /// Who reports.
    pub receiver: u64,
    /// The poll's sequence number.
    pub echo: u32,
    /// Packets received from this sender. Wraps.
    pub received: u32,
    /// Packets that the receiver dropped itself, because its buffers were full. Wraps.
    pub overruns: u32,
    /// The receiver's clock in microseconds. Wraps.
    pub clock: u32,
    /// How far it has come.
    pub stage: Stage,
    /// Recent loss, out of `u16::MAX`.
    pub loss: u16,
    /// Bytes held, decoded or not.
    pub bytes: u64,
    /// Every block below this one is whole.
    pub whole_below: u32,
    /// Packets that the manifest still needs.
    pub manifest_need: u32,
    /// The receiver's name, for display.
    pub name: Vec<u8>,
    /// Packets that some unfinished blocks still need.
    pub needs: Vec<Need>,
    /// Why it has given up, if it says.
    pub fail_reason: Option<FailReason>,
    /// It is finding out what it already has, and may ask for more afterwards.
    pub checking: bool,
}

/// A run of blocks that each need the same number of packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need {
    /// The first block.
    pub block: u32,
    /// The length of the run.
    pub blocks: u16,
    /// Packets for each; [`Need::ALL`] for a block of which nothing has come.
    pub packets: u16,
}

/// How far a receiver has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Gathering the manifest or blocks.
    Receiving,
    /// It has verified and stored the transfer.
    Done,
    /// It has given up, for instance on a full disk.
    Failed,
}

impl Need {
    /// The same for only the last of its blocks.
    pub(crate) fn last_block(self) -> Self {
        Need {
            block: self.block + u32::from(self.blocks) - 1,
            blocks: 1,
            ..self
        }
    }

    /// Its blocks.
    pub(crate) fn range(&self) -> std::ops::Range<u32> {
        self.block..self.block.saturating_add(self.blocks.into())
    }

    /// Requests a whole block, however many packets that takes.
    pub const ALL: u16 = u16::MAX;
}

impl Poll {
    /// Encodes the packet's body.
    pub fn to_body(&self) -> Vec<u8> {
        let mut body = self.header.to_bytes(POLL).to_vec();
        body.extend(self.session.to_be_bytes());
        body.extend(self.share.to_be_bytes());
        body.push(self.acks.len() as u8);
        body.extend(self.acks.iter().flat_map(|ack| ack.to_be_bytes()));
        body
    }

    pub(super) fn parse(mut cursor: Cursor<'_>) -> Result<Self, DropReason> {
        let (header, session, share) = (Header::parse(&mut cursor)?, cursor.u64()?, cursor.u32()?);
        let acks = (0..cursor.u8()?)
            .map(|_| cursor.u64())
            .collect::<Result<_, _>>()?;
        cursor.extensions(|_, _| Ok(false))?;
        Ok(Poll {
            header,
            session,
            share,
            acks,
        })
    }
}

impl Report {
    /// Encodes the packet's body.
    pub fn to_body(&self) -> Vec<u8> {
        let mut body = vec![REPORT];
        body.extend(self.session.to_be_bytes());
        body.extend(self.receiver.to_be_bytes());
        for field in [self.echo, self.received, self.overruns, self.clock] {
            body.extend(field.to_be_bytes());
        }
        body.push(self.stage as u8);
        body.extend(self.loss.to_be_bytes());
        body.extend(self.bytes.to_be_bytes());
        body.extend(self.whole_below.to_be_bytes());
        body.extend(self.manifest_need.to_be_bytes());
        body.push(self.name.len() as u8);
        body.extend(&self.name);
        body.push(self.needs.len() as u8);
        for need in &self.needs {
            body.extend(need.block.to_be_bytes());
            body.extend(need.blocks.to_be_bytes());
            body.extend(need.packets.to_be_bytes());
        }
        if let Some(reason) = self.fail_reason {
            body.extend([FAIL_REASON, 0, 1, reason as u8]);
        }
        if self.checking {
            body.extend([CHECKING, 0, 0]);
        }
        body
    }

    pub(super) fn parse(mut cursor: Cursor<'_>) -> Result<Self, DropReason> {
        let mut report = Report {
            session: cursor.u64()?,
            receiver: cursor.u64()?,
            echo: cursor.u32()?,
            received: cursor.u32()?,
            overruns: cursor.u32()?,
            clock: cursor.u32()?,
            stage: match cursor.u8()? {
                0 => Stage::Receiving,
                1 => Stage::Done,
                2 => Stage::Failed,
                _ => return Err(DropReason::Unsupported),
            },
            loss: cursor.u16()?,
            bytes: cursor.u64()?,
            whole_below: cursor.u32()?,
            manifest_need: cursor.u32()?,
            name: cursor
                .short_bytes()?
                .iter()
                .copied()
                .take(MAX_RECEIVER_NAME)
                .collect(),
            needs: (0..cursor.u8()?)
                .map(|_| {
                    Ok(Need {
                        block: cursor.u32()?,
                        blocks: cursor.u16()?,
                        packets: cursor.u16()?,
                    })
                })
                .collect::<Result<_, DropReason>>()?,
            fail_reason: None,
            checking: false,
        };
        cursor.extensions(|tag, mut value| {
            match tag {
                FAIL_REASON => report.fail_reason = value.u8().ok().and_then(FailReason::from_code),
                CHECKING => report.checking = true,
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        Ok(report)
    }
}

const FAIL_REASON: u8 = 1;
const CHECKING: u8 = 2;
