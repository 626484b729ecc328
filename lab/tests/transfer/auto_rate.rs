//! `Rate::Auto` on slow links and on links that reorder, with packets of the usual size.

use std::time::Duration;

use ripplecast_proto::send::{Config, Ending, Rate};

use crate::bottleneck::{Bottleneck, HEADERS, Queue};
use crate::world::{World, at_most};

/// Each link's rate, and the size of a file that takes it between 15 s and 90 s.
const SLOW_LINKS: [(u64, usize); 4] = [
    (9_600, 100_000),
    (64_000, 200_000),
    (256_000, 500_000),
    (1_000_000, 2_000_000),
];

fn behind(link: u64, queue: Queue, size: usize) -> World {
    let mut world = World::new(size);
    world.bottleneck = Some(Bottleneck::new(link, queue));
    world
}

fn on_ethernet(config: Config, rate: Rate) -> Config {
    (config.max_datagram(1472).rate(rate)).settings(|settings| {
        (settings.frame_overhead, settings.block_log2) = (HEADERS, None);
    })
}

/// The seconds until the sender has its confirmation.
fn confirm(world: &mut World, rate: Rate) -> f64 {
    let hosts = world.hosts.len();
    world.add_sender(|config| on_ethernet(config, rate).receivers(hosts));
    world.run_to_the_senders_end();
    assert_eq!(world.senders[0].ending(), Some(Ending::Confirmed));
    world.now.as_secs_f64()
}

fn offered(world: &World) -> f64 {
    world.bottleneck.as_ref().unwrap().offered as f64
}

#[test]
fn a_slow_link_carries_most_of_what_a_fixed_rate_gives() {
    let queues = [50, 400, 5000].map(Queue::Milliseconds);
    for (link, size) in SLOW_LINKS {
        for queue in queues.into_iter().chain([5, 50].map(Queue::Packets)) {
            for impairment in ["", "loss random 15% delay 100ms"] {
                let run = |rate| {
                    let mut world = behind(link, queue, size);
                    world.add_host(impairment);
                    confirm(&mut world, rate)
                };
                println!("{link} bit/s, {queue:?}, {impairment:?}");
                at_most(run(Rate::Auto), run(Rate::Fixed(link * 97 / 100)) / 0.7);
            }
        }
    }
}

#[test]
fn a_slow_link_is_flooded_only_at_the_start() {
    for (link, size) in SLOW_LINKS {
        let mut world = behind(link, Queue::Milliseconds(400), 4 * size);
        (0..3).for_each(|_| _ = world.add_host("loss random 5%"));
        world.add_sender(|config| on_ethernet(config, Rate::Auto));
        world.run_for(Duration::from_secs(15));
        let at_first = offered(&world);
        world.run_for(Duration::from_secs(45));
        // At a packet a second, loss takes so long to prove that the rate overshoots threefold.
        at_most(
            (offered(&world) - at_first) * 8.0 / 45.0,
            (2.0 * link as f64).max(40e3),
        );
    }
}

#[test]
fn a_late_receiver_finds_the_transfer_on_a_link_that_polls_alone_could_fill() {
    for (link, size) in SLOW_LINKS {
        let mut world = behind(link, Queue::Milliseconds(400), size);
        world.add_host("").hears = |_, now| now.as_secs() >= 10;
        let seconds = confirm(&mut world, Rate::Auto) - 10.0;
        at_most(seconds, size as f64 * 8.0 / link as f64 / 0.6);
    }
}

#[test]
fn silent_receivers_get_a_megabit_also_after_a_slow_one_has_gone() {
    let mut world = behind(64_000, Queue::Milliseconds(400), 200_000);
    world.add_host("");
    world.add_sender(|config| on_ethernet(config, Rate::Auto));
    world.run();
    world.hosts.clear();
    world.run_for(Duration::from_secs(61));
    world.bottleneck = Some(Bottleneck::new(100_000_000, Queue::Milliseconds(10)));
    world.add_host("").silent = true;
    let began = world.now.as_secs_f64();
    world.run();
    at_most(world.seconds(0) - began, 2.2);
    at_most(offered(&world) * 8.0 / (world.seconds(0) - began), 1.02e6);
}

#[test]
fn an_outage_does_not_pass_for_a_slow_link() {
    let nothing: fn(u64, Duration) -> bool = |_, now| !(500..3500).contains(&now.as_millis());
    let little: fn(u64, Duration) -> bool =
        |packet, now| packet % 13 == 0 || !(500..1500).contains(&now.as_millis());
    for (hears, outage) in [(nothing, 3.0), (little, 1.0)] {
        let mut world = behind(20_000_000, Queue::Milliseconds(50), 5_000_000);
        world.add_host("").hears = hears;
        at_most(confirm(&mut world, Rate::Auto), outage + 4.5);
    }
}

#[test]
fn jitter_that_reorders_is_not_congestion() {
    // The channel holds 1,000 packets as netem does, which allows 39 Mbit/s at 300 ms.
    for (delay, seconds, seeds) in [("300ms 50ms", 12, 1..4), ("20ms 10ms", 3, 0..2)] {
        for seed in seeds {
            let mut world = behind(50_000_000, Queue::Milliseconds(100), seconds * 4_500_000);
            world.seed = seed;
            world.add_host(&format!("delay {delay} distribution normal"));
            world.add_sender(|config| on_ethernet(config, Rate::Auto));
            world.run_for(Duration::from_secs(seconds as u64));
            let bytes = world.senders[0].peers(world.now)[0].bytes;
            at_most(25e6, bytes as f64 * 8.0 / seconds as f64);
        }
    }
}
