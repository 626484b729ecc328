//! What a shared key and a signature each stop.

use std::collections::HashSet;
use std::time::Duration;

use ripplecast_proto::DropReason::*;
use ripplecast_proto::keys::{SharedKey, SigningKey};
use ripplecast_proto::manifest::Manifest;
use ripplecast_proto::receive;
use ripplecast_proto::send::{self, Rate};
use ripplecast_proto::wire::{Announcement, Content, Descriptor, Packet, StreamBlock, SymbolKind};

use crate::forge::{Fake, Forger};
use crate::host::{Host, Style};
use crate::source::{NAME, Source, bytes, settings};
use crate::{Dice, START, deliver, host};

#[test]
fn a_keyed_receiver_takes_nothing_forged_or_unkeyed() {
    let mut source = Source::new(keyed(), false, bytes(100_000, 0), 1);
    let mut host = host(receive::Settings {
        key: Some(key()),
        ..Default::default()
    });
    let (mut holder, mut plain) = (Forger::new(Some(&key())), Forger::new(None));
    let (mut other, mut dice) = (
        Forger::new(Some(&SharedKey::from_bytes([9; 32]))),
        Dice::new(0),
    );
    let mut keyless = Host::new(Default::default(), Style::from_bits(0), 0);
    deliver(&mut source, &mut host, |host, now, datagram| {
        let body = holder.body_of(datagram);
        assert_eq!(host.verdict(now, &plain.frame(&body)), Some(Unkeyed));
        assert_eq!(host.verdict(now, &other.frame(&body)), Some(KeyWrong));
        assert_eq!(
            host.verdict(now, &datagram[..datagram.len() - 1]),
            Some(KeyWrong)
        );
        assert_eq!(keyless.verdict(now, datagram), Some(KeyMissing));
        for at in (0..22).chain([22 + dice.below(datagram.len() - 22), datagram.len() - 1]) {
            let mut flipped = datagram.to_vec();
            flipped[at] ^= 1 << dice.below(8);
            let reason = [Foreign, Foreign, Version, Checksum, KeyWrong][at.min(4)];
            assert_eq!(host.verdict(now, &flipped), Some(reason));
        }
        true
    });
    assert_eq!((host.log.spoiled, host.log.offered.len()), (0, 1));
}

#[test]
fn sealed_packets_show_no_name_hash_or_data() {
    for key in [None, Some(key())] {
        let sending = send::Settings {
            key: key.clone(),
            feedback: true,
            code: ripplecast_proto::code::Code::Repairable,
            ..signed()
        };
        let mut source = Source::new(sending, false, bytes(5000, 0), 1);
        let mut host = host(receive::Settings {
            key: key.clone(),
            name: "gatehouse".into(),
            ..Default::default()
        });
        let mut air = Vec::new();
        while source.now < Duration::from_millis(100) {
            let datagram = source.next().unwrap();
            host.hear(source.now, &datagram);
            air.extend(
                datagram
                    .into_iter()
                    .chain(host.report().into_iter().flatten()),
            );
        }
        let content = source.engine.descriptor().content();
        let (hash, id, signer) = (
            blake3::hash(&source.data),
            source.id().to_u64().to_be_bytes(),
            signer().public_key().to_bytes(),
        );
        for secret in [
            NAME,
            &content.hash,
            &content.manifest_hash,
            hash.as_bytes(),
            &id,
            &signer,
            &source.data[..16],
            b"gatehouse",
        ] {
            assert_eq!(
                air.windows(secret.len()).any(|window| window == secret),
                key.is_none(),
                "{secret:?}"
            );
        }
    }
}

#[test]
fn no_salt_and_counter_repeat_among_senders_with_one_seed_and_their_receivers() {
    let (mut nonces, mut salts) = (HashSet::new(), HashSet::new());
    for run in 0..8 {
        let sending = send::Settings {
            seed: Some(1),
            feedback: true,
            rate: Rate::Fixed(20_000_000),
            ..keyed()
        };
        let mut source = Source::new(sending, run % 2 == 1, bytes(400_000, 0), run);
        let mut host = Host::new(
            receive::Settings {
                key: Some(key()),
                id: Some(1),
                ..Default::default()
            },
            Style::from_bits(1),
            100 + run,
        );
        for _ in 0..1000 {
            let Some(datagram) = source.next() else { break };
            host.hear(source.now, &datagram);
            for sealed in host.report().into_iter().chain([datagram]) {
                assert!(nonces.insert(sealed[4..22].to_vec()));
                salts.insert(sealed[4..16].to_vec());
            }
        }
    }
    assert_eq!(salts.len(), 16);
}

