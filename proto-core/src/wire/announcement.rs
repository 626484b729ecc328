//! The packet that says what a sender is sending.

use std::sync::Arc;
use std::time::Duration;

use super::cursor::Cursor;
use super::{ANNOUNCEMENT, Descriptor, Header, StopReason};
use crate::drops::DropReason;
use crate::keys::{PublicKey, SigningKey};

/// A descriptor, and the sender's present state.
#[derive(Clone, Debug, PartialEq)]
pub struct Announcement {
    /// The header, whose `id` is the descriptor's transfer id.
    pub header: Header,
    /// What is sent.
    pub descriptor: Arc<Descriptor>,
    /// The sender polls for reports.
    pub feedback: bool,
    /// The sender sets its rate from round-trip times, so a receiver should read packets without
    /// delay.
    pub timed: bool,
    /// The sender is about to stop.
    pub closing: bool,
    /// Bits a second, or 0 for as fast as it can.
    pub rate: u64,
    /// No block of a stream below this one will be sent again.
    pub floor: u32,
    /// A signature over the descriptor, `floor` and `closing`.
    pub signature: Option<Box<Signature>>,
    /// Which run of a sender this is. The first release does not say.
    pub run: Option<Run>,
    /// Why it is closing, if it says.
    pub stop_reason: Option<StopReason>,
}

/// One run of a sender, from its start to its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Run {
    /// Random, and the same in all its announcements.
    pub id: u64,
    /// The time since it began to read its sources. Unlike a time of day, this orders the runs of
    /// senders whose clocks disagree.
    pub age: Duration,
}

/// An Ed25519 signature over an announcement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Signature {
    signer: [u8; 32],
    bytes: [u8; 64],
}

impl Announcement {
    /// Signs the descriptor, and through its hash the manifest. `floor` and `closing` are signed
    /// too, since forging either would end a stream permanently.
    pub fn sign(&mut self, key: &SigningKey) {
        self.signature = Some(Box::new(Signature {
            signer: key.public_key().to_bytes(),
            bytes: key.sign(&self.message()),
        }));
    }

    /// Encodes the packet's body.
    pub fn to_body(&self) -> Vec<u8> {
        let mut body = self.header.to_bytes(ANNOUNCEMENT).to_vec();
        body.extend(self.descriptor.to_bytes());
        let bits = [
            (self.feedback, FEEDBACK),
            (self.closing, CLOSING),
            (self.timed, TIMED),
        ];
        body.push(bits.iter().map(|&(set, bit)| u8::from(set) * bit).sum());
        body.extend(self.rate.to_be_bytes());
        body.extend(self.floor.to_be_bytes());
        if let Some(signature) = &self.signature {
            body.extend([SIGNATURE, 0, 96]);
            body.extend(signature.signer);
            body.extend(signature.bytes);
        }
        if let Some(run) = &self.run {
            body.extend([RUN, 0, 14]);
            body.extend(run.id.to_be_bytes());
            body.extend(&run.age.as_millis().to_be_bytes()[10..]);
        }
        if let Some(reason) = self.stop_reason {
            body.extend([STOP_REASON, 0, 1, reason as u8]);
        }
        body
    }

    /// Whether the announcement carries a valid signature by `key`.
    pub(crate) fn is_signed_by(&self, key: &PublicKey) -> bool {
        let holds = |signature: &Signature| key.verify(&self.message(), &signature.bytes);
        self.signature.as_deref().is_some_and(holds)
    }

    /// Whether the two announcements agree in every field that is signed.
    pub(crate) fn says_the_same(&self, other: &Self) -> bool {
        (self.descriptor.digest(), self.floor, self.closing)
            == (other.descriptor.digest(), other.floor, other.closing)
    }

    /// The first block that may still be sent.
    pub(crate) fn first_to_come(&self) -> u32 {
        if self.closing { u32::MAX } else { self.floor }
    }

    fn message(&self) -> Vec<u8> {
        message(&self.descriptor, self.floor, self.closing)
    }

    pub(super) fn parse(mut cursor: Cursor<'_>) -> Result<Self, DropReason> {
        let header = Header::parse(&mut cursor)?;
        let descriptor = Arc::new(Descriptor::parse(&mut cursor)?);
        if header.id != descriptor.transfer() {
            return Err(DropReason::Malformed);
        }
        let (state, rate, floor) = (cursor.u8()?, cursor.u64()?, cursor.u32()?);
        let (mut signature, mut run, mut stop_reason) = (None, None, None);
        cursor.extensions(|tag, mut value| {
            match tag {
                SIGNATURE => {
                    signature = Some(Box::new(Signature {
                        signer: value.array()?,
                        bytes: value.array()?,
                    }));
                }
                RUN => run = Run::parse(value).ok(),
                STOP_REASON => stop_reason = value.u8().ok().and_then(StopReason::from_code),
                _ => return Ok(false),
            }
            Ok(true)
        })?;
        let (feedback, closing) = (state & FEEDBACK != 0, state & CLOSING != 0);
        Ok(Announcement {
            header,
            descriptor,
            feedback,
            timed: state & TIMED != 0,
            closing,
            rate,
            floor,
            signature,
            run,
            stop_reason,
        })
    }
}

impl Run {
    fn parse(mut cursor: Cursor<'_>) -> Result<Self, DropReason> {
        let (id, high, low) = (cursor.u64()?, cursor.u16()?, cursor.u32()?);
        let age = Duration::from_millis(u64::from(high) << 32 | u64::from(low));
        Ok(Run { id, age })
    }
}

impl Signature {
    /// Whether the announcement claims to be signed by `key`. The signature is not verified.
    pub(crate) fn names(&self, key: &PublicKey) -> bool {
        self.signer == key.to_bytes()
    }
}

const FEEDBACK: u8 = 1;
const CLOSING: u8 = 2;
const TIMED: u8 = 4;
const SIGNATURE: u8 = 1;
const RUN: u8 = 2;
const STOP_REASON: u8 = 3;

fn message(descriptor: &Descriptor, floor: u32, closing: bool) -> Vec<u8> {
    let label = &b"ripplecast 1 announcement"[..];
    [
        label,
        descriptor.digest(),
        &floor.to_be_bytes(),
        &[closing.into()],
    ]
    .concat()
}
