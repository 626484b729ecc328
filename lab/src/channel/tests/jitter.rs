//! The delays, against what the kernel and tc's tables give.

use super::*;

/// The delays of 20,000 packets in milliseconds, in the order of sending.
fn delays(text: &str) -> Vec<f64> {
    let mut got = arrivals(&format!("{text} limit 20000"), 20_000, MS);
    got.sort_by_key(|arrival| arrival.1);
    let delay = |(at, number): (Duration, u32)| (at - MS * number).as_secs_f64() * 1e3;
    got.into_iter().map(delay).collect()
}

fn mean_and_spread(values: &[f64]) -> (f64, f64) {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let variance = values.iter().map(|it| (it - mean).powi(2)).sum::<f64>() / count;
    (mean, variance.sqrt())
}

#[test]
fn jitter_is_uniform_unless_named_and_keeps_its_spread_under_correlation() {
    for (distribution, spread) in [
        ("", 10.0 / 3f64.sqrt()),
        ("distribution uniform", 10.0 / 3f64.sqrt()),
        ("distribution normal", 10.0),
        ("distribution pareto", 8.20),
        ("distribution paretonormal", 8.34),
    ] {
        for correlation in ["", "90%"] {
            let delays = delays(&format!("delay 100ms 10ms {correlation} {distribution}"));
            let measured = mean_and_spread(&delays);
            assert_near(measured.0, 100.0);
            assert_near(measured.1, spread);
            // Neighbours are as far apart as independent delays would be.
            let steps: Vec<f64> = delays.windows(2).map(|it| it[1] - it[0]).collect();
            assert_near(mean_and_spread(&steps).1, spread * 2f64.sqrt());
        }
    }
}

#[test]
fn correlation_narrows_a_uniform_jitter_of_seconds() {
    // The spread of a uniform 32-bit number of nanoseconds, times sqrt((1 - 0.9) / (1 + 0.9)).
    let spread = 4295.0 / 12f64.sqrt() / 19f64.sqrt();
    assert_near(mean_and_spread(&delays("delay 2s 2s 90%")).1, spread);
}

#[test]
fn jitter_is_capped_at_what_32_bits_of_nanoseconds_hold() {
    let spread = mean_and_spread(&delays("delay 10s 5s")).1;
    assert_near(spread, 2147.5 / 3f64.sqrt());
}

#[test]
fn the_distributions_have_the_quantiles_of_tcs_tables() {
    // These entries of iproute2 6.1's tables, as multiples of the jitter.
    let entries = [0, 40, 2047, 3685, 4054, 4095];
    for (name, multiples) in [
        ("normal", [-4.0, -2.334, -0.001, 1.280, 2.318, 3.523]),
        ("pareto", [-0.667, -0.662, -0.320, 0.869, 4.0, 4.0]),
        ("paretonormal", [-1.502, -1.08, -0.240, 0.972, 3.579, 3.88]),
    ] {
        let delay = parse(&format!("delay 0 1s distribution {name}")).delay;
        for (entry, expected) in entries.into_iter().zip(multiples) {
            let multiple = delay.nanoseconds(entry) as f64 / 1e9;
            assert!((multiple - expected).abs() < 0.003, "{name}: {multiple}");
        }
    }
}

#[test]
fn jitter_reorders_packets_unless_there_is_a_rate() {
    let in_order = |text| arrivals(text, 1000, MS).is_sorted_by_key(|arrival| arrival.1);
    assert!(!in_order("delay 50ms 10ms"));
    assert!(in_order("delay 50ms 10ms rate 1gbit"));
}

#[test]
fn a_negative_delay_shortens_the_airtime_on_an_idle_link() {
    // With 1 ms of airtime the wait is uniform from -3 to 5 ms, and never less than nothing.
    let every = MS * 10;
    let got = arrivals("delay 0 4ms rate 1mbit", 20_000, every);
    let at_once = got.iter().filter(|&&(at, number)| at == every * number);
    assert_near(at_once.count() as f64 / 20_000.0, 3.0 / 8.0);
}
