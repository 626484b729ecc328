//! Each stated limit is refused, and each dropped packet is counted under its reason.

use std::time::Duration;

use ripplecast_proto::DropReason::*;
use ripplecast_proto::code::Seed;
use ripplecast_proto::receive::Settings;
use ripplecast_proto::wire::{Content, SymbolKind};

use crate::forge::{Fake, Forger, describe};
use crate::host::{Host, Style};
use crate::source::{Source, bytes, settings};
use crate::{MIB, START, deliver, heap, host, memory};

#[test]
fn a_descriptor_past_a_limit_of_the_format_is_dropped() {
    let (mut host, mut forger) = (host(Settings::default()), Forger::new(None));
    let good = forger
        .announcement(&Fake::files(0, 5000, 10).descriptor)
        .to_body();
    // Offsets are those of docs/wire.md, after the header's 15 bytes.
    let changes: [(usize, &[u8]); 11] = [
        (2, &[9]),                            // Blocks below 1 KiB,
        (2, &[27]),                           // above 64 MiB,
        (2, &[22, 0, 64]),                    // of too many symbols,
        (0, &[2, 0, 21]),                     // and of too many for the repairable code.
        (3, &[0, 0]),                         // Symbols that are empty,
        (3, &[0, 100]),                       // no multiple of 64,
        (3, &9024u16.to_be_bytes()),          // and too large.
        (5, &(1u64 << 32 | 1).to_be_bytes()), // Too many blocks.
        (45, &[0; 4]),                        // No manifest,
        (45, &[16, 0, 0, 1]),                 // and too long a one.
        (86, b".."),                          // No plain name.
    ];
    for (at, bytes) in changes {
        let mut body = good.clone();
        body[15 + at..][..bytes.len()].copy_from_slice(bytes);
        assert_eq!(
            host.verdict(START, &forger.frame(&body)),
            Some(OverLimit),
            "{at} {bytes:?}"
        );
    }
    assert_eq!(host.verdict(START, &forger.frame(&good)), None);
}

#[test]
fn a_transfer_past_the_receivers_limits_is_refused_once_and_its_data_is_not_kept() {
    let sized = Settings {
        max_size: Some(4999),
        ..memory(8 * MIB)
    };
    let (small, mut named) = (Fake::files(0, 5000, 10), Fake::files(0, 2, 10));
    named.descriptor = describe(
        10,
        Content {
            name: b"other".to_vec(),
            ..named.descriptor.content().clone()
        },
    );
    let with_manifest = |manifest: Vec<u8>| {
        let (manifest_len, manifest_hash) = (manifest.len() as u32, blake3::hash(&manifest).into());
        let content = Content {
            manifest_len,
            manifest_hash,
            ..small.descriptor.content().clone()
        };
        Fake {
            descriptor: describe(10, content),
            manifest,
        }
    };
    // After the version, the block size and no fields: the count, then folders.
    let folders =
        |count: &[u8], entries: &[u8]| with_manifest([&[1, 10, 0], count, entries].concat());
    let deep: Vec<u8> = (0..257u16)
        .flat_map(|depth| match (2 * depth).checked_sub(1) {
            None => vec![1, 0, 1, b'a'],
            Some(shared @ ..128) => vec![1, shared as u8, 2, b'/', b'a'],
            Some(shared) => vec![1, shared as u8 | 128, (shared >> 7) as u8, 2, b'/', b'a'],
        })
        .collect();
    let cases = [
        (sized, Fake::files(0, 5000, 10), "size limit of 4999"),
        (memory(8 * MIB), Fake::files(0, 1 << 26, 26), "memory limit"),
        (
            memory(8 * MIB),
            with_manifest(vec![0; 600_000]),
            "memory limit",
        ),
        (memory(8 * MIB), Fake::bomb(0, 10_000), "memory"),
        (memory(8 * MIB), named, "contradicts"),
        (
            memory(8 * MIB),
            folders(&[0xc1, 0x84, 0x3d], &[]),
            "1000000",
        ),
        (
            memory(8 * MIB),
            folders(&[1], &[&[1, 0, 0x80, 2][..], &[b'a'; 256]].concat()),
            "255",
        ),
        (
            memory(8 * MIB),
            folders(&[1], &[&[1, 0, 0x80, 32][..], &[b'a'; 4096]].concat()),
            "4095",
        ),
        (memory(8 * MIB), folders(&[0x81, 2], &deep), "256"),
        (memory(8 * MIB), folders(&[1], b"\x01\x00\x04../a"), ".."),
    ];
    for (settings, fake, reason) in cases {
        let (mut host, mut forger) = (host(settings), Forger::new(None));
        for _ in 0..3 {
            forger
                .offer(&fake)
                .iter()
                .for_each(|datagram| host.hear(START, datagram));
        }
        assert_eq!(
            host.verdict(START, &forger.false_symbol(&fake.descriptor, 0, 0)),
            Some(OverLimit)
        );
        let told: Vec<_> = host
            .log
            .refused
            .iter()
            .map(|refusal| refusal.reason.replace(',', ""))
            .collect();
        assert!(
            matches!(&told[..], [told] if told.contains(reason)),
            "{reason}: {told:?}"
        );
        assert!(host.log.offered.is_empty() && host.engine.bytes() == 0);
    }
}

#[test]
fn sixteen_transfers_are_live_and_a_stalled_one_makes_room() {
    let (mut host, mut forger) = (host(Settings::default()), Forger::new(None));
    let mut start = |host: &mut Host, second, number| {
        let (fake, now) = (Fake::files(number, 50_000, 14), Duration::from_secs(second));
        forger
            .offer(&fake)
            .iter()
            .for_each(|datagram| host.hear(now, datagram));
        for column in 0..2 {
            host.hear(now, &forger.false_symbol(&fake.descriptor, 0, column));
        }
    };
    (0..20).for_each(|number| start(&mut host, 0, number));
    assert_eq!((host.log.offered.len(), host.log.evicted.len()), (16, 0));
    start(&mut host, 10, 20);
    assert_eq!((host.log.offered.len(), host.log.evicted.len()), (17, 1));
}

