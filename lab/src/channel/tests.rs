use super::*;

const GOLDEN: &[u8] = include_bytes!("../../fixtures/v1.trace");
const MS: Duration = Duration::from_millis(1);

fn parse(text: &str) -> Impairment {
    text.parse().unwrap()
}

/// Sends `count` numbered packets of 83 bytes, one every `every`; lists arrival times and numbers.
fn arrivals(text: &str, count: u32, every: Duration) -> Vec<(Duration, u32)> {
    let mut channel = Channel::new(&parse(text), 1);
    for number in 0..count {
        channel.push(every * number, &[0; 83], number);
    }
    std::iter::from_fn(|| {
        let due = channel.next_due()?;
        Some((due, channel.pop(due).unwrap().1))
    })
    .collect()
}

/// The share lost, and the mean length of a run of losses.
fn loss_and_burst(text: &str) -> (f64, f64) {
    let mut losses = Losses::new(&parse(text), 2);
    let lost: Vec<bool> = (0..400_000).map(|_| losses.lose()).collect();
    let count = lost.iter().filter(|&&lost| lost).count() as f64;
    let bursts = lost.windows(2).filter(|pair| pair == &[false, true]);
    (count / lost.len() as f64, count / bursts.count() as f64)
}

#[track_caller]
fn assert_near(value: f64, expected: f64) {
    assert!(
        (value / expected - 1.0).abs() < 0.05,
        "{value} vs {expected}"
    );
}

#[test]
fn loss_models_have_their_stationary_loss_and_burst_length() {
    for (text, loss, burst) in [
        ("loss 10%", 0.1, 1.0 / 0.9),
        ("loss gemodel 10%", 0.1, 1.0 / 0.9),
        ("loss state 10%", 0.1, 1.0 / 0.9),
        ("loss gemodel 1% 10%", 1.0 / 11.0, 10.0),
        ("loss state 2% 20%", 1.0 / 11.0, 5.0),
        ("loss state 0% 100% 0% 100% 10%", 1.0 / 11.0, 1.0),
        ("loss state 5% 20% 30% 60%", 0.25 / 1.375, 2.0),
    ] {
        let measured = loss_and_burst(text);
        assert_near(measured.0, loss);
        assert_near(measured.1, burst);
        let late = (0..40_000).filter(|&seed| Losses::new(&parse(text), seed).mid_stream().lose());
        assert_near(late.count() as f64 / 40_000.0, loss);
    }
    let both = loss_and_burst("loss gemodel 5% 15% 70% 2%").0;
    assert_near(both, 0.25 * 0.7 + 0.75 * 0.02);
}

#[test]
fn a_perfect_channel_keeps_a_long_burst_whole_and_in_order() {
    let got = arrivals("none", 5000, Duration::ZERO);
    assert!(got.into_iter().eq((0..5000).map(|n| (Duration::ZERO, n))));
}

#[test]
fn a_channel_that_nobody_reads_is_bounded() {
    assert_eq!(arrivals("none", 70_000, MS).len(), 65_536 + 1000);
    assert_eq!(arrivals("delay 1s limit 7", 100, MS).len(), 7);
}

#[test]
fn jitter_has_the_stated_mean_and_spread() {
    for (name, spread) in [("normal", 10.0), ("uniform", 10.0 / 3f64.sqrt())] {
        let got = arrivals(&format!("delay 100ms 10ms distribution {name}"), 20_000, MS);
        assert!(!got.is_sorted_by_key(|arrival| arrival.1));
        let delays = got.iter().map(|&(at, n)| (at - MS * n).as_secs_f64() * 1e3);
        assert_near(delays.clone().sum::<f64>() / 20_000.0, 100.0);
        let variance = delays.map(|ms| (ms - 100.0).powi(2)).sum::<f64>() / 20_000.0;
        assert_near(variance.sqrt(), spread);
    }
}

#[test]
fn every_fifth_packet_overtakes_with_a_gap_of_five() {
    let got = arrivals("delay 50ms reorder 100% gap 5", 10, MS);
    let order: Vec<u32> = got.iter().map(|arrival| arrival.1).collect();
    assert_eq!(order, [4, 9, 0, 1, 2, 3, 5, 6, 7, 8]);
}

#[test]
fn rate_counts_frames_and_cells() {
    // 83 bytes of payload are a frame of 1,000 bits.
    let last = |text| arrivals(text, 10, Duration::ZERO)[9].0;
    assert_eq!(last("rate 1mbit"), MS * 10);
    assert_eq!(last("rate 1mbit delay 5ms"), MS * 15);
    assert_eq!(last("rate 1mbit -25"), MS * 8);
    assert_eq!(last("rate 1mbit 0 48 2"), MS * 12);
}

