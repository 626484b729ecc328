//! The reed-solomon-simd crate's side of the contest.
//!
//! Its rate is fixed before it encodes: k source symbols and 0.15k recovery symbols.

use std::hint::black_box;
use std::time::Instant;

use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

use crate::contest::{Rival, SYMBOL, arrivals, sent};

/// With the memory that it keeps between blocks.
pub(crate) struct ReedSolomon {
    encoder: ReedSolomonEncoder,
    decoder: ReedSolomonDecoder,
    /// The source symbols, then the recovery symbols.
    packets: Vec<u8>,
    decoded: Vec<u8>,
}

impl Rival for ReedSolomon {
    const NAME: &str = "reed-solomon-simd";

    fn new(block: &[u8]) -> Self {
        let k = block.len() / SYMBOL;
        let recovery = sent(k) - k;
        let mut rival = Self {
            encoder: ReedSolomonEncoder::new(k, recovery, SYMBOL).unwrap(),
            decoder: ReedSolomonDecoder::new(k, recovery, SYMBOL).unwrap(),
            packets: vec![0; sent(k) * SYMBOL],
            decoded: vec![0; block.len()],
        };
        rival.encode(block);
        rival.decode(block, 0);
        rival
    }

    fn encode(&mut self, block: &[u8]) -> f64 {
        let start = Instant::now();
        let mut packets = self.packets.chunks_exact_mut(SYMBOL);
        for (source, packet) in block.chunks_exact(SYMBOL).zip(&mut packets) {
            self.encoder.add_original_shard(source).unwrap();
            packet.copy_from_slice(source);
        }
        let encoded = self.encoder.encode().unwrap();
        for (recovery, packet) in encoded.recovery_iter().zip(packets) {
            packet.copy_from_slice(recovery);
        }
        black_box(&mut self.packets);
        start.elapsed().as_secs_f64()
    }

    fn decode(&mut self, block: &[u8], seed: u64) -> f64 {
        let k = block.len() / SYMBOL;
        let arrived = first_arrivals(k, seed);
        self.decoded.fill(0);

        let start = Instant::now();
        for index in arrived {
            let packet = &self.packets[index * SYMBOL..][..SYMBOL];
            if index < k {
                self.decoder.add_original_shard(index, packet).unwrap();
                self.decoded[index * SYMBOL..][..SYMBOL].copy_from_slice(packet);
            } else {
                self.decoder.add_recovery_shard(index - k, packet).unwrap();
            }
        }
        let restored = self.decoder.decode().unwrap();
        for (index, source) in restored.restored_original_iter() {
            self.decoded[index * SYMBOL..][..SYMBOL].copy_from_slice(source);
        }
        let seconds = start.elapsed().as_secs_f64();
        assert!(self.decoded == block);
        seconds
    }
}

/// The indices of the first `k` packets to arrive. A small block can lose more packets than it has
/// recovery symbols, and then gets the next seed's losses.
fn first_arrivals(k: usize, seed: u64) -> Vec<usize> {
    let with_seed = |seed| {
        let packets = (0..sent(k)).zip(arrivals(seed));
        let arrived = packets.filter_map(|(index, arrives)| arrives.then_some(index));
        arrived.take(k).collect::<Vec<_>>()
    };
    (seed..)
        .map(with_seed)
        .find(|arrived| arrived.len() == k)
        .unwrap()
}
