//! Packed transfers through storage, and senders that lie about them.

use std::collections::BTreeMap;

use ripplecast_proto::DropReason;
use ripplecast_proto::manifest::{Manifest, Packing, runs_of};
use ripplecast_proto::pack::{self, Packer, Reference};
use ripplecast_proto::send::{Rate, Settings};
use ripplecast_proto::wire::{Opener, Packet, StreamBlock, SymbolKind};

use crate::forge::{Fake, Forger};
use crate::host::{Host, Style};
use crate::source::{NAME, Source, bytes, manifest, settings, text};
use crate::{Dice, MIB, START, deliver, host, memory};

pub(crate) const BLOCK: usize = 1 << 14;

pub(crate) fn packed() -> Settings {
    Settings {
        compression: Some(1),
        rate: Rate::Fixed(1_000_000),
        ..settings(BLOCK.ilog2() as u8)
    }
}

/// The block of a data symbol.
pub(crate) fn block_of(datagram: &[u8]) -> Option<u32> {
    match Opener::new(None)
        .open(&mut datagram.to_vec())
        .and_then(Packet::parse)
    {
        Ok(Packet::Symbol(symbol)) if symbol.kind != SymbolKind::Manifest => Some(symbol.block),
        _ => None,
    }
}

#[test]
fn every_kind_of_block_reaches_every_kind_of_host() {
    let (text, noise) = (text(2 * BLOCK + 9, 1), bytes(2 * BLOCK, 2));
    let files = [
        &text[..],
        &[0; 3 * BLOCK],
        &noise,
        &text,
        &noise,
        &[0; BLOCK + 9],
    ];
    for bits in 0..64 {
        let sending = Settings {
            feedback: bits & 16 != 0,
            overhead: (bits & 32 != 0).then_some(2.0),
            ..packed()
        };
        let mut source = match bits & 32 {
            0 => Source::files(sending, &files, 1),
            _ => Source::new(sending, true, files.concat(), 1),
        };
        let mut host = Host::new(memory(8 * MIB), Style::from_bits(bits), 1);
        let mut dice = Dice::new(bits);
        deliver(&mut source, &mut host, |_, _, _| !dice.one_in(10));
        assert_eq!(host.log.spoiled, 0);
    }
}

#[test]
fn stored_symbols_are_resumed_though_their_blocks_length_is_forgotten() {
    for feedback in [false, true] {
        let data = [text(8 * BLOCK, 1), vec![0; BLOCK]].concat();
        let mut first = Source::new(packed(), false, data.clone(), 1);
        let mut host = Host::new(memory(4 * MIB), Style::from_bits(3), 1);
        for datagram in first.by_ref().take(120) {
            host.hear(START, &datagram);
        }
        host.rest(START + std::time::Duration::from_secs(2));
        let (id, mut host) = (first.id(), host.restart(memory(4 * MIB)));
        let (k, mut last) = (first.engine.source_symbols(), None);
        let mut second = Source::new(
            Settings {
                feedback,
                ..packed()
            },
            false,
            data,
            2,
        );
        deliver(&mut second, &mut host, |host, _, _| {
            last = host.engine.progress(id).or(last.take());
            true
        });
        let progress = last.unwrap();
        assert!(progress.resumed > 0 && progress.bytes <= 9 * BLOCK as u64);
        assert!(progress.packets + 70 < k, "{progress:?} of {k}");
        assert_eq!(host.log.spoiled, 0);
    }
}

#[test]
fn a_lockstep_that_overflows_the_cache_gives_each_block_the_same_quota() {
    // Blocks of every size from a few bytes to a full one.
    let block = |at: usize| [bytes(1 + at % 9 * BLOCK / 9, at as u64), vec![1; BLOCK]].concat();
    let data: Vec<u8> = (0..60).flat_map(|at| block(at)[..BLOCK].to_vec()).collect();
    let send = |memory| {
        let sending = Settings {
            overhead: Some(0.3),
            memory,
            ..packed()
        };
        let blocks = Source::new(sending, false, data.clone(), 1).filter_map(|it| block_of(&it));
        let (mut packets, mut first_of_last) = (BTreeMap::<u32, u32>::new(), None);
        for (at, block) in blocks.enumerate() {
            *packets.entry(block).or_default() += 1;
            first_of_last = first_of_last.or((block == 59).then_some(at));
        }
        (packets, first_of_last)
    };
    let ((roomy, roomy_order), (tight, tight_order)) = (send(64 * MIB), send(16 * BLOCK));
    assert_eq!((roomy.len(), &roomy), (60, &tight));
    assert_ne!(roomy_order, tight_order, "the cache did not overflow");
}

#[test]
fn tiny_blocks_get_no_packet_in_most_slices() {
    // Too many for a lockstep.
    let sending = Settings {
        overhead: Some(0.1),
        memory: 4 * MIB,
        block_log2: Some(10),
        ..packed()
    };
    let source = Source::new(sending, false, vec![1; 4100 << 10], 1);
    let mut packets = vec![0; 4100];
    source
        .filter_map(|it| block_of(&it))
        .for_each(|block| packets[block as usize] += 1);
    assert!(packets.iter().all(|&count| count == packets[0]));
    assert!((9..16).contains(&packets[0]), "{}", packets[0]);
}

