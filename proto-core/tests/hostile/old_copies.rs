//! Receivers that have some of the bytes already: zeros, an old copy, or the base of an update.

use std::collections::BTreeSet;
use std::time::Duration;

use ripplecast_proto::send::Settings;
use ripplecast_proto::wire::{FailReason, Opener, Packet, Report};

use crate::host::{Host, Style};
use crate::packing::{BLOCK, block_of, packed};
use crate::source::{Source, bytes};
use crate::{Dice, MIB, deliver, host, memory};

#[test]
fn with_feedback_only_the_blocks_that_a_receiver_lacks_are_asked_for() {
    let data = [bytes(20 * BLOCK, 1), vec![0; 20 * BLOCK], bytes(100, 2)].concat();
    let mut old = data[..19 * BLOCK + 1].to_vec();
    old[7 * BLOCK] ^= 1;
    let all = BTreeSet::from_iter((0..20).chain([40]));
    for (old, lacking) in [(None, all), (Some(old), [7, 19, 40].into())] {
        for (bits, compression) in [(0, None), (1, None), (5, None), (9, None), (1, Some(1))] {
            let sending = Settings {
                feedback: true,
                compression,
                ..packed()
            };
            let mut source = Source::new(sending, false, data.clone(), 1);
            let mut host = Host::new(memory(4 * MIB), Style::from_bits(bits), 1);
            host.old = old.clone();
            let mut asked = BTreeSet::new();
            while !host.has(source.id()) {
                let needs = step(&mut source, &mut host)
                    .1
                    .into_iter()
                    .flat_map(|it| it.needs);
                asked.extend(needs.flat_map(|it| it.block..it.block + u32::from(it.blocks)));
            }
            assert!(host.copy(source.id()) == data);
            assert!(asked.is_subset(&lacking) && asked.contains(&7), "{asked:?}");
            let most = (lacking.len() + 3) * BLOCK * 3 / 2;
            assert!(
                source.engine.totals().bytes < most as u64,
                "{bits}: {:?}",
                source.engine.totals().bytes
            );
        }
    }
}

#[test]
fn the_sender_is_silent_while_its_receivers_check_but_not_for_ever() {
    let sending = Settings {
        feedback: true,
        compression: None,
        ..packed()
    };
    let mut source = Source::new(sending, false, bytes(40 * BLOCK, 1), 1);
    let mut host = host(memory(4 * MIB));
    (host.old, host.decodes) = (Some(source.data.clone()), false);
    while !step(&mut source, &mut host).1.iter().any(|it| it.checking) {}
    // One burst may have been on its way.
    while source.now < Duration::from_secs(1) {
        step(&mut source, &mut host);
    }
    while step(&mut source, &mut host).0.is_none() {}
    assert!((30..35).contains(&source.now.as_secs()), "{:?}", source.now);
}

#[test]
fn an_update_costs_little_more_than_what_is_new() {
    let old = bytes(20 * BLOCK, 1);
    for bits in 0..32 {
        let sending = Settings {
            feedback: bits & 16 != 0,
            ..packed()
        };
        let mut source = Source::update(sending, &old, &bytes(5000, 2), 1);
        let mut host = Host::new(memory(4 * MIB), Style::from_bits(bits), 1);
        host.old = Some(old.clone());
        let mut dice = Dice::new(bits);
        deliver(&mut source, &mut host, |_, _, _| !dice.one_in(10));
        assert_eq!(source.engine.source_symbols(), 20 + 12);
        assert_eq!(host.log.sound_bases.len(), 1);
    }
}

#[test]
fn nothing_is_delivered_onto_a_wrong_base_and_the_sender_is_told() {
    let old = [bytes(2 * BLOCK, 1), vec![0; 3 * BLOCK]].concat();
    let sending = Settings {
        feedback: true,
        ..packed()
    };
    let mut source = Source::update(sending, &old, &bytes(5000, 2), 1);
    let mut host = host(memory(4 * MIB));
    (host.old, host.decodes) = (Some([&old[..], b"!"].concat()), false);
    // By then every block waits to be decoded.
    while source.now < Duration::from_secs(40) {
        step(&mut source, &mut host);
    }
    host.decodes = true;
    let is_told = |report: &Report| report.fail_reason == Some(FailReason::NoBase);
    while !step(&mut source, &mut host).1.iter().any(is_told) {}
    assert!(host.log.blocks.is_empty() && host.log.wrong_bases == [source.id()]);
}

#[test]
fn a_base_that_changes_after_its_check_is_checked_again() {
    let old = bytes(4 * BLOCK, 1);
    let mut source = Source::update(packed(), &old, &bytes(5000, 2), 1);
    let mut host = host(memory(4 * MIB));
    host.old = Some(old);
    while host.log.sound_bases.is_empty() {
        step(&mut source, &mut host);
    }
    host.old.as_mut().unwrap()[0] ^= 1;
    while host.log.wrong_bases.is_empty() {
        step(&mut source, &mut host);
    }
    assert!(host.copy(source.id()).is_empty() && !host.has(source.id()));
}

/// Passes one datagram on, and the answers back. Returns the block that it was a symbol of, and
/// those answers.
fn step(source: &mut Source, host: &mut Host) -> (Option<u32>, Vec<Report>) {
    let datagram = source.next().unwrap();
    assert!(source.now < Duration::from_secs(100), "it is stuck");
    host.hear(source.now, &datagram);
    let mut reports = Vec::new();
    while let Some(mut report) = host.report() {
        source.hear(&report);
        match Opener::new(None).open(&mut report).and_then(Packet::parse) {
            Ok(Packet::Report(report)) => reports.push(report),
            other => panic!("{other:?}"),
        }
    }
    (block_of(&datagram), reports)
}