#[test]
fn rows_of_the_highest_degree_pass_the_decoders_limit_and_the_block_starts_again() {
    let (mut host, mut forger) = (host(memory(8 * MIB)), Forger::new(None));
    let fake = Fake::files(0, 1 << 17, 17);
    forger
        .offer(&fake)
        .iter()
        .for_each(|datagram| host.hear(START, datagram));
    let columns = fake.descriptor.shape(0).unwrap().columns();
    for a in 1..=fake.descriptor.shape(0).unwrap().k() {
        let seed = Seed {
            degree: columns - 1,
            a,
            b: 0,
        };
        host.hear(
            START,
            &forger.symbol(&fake.descriptor, SymbolKind::File, (0, 0), seed, b""),
        );
    }
    assert!(host.engine.drops().get(OverLimit) > 1);
    assert_eq!(
        host.engine
            .progress(fake.descriptor.transfer())
            .unwrap()
            .spoiled,
        1
    );
    assert!(heap::peak() < MIB);
}

#[test]
fn every_dropped_packet_is_counted_under_its_reason() {
    let mut host = Host::new(memory(4 * MIB), Style::from_bits(0), 1);
    let (mut forger, fake) = (Forger::new(None), Fake::files(0, 3000, 11));
    let (files, offer) = (&fake.descriptor, forger.offer(&fake));
    let changed = |at: usize, byte| [&offer[0][..at], &[byte], &offer[0][at + 1..]].concat();
    let stream = Fake::stream(0, 11).descriptor;
    let row = |forger: &mut Forger, degree, a, b| {
        forger.symbol(files, SymbolKind::File, (0, 0), Seed { degree, a, b }, b"")
    };
    let columns = files.shape(0).unwrap().columns();
    let cases = [
        (Vec::new(), Some(Foreign)),
        (changed(0, 0), Some(Foreign)),
        (changed(2, 2), Some(Version)),
        (changed(40, 0), Some(Checksum)),
        (offer[0][..6].to_vec(), Some(Malformed)),
        (forger.frame(&[1; 20]), Some(Malformed)),
        (forger.frame(&[1; 9000]), Some(Malformed)),
        (forger.frame(&[8; 100]), Some(Unsupported)),
        (forger.frame(&[&[6][..], &[0; 53]].concat()), Some(Unwanted)),
        (offer[0].clone(), None),
        (offer[0].clone(), Some(Duplicate)),
        (
            forger.block(files, SymbolKind::Manifest, 1, b"x").remove(0),
            Some(Mismatched),
        ),
        (offer[1].clone(), None),
        (forger.offer(&fake).remove(1), Some(Surplus)),
        (forger.false_symbol(files, 2, 0), Some(Mismatched)),
        (
            forger.symbol(files, SymbolKind::Stream, (0, 2048), Seed::column(0), b""),
            Some(Mismatched),
        ),
        (
            forger.symbol(files, SymbolKind::Packed, (0, 2048), Seed::column(0), b""),
            Some(Mismatched),
        ),
        (row(&mut forger, 0, 1, 0), Some(Mismatched)),
        (row(&mut forger, columns + 1, 1, 0), Some(Mismatched)),
        (row(&mut forger, 2, 0, 0), Some(Mismatched)),
        (row(&mut forger, 2, 1, columns), Some(Mismatched)),
        (row(&mut forger, 1, 1, 0), None),
        (row(&mut forger, 1, 1, 0), Some(Duplicate)),
        (forger.false_symbol(files, 1, 0), Some(Spoiled)),
        (forger.announce(&stream), None),
        (forger.false_symbol(&stream, 4095, 0), None),
        (forger.false_symbol(&stream, 4096, 0), Some(NoRoom)),
        (
            forger.symbol(&stream, SymbolKind::Stream, (0, 96), Seed::column(0), b""),
            Some(Mismatched),
        ),
        (
            forger.symbol(&stream, SymbolKind::Stream, (0, 2049), Seed::column(0), b""),
            Some(Mismatched),
        ),
    ];
    for (case, (datagram, reason)) in cases.iter().enumerate() {
        assert_eq!(host.verdict(START, datagram), *reason, "case {case}");
    }
    host.engine.decline(START, files.transfer());
    assert_eq!(
        host.verdict(START, &forger.false_symbol(files, 0, 1)),
        Some(Unwanted)
    );

    let unknown = Fake::stream(1, 11).descriptor;
    (0..1000).for_each(|_| host.hear(START, &forger.false_symbol(&unknown, 0, 0)));
    assert!((1..1000).contains(&host.engine.drops().get(Unannounced)));
    host.rest(Duration::from_secs(600));
    assert_eq!(host.engine.drops().get(Unannounced), 1000);
}

#[test]
fn stored_packets_that_a_block_did_not_need_count_as_surplus() {
    let mut source = Source::new(settings(15), false, bytes(4 * MIB, 0), 1);
    let mut host = Host::new(memory(4 * MIB), Style::from_bits(9), 1);
    let (id, mut last) = (source.id(), None);
    deliver(&mut source, &mut host, |host, _, _| {
        last = host.engine.progress(id).or(last.take());
        true
    });
    let progress = last.unwrap();
    assert!(host.log.loads > 50, "{}", host.log.loads);
    assert!(
        progress.packets < progress.source_symbols + 2 * 128,
        "{progress:?}"
    );
}
