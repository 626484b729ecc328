//! The results in `docs/reproduce.md`, on few enough trials to be quick.

use ripplecast_proto::code::Code;

use super::*;
use crate::Watch;
use crate::scheme::{Decoding, Neighbours, Scheme};

const LT: Scheme = Scheme::Fountain(Code::Lt);
const RAPTOR: Scheme = Scheme::Fountain(Code::Raptor);

fn lt(degrees: &str) -> Coding {
    Coding {
        degrees: degrees.parse().unwrap(),
        ..Coding::new(LT)
    }
}

fn overhead(coding: Coding, k: usize, trials: usize) -> Value {
    let overhead = Overhead {
        coding,
        k,
        path: Path::default(),
        trials,
        seed: 1,
    };
    overhead.run(&Watch::default()).unwrap().json
}

fn sweep(schemes: &[Scheme], k: usize, losses: &[f64], trials: usize) -> Sweep {
    Sweep {
        codings: schemes.iter().copied().map(Coding::new).collect(),
        ks: vec![k],
        losses: losses.to_vec(),
        receivers: vec![1],
        path: Path::default(),
        trials: Some(trials),
        vary: Vary::Loss,
        metric: Metric::Time,
        seed: 1,
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

fn column(rows: &Value, name: &str) -> Vec<f64> {
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| number(&row[name])).collect()
}

fn swept(sweep: &Sweep, name: &str) -> Vec<f64> {
    column(&sweep.run(&Watch::default()).unwrap().json["points"], name)
}

#[track_caller]
fn assert_within(value: f64, expected: f64, tolerance: f64) {
    assert!(
        (value - expected).abs() <= tolerance,
        "{value} vs {expected}"
    );
}

#[test]
fn the_robust_soliton_has_the_tutorials_ripple_spike_and_beta() {
    let coding = lt("robust:c=0.2,delta=0.05");
    let json = Distribution { coding, k: 10_000 }.run().unwrap().json;
    assert_within(number(&json["r"]), 244.0, 0.5);
    assert_eq!(json["spike"], 41);
    assert_within(number(&json["beta"]), 1.31, 0.005);
    let chances = column(&json["distribution"], "probability");
    assert_within(chances.iter().sum(), 1.0, 1e-9);
    assert!(chances[40] > 100.0 * chances[39]);
}

#[test]
fn the_walk_needs_as_many_packets_as_random_neighbours() {
    for (k, trials) in [(1009, 200), (10_007, 16), (100_003, 1)] {
        let [walk, random] = [Neighbours::Lcg, Neighbours::Random].map(|neighbours| {
            let coding = Coding {
                neighbours,
                ..lt("robust:c=0.03,delta=0.5")
            };
            number(&overhead(coding, k, trials)["mean_received"])
        });
        assert_ne!(walk, random);
        assert_within(walk / random, 1.0, 0.01);
    }
}

#[test]
fn all_at_once_is_the_coupon_collector() {
    let harmonic: f64 = (1..=503).map(|n| 1.0 / f64::from(n)).sum();
    let mean = number(&overhead(lt("all-at-once"), 503, 100)["mean_received"]);
    assert_within(mean / 503.0, harmonic, 0.4);
}

#[test]
fn the_ideal_solitons_ripple_dies_early_and_the_robust_ones_lasts() {
    let ripple = Ripple {
        codings: vec![lt("ideal"), lt("robust")],
        k: 10_007,
        overhead: 0.06,
        trials: 21,
        seed: 1,
    };
    let summary = &ripple.run(&Watch::default()).unwrap().json["summary"];
    let recovered = column(summary, "median_recovered");
    assert!(recovered[0] < 0.01 && recovered[1] == 1.0, "{recovered:?}");
}

#[test]
fn operations_grow_as_ln_k_for_lt_and_stay_flat_for_raptor() {
    // Per tenfold k, which adds 2.3 to ln k.
    let growth = |scheme| {
        let coding = Coding {
            decoding: Some(Decoding::Inactivation),
            ..Coding::new(scheme)
        };
        let (small, large) = (
            overhead(coding.clone(), 1009, 30),
            overhead(coding, 10_007, 8),
        );
        [
            "encode_operations_per_symbol",
            "decode_operations_per_symbol",
        ]
        .map(|name| number(&large[name]) - number(&small[name]))
    };
    let (lt, raptor) = (growth(LT), growth(RAPTOR));
    assert!(lt.iter().all(|more| (1.8..7.5).contains(more)), "{lt:?}");
    assert!(raptor.iter().all(|&more| more < 1.0), "{raptor:?}");
}

#[test]
fn at_half_loss_the_codes_finish_in_the_order_of_their_invention() {
    let schemes = [
        Scheme::Carousel,
        Scheme::ReedSolomon,
        Scheme::Tornado,
        LT,
        RAPTOR,
    ];
    let times = swept(&sweep(&schemes, 10_000, &[0.5], 2), "time");
    assert!(times.is_sorted_by(|a, b| a > b), "{times:?}");
    assert!(times[0] > 10.0);
    assert_within(times[4], 2.0, 0.04);
}

#[test]
fn raptor_stays_at_the_limit_at_every_loss_and_a_carousel_only_at_none() {
    let losses = [0.0, 0.1, 0.3];
    let times = swept(
        &sweep(&[RAPTOR, Scheme::Carousel], 1000, &losses, 20),
        "time",
    );
    for (time, loss) in times.iter().zip(losses) {
        assert_within(time * (1.0 - loss), 1.0, 0.015);
    }
    assert!(times[3] == 1.0 && times[4] > 3.0, "{times:?}");
}

#[test]
fn the_slowest_of_many_on_a_carousel_takes_as_long_as_theory_says() {
    let mut sweep = sweep(&[Scheme::Carousel], 20, &[0.5], 20);
    sweep.receivers = vec![1, 1200];
    // Each doubling of the symbols that must get through costs one more turn.
    let times = swept(&sweep, "time");
    assert_within(times[1] - times[0], 1200f64.log2(), 1.5);
}

#[test]
fn delay_adds_time_and_corruption_acts_as_loss() {
    let mut sweep = sweep(&[RAPTOR], 1000, &[], 20);
    // At 100 Mbit/s, 60 ms hold 495 packets.
    sweep.path.impairment = "delay 60ms corrupt 20%".parse().unwrap();
    assert_within(swept(&sweep, "time")[0], 1.25 + 0.495, 0.02);
}

#[test]
fn a_receiver_that_never_finishes_leaves_no_mean() {
    // Rows of even degree never add up to one symbol.
    let json = overhead(lt("table:2=1"), 31, 3);
    assert_eq!(json["unfinished"], 3);
    assert!(json["mean_received"].is_null() && json["percentiles"]["p50"].is_null());
    assert_eq!(json["failure"][0]["probability"], 1.0);
}

#[test]
fn the_repairable_degree_must_grow_as_ln_k() {
    let repairable = Repairable {
        ks: vec![32, 512],
        cs: vec![1.0, 3.0],
        constant_degrees: vec![8],
        loss: 0.5,
        overhead: 0.1,
        trials: 100,
        seed: 1,
    };
    let summary = &repairable.run(&Watch::default()).unwrap().json["summary"];
    let failure = column(summary, "probability");
    let [sparse, enough, constant] = failure.as_chunks::<2>().0 else {
        panic!("{failure:?}");
    };
    assert!(sparse[0] > 0.7 && sparse[1] > 0.9, "{sparse:?}");
    assert!(enough[0] < 0.08 && enough[1] < 0.03, "{enough:?}");
    assert!(constant[0] < 0.25 && constant[1] > 0.75, "{constant:?}");
    for (measured, theory) in failure.into_iter().zip(column(summary, "uncovered")) {
        assert_within(measured, theory, 0.16);
    }
}

#[test]
fn a_cancelled_experiment_stops() {
    let watch = Watch::default();
    watch.cancel();
    let outcome = sweep(&[LT], 1000, &[0.1], 1_000_000).run(&watch);
    assert!(matches!(outcome, Err(Error::Interrupted)));
}
