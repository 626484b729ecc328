//! The way of symbols through the write buffer and storage.

use std::collections::VecDeque;
use std::time::Duration;

use ripplecast_proto::DropReason;
use ripplecast_proto::code::Code;
use ripplecast_proto::send::{Rate, Schedule, Settings};

use crate::host::{Host, Style};
use crate::source::{Source, bytes, settings};
use crate::{Dice, MIB, deliver, heap, memory};

const DURABLE: u64 = 3;
const STORED: u64 = 1;

#[test]
fn a_kill_costs_at_most_a_second_of_symbols() {
    let settings = Settings {
        rate: Rate::Fixed(20_000_000),
        block_log2: Some(21),
        ..Settings::default()
    };
    let mut source = Source::new(settings, false, bytes(6 * MIB, 1), 1);
    let mut host = Host::new(memory(64 * MIB), Style::from_bits(DURABLE), 1);
    let (id, mut history, mut old) = (source.id(), VecDeque::new(), 0);
    deliver(&mut source, &mut host, |host, now, _| {
        host.rest(now);
        if let Some(progress) = host.engine.progress(id).filter(|it| it.verified == 0) {
            history.push_back((now, progress.packets as usize));
            let is_old = |entry: &mut (Duration, usize)| entry.0 + Duration::from_secs(1) <= now;
            while let Some((_, packets)) = history.pop_front_if(is_old) {
                old = packets;
            }
            let stored = host.slots(id).count();
            assert!(stored >= old, "{stored} stored of {old} at {now:?}");
        }
        true
    });
    assert!(old > 2000, "{old}");
}

#[test]
fn a_symbol_is_stored_once_and_read_once_however_small_the_memory() {
    let mut source = Source::new(settings(17), false, bytes(24 * MIB, 1), 1);
    let mut host = Host::new(memory(4 * MIB), Style::from_bits(DURABLE), 1);
    let mut dice = Dice::new(1);
    deliver(&mut source, &mut host, |_, _, _| !dice.one_in(5));
    let k = source.engine.descriptor().source_symbols() as usize;
    let slots = host.slots(source.id());
    assert!((k / 2..k + k / 100).contains(&slots.written.get()));
    assert!(slots.read.get() <= slots.written.get() && slots.count() == 0);
    assert_eq!(host.engine.drops().get(DropReason::NoRoom), 0);
}

#[test]
fn a_block_that_is_whole_within_the_write_buffer_is_never_stored() {
    let sending = Settings {
        schedule: Schedule::Sequential,
        rate: Rate::Fixed(100_000_000),
        ..settings(17)
    };
    let mut source = Source::new(sending, false, bytes(24 * MIB, 1), 1);
    let mut host = Host::new(memory(8 * MIB), Style::from_bits(DURABLE), 1);
    deliver(&mut source, &mut host, |_, _, _| true);
    assert_eq!(host.slots(source.id()).written.get(), 0);
}

#[test]
fn with_storage_a_large_limit_is_not_used() {
    let fast = Settings {
        rate: Rate::Fixed(1_000_000_000),
        ..settings(17)
    };
    let mut source = Source::new(fast, false, bytes(60 * MIB, 1), 1);
    let mut host = Host::new(memory(1024 * MIB), Style::from_bits(STORED), 1);
    deliver(&mut source, &mut host, |_, _, _| true);
    assert!(heap::peak() < 26 * MIB, "{}", heap::peak());
}

#[test]
fn nothing_that_arrives_while_no_block_can_be_decoded_is_lost() {
    for code in [Code::Raptor, Code::Lt, Code::Repairable] {
        for (stream, ordered) in [(true, 4), (false, 4), (false, 0)] {
            let sending = Settings {
                code,
                overhead: Some(1.0),
                ..settings(18)
            };
            let mut source = Source::new(sending, stream, bytes(8 * MIB, 1), 1);
            let mut host = Host::new(memory(12 * MIB), Style::from_bits(STORED | ordered), 1);
            let mut dice = Dice::new(2);
            host.decodes = false;
            while let Some(datagram) = source.next() {
                if !dice.one_in(100) {
                    host.hear(source.now, &datagram);
                }
            }
            // What could not be used was not stored.
            let stored = host.slots(source.id()).count();
            assert!(
                stored < 8 * MIB / source.engine.descriptor().symbol_size() * 11 / 10,
                "{code}: {stored}"
            );
            host.decodes = true;
            for second in 1..100 {
                host.rest(source.now + Duration::from_secs(second));
            }
            assert!(
                host.has(source.id()),
                "{code}, {stream}, {ordered}: {:?}",
                host.engine.drops()
            );
            assert!(host.copy(source.id()) == source.data);
        }
    }
}

#[test]
fn duplicates_give_their_slots_back() {
    let sending = || Settings {
        seed: Some(7),
        rate: Rate::Fixed(1_000_000),
        ..settings(18)
    };
    let (data, k) = (
        bytes(MIB, 1),
        4 * (1usize << 18).div_ceil(sending().symbol_size(false)),
    );
    let mut host = Host::new(memory(8 * MIB), Style::from_bits(DURABLE), 1);
    // Each sender starts with the very symbols that the one before it sent.
    let mut start = Duration::ZERO;
    for (entropy, packets) in [(1, k / 2), (2, k * 3 / 4), (3, k * 7 / 8), (4, 2 * k)] {
        let mut source = Source::new(sending(), false, data.clone(), entropy);
        assert!(!host.has(source.id()));
        for _ in 0..packets {
            let datagram = source.next().unwrap();
            host.hear(start + source.now, &datagram);
            assert!(host.slots(source.id()).count() <= k + 16);
        }
        start += source.now;
        assert_eq!(host.copy(source.id()) == data, entropy == 4);
    }
    assert!(host.engine.drops().get(DropReason::Duplicate) > k as u64);
}

#[test]
fn a_damaged_symbol_in_storage_costs_that_symbol_alone() {
    let slow = Settings {
        rate: Rate::Fixed(1_000_000),
        ..settings(19)
    };
    let mut source = Source::new(slow, false, bytes(MIB / 2, 1), 1);
    let mut host = Host::new(memory(8 * MIB), Style::from_bits(DURABLE), 1);
    let (id, mut harmed, mut last) = (source.id(), false, None);
    deliver(&mut source, &mut host, |host, _, _| {
        if !harmed && host.slots(id).count() > 100 {
            let slots = host.slots(id);
            let mut blocks = slots.blocks.borrow_mut();
            blocks
                .get_mut(&0)
                .unwrap()
                .iter_mut()
                .step_by(20)
                .take(5)
                .for_each(|it| it.damage());
            harmed = true;
        }
        last = host.engine.progress(id).or(last.take());
        true
    });
    let progress = last.unwrap();
    assert!(harmed && host.log.spoiled == 0);
    assert!(
        (4..16).contains(&(progress.heard - progress.source_symbols)),
        "{progress:?}"
    );
}
