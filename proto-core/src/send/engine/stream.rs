//! The sender's side of a stream, whose blocks come once and are then gone.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::{Engine, Path, Shared};
use crate::code::Encoder;
use crate::derive;
use crate::keys::SigningKey;
use crate::send::block_scheduler::Pick;
use crate::send::block_sizes::Packed;
use crate::send::carousel::quota;
use crate::send::padding::{self, Padding};
use crate::send::quorum::StreamWindow;
use crate::send::settings::{Settings, SetupError};
use crate::wire::{Content, Descriptor, STREAM_TRAILER, StreamBlock};

/// Makes a stream's blocks, on any thread.
pub struct StreamCoder {
    descriptor: Arc<Descriptor>,
    key: Option<SigningKey>,
    next: u32,
}

#[derive(Default)]
pub(super) struct Stream {
    /// The index of the block that comes next.
    pub(super) next: u32,
    ended: bool,
    /// An evicted block's encoder, whose memory can be reused.
    spare: Option<Encoder>,
    pub(super) packed: Packed,
}

/// The padding of a stream on one path.
#[derive(Default)]
pub(super) struct StreamPadding {
    /// The packets that the overhead gives to all blocks so far.
    quota: u64,
    /// The blocks that still have padding to send: some of the first few, and the last.
    padded: Vec<(u32, Padding)>,
    /// How many data packets had been sent at the latest packet of padding.
    padded_at: u64,
}

impl StreamPadding {
    pub(super) fn iter(&self) -> impl Iterator<Item = &Padding> {
        self.padded.iter().map(|(_, padding)| padding)
    }

    /// Whether padding goes before other data, when `data_packets` have been sent.
    pub(super) fn has_turn(&self, data_packets: u64) -> bool {
        data_packets >= self.padded_at + PACKETS_PER_PADDING
    }
}

impl StreamCoder {
    /// The most bytes of the stream that fit a block.
    pub fn capacity(&self) -> usize {
        self.descriptor.block_size() - STREAM_TRAILER
    }

    /// The next block, of at most [`StreamCoder::capacity`] bytes.
    pub fn code(&mut self, block: StreamBlock<'_>, reuse: Option<Encoder>) -> Encoder {
        let shape = self
            .descriptor
            .shape_of(block.data.len() + STREAM_TRAILER)
            .expect("the data fits a block");
        let Ok(encoder) = Encoder::fill(shape, reuse, |out| {
            block.write(&self.descriptor, self.next, self.key.as_ref(), out);
            Ok::<_, Infallible>(())
        });
        self.next += 1;
        encoder
    }
}

impl Engine {
    /// Sends a stream under `name`. `entropy` is fresh from the system for every run.
    pub fn stream(
        settings: Settings,
        entropy: [u8; 32],
        name: &[u8],
    ) -> Result<(Self, StreamCoder), SetupError> {
        settings.check(true)?;
        crate::manifest::check_name(name)?;
        let content = Content {
            packed: settings.compression.is_some(),
            ..Content::of_stream(name, derive("stream", &entropy))
        };
        let descriptor = Descriptor::new(
            settings.code,
            settings.block_log2(None),
            settings.symbol_size(true),
            content,
        )?;
        let key = settings.signing_key.clone();
        let engine = Engine::new(settings, entropy, Arc::new(descriptor), None)?;
        let coder = StreamCoder {
            descriptor: engine.descriptor().clone(),
            key,
            next: 0,
        };
        Ok((engine, coder))
    }

    /// Whether the cache has room for the stream's next block, and the block would be sent soon.
    /// Evicts the blocks that are no longer needed.
    pub fn wants_stream_block(&mut self) -> bool {
        // With feedback, a block stays cached until its slot is needed, for receivers that lag.
        let keeps = self.shared.settings.wants_feedback();
        while (!keeps || self.shared.store.cache.is_full()) && self.evict_oldest() {}
        self.shared.closing.is_none() && !self.stream_window().blocked
    }

    /// Takes the stream's next block, which stands for `len` of its bytes. Returns an encoder whose
    /// memory can be used again.
    pub fn handle_stream_block(
        &mut self,
        encoder: Encoder,
        len: usize,
        last: bool,
    ) -> Option<Encoder> {
        let (block, stream) = (self.shared.stream.next, &mut self.shared.stream);
        stream.packed.from += len as u64;
        stream.packed.to += (encoder.shape().block_len() - STREAM_TRAILER) as u64;
        (stream.next, stream.ended) = (block + 1, last);
        self.shared.store.cache.insert(block, encoder);
        (self.paths.values_mut()).for_each(|path| path.push_stream_block(block, &self.shared));
        self.shared.stream.spare.take()
    }

