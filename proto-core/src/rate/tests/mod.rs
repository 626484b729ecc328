//! The controller on a model network. With `--nocapture` the tests print their figures, as parts of
//! the bottleneck's rate.

mod link;
mod model;

use std::ops::RangeInclusive;
use std::time::Duration;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::{Controller, Sample};
use link::{FRAME_BYTES, Flavour, Link, Tcp};
use model::{Model, Outcome, Path};

const SEEDS: u64 = 3;

/// Runs a case on each seed. Our share of the link must lie within `busy`, and we must not send far
/// more than the link carries.
fn expect(name: &str, mbit: f64, busy: RangeInclusive<f64>, case: impl Fn(u64) -> Outcome) {
    const FLOOD: f64 = 1.25;
    let (mut least, mut most, mut offered, mut tcp) = (f64::MAX, 0f64, 0f64, f64::MAX);
    for outcome in (0..SEEDS).map(case) {
        (least, most) = (least.min(outcome.carried), most.max(outcome.carried));
        (offered, tcp) = (offered.max(outcome.sent), tcp.min(outcome.tcp));
    }
    let [least, most, offered, tcp] = [least, most, offered, tcp].map(|rate| rate / mbit);
    println!("{name}: carried {least:.2} to {most:.2}, sent up to {offered:.2}, TCP from {tcp:.2}");
    assert!(busy.contains(&least) && busy.contains(&most), "{name}");
    assert!(offered < FLOOD, "{name}");
}

fn at_least(part: f64) -> RangeInclusive<f64> {
    part..=1.1
}

