//! Announced transfers whose manifests are still incomplete.
//!
//! Anyone can announce anything, so an entry costs only what has really arrived for it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use super::buffer::WireSeed;
use crate::code::{Decoder, Push, Shape, Workspace};
use crate::drops::{DropReason, Drops};
use crate::keys::PublicKey;
use crate::wire::{Descriptor, Symbol, TransferId};

pub(super) struct Manifests {
    budget: usize,
    used: usize,
    table: HashMap<TransferId, Announced>,
}

pub(super) struct Announced {
    pub(super) descriptor: Arc<Descriptor>,
    pub(super) signer: Option<PublicKey>,
    /// Why its manifest was refused. The entry stays, so that it is not received again.
    pub(super) refused: Option<String>,
    parts: BTreeMap<u32, Part>,
    /// The parts' memory and the packets that they need, as running sums: parts may be thousands.
    bytes: usize,
    need: u32,
    packets: u64,
    heard_at: Duration,
}

/// What came of a manifest symbol.
pub(super) enum Assembled {
    /// It was kept, after this many others.
    Kept(u64),
    /// The manifest is whole, and matches the descriptor's hash.
    Whole(Vec<u8>),
}

impl Manifests {
    pub(super) fn new(budget: usize) -> Self {
        Manifests {
            budget,
            used: 0,
            table: HashMap::new(),
        }
    }

    /// The most memory that receiving this manifest takes, beside the workspace that it borrows.
    pub(super) fn cost(descriptor: &Descriptor) -> usize {
        let decoding = descriptor.manifest_shape(0).map_or(0, Part::decoding_bytes);
        // Its blocks and the joined manifest exist at once. The map of blocks adds up to an eighth.
        descriptor.content().manifest_len as usize * 17 / 8 + decoding
    }

    pub(super) fn get(&self, key: TransferId) -> Option<&Announced> {
        self.table.get(&key)
    }

    /// Those that may yet be completed.
    pub(super) fn awaited(&self) -> impl Iterator<Item = &Descriptor> {
        let awaited = self.table.values().filter(|it| it.refused.is_none());
        awaited.map(|it| &*it.descriptor)
    }

    pub(super) fn announce(
        &mut self,
        now: Duration,
        descriptor: &Arc<Descriptor>,
        signer: Option<&PublicKey>,
        drops: &mut Drops,
    ) {
        let key = descriptor.offer();
        if self.table.len() >= MAX_OFFERS && !self.table.contains_key(&key) {
            self.evict(now, key, false, drops);
        }
        let new = || Announced {
            descriptor: descriptor.clone(),
            signer: signer.cloned(),
            refused: None,
            parts: BTreeMap::new(),
            bytes: 0,
            need: descriptor.manifest_symbols() as u32,
            packets: 0,
            heard_at: now,
        };
        self.table.entry(key).or_insert_with(new).heard_at = now;
    }

    pub(super) fn remove(&mut self, key: TransferId) -> Option<Announced> {
        self.table
            .remove(&key)
            .inspect(|offer| self.used -= offer.bytes)
    }

    pub(super) fn refuse(&mut self, key: TransferId, reason: String) {
        self.table
            .entry(key)
            .and_modify(|offer| offer.refused = Some(reason));
    }

    /// `lendable` is memory outside the budget that is free for the length of this call.
    pub(super) fn feed(
        &mut self,
        now: Duration,
        symbol: &Symbol<'_>,
        lendable: usize,
        drops: &mut Drops,
    ) -> Result<Assembled, DropReason> {
        let key = symbol.header.id;
        let offer = self.table.get_mut(&key).ok_or(DropReason::Unannounced)?;
        if offer.refused.is_some() {
            return Err(DropReason::OverLimit);
        }
        offer.heard_at = now;
        let shape = offer.shape_for(symbol).ok_or(DropReason::Mismatched)?;
        let growth = offer.growth(symbol.block, shape, lendable);
        while self.used + growth > self.budget {
            if !self.evict(now, key, true, drops) {
                // This manifest alone fills the budget, so it can never be completed.
                self.evict_one(key, drops);
                return Err(DropReason::NoRoom);
            }
        }
        let offer = self.table.get_mut(&key).expect("it was spared");
        let before = offer.bytes;
        let outcome = offer.feed(shape, symbol, drops);
        self.used = self.used + offer.bytes - before;
        outcome
    }

    pub(super) fn bytes(&self) -> usize {
        self.used
    }

    /// Drops an entry other than `spare`: one whose sender is silent, or else the one with fewest
    /// packets.
    fn evict(
        &mut self,
        now: Duration,
        spare: TransferId,
        for_memory: bool,
        drops: &mut Drops,
    ) -> bool {
        let others = self
            .table
            .iter()
            .filter(|&(&key, offer)| key != spare && (offer.bytes > 0 || !for_memory));
        let least = others.min_by_key(|&(&key, offer)| {
            (
                now < offer.heard_at + SILENT,
                offer.packets,
                offer.heard_at,
                key,
            )
        });
        least
            .map(|(&key, _)| key)
            .map(|key| self.evict_one(key, drops))
            .is_some()
    }

    fn evict_one(&mut self, key: TransferId, drops: &mut Drops) {
        drops.add(
            DropReason::NoRoom,
            self.remove(key).map_or(0, |offer| offer.packets),
        );
    }
}

impl Announced {
    /// Packets that the manifest still needs.
    pub(super) fn need(&self) -> u32 {
        self.need
    }

    fn shape_for(&self, symbol: &Symbol<'_>) -> Option<Shape> {
        let shape = self.descriptor.manifest_shape(symbol.block)?;
        (shape.accepts(symbol.seed) && symbol.payload.len() == shape.symbol_size()).then_some(shape)
    }

