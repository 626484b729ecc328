//! Senders that compress.

use std::time::Duration;

use ripplecast_proto::send::{Config, Ending};

use crate::world::{BLOCK, SYMBOL, World, at_most, noise};

#[test]
fn text_takes_half_the_time_at_any_loss_and_from_any_start() {
    for feedback in [false, true] {
        let mut world = World::of_files(&[&text(4 * BLOCK + 1000)]);
        world.add_sender(|sender| sender.compress(1).feedback(feedback));
        world.add_host("loss random 5%");
        world.add_host("loss random 20%");
        world.add_host("loss random 5%").hears = |_, now| now > Duration::from_millis(123);
        world.run();
        at_most(
            world.seconds(1),
            0.6 * world.limit(0.2) + if feedback { 0.123 } else { 0.0 },
        );
        at_most(world.seconds(2), 0.6 * world.limit(0.05) + 0.123);
        at_most(world.heard(2), 1.25);
    }
}

#[test]
fn zeros_and_repeated_files_cost_no_packets() {
    let (file, zeros) = (noise(BLOCK + 1000), vec![0; 6 * BLOCK]);
    for feedback in [false, true] {
        let mut world = World::of_files(&[&file, &zeros, &file, &file]);
        world.add_sender(|sender| sender.compress(1).feedback(feedback));
        world.add_host("loss random 5%");
        world.run();
        assert_eq!(
            world.hosts[0].done.as_ref().unwrap().1.local,
            5 * BLOCK as u64
        );
        at_most(world.sent as f64, 1.3 * (file.len() / SYMBOL) as f64);
    }
}

#[test]
fn repeated_files_reach_a_receiver_that_holds_few_blocks() {
    let (repeated, large) = (noise(BLOCK / 2), noise(10 * BLOCK));
    // One way, each pass brings it at least the next block.
    for (feedback, passes) in [(false, 11.0), (true, 1.2)] {
        let mut world = World::of_files(&[&repeated, &large, &repeated]);
        world.add_sender(|sender| sender.compress(1).feedback(feedback));
        world.add_host_with("loss random 5%", |receiver| receiver.memory(6 << 20));
        world.run();
        at_most(world.seconds(0), passes * world.limit(0.05));
    }
}

#[test]
fn files_with_nothing_to_send_arrive_and_let_the_sender_end() {
    type Change = fn(Config) -> Config;
    let endings: [(Change, _); 3] = [
        (|sender| sender.overhead(0.1), Ending::Sent),
        (|sender| sender.overhead(0.1).feedback(true), Ending::Sent),
        (|sender| sender.receivers(1), Ending::Confirmed),
    ];
    for data in [vec![], vec![0], vec![0; 2 * BLOCK + 1], vec![1]] {
        for (change, ending) in endings {
            let mut world = World::of_files(&[&data]);
            world.add_sender(|sender| change(sender.compress(1)));
            world.add_host("delay 0ms");
            world.run_to_the_senders_end();
            assert_eq!(world.senders[0].ending(), Some(ending));
            assert!(world.hosts[0].done.is_some());
        }
    }
}

#[test]
fn overhead_goes_by_what_is_sent() {
    for (data, ratio) in [(text(4 * BLOCK), 0.52), (noise(4 * BLOCK), 1.0)] {
        for feedback in [false, true] {
            let mut world = World::of_files(&[&data]);
            world.add_sender(|sender| sender.compress(1).overhead(0.5).feedback(feedback));
            world.add_host("loss random 20%").silent = true;
            world.run_to_the_senders_end();
            assert!(world.hosts[0].done.is_some());
            let expected = 1.5 * ratio * (data.len() / SYMBOL) as f64;
            at_most((world.sent as f64 / expected - 1.0).abs(), 0.05);
        }
    }
}

#[test]
fn an_overhead_with_feedback_is_enough_for_tiny_blocks() {
    for silent in [false, true] {
        let mut world = World::of_files(&[&vec![1; 300 << 12]]);
        world.add_sender(|sender| {
            let sender = sender.settings(|settings| settings.block_log2 = Some(12));
            sender.compress(1).overhead(0.15).feedback(true)
        });
        world.add_host("loss random 2%").silent = silent;
        world.run_to_the_senders_end();
        assert!(world.hosts[0].done.is_some());
    }
}

#[test]
fn senders_add_up_only_at_the_same_level() {
    for (level, adds_up) in [(1, true), (2, false)] {
        let mut world = World::of_files(&[&text(4 * BLOCK)]);
        world.add_sender(|sender| sender.compress(1));
        world.add_sender(|sender| sender.compress(level));
        assert_eq!(world.senders[0].id() == world.senders[1].id(), adds_up);
        world.add_host("loss random 5%");
        world.run();
        let speed = 0.52 * world.limit(0.05) / world.seconds(0);
        at_most((speed / if adds_up { 2.0 } else { 1.0 } - 1.0).abs(), 0.12);
        assert_eq!(world.hosts[0].done.as_ref().unwrap().1.spoiled, 0);
    }
}

/// Bytes that compress to a little over half.
fn text(len: usize) -> Vec<u8> {
    noise(len).iter().map(|it| b'a' + it % 16).collect()
}