fn bottlenecks() -> [(&'static str, Link); 3] {
    [
        ("deep", Link::queue(200.0, 50.0)),
        ("shallow", Link::queue(200.0, 1.0)),
        ("policer", Link::policer(200.0, 10.0)),
    ]
}

/// A transfer that has run for about two seconds. The time varies with the seed, so that the test's
/// next event meets the controller in different phases.
fn warmed_up(seed: u64, link: Link, loss: f64) -> Model {
    let mut model = Model::new(seed, link, loss);
    model.run(2.0 + 0.37 * (seed % 3) as f64);
    model
}

fn run_after(mut model: Model, skip: f64, seconds: f64) -> Outcome {
    model.run(skip);
    model.run(seconds)
}

fn group(receivers: usize, loss: f64) -> Path {
    let mut path = Path::losing(loss);
    path.receivers = receivers;
    path
}

#[test]
fn a_two_second_transfer_fills_the_link_whatever_the_random_loss() {
    for (name, link) in bottlenecks() {
        for loss in [0.0, 0.05, 0.4] {
            let case = |seed| Model::new(seed, link, loss).run(2.0);
            expect(&format!("{name}, loss {loss}"), 200.0, at_least(0.85), case);
        }
    }
}

#[test]
fn bursts_of_loss_and_lost_reports_are_not_congestion() {
    for (name, link) in bottlenecks() {
        expect(&format!("{name}, bursts"), 200.0, at_least(0.85), |seed| {
            let mut model = Model::new(seed, link, 0.05);
            model.paths[0].burst = 20;
            model.run(5.0)
        });
        expect(
            &format!("{name}, half the reports"),
            200.0,
            at_least(0.8),
            |seed| {
                let mut model = Model::new(seed, link, 0.05);
                model.report_loss = 0.5;
                model.run(5.0)
            },
        );
        expect(
            &format!("{name}, loss sets in"),
            200.0,
            at_least(0.8),
            |seed| {
                let mut model = warmed_up(seed, link, 0.0);
                model.paths[0].loss = 0.3;
                model.run(2.0)
            },
        );
    }
}

#[test]
fn slow_and_long_paths_fill() {
    for (name, link) in [
        ("deep", Link::queue(10.0, 200.0)),
        ("policer", Link::policer(10.0, 20.0)),
    ] {
        let case = |seed| run_after(Model::new(seed, link, 0.2), 2.0, 15.0);
        expect(&format!("{name}, 10 Mbit/s"), 10.0, at_least(0.8), case);
    }
    for (name, link) in bottlenecks() {
        expect(
            &format!("{name}, 50 ms away"),
            200.0,
            at_least(0.8),
            |seed| {
                let mut model = Model::new(seed, link, 0.01);
                model.rtt = 0.05;
                run_after(model, 2.0, 6.0)
            },
        );
    }
}

#[test]
fn the_standing_queue_is_short() {
    let outcome = warmed_up(0, Link::queue(200.0, 500.0), 0.05).run(5.0);
    println!("standing queue: {:.1} ms", outcome.queue_ms);
    assert!(outcome.queue_ms < 4.0);
}

#[test]
fn a_gigabyte_between_busy_hosts_goes_at_nearly_their_speed() {
    expect("10 Gbit/s link", 10e3, at_least(0.75), |seed| {
        let mut model = Model::new(seed, Link::queue(10e3, 10.0), 0.0);
        model.stalls = 0.004;
        model.run(1.0)
    });
    for buffer_ms in [30.0, 0.5] {
        let name = format!("5 Gbit/s receiver, {buffer_ms} ms buffer");
        expect(&name, 5e3, at_least(0.65), |seed| {
            let mut model = Model::new(seed, Link::queue(40e3, 10.0), 0.0);
            (model.stalls, model.paths[0].host) = (0.004, Link::queue(5e3, buffer_ms));
            model.run(2.0)
        });
    }
}

#[test]
fn it_follows_the_bottleneck_up_and_down() {
    for (name, link) in bottlenecks() {
        for mbit in [20.0, 1000.0] {
            expect(
                &format!("{name}, now {mbit}"),
                mbit,
                at_least(0.75),
                |seed| {
                    let mut model = warmed_up(seed, link, 0.05);
                    model.link.mbit = mbit;
                    run_after(model, 1.0, 2.0)
                },
            );
        }
    }
}

#[test]
fn tcp_gets_its_share_whoever_starts_first() {
    // The link, its queue and round trip in milliseconds, and our share.
    for (mbit, queue, rtt, share) in [
        (200.0, 50.0, 0.2, 0.25..=0.6),
        (200.0, 10.0, 0.2, 0.25..=0.6),
        (100.0, 40.0, 20.0, 0.25..=0.6),
        (200.0, 2.0, 0.2, 0.25..=0.85),
        (100.0, 10.0, 20.0, 0.25..=0.85),
    ] {
        for flavour in [Flavour::Reno, Flavour::Cubic] {
            let name = format!("{flavour:?}, {mbit} Mbit/s, queue {queue}, rtt {rtt}");
            expect(&name, mbit, share.clone(), |seed| {
                let mut model = Model::new(seed, Link::queue(mbit, queue), 0.0);
                model.rtt = rtt / 1e3;
                match seed % 3 {
                    0 => model.application_mbit = 0.0,
                    1 => model.paths[0].loss = 0.05,
                    _ => {}
                }
                if model.application_mbit > 0.0 {
                    model.run(2.0);
                }
                model.tcp.push(Tcp::new(flavour));
                model.run(2.0);
                model.application_mbit = f64::INFINITY;
                let outcome = run_after(model, 1.0, 12.0);
                assert!(outcome.carried + outcome.tcp > 0.9 * mbit, "{name}");
                outcome
            });
        }
    }
}

/// The cases of `bench/bottleneck`, whose queues hold two packets more than their time.
#[test]
fn cubic_keeps_over_a_third_of_a_link_with_any_queue() {
    for queue in [2.5, 10.5, 100.5] {
        for tcp_first in [true, false] {
            let name = format!("CUBIC, queue {queue}, TCP first: {tcp_first}");
            expect(&name, 50.0, 0.25..=0.65, |seed| {
                let mut model = Model::new(seed, Link::queue(50.0, queue), 0.0);
                model.whole_bursts = true;
                match tcp_first {
                    true => model.application_mbit = 0.0,
                    false => _ = model.run(3.0),
                }
                model.tcp.push(Tcp::new(Flavour::Cubic));
                if tcp_first {
                    model.run(3.0);
                    model.application_mbit = f64::INFINITY;
                }
                let outcome = run_after(model, 1.0, 10.0);
                assert!(outcome.tcp > 0.35 * 50.0, "{name}: {outcome:?}");
                outcome
            });
        }
    }
}

#[test]
fn the_link_and_its_queue_are_regained_when_tcp_leaves() {
    expect("TCP leaves", 200.0, at_least(0.9), |seed| {
        let mut model = warmed_up(seed, Link::queue(200.0, 50.0), 0.0);
        model.tcp.push(Tcp::new(Flavour::Cubic));
        model.run(3.0);
        model.tcp.clear();
        let outcome = run_after(model, 0.5, 2.0);
        assert!(outcome.queue_ms < 8.0, "{outcome:?}");
        outcome
    });
}

#[test]
fn groups_of_any_size_and_mixed_loss_fill_the_link() {
    for (name, link) in bottlenecks() {
        for (receiver_count, skip, seconds) in [(4, 0.0, 3.0), (64, 0.0, 3.0), (10_000, 60.0, 10.0)]
        {
            expect(
                &format!("{name}, {receiver_count} receivers"),
                200.0,
                at_least(0.85),
                |seed| {
                    let mut model = Model::new(seed, link, 0.0);
                    model.paths = [0.0, 0.05, 0.2, 0.4]
                        .map(|loss| group(receiver_count / 4, loss))
                        .into();
                    run_after(model, skip, seconds)
                },
            );
        }
    }
}

#[test]
fn a_slow_receiver_sets_the_rate_only_once_it_is_alone() {
    for (name, link) in bottlenecks() {
        for others in [1, 3] {
            let begin = |seed| {
                let mut model = Model::new(seed, link, 0.05);
                model.paths[0].host = Link::queue(20.0, 300.0);
                model.paths.push(group(others, 0.05));
                model.run(1.0);
                model
            };
            let name = format!("{name}, one slow and {others} not");
            expect(&name, 200.0, at_least(0.85), |seed| begin(seed).run(2.0));
            expect(&format!("{name}, alone"), 20.0, at_least(0.75), |seed| {
                let mut model = begin(seed);
                model.finish_last_path();
                run_after(model, 1.5, 4.0)
            });
        }
    }
}

#[test]
fn one_lying_or_dead_receiver_does_not_move_the_rate() {
    let slow: fn(&mut Sample) = |it| (it.rtt, it.received) = (it.sent_at, it.sent as u32 / 50);
    let overrun: fn(&mut Sample) = |it| (it.overruns, it.clock) = (it.sent as u32, 0);
    let perfect: fn(&mut Sample) = |it| (it.rtt, it.received) = (Duration::ZERO, it.sent as u32);
    for (name, link) in bottlenecks() {
        for (what, lie, others) in [
            ("claims to be slow", Some(slow), 1),
            ("claims overruns", Some(overrun), 1),
            ("claims all is well", Some(perfect), 2),
            ("dies", None, 1),
        ] {
            expect(
                &format!("{name}, one {what}"),
                200.0,
                at_least(0.8),
                |seed| {
                    let mut model = Model::new(seed, link, 0.05);
                    model.paths.push(group(others, 0.05));
                    model.paths[0].lie = lie;
                    model.run(1.0);
                    model.paths[0].silent = lie.is_none();
                    model.run(2.0)
                },
            );
        }
    }
}

#[test]
fn the_rate_falls_to_its_minimum_without_reports_and_recovers_with_them() {
    for before in [0.0, 1.0] {
        expect("reports return", 200.0, at_least(0.75), |seed| {
            let mut model = Model::new(seed, Link::queue(200.0, 50.0), 0.05);
            model.report_loss = before;
            model.run(1.0);
            model.report_loss = 1.0;
            model.run(0.7);
            assert!((model.run(2.0).sent - 1.0).abs() < 0.02);
            model.report_loss = 0.0;
            model.run(1.0)
        });
    }
}

#[test]
fn a_sender_that_was_idle_is_soon_at_full_rate() {
    for (name, link) in bottlenecks() {
        expect(
            &format!("{name}, after idling"),
            200.0,
            at_least(0.75),
            |seed| {
                let mut model = warmed_up(seed, link, 0.05);
                model.application_mbit = 3.0;
                model.run(4.0);
                model.application_mbit = f64::INFINITY;
                model.run(1.0)
            },
        );
    }
}

#[test]
fn the_cap_is_reached_and_kept() {
    for mbit in [0.3, 5.0, 120.0] {
        let mut model = Model::new(0, Link::queue(200.0, 50.0), 0.05);
        model.controller = Controller::new((mbit * 1e6) as u64, FRAME_BYTES);
        let sent = run_after(model, 1.0, 10.0).sent / mbit;
        assert!((0.93..1.005).contains(&sent), "{sent} of {mbit}");
    }
}

#[test]
fn no_report_panics_or_passes_the_cap() {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut any = || match random.next_u64() % 4 {
        0 => [0, 1, u32::MAX.into(), u64::MAX][random.next_u32() as usize % 4],
        _ => random.next_u64() >> (random.next_u32() % 64),
    };
    for _ in 0..300 {
        let (max_rate, receiver_count) = (any(), any().max(1));
        let mut controller = Controller::new(max_rate, any() as usize);
        let (mut now, mut sent) = (Duration::ZERO, 0);
        for _ in 0..500 {
            now += Duration::from_micros(any() % 40_000);
            sent += any() % 1000;
            // Mixing plausible fields with random ones gets some reports past the first checks.
            let sample = Sample {
                receiver: any() % receiver_count,
                rtt: [Duration::MAX, Duration::from_nanos(any())][any().min(1) as usize],
                sent_at: [
                    Duration::MAX,
                    now.saturating_sub(Duration::from_nanos(any())),
                ][any().min(1) as usize],
                sent: if any() % 8 == 2 { any() } else { sent },
                symbols: if any() % 8 == 2 { any() } else { sent },
                frames: if any() % 8 == 2 { any() } else { sent } as f64,
                held: any() as f64,
                loss: f64::from(any() as u16) / f64::from(u16::MAX),
                reordering: Duration::from_nanos(any()),
                received: any() as u32,
                overruns: any() as u32,
                clock: any() as u32,
            };
            match any() % 32 {
                2 => controller.on_finished(sample.receiver),
                3 => controller.on_idle(now),
                _ => controller.on_sample(now, &sample),
            }
            let rate = controller.rate(now);
            assert!((max_rate.min(8000)..=max_rate).contains(&rate));
        }
    }
}
