//! The codec beside Wirehair, by the rules of the contest with raptorq. `bench/run codec` runs it.

#[path = "../../../proto-core/benches/versus/contest.rs"]
mod contest;
#[path = "../../../proto-core/benches/versus/ours.rs"]
mod ours;

use std::ffi::{c_int, c_void};
use std::process::ExitCode;
use std::ptr::null_mut;
use std::time::Instant;

use contest::{Contest, Rival, SYMBOL, arrivals, sent};

// That crate only builds the library for us. Its own interface cannot reuse a codec's memory.
#[cfg(target_arch = "x86_64")]
extern crate wirehair_wrapper;

type Codec = *mut c_void;
const SUCCESS: c_int = 0;
const NEED_MORE: c_int = 1;

unsafe extern "C" {
    fn wirehair_init_(version: c_int) -> c_int;
    fn wirehair_encoder_create(reuse: Codec, block: *const u8, len: u64, symbol: u32) -> Codec;
    fn wirehair_encode(codec: Codec, id: u32, out: *mut u8, room: u32, len: *mut u32) -> c_int;
    fn wirehair_decoder_create(reuse: Codec, len: u64, symbol: u32) -> Codec;
    fn wirehair_decode(codec: Codec, id: u32, payload: *const u8, len: u32) -> c_int;
    fn wirehair_recover(codec: Codec, out: *mut u8, len: u64) -> c_int;
    fn wirehair_free(codec: Codec);
}

fn main() -> ExitCode {
    // SAFETY: this only fills the library's tables.
    assert_eq!(unsafe { wirehair_init_(2) }, SUCCESS);
    contest::run(&[Contest::with::<Wirehair>()])
}

struct Wirehair {
    encoder: Codec,
    decoder: Codec,
    packets: Vec<u8>,
    decoded: Vec<u8>,
}

impl Rival for Wirehair {
    const NAME: &str = "wirehair";

    fn new(block: &[u8]) -> Self {
        let mut wirehair = Self {
            encoder: null_mut(),
            decoder: null_mut(),
            packets: vec![0; 2 * block.len() + 64 * SYMBOL],
            decoded: vec![0; block.len()],
        };
        wirehair.decode(block, 0);
        wirehair
    }

    fn encode(&mut self, block: &[u8]) -> f64 {
        let start = Instant::now();
        self.write_packets(block, 0..sent(block.len() / SYMBOL) as u32);
        start.elapsed().as_secs_f64()
    }

    fn decode(&mut self, block: &[u8], seed: u64) -> f64 {
        let arrived = (0..).zip(arrivals(seed)).filter(|&(_, arrives)| arrives);
        let plenty = block.len() / SYMBOL + 32;
        let ids: Vec<u32> = arrived.map(|(id, _)| id).take(plenty).collect();
        self.write_packets(block, ids.iter().copied());
        self.decoded.fill(0);

        let (start, len) = (Instant::now(), block.len() as u64);
        // SAFETY: the decoder is null or live, and each pointer comes with its buffer's length.
        unsafe {
            self.decoder = wirehair_decoder_create(self.decoder, len, SYMBOL as u32);
            assert!(!self.decoder.is_null(), "Wirehair refuses this k");
            let packets = ids.iter().zip(self.packets.chunks_exact(SYMBOL));
            let ending = packets
                .map(|(&id, packet)| {
                    wirehair_decode(self.decoder, id, packet.as_ptr(), SYMBOL as u32)
                })
                .find(|&result| result != NEED_MORE);
            assert_eq!(ending, Some(SUCCESS));
            let recovered = wirehair_recover(self.decoder, self.decoded.as_mut_ptr(), len);
            assert_eq!(recovered, SUCCESS);
        }
        let seconds = start.elapsed().as_secs_f64();
        assert!(self.decoded == block);
        seconds
    }
}

impl Wirehair {
    fn write_packets(&mut self, block: &[u8], ids: impl Iterator<Item = u32>) {
        let (len, symbol) = (block.len() as u64, SYMBOL as u32);
        // SAFETY: the encoder is null or live, and is used only while `block` is borrowed. Each
        // pointer comes with its buffer's length.
        unsafe {
            self.encoder = wirehair_encoder_create(self.encoder, block.as_ptr(), len, symbol);
            assert!(!self.encoder.is_null(), "Wirehair refuses this k");
            for (id, packet) in ids.zip(self.packets.chunks_exact_mut(SYMBOL)) {
                let result = wirehair_encode(self.encoder, id, packet.as_mut_ptr(), symbol, &mut 0);
                assert_eq!(result, SUCCESS);
            }
        }
    }
}

impl Drop for Wirehair {
    fn drop(&mut self) {
        // SAFETY: each is null, which the library ignores, or live and never used again.
        unsafe {
            wirehair_free(self.encoder);
            wirehair_free(self.decoder);
        }
    }
}
