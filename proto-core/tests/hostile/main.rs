//! Nothing on the wire breaks a receiver or a sender. `docs/security.md` states what these prove.

mod bursts;
mod floods;
mod forge;
mod heap;
mod host;
mod keys;
mod limits;
mod noise;
mod nonces;
mod old_copies;
mod output;
mod packing;
mod reports;
mod source;
mod storage;
mod storing;
mod subscribers;

use std::time::Duration;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_proto::receive;

use host::{Host, Style};
use source::Source;

const MIB: usize = 1 << 20;
const START: Duration = Duration::ZERO;

/// A receiver that does its work at once, and has storage.
fn host(settings: receive::Settings) -> Host {
    Host::new(settings, Style::from_bits(1), 0xaa)
}

fn memory(memory: usize) -> receive::Settings {
    receive::Settings {
        memory,
        ..receive::Settings::default()
    }
}

/// Sends until the host has the transfer, which must be the right one. `tamper` sees each datagram
/// first, and says whether it arrives.
#[track_caller]
fn deliver(
    source: &mut Source,
    host: &mut Host,
    mut tamper: impl FnMut(&mut Host, Duration, &[u8]) -> bool,
) {
    let mut sent = 0;
    while !host.has(source.id())
        && let Some(datagram) = source.next()
    {
        if tamper(host, source.now, &datagram) {
            host.hear(source.now, &datagram);
        }
        while let Some(report) = host.report() {
            source.hear(&report);
        }
        sent += 1;
        assert!(
            sent < 200_000,
            "it is stuck: {:?}, {:?}",
            host.engine.progress(source.id()),
            host.engine.drops()
        );
    }
    host.rest(source.now);
    assert!(
        host.has(source.id()),
        "the sender ended first: {:?}",
        host.engine.drops()
    );
    assert!(host.copy(source.id()) == source.data, "the copy is wrong");
}

struct Dice(Xoshiro256PlusPlus);

impl Dice {
    fn new(seed: u64) -> Self {
        Dice(Xoshiro256PlusPlus::seed_from_u64(seed))
    }

    fn below(&mut self, limit: usize) -> usize {
        (self.0.next_u64() % limit as u64) as usize
    }

    fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    fn bytes(&mut self, len: usize) -> Vec<u8> {
        source::bytes(len, self.0.next_u64())
    }

    /// Small, huge, or anything.
    fn wild(&mut self) -> u64 {
        match self.below(4) {
            0 => self.below(4) as u64,
            1 => self.below(300) as u64,
            2 => u64::MAX - self.below(3) as u64,
            _ => self.0.next_u64(),
        }
    }
}