#[test]
fn a_key_holder_cannot_pass_off_a_file() {
    let mut source = Source::new(signed(), false, bytes(5000, 0), 1);
    let (mut host, mut holder) = (host(trusting()), Forger::new(Some(&key())));
    let genuine = announcement_in(&mut holder, &source.next().unwrap());
    let evil = bytes(5000, 1);
    let fake = Fake::new(&Manifest::from_memory(&[(NAME, &evil)], 14).unwrap());
    let mut own = holder.announcement(&fake.descriptor);
    own.sign(&SigningKey::from_bytes([9; 32]));
    for (signature, reason) in [
        (None, Unsigned),
        (own.signature, Untrusted),
        (genuine.signature.clone(), Untrusted),
    ] {
        let announcement = Announcement {
            signature,
            ..holder.announcement(&fake.descriptor)
        };
        assert_eq!(
            host.verdict(START, &holder.frame(&announcement.to_body())),
            Some(reason)
        );
        let data = holder.block(&fake.descriptor, SymbolKind::File, 0, &evil);
        holder
            .offer(&fake)
            .iter()
            .chain(&data)
            .for_each(|datagram| host.hear(START, datagram));
    }
    // Nor under the true announcement, with another manifest or with other data.
    host.hear(START, &holder.frame(&genuine.to_body()));
    for datagram in holder.block(&genuine.descriptor, SymbolKind::Manifest, 0, &fake.manifest) {
        assert_eq!(host.verdict(START, &datagram), Some(Spoiled));
    }
    for datagram in holder.block(&genuine.descriptor, SymbolKind::File, 0, &evil) {
        host.hear(START, &datagram);
    }
    assert!(host.log.offered.is_empty());
    deliver(&mut source, &mut host, |_, _, _| true);
    assert_eq!(
        (host.log.spoiled, &host.log.offered[..]),
        (1, &[source.id()][..])
    );
}

#[test]
fn a_key_holder_cannot_pass_off_move_or_end_on_a_block_of_a_stream() {
    let mut source = Source::new(
        send::Settings {
            receivers: Some(1),
            ..signed()
        },
        true,
        bytes(50_000, 0),
        1,
    );
    let (mut host, mut holder) = (host(trusting()), Forger::new(Some(&key())));
    let stream = source.engine.descriptor().clone();
    let another = Fake::stream(0, 14).descriptor;
    let write = |descriptor: &Descriptor, index, key: Option<SigningKey>| {
        let mut block = vec![0; 4 + 97];
        StreamBlock {
            packed: false,
            data: b"evil",
            last: false,
        }
        .write(descriptor, index, key.as_ref(), &mut block);
        block
    };
    let mut ending = write(&stream, 0, None);
    StreamBlock {
        packed: false,
        data: b"evil",
        last: true,
    }
    .write(&stream, 0, None, &mut ending);
    ending[4 + 33..].copy_from_slice(&write(&stream, 0, Some(signer()))[4 + 33..]);
    let blocks = [
        write(&stream, 0, None),
        write(&stream, 0, Some(SigningKey::from_bytes([9; 32]))),
        write(&stream, 1, Some(signer())),
        write(&another, 0, Some(signer())),
        ending,
    ];
    host.hear(START, &source.next().unwrap());
    for block in &blocks {
        holder
            .block(&stream, SymbolKind::Stream, 0, block)
            .iter()
            .for_each(|datagram| host.hear(START, datagram));
    }
    assert!(host.log.spoiled == blocks.len() && host.log.blocks.is_empty());
    deliver(&mut source, &mut host, |_, _, _| true);
}

