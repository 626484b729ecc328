//! The sender's side of a stream, whose blocks come once and are then gone.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use super::Engine;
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
    next: u32,
    ended: bool,
    /// An evicted block's encoder, whose memory can be reused.
    spare: Option<Encoder>,
    /// The packets that the overhead gives to all blocks so far.
    quota: u64,
    /// The blocks that still have padding to send: some of the first few, and the last.
    padded: Vec<(u32, Padding)>,
    /// How many data packets had been sent at the latest packet of padding.
    padded_at: u64,
    pub(super) packed: Packed,
}

impl Stream {
    pub(super) fn paddings(&self) -> impl Iterator<Item = &Padding> {
        self.padded.iter().map(|(_, padding)| padding)
    }

    /// Whether padding goes before other data, when `data_packets` have been sent.
    pub(super) fn is_padding_turn(&self, data_packets: u64) -> bool {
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
            descriptor: engine.descriptor.clone(),
            key,
            next: 0,
        };
        Ok((engine, coder))
    }

    /// Whether the cache has room for the stream's next block, and the block would be sent soon.
    /// Evicts the blocks that are no longer needed.
    pub fn wants_stream_block(&mut self) -> bool {
        // With feedback, a block stays cached until its slot is needed, for receivers that lag.
        while (self.feedback.is_none() || self.scheduler.cache.is_full()) && self.evict_oldest() {}
        !self.announce_timer.is_closing() && !self.stream_window().blocked
    }

    /// Takes the stream's next block, which stands for `len` of its bytes. Returns an encoder whose
    /// memory can be used again.
    pub fn handle_stream_block(
        &mut self,
        encoder: Encoder,
        len: usize,
        last: bool,
    ) -> Option<Encoder> {
        self.stream.packed.from += len as u64;
        self.stream.packed.to += (encoder.shape().block_len() - STREAM_TRAILER) as u64;
        self.plan_padding(&encoder, last);
        self.scheduler.push_stream_block(self.stream.next, encoder);
        self.stream.next += 1;
        self.stream.ended = last;
        self.idle = false;
        self.stream.spare.take()
    }

    pub(super) fn stream_floor(&self) -> u32 {
        self.scheduler.cache.lowest().unwrap_or(self.stream.next)
    }

    pub(super) fn stream_window(&self) -> StreamWindow {
        let (floor, next, ended) = (self.stream_floor(), self.stream.next, self.stream.ended);
        let is_unsent = |&block: &u32| self.seeds.sent(block) == 0;
        let unsent = (floor..next).rev().take_while(is_unsent).count();
        StreamWindow {
            floor,
            next,
            ended,
            blocked: ended || self.scheduler.cache.is_full() || unsent >= READ_AHEAD,
        }
    }

    pub(super) fn is_stream_sent(&self) -> bool {
        let summary = self.feedback.as_ref().map(|it| it.peers.summary());
        let awaited = self.settings.receivers.is_some()
            || summary.is_some_and(|it| it.active > it.active_left_behind);
        self.stream.ended
            && self.scheduler.is_finished()
            && self.stream.padded.is_empty()
            && !awaited
    }

    /// A packet of padding, if one is due for a block whose overhead has been sent.
    pub(super) fn pick_stream_padding(&mut self, now: Duration) -> Option<Pick> {
        let block = self.stream.padded.iter_mut().find_map(|(block, padding)| {
            (!self.scheduler.is_pending(*block) && padding.take(now)).then_some(*block)
        })?;
        self.stream.padded.retain(|(_, it)| !it.is_finished());
        self.stream.padded_at = self.totals.data_packets;
        Some(Pick {
            block,
            packets: 1,
            requested: false,
        })
    }

    /// Pads the next block if it is short, and either ends the stream or comes while the stream is
    /// still small. Padding every short block would multiply the traffic of a slow source.
    fn plan_padding(&mut self, encoder: &Encoder, last: bool) {
        let Some(overhead) = self.settings.stream_overhead() else {
            return;
        };
        let (block, shape) = (self.stream.next, encoder.shape());
        let packets = quota(shape.k(), overhead);
        self.stream.quota += packets;
        let is_small = block < PADDED_BLOCKS && self.stream.quota < padding::MAX_PACKETS.into();
        if (last || (is_small && shape.block_len() < self.descriptor.block_size()))
            && let Some(padding) = self.padding_after(packets, overhead)
        {
            self.stream.padded.push((block, padding));
        }
    }

    fn evict_oldest(&mut self) -> bool {
        let Some(block) = self.scheduler.cache.lowest() else {
            return false;
        };
        let awaited = self
            .feedback
            .as_ref()
            .filter(|_| self.settings.receivers.is_some());
        if awaited.is_some_and(|feedback| feedback.peers.summary().whole_below <= block)
            || self.scheduler.is_pending(block)
            || self
                .stream
                .padded
                .iter()
                .any(|&(padded, _)| padded == block)
        {
            return false;
        }
        self.stream.spare = self
            .scheduler
            .cache
            .remove(block)
            .or(self.stream.spare.take());
        self.seeds.forget(block);
        if let Some(feedback) = &mut self.feedback {
            feedback.requests.forget(block);
        }
        true
    }
}

/// The most stream blocks that wait unsent. Having some ready lets a report request them before the
/// link goes idle.
const READ_AHEAD: usize = 6;
/// The most blocks at the start of a stream that are padded.
const PADDED_BLOCKS: u32 = 8;
/// On a busy link, at most one packet in this many is padding.
const PACKETS_PER_PADDING: u64 = 16;
