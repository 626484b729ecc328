//! What a receiver learns about a transfer.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::code::Code;
use crate::keys::PublicKey;
use crate::manifest::{Manifest, escape};
use crate::pack::Source;
use crate::wire::{Descriptor, StopReason, TransferId};

/// A transfer that can be received.
#[derive(Debug)]
pub struct Offer {
    pub(super) descriptor: Arc<Descriptor>,
    pub(super) manifest: Option<Arc<Manifest>>,
    pub(super) signer: Option<PublicKey>,
    pub(super) sender: Option<SocketAddr>,
    pub(super) feedback: bool,
}

/// A transfer that passes a limit, and is not offered.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Refusal {
    /// The transfer.
    pub id: TransferId,
    /// Its first top-level name, as sent.
    pub name: Vec<u8>,
    /// The size that it announces; `None` for a stream.
    pub size: Option<u64>,
    /// Which limit it passes, in words.
    pub reason: String,
}

/// How far a transfer has come.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// The transfer.
    pub id: TransferId,
    /// Its size; `None` for a stream.
    pub size: Option<u64>,
    /// About how many of its bytes are held, decoded or not.
    pub bytes: u64,
    /// Bytes that have been decoded and have passed their hash.
    pub verified: u64,
    /// The part of `bytes` that an earlier run left.
    pub resumed: u64,
    /// The part of `bytes` that needed no packets: blocks of zeros, and those of an old copy.
    pub local: u64,
    /// Data packets that were taken in by a block that needed more.
    pub packets: u64,
    /// Data packets that came, needed or not.
    pub heard: u64,
    /// The fewest packets that could make the transfer, apart from its `local` bytes. For a stream
    /// or a compressed transfer, it counts the blocks that have been decoded so far.
    pub source_symbols: u64,
    /// The fraction of its senders' packets that did not come.
    pub loss: f64,
    /// How often a block failed its check and was gathered again.
    pub spoiled: u64,
    /// Why the sender that was heard last has stopped, if it has, and has said why.
    pub stop_reason: Option<StopReason>,
}

impl Offer {
    /// The transfer.
    pub fn id(&self) -> TransferId {
        self.descriptor.transfer()
    }

    /// The first top-level name, as sent. Print it through [`escape`].
    pub fn name(&self) -> &[u8] {
        &self.descriptor.content().name
    }

    /// The sum of the files' sizes; `None` for a stream.
    pub fn size(&self) -> Option<u64> {
        self.descriptor.content().size
    }

    /// The names, sizes and hashes; `None` for a stream.
    pub fn manifest(&self) -> Option<&Arc<Manifest>> {
        self.manifest.as_ref()
    }

    /// The code.
    pub fn code(&self) -> Code {
        self.descriptor.code()
    }

    /// Whether its blocks are sent compressed. Sizes and offsets are those of the files all the same.
    pub fn is_compressed(&self) -> bool {
        self.descriptor.content().packed
    }

    /// The trusted key that signed it. `None` if the receiver was given no keys to trust.
    pub fn signer(&self) -> Option<&PublicKey> {
        self.signer.as_ref()
    }

    /// Where it was announced from. Anyone can forge this.
    pub fn sender(&self) -> Option<SocketAddr> {
        self.sender
    }

    #[doc(hidden)]
    pub fn refusal(&self, reason: String) -> Refusal {
        Refusal {
            id: self.id(),
            name: self.name().to_vec(),
            size: self.size(),
            reason,
        }
    }

    #[doc(hidden)]
    pub fn symbol_size(&self) -> usize {
        self.descriptor.symbol_size()
    }

    /// Whether a sender of it asked for reports when it was offered.
    #[doc(hidden)]
    pub fn has_feedback(&self) -> bool {
        self.feedback
    }

    pub(super) fn may_refer_to(&self, source: Source) -> bool {
        let packing = self.manifest().and_then(|manifest| manifest.packing());
        packing.is_some_and(|packing| match source {
            Source::Base => packing.base.is_some(),
            Source::Earlier => packing.repeats,
        })
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "refused {}: {}", escape(&self.name), self.reason)
    }
}

impl Progress {
    /// The bytes that came in packets, or that an earlier run left.
    #[doc(hidden)]
    pub fn gathered(&self) -> u64 {
        self.bytes.saturating_sub(self.local)
    }

    pub(super) fn new(descriptor: &Descriptor) -> Self {
        Progress {
            id: descriptor.transfer(),
            size: descriptor.content().size,
            bytes: 0,
            verified: 0,
            resumed: 0,
            local: 0,
            packets: 0,
            heard: 0,
            source_symbols: match descriptor.content().packed {
                true => 0,
                false => descriptor.source_symbols(),
            },
            loss: 0.0,
            spoiled: 0,
            stop_reason: None,
        }
    }
}
