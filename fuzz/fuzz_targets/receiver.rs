//! The receiver's state machine. The input is a program that plays, drops, damages and forges the
//! packets of real senders, so that checksums and hashes hold wherever it wants them to.
//!
//! Besides panics it finds memory past the limit, a wrong block, and a receiver that is stuck.

#![no_main]
#![allow(dead_code)]

#[path = "../../proto-core/tests/hostile/forge.rs"]
mod forge;
#[path = "../../proto-core/tests/hostile/heap.rs"]
mod heap;
#[path = "../../proto-core/tests/hostile/host.rs"]
mod host;
mod input;
#[path = "../../proto-core/tests/hostile/output.rs"]
mod output;
#[path = "../../proto-core/tests/hostile/source.rs"]
mod source;
#[path = "../../proto-core/tests/hostile/storage.rs"]
mod storage;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use ripplecast_proto::code::{Code, Seed};
use ripplecast_proto::keys::SigningKey;
use ripplecast_proto::wire::{Descriptor, FailReason, StreamBlock, SymbolKind};
use ripplecast_proto::{TransferId, receive, send};

use forge::{Fake, Forger};
use host::{Host, Style};
use input::Input;
use source::Source;

fuzz_target!(|input: &[u8]| {
    let mut input = Input(input);
    let mut run = Run::new(input.byte(), input.byte());
    while !input.0.is_empty() && run.packets < MAX_PACKETS {
        run.step(&mut input);
    }
    run.check();
});

const MAX_PACKETS: usize = 600;

struct Capture {
    descriptor: Arc<Descriptor>,
    data: Vec<u8>,
    datagrams: Vec<Vec<u8>>,
}

#[derive(Clone, Copy)]
enum Form {
    File,
    Stream,
    /// Two identical files, with zeros and a block that does not shrink.
    PackedFiles,
    PackedStream,
    Update,
}

/// Two sets, of which a run plays one. The last of each is another sender of the first one's files.
static CAPTURES: LazyLock<[[Capture; 8]; 2]> = LazyLock::new(|| {
    let plain = [
        (Code::Raptor, Form::File, 11, 5000),
        (Code::Raptor, Form::File, 14, 20_000),
        (Code::Raptor, Form::File, 10, 50_000),
        (Code::Lt, Form::File, 12, 9000),
        (Code::Repairable, Form::File, 12, 9000),
        (Code::Raptor, Form::Stream, 10, 40_000),
        (Code::Repairable, Form::Stream, 12, 9000),
        (Code::Raptor, Form::File, 11, 5000),
    ];
    let packed = [
        (Code::Raptor, Form::PackedFiles, 10, 1500),
        (Code::Raptor, Form::PackedFiles, 12, 9000),
        (Code::Lt, Form::PackedFiles, 11, 3000),
        (Code::Raptor, Form::Update, 11, 900),
        (Code::Raptor, Form::File, 11, 9000),
        (Code::Raptor, Form::PackedStream, 10, 20_000),
        (Code::Repairable, Form::PackedStream, 12, 9000),
        (Code::Raptor, Form::PackedFiles, 10, 1500),
    ];
    let mut entropy = 0;
    [plain, packed].map(|set| {
        set.map(|(code, form, block_log2, len)| {
            let settings = send::Settings {
                code,
                feedback: entropy % 2 == 0,
                rate: send::Rate::Fixed(1_000_000),
                signing_key: Some(signer()),
                compression: (!matches!(form, Form::File | Form::Stream)).then_some(1),
                ..source::settings(block_log2)
            };
            entropy += 1;
            let (noise, text) = (source::bytes(len, 0), source::text(len, 0));
            let mut source = match form {
                Form::File => Source::new(settings, false, noise, entropy),
                Form::Stream => Source::new(settings, true, noise, entropy),
                Form::PackedFiles => Source::files(
                    settings,
                    &[&noise, &text, &vec![0; 2 * len], &text],
                    entropy,
                ),
                Form::PackedStream => Source::new(settings, true, [text, noise].concat(), entropy),
                Form::Update => Source::update(settings, &old_copy(), &text, entropy),
            };
            Capture {
                datagrams: source.by_ref().take(MAX_PACKETS).collect(),
                descriptor: source.engine.descriptor().clone(),
                data: source.data,
            }
        })
    })
});

static BOMB: LazyLock<Fake> = LazyLock::new(|| Fake::bomb(0, 2500));

struct Run {
    captures: &'static [Capture; 8],
    host: Host,
    forger: Forger,
    now: Duration,
    /// How far each capture has been played.
    played: [usize; 7],
    packets: usize,
    /// The caller has not turned anything away, so an honest sender must still get through.
    willing: bool,
}

impl Run {
    fn new(bits: u8, more_bits: u8) -> Self {
        let captures = &CAPTURES[usize::from(more_bits & 1)];
        let settings = receive::Settings {
            // A packed stream has a larger table of blocks.
            memory: 4 << 20 << (more_bits & 1),
            trusted: Vec::from_iter((bits & 48 == 48).then(|| signer().public_key())),
            max_size: (bits & 64 != 0).then_some(10_000),
            ..receive::Settings::default()
        };
        let mut host = Host::new(settings, Style::from_bits(bits.into()), 0);
        host.old = (more_bits & 2 != 0).then(old_copy);
        Run {
            captures,
            host,
            forger: Forger::new(None),
            now: Duration::ZERO,
            played: [0; 7],
            packets: 0,
            willing: bits & 128 != 0,
        }
    }