    pub(super) fn stream_window(&self) -> StreamWindow {
        let (shared, floor) = (&self.shared, self.shared.stream_floor());
        let Stream { next, ended, .. } = shared.stream;
        let is_unsent = |&block: &u32| self.paths.values().all(|it| it.seeds.sent(block) == 0);
        let unsent = (floor..next).rev().take_while(is_unsent).count();
        StreamWindow {
            floor,
            next,
            ended,
            blocked: ended || shared.store.cache.is_full() || unsent >= READ_AHEAD,
        }
    }

    /// Unless it waits for a quorum, the stream goes at the pace of its fastest path.
    fn evict_oldest(&mut self) -> bool {
        let shared = &mut self.shared;
        let Some(block) = shared.store.cache.lowest() else {
            return false;
        };
        let is_awaited =
            shared.settings.receivers.is_some() && shared.peers.summary().whole_below <= block;
        if is_awaited || self.paths.values().all(|path| path.owes(block)) {
            return false;
        }
        shared.stream.spare = (shared.store.cache.remove(block)).or(shared.stream.spare.take());
        self.paths.values_mut().for_each(|path| path.forget(block));
        true
    }
}

impl Shared {
    pub(super) fn stream_floor(&self) -> u32 {
        self.store.cache.lowest().unwrap_or(self.stream.next)
    }
}

impl Path {
    /// Schedules a cached block. It is padded if it is short, and either ends the stream or comes
    /// while the stream is still small. Padding every short block would multiply the traffic of a
    /// slow source.
    pub(super) fn push_stream_block(&mut self, block: u32, shared: &Shared) {
        self.wake();
        let (shape, overhead) = (shared.store.shape(block), shared.settings.stream_overhead());
        let Some((shape, overhead)) = shape.zip(overhead) else {
            return;
        };
        let packets = quota(shape.k(), overhead);
        self.scheduler.push_stream_block(block, packets);
        self.stream_padding.quota += packets;
        let is_last = shared.stream.ended && block + 1 == shared.stream.next;
        let is_small =
            block < PADDED_BLOCKS && self.stream_padding.quota < padding::MAX_PACKETS.into();
        if (is_last || (is_small && shape.block_len() < shared.descriptor.block_size()))
            && let Some(padding) = self.padding_after(packets, overhead, shared)
        {
            self.stream_padding.padded.push((block, padding));
        }
    }

    pub(super) fn has_sent_stream(&self, shared: &Shared) -> bool {
        shared.stream.ended && self.scheduler.is_finished() && self.stream_padding.padded.is_empty()
    }

    /// A packet of padding, if one is due for a block whose overhead has been sent.
    pub(super) fn pick_stream_padding(&mut self, now: Duration) -> Option<Pick> {
        let padded = &mut self.stream_padding.padded;
        let block = padded.iter_mut().find_map(|(block, padding)| {
            (!self.scheduler.is_pending(*block) && padding.take(now)).then_some(*block)
        })?;
        padded.retain(|(_, it)| !it.is_finished());
        self.stream_padding.padded_at = self.totals.data_packets;
        Some(Pick {
            block,
            packets: 1,
            requested: false,
        })
    }

    /// Whether some of a block's overhead or padding has yet to be sent.
    fn owes(&self, block: u32) -> bool {
        let is_padded = self.stream_padding.padded.iter().any(|it| it.0 == block);
        is_padded || self.scheduler.is_pending(block)
    }

    /// Drops all state for a block that has been evicted.
    fn forget(&mut self, block: u32) {
        self.stream_padding.padded.retain(|it| it.0 != block);
        self.scheduler.forget(block);
        self.seeds.forget(block);
        if let Some(feedback) = &mut self.feedback {
            feedback.requests.forget(block);
        }
    }
}

/// The most stream blocks that wait unsent. Having some ready lets a report request them before the
/// link goes idle.
const READ_AHEAD: usize = 6;
/// The most blocks at the start of a stream that are padded.
const PADDED_BLOCKS: u32 = 8;
/// On a busy link, at most one packet in this many is padding.
const PACKETS_PER_PADDING: u64 = 16;
