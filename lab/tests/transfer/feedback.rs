//! With reports.

use std::time::Duration;

use ripplecast_proto::send::{Ending, PeerState};
use ripplecast_proto::wire::{Framer, Need, Opener, Packet};

use crate::world::{BLOCK, SYMBOL, World, at_most};

fn audience(size: usize, hosts: usize, impairment: &str) -> World {
    let mut world = World::new(size);
    (0..hosts).for_each(|_| _ = world.add_host(impairment));
    world
}

fn confirmed(world: &World) -> usize {
    assert_eq!(world.senders[0].ending(), Some(Ending::Confirmed));
    world.senders[0]
        .peers(world.now)
        .iter()
        .filter(|peer| peer.state == PeerState::Done)
        .count()
}

#[test]
fn the_cost_stays_flat_as_the_audience_grows() {
    let cost = |hosts| {
        let mut world = audience(16 * BLOCK, hosts, "loss random 5%");
        world.add_sender(|sender| sender.receivers(hosts));
        world.run_to_the_senders_end();
        assert_eq!(confirmed(&world), hosts);
        world.sent as f64 / (world.data.len() / SYMBOL) as f64
    };
    let (few, many) = (cost(16), cost(64));
    at_most(few, 1.10);
    at_most(many, 1.03 * few);
}

#[test]
fn the_sender_stops_though_half_the_reports_are_lost_and_others_stale_or_doubled() {
    let mut world = audience(8 * BLOCK, 8, "loss random 10%");
    world.way_back("loss random 50% delay 20ms 15ms distribution normal duplicate 20%");
    world.add_sender(|sender| sender.receivers(8));
    world.run_to_the_senders_end();
    assert_eq!(confirmed(&world), 8);
    at_most(world.now.as_secs_f64(), 1.2 * world.limit(0.1) + 0.2);
}

#[test]
fn lossy_paused_dead_and_late_receivers_do_not_hold_the_others_back() {
    let mut world = audience(24 * BLOCK, 5, "loss random 1%");
    world.add_host("loss random 50%");
    world.add_host("").hears = |_, now| !(300..1500).contains(&now.as_millis());
    world.add_host("").hears = |_, now| now.as_millis() > 1800;
    world.add_host("").hears = |_, now| now.as_millis() < 700;
    world.add_sender(|sender| sender.receivers(8));
    world.run_to_the_senders_end();
    assert_eq!(confirmed(&world), 8);
    (0..5).for_each(|host| at_most(world.seconds(host), 1.1 * world.limit(0.01)));
    at_most(world.now.as_secs_f64(), 2.5 * world.limit(0.0));
}

#[test]
fn blocks_that_nobody_needs_are_skipped() {
    let mut world = audience(16 * BLOCK, 2, "");
    world.add_sender(|sender| sender.receivers(2));
    world.run_for(Duration::from_secs_f64(0.75 * world.limit(0.0)));
    world.senders.clear();
    world.add_sender(|sender| sender.receivers(2));
    world.run_to_the_senders_end();
    at_most(world.now.as_secs_f64(), 1.12 * world.limit(0.0));
}

#[test]
fn a_receiver_that_stalls_is_sent_no_more_than_it_has_room_for() {
    let mut world = World::new(40 * BLOCK);
    world.add_host_with("", |receiver| receiver.memory(16 << 20));
    world.add_sender(|sender| sender.receivers(1));
    world.run_for(Duration::from_millis(600));
    world.hosts[0].decodes = false;
    world.run_for(Duration::from_secs(4));
    world.hosts[0].decodes = true;
    world.run();
    at_most(world.heard(0), 1.03);
}

#[test]
fn silent_receivers_still_finish() {
    let mut world = audience(12 * BLOCK, 2, "");
    world.add_host("loss random 20%").silent = true;
    world.add_sender(|sender| sender.feedback(true));
    world.run();
    at_most(world.seconds(2), 1.15 * world.limit(0.2));
}

#[test]
fn a_receiver_that_is_never_satisfied_starves_nobody() {
    let mut world = audience(12 * BLOCK, 4, "loss random 5%");
    world.add_host("").hears = |_, now| now.as_millis() > 2000;
    world.add_host("loss random 20%").silent = true;
    world.tamper = |host, datagram| {
        let mut opener = Opener::new(None);
        if let (0, Ok(Packet::Report(mut report))) =
            (host, opener.open(datagram).and_then(Packet::parse))
        {
            report.stage = ripplecast_proto::wire::Stage::Receiving;
            report.needs = vec![Need {
                block: 0,
                blocks: 2,
                packets: Need::ALL,
            }];
            *datagram = Framer::new(None, &[0; 32]).frame(&report.to_body(), 0);
        }
    };
    // It never finishes in earnest either, so it goes on reporting.
    world.hosts[0].hears = |packet, _| packet % 8 == 0;
    world.add_sender(|sender| sender.feedback(true));
    world.run_for(Duration::from_secs(12));
    (1..4).for_each(|host| at_most(world.seconds(host), 1.15 * world.limit(0.05)));
    (4..6).for_each(|host| at_most(world.seconds(host), 10.0 * world.limit(0.0)));
}

#[test]
fn ten_thousand_receivers_finish_with_reports_inside_their_bound() {
    let mut world = audience(24 * SYMBOL, 10_000, "loss random 5%");
    world.add_sender(|sender| {
        sender
            .receivers(10_000)
            .rate(ripplecast_proto::send::Rate::Fixed(1_000_000))
    });
    while world.senders[0].ending().is_none() {
        world.run_for(Duration::from_millis(200));
        world.dismiss();
    }
    assert_eq!(confirmed(&world), 10_000);
    let reports = &world.reports;
    let in_a_second = |(at, &start): (usize, &Duration)| {
        reports[at..].partition_point(|&t| t < start + Duration::from_secs(1))
    };
    at_most(
        reports.iter().enumerate().map(in_a_second).max().unwrap() as f64,
        1000.0,
    );

    at_most(world.now.as_secs_f64(), 30.0);
}