    /// The most memory that one more symbol of `block` can take, if only for a moment.
    fn growth(&self, block: u32, shape: Shape, lendable: usize) -> usize {
        let empty = Part::Rows(Vec::new());
        let part = self.parts.get(&block).unwrap_or(&empty);
        let joining = if self.need == 1 {
            self.descriptor.content().manifest_len as usize
        } else {
            0
        };
        part.growth(shape, lendable).max(joining)
    }

    fn feed(
        &mut self,
        shape: Shape,
        symbol: &Symbol<'_>,
        drops: &mut Drops,
    ) -> Result<Assembled, DropReason> {
        let part = self.parts.entry(symbol.block).or_insert_with(|| {
            self.bytes += PART_COST;
            Part::Rows(Vec::new())
        });
        let (bytes, need) = (part.bytes(), part.need(shape));
        let fed = part.feed(shape, symbol);
        self.bytes = self.bytes + part.bytes() - bytes;
        self.need = self.need + part.need(shape) - need;
        fed?;
        if self.need > 0 {
            self.packets += 1;
            return Ok(Assembled::Kept(self.packets - 1));
        }
        let content = self.descriptor.content();
        let mut encoded = Vec::with_capacity(content.manifest_len as usize);
        for part in std::mem::take(&mut self.parts).into_values() {
            if let Part::Whole(bytes) = part {
                encoded.extend(bytes);
            }
        }
        (self.bytes, self.need) = (0, self.descriptor.manifest_symbols() as u32);
        let packets = std::mem::take(&mut self.packets);
        if blake3::hash(&encoded) != content.manifest_hash {
            drops.add(DropReason::Spoiled, packets);
            return Err(DropReason::Spoiled);
        }
        Ok(Assembled::Whole(encoded))
    }
}

const MAX_OFFERS: usize = 128;
const SILENT: Duration = Duration::from_secs(2);
/// The memory of one entry in the map of parts.
const PART_COST: usize = 96;

/// Splits rows of `row_len` bytes into their seeds and payloads.
fn rows(bytes: &[u8], row_len: usize) -> impl Iterator<Item = (WireSeed, &[u8])> {
    let split = bytes.chunks_exact(row_len).map(<[u8]>::split_first_chunk);
    split.flatten().map(|(seed, payload)| (*seed, payload))
}

fn row_len(shape: Shape) -> usize {
    size_of::<WireSeed>() + shape.symbol_size()
}

/// One block of a manifest. It gets a decoder only once k symbols have come.
enum Part {
    Rows(Vec<u8>),
    Decoding(Box<Decoder>),
    Whole(Vec<u8>),
}

impl Part {
    fn feed(&mut self, shape: Shape, symbol: &Symbol<'_>) -> Result<(), DropReason> {
        let pushed = match self {
            Part::Whole(_) => return Err(DropReason::Surplus),
            Part::Decoding(decoder) => decoder.push(symbol.seed, symbol.payload),
            Part::Rows(kept) => {
                kept.reserve_exact(Self::more_room(kept, shape));
                kept.extend_from_slice(&Symbol::seed_to_bytes(symbol.seed));
                kept.extend_from_slice(symbol.payload);
                if kept.len() < shape.k() as usize * row_len(shape) {
                    return Ok(());
                }
                let mut decoder = Box::new(Decoder::new(shape));
                let pushed = rows(kept, row_len(shape)).try_for_each(|(seed, payload)| {
                    decoder
                        .push(Symbol::seed_from_bytes(seed), payload)
                        .map(drop)
                });
                *self = Part::Decoding(decoder);
                pushed.map(|()| Push::NeedMore)
            }
        };
        match (pushed, &mut *self) {
            (Ok(Push::Duplicate), _) => return Err(DropReason::Duplicate),
            (Ok(_), Part::Decoding(decoder)) => {
                if let Some(block) = decoder.solve_in_place(&mut Workspace::default()) {
                    *self = Part::Whole(block.to_vec());
                }
            }
            (Ok(_), _) => {}
            (Err(_), _) => {
                *self = Part::Rows(Vec::new());
                return Err(DropReason::OverLimit);
            }
        }
        Ok(())
    }

    fn need(&self, shape: Shape) -> u32 {
        match self {
            Part::Rows(kept) => shape.k() - (kept.len() / row_len(shape)) as u32,
            Part::Decoding(decoder) => decoder.needed(),
            Part::Whole(_) => 0,
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Part::Rows(bytes) | Part::Whole(bytes) => bytes.capacity(),
            Part::Decoding(decoder) => decoder.shape().decoder_bytes(),
        }
    }

    fn growth(&self, shape: Shape, lendable: usize) -> usize {
        let workspace = Workspace::bytes_in_place(shape).saturating_sub(lendable);
        match self {
            Part::Rows(kept) if self.need(shape) > 1 => PART_COST + Self::more_room(kept, shape),
            Part::Rows(_) => Self::decoding_bytes(shape) + workspace,
            Part::Decoding(_) => workspace + shape.block_len(),
            Part::Whole(_) => 0,
        }
    }

    /// Doubles a full buffer, but never past k rows.
    fn more_room(kept: &Vec<u8>, shape: Shape) -> usize {
        let row = row_len(shape);
        if kept.len() < kept.capacity() {
            return 0;
        }
        kept.len()
            .max(row)
            .min(shape.k() as usize * row - kept.len())
    }

    /// The decoder, and the block that it gives.
    fn decoding_bytes(shape: Shape) -> usize {
        shape.decoder_bytes() + shape.block_len()
    }
}
