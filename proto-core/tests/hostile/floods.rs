//! Floods cost a receiver bounded memory, and cost an honest transfer only time.

use std::time::Duration;

use ripplecast_proto::send::{self, Rate};
use ripplecast_proto::wire::{Content, StreamBlock, SymbolKind};

use crate::forge::{Fake, Forger, describe};
use crate::host::{Host, Style};
use crate::source::{Source, bytes, settings};
use crate::{Dice, MIB, START, deliver, heap, host, memory};

#[test]
fn an_announcement_alone_allocates_next_to_nothing() {
    let (mut host, mut forger) = (host(memory(64 << 30)), Forger::new(None));
    let huge = |number| {
        describe(
            26,
            Content {
                size: Some(1 << 46),
                manifest_len: 256 << 20,
                ..content(number)
            },
        )
    };
    assert_eq!(host.verdict(START, &forger.announce(&huge(0))), None);
    assert!(heap::peak() < 4096, "{}", heap::peak());
    for number in 1..5000 {
        forger.sender = number as u16;
        host.hear(START, &forger.announce(&huge(number)));
        host.hear(
            START,
            &forger.announce(&Fake::stream(number, 26).descriptor),
        );
    }
    assert!(heap::peak() < 256 << 10, "{}", heap::peak());
    assert!(host.log.offered.is_empty() && host.engine.bytes() == 0);
    assert_eq!(host.engine.progress_at(), START);
}

#[test]
fn no_flood_evicts_a_transfer_that_makes_progress_or_keeps_one_out() {
    for (kind, bits) in (0..FLOODS).flat_map(|kind| [0, 1, 11, 13].map(|bits| (kind, bits))) {
        println!("flood {kind}, style {bits}");
        // It lasts longer than a stalled transfer is waited for.
        let slow = send::Settings {
            rate: Rate::Fixed(250_000),
            ..settings(14)
        };
        let mut source = Source::new(slow, false, bytes(350_000, 1), 1);
        let mut host = Host::new(memory(8 * MIB), Style::from_bits(bits), 2);
        let mut flood = Flood::new(kind);
        (0..200).for_each(|_| flood.pour(&mut host, START));
        deliver(&mut source, &mut host, |host, now, _| {
            flood.pour(host, now);
            true
        });
        let id = source.id();
        let openings = host
            .log
            .offered
            .iter()
            .filter(|&&offered| offered == id)
            .count();
        assert!(openings == 1 && !host.log.evicted.contains(&id));
        // Without storage it has to share the write buffer, and takes several passes.
        let most = if bits & 3 == 0 { 120 } else { 25 };
        assert!(
            (11..most).contains(&source.now.as_secs()),
            "{:?}",
            source.now
        );
    }
}

#[test]
fn a_stream_whose_input_pauses_keeps_its_place() {
    let (mut host, mut forger, mut flood) =
        (host(memory(16 * MIB)), Forger::new(None), Flood::new(6));
    let stream = Fake::stream(u32::MAX, 14).descriptor;
    for (index, from) in [(0, 0), (1, 30)] {
        for second in from.min(1)..=from {
            let now = Duration::from_secs(second);
            host.hear(now, &forger.announce(&stream));
            (0..20 * index).for_each(|_| flood.pour(&mut host, now));
        }
        let block = StreamBlock {
            packed: false,
            data: b"line\n",
            last: index == 1,
        };
        for datagram in forger.stream_block(&stream, index, block) {
            host.hear(Duration::from_secs(from), &datagram);
        }
    }
    assert!(!host.log.evicted.is_empty() && host.has(stream.transfer()));
    assert_eq!(host.copy(stream.transfer()), b"line\nline\n");
}

