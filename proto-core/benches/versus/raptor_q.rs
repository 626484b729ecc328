//! The raptorq crate's side of the contest.

use std::hint::black_box;
use std::time::Instant;

use raptorq::{ObjectTransmissionInformation, SourceBlockDecoder, SourceBlockEncoder};

use crate::contest::{Rival, SYMBOL, arrivals, sent};

pub(crate) struct RaptorQ {
    config: ObjectTransmissionInformation,
    encoder: SourceBlockEncoder,
}

impl Rival for RaptorQ {
    const NAME: &str = "raptorq";

    /// This also lets the crate cache its encoding plan.
    fn new(block: &[u8]) -> Self {
        let config = ObjectTransmissionInformation::new(block.len() as u64, SYMBOL as u16, 1, 1, 8);
        Self {
            config,
            encoder: SourceBlockEncoder::new(0, &config, block),
        }
    }

    fn encode(&mut self, block: &[u8]) -> f64 {
        let k = block.len() / SYMBOL;
        let start = Instant::now();
        let encoder = SourceBlockEncoder::new(0, &self.config, block);
        // It is systematic, so the first k packets are the source symbols.
        let repair = encoder.repair_packets(0, (sent(k) - k) as u32);
        let _packets = black_box((encoder.source_packets(), repair));
        start.elapsed().as_secs_f64()
    }

    fn decode(&mut self, block: &[u8], seed: u64) -> f64 {
        // Exactly k packets nearly always do. A failed attempt is not counted.
        let mut enough = block.len() / SYMBOL;
        loop {
            let repair = (0..).flat_map(|id| self.encoder.repair_packets(id, 1));
            let stream = self.encoder.source_packets().into_iter().chain(repair);
            let arrived = stream.zip(arrivals(seed)).filter(|&(_, arrives)| arrives);
            let packets: Vec<_> = arrived.map(|(packet, _)| packet).take(enough).collect();
            let start = Instant::now();
            let mut decoder = SourceBlockDecoder::new(0, &self.config, block.len() as u64);
            let decoded = decoder.decode(packets);
            let seconds = start.elapsed().as_secs_f64();
            if let Some(decoded) = decoded {
                assert!(decoded == block);
                return seconds;
            }
            enough += 1;
        }
    }
}