#[test]
fn no_one_packet_blocks_a_signed_transfer_for_good() {
    let changes: [fn(&mut Packet<'_>); 10] = [
        |packet| {
            if let Packet::Announcement(it) = packet {
                it.closing = true
            }
        },
        |packet| {
            if let Packet::Announcement(it) = packet {
                it.floor = 1000
            }
        },
        |packet| {
            if let Packet::Announcement(it) = packet {
                it.feedback = false
            }
        },
        |packet| {
            if let Packet::Announcement(it) = packet {
                it.signature = None
            }
        },
        |packet| {
            if let Packet::Announcement(it) = packet {
                redescribe(it, |content| content.name = b"other".to_vec())
            }
        },
        |packet| {
            if let Packet::Announcement(it) = packet {
                redescribe(it, |content| content.manifest_hash = [1; 32])
            }
        },
        |packet| {
            if let Packet::Symbol(it) = packet {
                it.payload = &[1; 448][..it.payload.len()]
            }
        },
        |packet| {
            if let Packet::Symbol(it) = packet {
                it.block_len -= it.block_len.min(1)
            }
        },
        |packet| {
            if let Packet::Symbol(it) = packet {
                it.block += 1
            }
        },
        |packet| {
            if let Packet::Poll(it) = packet {
                it.acks.push(1)
            }
        },
    ];
    for (case, change) in changes.iter().enumerate() {
        for (stream, packet_type, skip) in [false, true]
            .into_iter()
            .flat_map(|stream| (1..=5).flat_map(move |it| [(stream, it, 0), (stream, it, 8)]))
        {
            let sending = send::Settings {
                receivers: Some(1),
                rate: Rate::Fixed(2_000_000),
                ..signed()
            };
            let mut source = Source::new(sending, stream, bytes(40_000, 0), 1);
            let (mut host, mut holder) = (
                host(receive::Settings {
                    id: Some(1),
                    ..trusting()
                }),
                Forger::new(Some(&key())),
            );
            let (mut seen, mut deaf_until) = (0, START);
            println!("change {case} to packet {skip} of type {packet_type}, stream: {stream}");
            deliver(&mut source, &mut host, |host, now, datagram| {
                if holder.body_of(datagram)[0] == packet_type {
                    if seen == skip {
                        host.hear(now, &holder.alter(datagram, change));
                        // No true packet puts it right at once.
                        deaf_until = now + Duration::from_millis(500);
                    }
                    seen += 1;
                }
                host.rest(now);
                now >= deaf_until
            });
        }
    }
}

#[test]
fn a_signed_stream_is_cut_off_by_its_senders_own_word() {
    let mut source = Source::new(signed(), true, bytes(50_000, 0), 1);
    let (mut host, mut holder) = (host(trusting()), Forger::new(Some(&key())));
    while let Some(datagram) = source.next() {
        if !matches!(Packet::parse(&holder.body_of(&datagram)), Ok(Packet::Symbol(symbol)) if symbol.block == 1)
        {
            host.hear(source.now, &datagram);
        }
    }
    host.rest(source.now + Duration::from_secs(1));
    assert_eq!(host.log.cut_off, [source.id()]);
    assert_eq!(host.engine.drops().get(Untrusted), 0);
}

fn redescribe(announcement: &mut Announcement, change: fn(&mut Content)) {
    let old = &announcement.descriptor;
    let mut content = old.content().clone();
    change(&mut content);
    announcement.descriptor = Descriptor::new(old.code(), 14, old.symbol_size(), content)
        .unwrap()
        .into();
}

fn announcement_in(holder: &mut Forger, datagram: &[u8]) -> Announcement {
    match Packet::parse(&holder.body_of(datagram)) {
        Ok(Packet::Announcement(announcement)) => announcement,
        other => panic!("{other:?}"),
    }
}

fn key() -> SharedKey {
    SharedKey::from_bytes([1; 32])
}

fn signer() -> SigningKey {
    SigningKey::from_bytes([2; 32])
}

fn keyed() -> send::Settings {
    send::Settings {
        key: Some(key()),
        ..settings(14)
    }
}

fn signed() -> send::Settings {
    send::Settings {
        signing_key: Some(signer()),
        ..keyed()
    }
}

fn trusting() -> receive::Settings {
    receive::Settings {
        key: Some(key()),
        trusted: vec![signer().public_key()],
        ..Default::default()
    }
}
