//! The sender's side of a stream, whose blocks come once and are then gone.

use std::convert::Infallible;
use std::sync::Arc;

use super::Engine;
use crate::code::Encoder;
use crate::derive;
use crate::keys::SigningKey;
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
        settings.check()?;
        crate::manifest::check_name(name)?;
        let content = Content::of_stream(name, derive("stream", &entropy));
        let descriptor = Descriptor::new(
            settings.code,
            settings.block_log2(None),
            settings.symbol_size(true),
            content,
        )?;
        let key = settings.signing_key.clone();
        let engine = Engine::new(settings, entropy, descriptor, None)?;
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
        let is_unsent = |&block: &u32| self.seeds.sent(block) == 0;
        let waiting = (self.stream_floor()..self.stream.next)
            .rev()
            .take_while(is_unsent)
            .count();
        !self.stream.ended
            && !self.announce_timer.is_closing()
            && !self.scheduler.cache.is_full()
            && waiting < READ_AHEAD
    }

    /// Takes the stream's next block, and returns an encoder whose memory can be used again.
    pub fn handle_stream_block(&mut self, encoder: Encoder, last: bool) -> Option<Encoder> {
        self.scheduler.push_stream_block(self.stream.next, encoder);
        self.stream.next += 1;
        self.stream.ended = last;
        self.idle = false;
        self.stream.spare.take()
    }

    pub(super) fn stream_floor(&self) -> u32 {
        self.scheduler.cache.lowest().unwrap_or(self.stream.next)
    }

    pub(super) fn is_stream_sent(&self) -> bool {
        let awaited = self.settings.receivers.is_some()
            || self
                .feedback
                .as_ref()
                .is_some_and(|feedback| feedback.peers.summary().active > 0);
        self.stream.ended && self.scheduler.is_finished() && !awaited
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
            || self
                .scheduler
                .pending_stream_blocks()
                .any(|pending| pending == block)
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
