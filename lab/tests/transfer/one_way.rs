//! With no way back.

use std::time::Duration;

use ripplecast_proto::code::Code;
use ripplecast_proto::keys::{SharedKey, SigningKey};
use ripplecast_proto::send::{Ending, Schedule};
use ripplecast_proto::wire::{Opener, Packet};

use crate::world::{BLOCK, RATE, SYMBOL, World, at_most};

#[test]
fn every_code_serves_each_loss_in_the_time_that_it_dictates() {
    for (code, slack) in [
        (Code::Raptor, 1.07),
        (Code::Lt, 1.07),
        (Code::Repairable, 1.15),
    ] {
        let mut world = World::new(6 * BLOCK + 1000);
        world.add_sender(|sender| sender.code(code));
        let losses = [0.0, 0.05, 0.2, 0.4];
        for loss in losses {
            world.add_host(&format!("loss random {}%", loss * 100.0));
        }
        world.run();
        for (host, loss) in losses.into_iter().enumerate() {
            at_most(world.seconds(host), slack * world.limit(loss));
        }
    }
}

#[test]
fn sizes_at_the_edges_arrive() {
    for size in [
        0,
        1,
        SYMBOL - 1,
        SYMBOL,
        SYMBOL + 1,
        BLOCK - 1,
        BLOCK,
        BLOCK + 1,
    ] {
        let mut world = World::new(size);
        world.add_sender(|sender| sender);
        world.add_host("loss random 10%");
        world.run();
        at_most(world.seconds(0), 1.1 * world.limit(0.1) + 0.01);
    }
}

#[test]
fn a_late_joiner_needs_no_more_packets_than_the_others() {
    let mut world = World::new(8 * BLOCK);
    world.add_sender(|sender| sender);
    world.add_host("loss random 5%");
    world.add_host("loss random 5%").hears = |_, now| now > Duration::from_millis(1234);
    world.run();
    at_most(world.heard(1), world.heard(0) + 0.02);
}

#[test]
fn bursts_duplicates_reordering_and_damage_cost_only_time() {
    let mut world = World::new(4 * BLOCK);
    world.add_sender(|sender| sender);
    world.add_host("loss gemodel 1% 10% delay 20ms 10ms distribution normal reorder 10% duplicate 10% corrupt 5%");
    world.run();
    at_most(world.seconds(0), 1.2 * world.limit(0.14));
}

#[test]
fn no_periodic_loss_starves_a_block() {
    for (schedule, memory) in [
        (Schedule::Interleaved, 1 << 30),
        (Schedule::Interleaved, 6 << 20),
        (Schedule::Sequential, 1 << 30),
    ] {
        let mut world = World::new(8 * BLOCK);
        world.add_sender(|sender| {
            sender
                .schedule(schedule)
                .settings(|settings| settings.memory = memory)
        });
        world.add_host("").hears = |packet, _| packet % 2 == 0;
        world.add_host("").hears = |packet, _| packet % 64 < 32;
        // About the periods of a pass, on the sliced and on the sequential schedule.
        world.add_host("").hears = |packet, _| packet % 276 < 138;
        world.add_host("").hears = |packet, _| packet % 9100 < 4550;
        world.run();
        (0..4).for_each(|host| at_most(world.seconds(host), 8.0 * world.limit(0.5)));
    }
}

#[test]
fn two_senders_add_up() {
    let mut world = World::new(8 * BLOCK);
    world.add_sender(|sender| sender);
    world.add_sender(|sender| sender);
    world.add_host("");
    world.run();
    at_most(world.seconds(0), 0.52 * world.limit(0.0));
}

#[test]
fn a_restarted_sender_goes_on_with_fresh_packets() {
    let mut world = World::new(8 * BLOCK);
    world.add_sender(|sender| sender);
    world.add_host("");
    world.run_for(Duration::from_millis(500));
    world.senders.clear();
    world.add_sender(|sender| sender);
    world.run();
    at_most(world.heard(0), 1.03);
}

#[test]
fn the_overhead_ends_the_sender_and_covers_the_loss() {
    for (schedule, memory) in [
        (Schedule::Interleaved, 1 << 30),
        (Schedule::Interleaved, 6 << 20),
        (Schedule::Sequential, 6 << 20),
    ] {
        let mut world = World::new(12 * BLOCK + 100);
        world.add_sender(|sender| {
            sender
                .overhead(0.3)
                .schedule(schedule)
                .settings(|settings| settings.memory = memory)
        });
        world.add_host("loss random 15%");
        world.run_to_the_senders_end();
        assert_eq!(world.senders[0].ending(), Some(Ending::Sent));
        assert!(world.hosts[0].done.is_some());
        let sent = world.sent as f64 / (world.data.len() / SYMBOL) as f64;
        assert!((1.3..1.33).contains(&sent), "{sent}");
    }
}

#[test]
fn a_sender_with_little_memory_costs_little_time() {
    let mut world = World::new(24 * BLOCK);
    world.add_sender(|sender| sender.settings(|settings| settings.memory = 6 << 20));
    world.add_host("loss random 10%");
    world.run();
    at_most(world.seconds(0), 1.1 * world.limit(0.1));
}

#[test]
fn a_receiver_with_little_memory_and_no_storage_takes_more_passes() {
    let mut world = World::new(24 * BLOCK);
    world.add_sender(|sender| sender);
    world.add_host_with("", |receiver| receiver.memory(12 << 20));
    world.run();
    assert!((1.5..12.0).contains(&world.heard(0)), "{}", world.heard(0));
}

#[test]
fn the_rate_is_kept_and_never_passed() {
    let mut world = World::new(BLOCK);
    world.add_sender(|sender| sender);
    let mut bytes = 0;
    for millisecond in 0..2000 {
        while let Some(datagram) =
            world.senders[0].poll_transmit(Duration::from_millis(millisecond))
        {
            bytes += datagram.len() as u64;
        }
        assert!(
            bytes * 8000 <= RATE * (millisecond + 3),
            "{bytes} bytes at {millisecond} ms"
        );
    }
    assert!(bytes * 8 >= 2 * RATE * 999 / 1000);
}

#[test]
fn a_keyed_and_signed_transfer_arrives() {
    let (key, signing) = (
        SharedKey::from_bytes([1; 32]),
        SigningKey::from_bytes([2; 32]),
    );
    let mut world = World::new(2 * BLOCK);
    world.add_sender(|sender| sender.key(key.clone()).sign(signing.clone()));
    world.add_host_with("loss random 10%", |receiver| {
        receiver.key(key).trust(signing.public_key())
    });
    world.run();
    at_most(world.heard(0), 1.05);
}

#[test]
fn a_run_is_aged_from_the_first_time_that_its_sender_is_given() {
    let mut world = World::new(BLOCK);
    world.add_sender(|sender| sender);
    let mut age_at = |second| {
        let mut datagram = world.senders[0]
            .poll_transmit(Duration::from_secs(second))?
            .to_vec();
        match Opener::new(None)
            .open(&mut datagram)
            .and_then(Packet::parse)
        {
            Ok(Packet::Announcement(announcement)) => Some(announcement.run?.age.as_secs()),
            _ => None,
        }
    };
    assert_eq!([age_at(1000), age_at(1002)], [Some(0), Some(2)]);
}