    fn step(&mut self, input: &mut Input<'_>) {
        let op = input.byte();
        let which = usize::from(op >> 4) % self.played.len();
        let (capture, forger) = (&self.captures[which], &mut self.forger);
        let (descriptor, id) = (&capture.descriptor, capture.descriptor.transfer());
        let mut next = || {
            self.played[which] += 1;
            capture.datagrams[(self.played[which] - 1) % capture.datagrams.len()].clone()
        };
        let datagrams = match op & 15 {
            0..=2 => {
                let (count, lost) = (input.byte() / 2, input.byte());
                let sent = (0..count).map(|at| (lost >> (at % 8) & 1 == 0, next()));
                sent.filter_map(|(arrives, datagram)| arrives.then_some(datagram))
                    .collect()
            }
            3 | 4 => {
                let mut body = forger.body_of(&next());
                input.damage(&mut body);
                vec![forger.frame(&body)]
            }
            5 => {
                let kind = [
                    SymbolKind::File,
                    SymbolKind::Manifest,
                    SymbolKind::Stream,
                    SymbolKind::Packed,
                ][usize::from(input.byte()) % 4];
                let place = (input.number(), 32 * input.number() as usize);
                let (degree, a, b) = (input.number(), input.number(), input.number());
                let rows = (0..=input.number() % 32).map(|step| Seed {
                    degree,
                    a: a + step,
                    b,
                });
                rows.map(|seed| forger.symbol(descriptor, kind, place, seed, b""))
                    .collect()
            }
            6 => {
                let (first, column) = (input.number(), input.number());
                let blocks = first..=first + input.number() % 64;
                blocks
                    .map(|block| forger.false_symbol(descriptor, block, column))
                    .collect()
            }
            7 => {
                let (first, size, data) = (
                    input.number(),
                    2 + 300 * u64::from(input.byte()),
                    input.number() % 3,
                );
                let mut datagrams = Vec::new();
                for number in first..=first + input.number() % 20 {
                    let fake = Fake::files(number, size, 10 + which as u8);
                    datagrams.extend(forger.offer(&fake));
                    datagrams.extend(
                        (0..data).map(|block| forger.false_symbol(&fake.descriptor, block, 0)),
                    );
                }
                datagrams
            }
            8 => {
                let flags = input.byte();
                let mut content = Fake::stream(which as u32, 10).descriptor.content().clone();
                content.packed = flags & 4 != 0;
                let stream = forge::describe(10 + which as u8, content);
                let block = StreamBlock {
                    packed: flags & 2 != 0,
                    last: flags & 1 != 0,
                    data: input.bytes(),
                };
                [
                    vec![forger.announce(&stream)],
                    forger.stream_block(&stream, input.number(), block),
                ]
                .concat()
            }
            9 => {
                let mut announcement = forger.announcement(descriptor);
                (announcement.floor, announcement.closing) = (input.number(), input.byte() == 1);
                vec![forger.frame(&announcement.to_body())]
            }
            10 => vec![forger.frame(input.bytes())],
            11 if op == 11 && input.byte() == 1 => forger.offer(&BOMB),
            _ => return self.act(op, input, which, id),
        };
        for datagram in datagrams {
            self.packets += 1;
            self.host.hear(self.now, &datagram);
            self.host.report();
        }
    }

    /// What happens between packets.
    fn act(&mut self, op: u8, input: &mut Input<'_>, which: usize, id: TransferId) {
        let (engine, value) = (&mut self.host.engine, input.byte());
        match (op & 15, value) {
            (11, _) => self.played[which] = value.into(),
            (12, _) => self.forger.sender = value.into(),
            (13, 0..3) => {
                self.willing = false;
                heap::metered(true, || match value {
                    0 => drop(engine.decline(self.now, id)),
                    1 => drop(engine.fail(self.now, id, FailReason::DiskFull)),
                    _ => engine.stop(FailReason::Interrupted),
                });
            }
            (13, _) => drop((
                engine.on_air(self.now),
                engine.poll_timeout(),
                engine.awaited_until(id),
            )),
            _ => {
                self.now += Duration::from_millis(u64::from(value).pow(3) / 16);
                self.host.rest(self.now);
            }
        }
    }

    fn check(mut self) {
        let honest = &self.captures[7];
        let id = honest.descriptor.transfer();
        if self.willing {
            for datagram in &honest.datagrams {
                if self.host.has(id) {
                    break;
                }
                self.now += Duration::from_millis(250);
                self.host.hear(self.now, datagram);
                self.host.rest(self.now);
            }
            assert!(self.host.has(id), "stuck: {:?}", self.host.engine.drops());
        }
        self.host.rest(self.now);
        for capture in self.captures {
            let id = capture.descriptor.transfer();
            for (&(_, offset), block) in self.host.log.blocks.range((id, 0)..=(id, u64::MAX)) {
                assert!(
                    capture.data[offset as usize..].starts_with(block),
                    "a wrong block"
                );
            }
            assert!(!self.host.has(id) || self.host.copy(id) == capture.data);
        }
    }
}

fn old_copy() -> Vec<u8> {
    source::bytes(6144, 0)
}

fn signer() -> SigningKey {
    SigningKey::from_bytes([1; 32])
}
