//! An honest sender of files or a stream, with a clock of its own.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_proto::TransferId;
use ripplecast_proto::code::Encoder;
use ripplecast_proto::manifest::{Manifest, Packing, runs_of};
use ripplecast_proto::pack::{self, Packer, Reference, Repeats, is_zeros};
use ripplecast_proto::send::{Engine, Settings, StreamCoder, To};
use ripplecast_proto::wire::StreamBlock;

pub(crate) const NAME: &[u8] = b"quarterly-figures.bin";

pub(crate) struct Source {
    pub(crate) engine: Engine,
    pub(crate) now: Duration,
    /// The path of the latest datagram.
    pub(crate) to: To,
    pub(crate) data: Vec<u8>,
    /// What is sent in place of a block of the files.
    pub(crate) packed: BTreeMap<u32, Vec<u8>>,
    packer: Option<Packer>,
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

/// Bytes that compress to about half.
pub(crate) fn text(len: usize, seed: u64) -> Vec<u8> {
    bytes(len, seed).iter().map(|it| b'a' + it % 16).collect()
}

/// Lists `files` with their zeros, and with their packing if the settings compress.
pub(crate) fn manifest(settings: &Settings, files: &[&[u8]], base: Option<&[u8]>) -> Manifest {
    let data = files.concat();
    let block_log2 = settings.block_log2(Some(data.len() as u64));
    let names: Vec<_> = (0..files.len())
        .map(|at| [NAME, &vec![b'~'; at]].concat())
        .collect();
    let named: Vec<_> = names
        .iter()
        .map(|it| &it[..])
        .zip(files.iter().copied())
        .collect();
    let zeros = runs_of(data.chunks(1 << block_log2).map(is_zeros));
    let manifest = Manifest::from_memory(&named, block_log2).unwrap();
    let manifest = manifest.with_zeros(zeros).unwrap();
    let Some(level) = settings.compression else {
        return manifest;
    };
    let packing = Packing {
        packer: Packer::name(level).into(),
        repeats: !Repeats::of(&manifest).is_empty(),
        base: base.map(|old| Manifest::from_memory(&[(NAME, old)], block_log2).unwrap()),
    };
    manifest.with_packing(packing).unwrap()
}

impl Source {
    pub(crate) fn new(settings: Settings, stream: bool, data: Vec<u8>, entropy: u8) -> Self {
        if !stream {
            return Self::files(settings, &[&data], entropy);
        }
        let packer = settings.compression.map(Packer::new);
        let (engine, coder) = Engine::stream(settings, [entropy; 32], NAME).unwrap();
        Source {
            packer,
            coder: Some((coder, 0)),
            ..Self::around(engine, data)
        }
    }

    pub(crate) fn files(settings: Settings, files: &[&[u8]], entropy: u8) -> Self {
        let manifest = manifest(&settings, files, None);
        Self::listed(settings, &manifest, files.concat(), entropy)
    }

    /// Sends `data` as `manifest` says, whether or not that is true.
    pub(crate) fn listed(
        settings: Settings,
        manifest: &Manifest,
        data: Vec<u8>,
        entropy: u8,
    ) -> Self {
        let packer = settings.compression.map(Packer::new);
        let engine = Engine::files(settings, [entropy; 32], manifest).unwrap();
        let mut source = Source {
            packer,
            ..Self::around(engine, data)
        };
        if source.packer.is_some() {
            let repeats = Repeats::of(manifest);
            for block in 0..manifest.block_count() {
                source.pack(block, &repeats.references(manifest.block_range(block)));
            }
        }
        source
    }

    /// An update to `old` that puts `new` before it. `new` is shorter than half a block.
    pub(crate) fn update(settings: Settings, old: &[u8], new: &[u8], entropy: u8) -> Self {
        let data = [new, old].concat();
        let manifest = manifest(&settings, &[&data], Some(old));
        let mut source = Self::listed(settings, &manifest, data, entropy);
        for block in 0..manifest.block_count() {
            let range = manifest.block_range(block);
            let start = range.start.max(new.len() as u64);
            let reference = Reference {
                at: (start - range.start) as usize,
                len: (range.end - start) as usize,
                source: pack::Source::Base,
                offset: start - new.len() as u64,
            };
            source.pack(block, &[reference]);
        }
        source
    }

    /// Packs a block of the files with these references.
    pub(crate) fn pack(&mut self, block: u32, references: &[Reference]) {
        let mut blocks = self.data.chunks(self.engine.descriptor().block_size());
        let (bytes, packer) = (blocks.nth(block as usize).unwrap(), self.packer.as_mut());
        let packed = packer.unwrap().pack(bytes, references).unwrap_or(bytes);
        self.packed.insert(block, packed.to_vec());
    }

    pub(crate) fn id(&self) -> TransferId {
        self.engine.descriptor().transfer()
    }

    pub(crate) fn hear(&mut self, datagram: &[u8]) {
        self.engine
            .handle_report(self.now, None, &mut datagram.to_vec());
    }

    fn around(engine: Engine, data: Vec<u8>) -> Self {
        Source {
            engine,
            now: Duration::ZERO,
            to: To::Group,
            data,
            packed: BTreeMap::new(),
            packer: None,
            coder: None,
            queue: VecDeque::new(),
        }
    }

    pub(crate) fn load(&mut self) {
        let descriptor = self.engine.descriptor().clone();
        while let Some(load) = self.engine.poll_load() {
            let mut blocks = self.data.chunks(descriptor.block_size());
            let packed = self.packed.get(&load.block).map(Vec::as_slice);
            let block = packed.or(blocks.nth(load.block as usize)).unwrap();
            let shape = descriptor.shape_of(block.len()).unwrap();
            self.engine
                .handle_block(load.block, Encoder::new(shape, block).unwrap());
        }
        while let Some((coder, taken)) = &mut self.coder
            && self.engine.wants_stream_block()
        {
            let data = &self.data[*taken..self.data.len().min(*taken + coder.capacity())];
            *taken += data.len();
            let last = *taken == self.data.len();
            let packed = self.packer.as_mut().and_then(|it| it.pack(data, &[]));
            let block = StreamBlock {
                data: packed.unwrap_or(data),
                last,
                packed: packed.is_some(),
            };
            self.engine
                .handle_stream_block(coder.code(block, None), data.len(), last);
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
                self.to = burst.to;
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
