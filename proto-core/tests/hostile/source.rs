//! An honest sender of one file or stream, with a clock of its own.

use std::collections::VecDeque;
use std::time::Duration;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_proto::TransferId;
use ripplecast_proto::code::Encoder;
use ripplecast_proto::manifest::Manifest;
use ripplecast_proto::send::{Engine, Settings, StreamCoder};
use ripplecast_proto::wire::StreamBlock;

pub(crate) const NAME: &[u8] = b"quarterly-figures.bin";

pub(crate) struct Source {
    pub(crate) engine: Engine,
    pub(crate) now: Duration,
    pub(crate) data: Vec<u8>,
    /// Of a stream, with the bytes that it has taken.
    coder: Option<(StreamCoder, usize)>,
    queue: VecDeque<Vec<u8>>,
}

/// Small packets and blocks, so that a small file has many of each.
pub(crate) fn settings(block_log2: u8) -> Settings {
    Settings {
        max_datagram: 528,
        block_log2: Some(block_log2),
        ..Settings::default()
    }
}

pub(crate) fn bytes(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Xoshiro256PlusPlus::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

impl Source {
    pub(crate) fn new(settings: Settings, stream: bool, data: Vec<u8>, entropy: u8) -> Self {
        let (engine, coder) = if stream {
            let (engine, coder) = Engine::stream(settings, [entropy; 32], NAME).unwrap();
            (engine, Some((coder, 0)))
        } else {
            let block_log2 = settings.block_log2(Some(data.len() as u64));
            let manifest = Manifest::from_memory(&[(NAME, &data)], block_log2).unwrap();
            (
                Engine::files(settings, [entropy; 32], &manifest).unwrap(),
                None,
            )
        };
        Source {
            engine,
            now: Duration::ZERO,
            data,
            coder,
            queue: VecDeque::new(),
        }
    }

    pub(crate) fn id(&self) -> TransferId {
        self.engine.descriptor().transfer()
    }

    pub(crate) fn hear(&mut self, datagram: &[u8]) {
        self.engine
            .handle_report(self.now, None, &mut datagram.to_vec());
    }

    fn load(&mut self) {
        let descriptor = self.engine.descriptor().clone();
        while let Some(load) = self.engine.poll_load() {
            let shape = descriptor.shape(load.block).unwrap();
            let block =
                &self.data[load.block as usize * descriptor.block_size()..][..shape.block_len()];
            self.engine
                .handle_block(load.block, Encoder::new(shape, block).unwrap());
        }
        while let Some((coder, taken)) = &mut self.coder
            && self.engine.wants_stream_block()
        {
            let data = &self.data[*taken..self.data.len().min(*taken + coder.capacity())];
            *taken += data.len();
            let last = *taken == self.data.len();
            self.engine.handle_stream_block(
                coder.code(
                    StreamBlock {
                        packed: false,
                        data,
                        last,
                    },
                    None,
                ),
                data.len(),
                last,
            );
        }
    }
}

/// The datagrams. Each moves the clock to when it is sent.
impl Iterator for Source {
    type Item = Vec<u8>;

    fn next(&mut self) -> Option<Vec<u8>> {
        while self.queue.is_empty() && self.engine.ending().is_none() {
            self.load();
            self.now = self.now.max(self.engine.poll_timeout());
            if let Some(burst) = self.engine.poll_burst(self.now) {
                let mut buffer = Vec::new();
                self.queue.extend(
                    burst
                        .write(&mut buffer)
                        .chunks(burst.segment())
                        .map(<[u8]>::to_vec),
                );
            }
        }
        self.queue.pop_front()
    }
}