#[test]
fn manifests_that_expand_do_not_add_to_a_full_memory() {
    let (mut host, mut forger) = (host(memory(8 * MIB)), Forger::new(None));
    let large = Fake::files(0, 20 << 20, 17);
    let mut datagrams = forger.offer(&large);
    for column in 0..90 {
        datagrams
            .extend((0..160).map(|block| forger.false_symbol(&large.descriptor, block, column)));
    }
    datagrams.extend((0..800).map(|_| forger.false_symbol(&Fake::stream(0, 14).descriptor, 0, 0)));
    for number in 0..8 {
        datagrams.extend(forger.offer(&Fake::bomb(number, 5000)));
    }
    datagrams
        .iter()
        .for_each(|datagram| host.hear(START, datagram));
    assert!(heap::peak() > 3 * MIB, "{}", heap::peak());
}

#[test]
fn short_blocks_cannot_take_the_memory_that_the_next_block_needs() {
    let mut host = Host::new(memory(8 * MIB), Style::from_bits(4), 2);
    let (mut forger, stream) = (Forger::new(None), Fake::stream(0, 17).descriptor);
    host.hear(START, &forger.announce(&stream));
    let full = bytes(100_000, 0);
    let blocks = (1..200)
        .map(|index| (index, &b"short"[..]))
        .chain([(0, &full[..])]);
    for (index, data) in blocks {
        for datagram in forger.stream_block(
            &stream,
            index,
            StreamBlock {
                packed: false,
                data,
                last: false,
            },
        ) {
            host.hear(START, &datagram);
        }
    }
    assert!(host.copy(stream.transfer()).starts_with(&full));
}

fn content(number: u32) -> Content {
    Fake::files(number, 2, 10).descriptor.content().clone()
}

const FLOODS: usize = 8;

struct Flood {
    kind: usize,
    dice: Dice,
    forger: Forger,
    count: u32,
    hog: Fake,
}

impl Flood {
    fn new(kind: usize) -> Self {
        Flood {
            kind,
            dice: Dice::new(5),
            forger: Forger::new(None),
            count: 0,
            hog: Fake::files(0, 50 << 20, 17),
        }
    }

    fn pour(&mut self, host: &mut Host, now: Duration) {
        let (forger, number) = (&mut self.forger, self.count);
        self.count += 1;
        forger.sender = self.dice.below(1 << 16) as u16;
        let datagrams = match self.kind {
            // Announcements.
            0 => vec![forger.announce(&Fake::files(number, 5000, 10).descriptor)],
            // Offers that no data follows.
            1 => forger.offer(&Fake::files(number, 5000, 10)),
            // Symbols of transfers that nobody announces, of one and of many.
            2 => (0..4)
                .map(|_| forger.false_symbol(&self.hog.descriptor, 0, 0))
                .collect(),
            3 => vec![forger.false_symbol(&Fake::stream(number, 14).descriptor, 0, 0)],
            // Manifests that never end.
            4 => {
                let long = describe(
                    14,
                    Content {
                        manifest_len: 300_000,
                        ..content(number / 20)
                    },
                );
                let part = forger.block(&long, SymbolKind::Manifest, number % 18, &[1; 9000]);
                [vec![forger.announce(&long)], part].concat()
            }
            // One transfer that opens block after block.
            5 => {
                let offer = if number % 500 == 0 {
                    forger.offer(&self.hog)
                } else {
                    Vec::new()
                };
                [
                    offer,
                    vec![forger.false_symbol(&self.hog.descriptor, number % 400, number / 400)],
                ]
                .concat()
            }
            // Offers that get one packet each.
            6 => {
                let fake = Fake::files(number, 5000, 12);
                [
                    forger.offer(&fake),
                    vec![forger.false_symbol(&fake.descriptor, 0, 0)],
                ]
                .concat()
            }
            // Streams that get one packet each.
            _ => {
                let stream = Fake::stream(number, 12).descriptor;
                vec![forger.announce(&stream), forger.false_symbol(&stream, 0, 0)]
            }
        };
        datagrams
            .iter()
            .for_each(|datagram| host.hear(now, datagram));
    }
}