#[test]
fn a_false_claim_of_zeros_is_found_out_and_the_blocks_are_asked_for() {
    let data = [vec![0; BLOCK], bytes(4 * BLOCK, 1), vec![0; BLOCK]].concat();
    for bits in 0..16 {
        let sending = Settings {
            feedback: true,
            compression: None,
            ..packed()
        };
        let lie = Manifest::from_memory(&[(NAME, &data)], 14).unwrap();
        let lie = lie.with_zeros(runs_of([true; 6])).unwrap();
        let mut source = Source::listed(sending, &lie, data.clone(), 1);
        let mut host = Host::new(memory(4 * MIB), Style::from_bits(bits), 1);
        deliver(&mut source, &mut host, |_, _, _| true);
        assert!((1..=4).contains(&host.log.spoiled), "{}", host.log.spoiled);
    }
}

#[test]
fn a_manifest_that_lies_about_zeros_cannot_stall_a_packed_transfer() {
    let data = [text(BLOCK, 1), vec![0; BLOCK]].concat();
    for claims in [[false, false], [true, true]] {
        let lie = manifest(&packed(), &[&data], None)
            .with_zeros(runs_of(claims))
            .unwrap();
        let liar = Source::listed(packed(), &lie, data.clone(), 2);
        let mut host = host(memory(4 * MIB));
        for datagram in liar.take(50).filter(|it| block_of(it).is_none()) {
            host.hear(START, &datagram);
        }
        assert_eq!(host.log.offered.len(), 1);
        deliver(
            &mut Source::new(packed(), false, data.clone(), 1),
            &mut host,
            |_, _, _| true,
        );
    }
}

#[test]
fn a_false_packed_length_costs_only_time() {
    for len in [0, 1, 5000, BLOCK as u32, BLOCK as u32 + 1, u32::MAX] {
        let mut source = Source::new(packed(), false, text(3 * BLOCK, 1), 1);
        let (mut host, mut forger, mut forged) = (host(memory(4 * MIB)), Forger::new(None), 0);
        deliver(&mut source, &mut host, |host, now, datagram| {
            if block_of(datagram).is_some() && forged < 20 {
                let lie = forger.alter(datagram, |packet| {
                    if let Packet::Symbol(symbol) = packet {
                        symbol.block_len = len;
                    }
                });
                host.hear(now, &lie);
                forged += 1;
            }
            true
        });
        assert!(host.engine.drops().get(DropReason::Mismatched) > 0, "{len}");
    }
}

/// The host's output panics if it is asked for a source that was not declared.
#[test]
fn a_block_that_unpacks_wrongly_is_never_delivered() {
    let (data, mut packer) = (text(BLOCK, 1).repeat(2), Packer::new(1));
    let mut pack =
        |block: &[u8], references: &[Reference]| packer.pack(block, references).unwrap().to_vec();
    let whole = |source| {
        [Reference {
            at: 0,
            len: BLOCK,
            source,
            offset: 0,
        }]
    };
    let bomb = pack(&vec![0; 16 * MIB], &[]);
    for lie in [
        pack(&data[BLOCK..], &whole(pack::Source::Base)),
        pack(&data[BLOCK..], &whole(pack::Source::Earlier)),
        pack(&text(BLOCK, 2), &[]),
        pack(&data[..BLOCK - 1], &[]),
        [&(BLOCK as u32).to_be_bytes(), &bomb[4..]].concat(),
        bomb,
    ] {
        let mut liar = Source::new(packed(), false, data.clone(), 2);
        let mut host = host(memory(4 * MIB));
        liar.packed.insert(1, lie);
        liar.by_ref().take(100).for_each(|it| host.hear(START, &it));
        assert!(host.log.spoiled > 0 && host.copy(liar.id()) == data[..BLOCK]);
        deliver(
            &mut Source::new(packed(), false, data.clone(), 1),
            &mut host,
            |_, _, _| true,
        );
    }
}

#[test]
fn a_streams_block_that_passes_its_hash_is_still_bounded() {
    let descriptor = Source::new(packed(), true, Vec::new(), 1)
        .engine
        .descriptor()
        .clone();
    let (mut host, mut forger) = (host(memory(8 * MIB)), Forger::new(None));
    host.hear(START, &forger.announce(&descriptor));
    let mut packer = Packer::new(1);
    for (len, delivered) in [(16 * MIB, 0), (BLOCK + 1, 0), (BLOCK, BLOCK)] {
        let data = packer.pack(&vec![0; len], &[]).unwrap();
        let block = StreamBlock {
            data,
            last: true,
            packed: true,
        };
        for datagram in forger.stream_block(&descriptor, 0, block) {
            host.hear(START, &datagram);
        }
        assert_eq!(host.copy(descriptor.transfer()).len(), delivered);
    }
}

#[test]
fn repeated_files_that_a_receiver_in_memory_cannot_keep_are_refused() {
    let file = vec![1; 5 * MIB];
    let listing = Manifest::from_memory(&[(b"a", &file), (b"b", &file)], 16).unwrap();
    for repeats in [false, true] {
        let packing = Packing {
            packer: Vec::new(),
            repeats,
            base: None,
        };
        let fake = Fake::new(&listing.clone().with_packing(packing).unwrap());
        let mut host = host(ripplecast_proto::receive::Settings {
            keeps_originals: true,
            ..memory(4 * MIB)
        });
        let mut forger = Forger::new(None);
        for datagram in forger.offer(&fake) {
            host.hear(START, &datagram);
        }
        host.hear(START, &forger.announce(&fake.descriptor));
        let outcome = (host.log.offered.len(), host.log.refused.len());
        assert_eq!(outcome, if repeats { (0, 1) } else { (1, 0) });
    }
}
