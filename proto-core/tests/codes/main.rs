//! The fountain codes, through their public interface.

mod degrees;
mod golden;
mod interface;
mod limits;
mod oracle;
mod overhead;
mod rank;
mod stripes;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_proto::code::{Code, Decoder, Degrees, Encoder, Sampler, Seed, Shape, Workspace};

const CODES: [Code; 3] = [Code::Raptor, Code::Lt, Code::Repairable];

/// A random block, and the packets of it that get through a lossy link.
struct Stream {
    shape: Shape,
    block: Vec<u8>,
    encoder: Encoder,
    sampler: Sampler,
    rng: Xoshiro256PlusPlus,
    index: u64,
    loss_percent: u32,
}

impl Stream {
    fn new(shape: Shape, degrees: &str, seed: u64) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut block = vec![0; shape.block_len()];
        rng.fill_bytes(&mut block);
        let encoder = Encoder::new(shape, &block).unwrap();
        let sampler = Sampler::new(shape, &degrees.parse::<Degrees>().unwrap()).unwrap();
        Self {
            shape,
            block,
            encoder,
            sampler,
            rng,
            index: 0,
            loss_percent: 10,
        }
    }

    fn packet(&mut self) -> (Seed, Vec<u8>) {
        while self.rng.next_u32() % 100 < self.loss_percent {
            self.index += 1;
        }
        let seed = self.sampler.seed(self.index, &mut self.rng);
        self.index += 1;
        let mut payload = vec![0; self.shape.symbol_size()];
        self.encoder.encode(seed, &mut payload);
        (seed, payload)
    }

    /// Feeds `decoder` until it gives the block, and returns the packets that took.
    fn deliver(&mut self, decoder: &mut Decoder) -> u32 {
        let mut received = 0;
        while !decoder.is_solvable() {
            let (seed, payload) = self.packet();
            decoder
                .push(seed, &payload)
                .unwrap_or_else(|error| panic!("{decoder:?}: {error}"));
            received += 1;
        }
        assert!(
            decoder.solve(&mut Workspace::default()) == Some(&self.block),
            "{decoder:?}"
        );
        received
    }
}

/// A shape with `k` symbols of 8 bytes.
fn shape(code: Code, k: u32) -> Shape {
    Shape::new(code, 8 * k as usize, 8).unwrap()
}
