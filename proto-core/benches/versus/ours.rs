//! Our side of the contest.

use std::hint::black_box;
use std::time::Instant;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::SeedableRng;
use ripplecast_proto::code::{
    Code, Decoder, Degrees, Encoder, Push, Sampler, Seed, Shape, Workspace,
};

use crate::contest::{SYMBOL, arrivals, sent};

/// Our payloads sit unaligned behind a header, as they do on the wire.
const HEADER: usize = 32;
const PACKET: usize = HEADER + SYMBOL;

/// With the memory that it keeps between blocks.
pub(crate) struct Ours<'a> {
    block: &'a [u8],
    encoder: Option<Encoder>,
    packets: Vec<u8>,
    decoder: Decoder,
    workspace: Workspace,
}

impl<'a> Ours<'a> {
    pub(crate) fn new(block: &'a [u8]) -> Self {
        let decoder = Decoder::new(Shape::new(Code::Raptor, block.len(), SYMBOL).unwrap());
        Self {
            block,
            encoder: None,
            packets: Vec::new(),
            decoder,
            workspace: Workspace::default(),
        }
    }

    pub(crate) fn encode(&mut self, seed: u64) -> f64 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let start = Instant::now();
        let shape = Shape::new(Code::Raptor, self.block.len(), SYMBOL).unwrap();
        let sampler = Sampler::new(shape, &Degrees::default()).unwrap();
        let encoder = Encoder::copy(shape, self.encoder.take(), self.block).unwrap();
        let indices = 0..sent(shape.k() as usize) as u64;
        let seeds: Vec<_> = indices.map(|index| sampler.seed(index, &mut rng)).collect();
        self.write_packets(&encoder, &seeds);
        let seconds = start.elapsed().as_secs_f64();
        self.encoder = Some(encoder);
        seconds
    }

    pub(crate) fn decode(&mut self, seed: u64) -> f64 {
        let shape = self.decoder.shape();
        let seeds = just_enough(shape, seed);
        let encoder = self
            .encoder
            .take()
            .unwrap_or_else(|| Encoder::new(shape, self.block).unwrap());
        self.write_packets(&encoder, &seeds);
        self.encoder = Some(encoder);

        let start = Instant::now();
        self.decoder.reset(shape);
        for (&seed, packet) in seeds.iter().zip(self.packets.chunks(PACKET)) {
            self.decoder.push(seed, &packet[HEADER..]).unwrap();
        }
        let decoded = self.decoder.solve(&mut self.workspace);
        let seconds = start.elapsed().as_secs_f64();
        assert!(decoded == Some(self.block));
        seconds
    }

    fn write_packets(&mut self, encoder: &Encoder, seeds: &[Seed]) {
        self.packets
            .resize(self.packets.len().max(seeds.len() * PACKET), 0);
        let payloads = self
            .packets
            .chunks_mut(PACKET)
            .map(|packet| &mut packet[HEADER..]);
        encoder.encode_each(seeds, payloads);
        black_box(&mut self.packets);
    }
}

/// The seeds that arrive until the block is solvable, found with a decoder of one-byte symbols.
fn just_enough(shape: Shape, seed: u64) -> Vec<Seed> {
    let sampler = Sampler::new(shape, &Degrees::default()).unwrap();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut probe = Decoder::new(Shape::new(Code::Raptor, shape.k() as usize, 1).unwrap());
    let mut seeds = Vec::new();
    for (index, arrives) in (0..).zip(arrivals(seed)) {
        let seed = sampler.seed(index, &mut rng);
        if arrives {
            seeds.push(seed);
            if probe.push(seed, &[0]).unwrap() == Push::Solvable {
                break;
            }
        }
    }
    seeds
}
