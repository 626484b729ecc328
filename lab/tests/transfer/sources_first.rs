//! When a sender with feedback sends a block's sources as they are.

use std::time::Duration;

use ripplecast_proto::code::Code;

use crate::world::{BLOCK, SYMBOL, World, at_most};

const BLOCKS: usize = 12;
const K: u32 = (BLOCK / SYMBOL) as u32;

fn audience(impairments: &[&str]) -> World {
    let mut world = World::new(BLOCKS * BLOCK);
    impairments.iter().for_each(|it| _ = world.add_host(it));
    world
}

/// The blocks that had most of their sources sent.
fn sources_first(world: &World) -> usize {
    world.rows.values().filter(|rows| rows.0 > K / 2).count()
}

#[test]
fn a_clean_link_gets_each_source_once_and_no_parity() {
    let mut world = audience(&["", "delay 20ms"]);
    world.add_sender(|sender| sender.receivers(2));
    world.run();
    // The first blocks go before any report has come.
    for block in 2..BLOCKS as u32 {
        assert_eq!(world.rows[&block], (K, 0), "block {block}");
    }
}

#[test]
fn a_little_loss_costs_hardly_more_than_the_lost_packets() {
    let mut world = audience(&["loss random 0.5%", "loss random 0.2%", ""]);
    world.add_sender(|sender| sender.receivers(3));
    world.run();
    assert!(sources_first(&world) >= BLOCKS - 3, "{:?}", world.rows);
    at_most(world.heard(0), 1.01);
}

#[test]
fn heavy_loss_at_one_receiver_one_way_and_lt_get_ordinary_rows() {
    let mut lossy = audience(&["", "", "loss random 10%"]);
    lossy.add_sender(|sender| sender.receivers(3));
    let mut one_way = audience(&[""]);
    one_way.add_sender(|sender| sender);
    let mut lt = audience(&[""]);
    lt.add_sender(|sender| sender.receivers(1).code(Code::Lt));
    for mut world in [lossy, one_way, lt] {
        world.run();
        assert_eq!(sources_first(&world), 0);
    }
}

#[test]
fn two_senders_with_feedback_still_add_up() {
    let mut world = audience(&[""]);
    (0..2).for_each(|_| world.add_sender(|sender| sender.feedback(true)));
    world.run();
    at_most(world.seconds(0), 0.6 * world.limit(0.0));
}

#[test]
fn a_restarted_sender_wastes_nothing_on_a_receiver_that_holds_sources() {
    let mut world = audience(&["loss random 0.5%"]);
    world.add_sender(|sender| sender.receivers(1));
    world.run_for(Duration::from_millis(600));
    assert!(sources_first(&world) > 2);
    world.senders.clear();
    world.add_sender(|sender| sender.receivers(1));
    world.run();
    // The new sender starts on the first block, until it hears a report.
    let progress = &world.hosts[0].done.as_ref().unwrap().1;
    at_most(
        progress.packets as f64 / progress.source_symbols as f64,
        1.005,
    );
    at_most(world.heard(0), 1.07);
}

#[test]
fn a_late_joiner_and_a_lossy_silent_receiver_finish_too() {
    let mut world = audience(&["", "", "loss random 10%"]);
    world.hosts[1].hears = |_, now| now.as_millis() > 550;
    world.hosts[2].silent = true;
    world.add_sender(|sender| sender.feedback(true));
    world.run();
    assert!(sources_first(&world) >= BLOCKS - 2);
    at_most(world.heard(1), 1.05);
}