#[test]
fn duplicates_are_copies_and_corruption_is_one_bit() {
    let mut channel = Channel::new(&parse("duplicate 20% corrupt 30%"), 3);
    let (mut copies, mut flipped) = (0.0, 0.0);
    for _ in 0..20_000 {
        channel.push(MS, &[0; 4], ());
        while let Some((packet, ())) = channel.pop(MS) {
            let bits: u32 = packet.iter().map(|byte| byte.count_ones()).sum();
            assert!(bits <= 1);
            copies += 1.0;
            flipped += f64::from(bits);
        }
    }
    assert_near(copies - 20_000.0, 4000.0);
    assert_near(flipped / copies, 0.3);
    assert_eq!(channel.counts().corrupted as f64, flipped);
}

#[test]
fn what_is_printed_parses_to_the_same() {
    for text in [
        "",
        "loss 0.1",
        "LOSS random 7% 25% corrupt 0.1% duplicate 1% 5%",
        "loss gemodel 1.1%",
        "loss state 1% 10% 20% 30% 0.5% limit 50",
        "delay 1.5ms 200us 25% distribution pareto reorder 25% 50% gap 5",
        "rate 1.5Mbit -14 48 5",
    ] {
        assert_eq!(parse(&parse(text).to_string()), parse(text), "{text}");
    }
    assert_eq!(Impairment::random_loss(0.1).to_string(), "loss random 10%");
    assert_eq!(Impairment::random_loss(f64::NAN), Impairment::default());
}

#[test]
fn a_seed_is_kept_and_printed_but_not_given_to_tc() {
    let seeded = parse("seed 18446744073709551615 loss 1%");
    assert_eq!((seeded.seed(), parse("").seed()), (Some(u64::MAX), None));
    assert_eq!(parse(&seeded.to_string()), seeded);
    assert_eq!(seeded.netem_args().unwrap(), ["loss", "random", "1%"]);
    assert!(seeded.is_loss_only());
}

#[test]
fn errors_name_the_word_at_fault() {
    for (text, named) in [
        ("loss 1% jiter 5ms", "'jiter'"),
        ("loss gilbert 1%", "'gilbert'"),
        ("loss 101%", "'101%'"),
        ("loss nan", "'nan'"),
        ("loss 1% 2% 3%", "'3%'"),
        ("loss 1% loss 2%", "twice"),
        ("loss", "'loss' needs"),
        ("loss state 60% 60% 60%", "P31 + P32"),
        ("delay 20", "20ms or 20us"),
        ("delay 99999999999999999999999s", "too long"),
        ("delay é", "'é'"),
        ("rate 10mbps", "10mbit or 80mbit"),
        ("rate 0bit", "'0bit'"),
        ("reorder 5%", "delay"),
        ("slot 1ms", "'slot'"),
        ("limit 0", "'0'"),
        ("loss trace '/no such/file'", "/no such/file:"),
    ] {
        let message = text.parse::<Impairment>().unwrap_err().to_string();
        assert!(message.contains(named), "{text}: {message}");
    }
}

#[test]
fn the_version_1_trace_is_written_and_replayed() {
    let mut writer = TraceWriter::new(Vec::new());
    for lost_before in [0, 0, 0, 2, 1, 0] {
        writer.record(lost_before);
    }
    assert_eq!(writer.finish().unwrap(), GOLDEN);

    let trace = Trace::read(GOLDEN).unwrap();
    assert_eq!((trace.packets(), trace.lost()), (9, 3));
    let mut losses = Losses::new(&Impairment::replay(trace), 5);
    let replayed: String = (0..18)
        .map(|_| if losses.lose() { 'x' } else { '.' })
        .collect();
    assert_eq!(replayed, "...xx.x..".repeat(2));
}

#[test]
fn bad_traces_are_refused_with_the_reason() {
    for (text, reason) in [
        ("", "does not start"),
        ("ripplecast-trace 2\n1 1\n", "version 2"),
        ("ripplecast-trace 1\n0 0\n", "no packet"),
        ("ripplecast-trace 1\n1 1\n1 -1\n", "line 3"),
    ] {
        let message = Trace::read(text.as_bytes()).unwrap_err().to_string();
        assert!(message.contains(reason), "{message}");
    }
    assert!(Trace::read(std::io::repeat(0)).is_err());
}
