//! Reading and printing, against what tc 6.1 accepts.

use super::*;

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
        "delay 0 1ms distribution normal",
        "delay 1ms 0ms 25% reorder 0% 25% duplicate 0% 25%",
        "duplicate 30% 70% loss 1% 0%",
        "duplicate 30% 70% corrupt 1% 0%",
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
        (
            "loss trace '/no such/file'",
            "/no such/file: the file is missing",
        ),
        ("loss 0,5%", "decimal comma. Write 0.5%"),
        ("loss ,5%", "comma"),
        ("delay 1ms 0,5ms", "0.5ms"),
        ("rate 1,5mbit", "1.5mbit"),
        ("limit 10,000", "'10,000'"),
        ("delay -1ms", "'-1ms'"),
        ("seed -1", "'-1'"),
        ("distribution normal delay 1ms", "jitter"),
    ] {
        let message = text.parse::<Impairment>().unwrap_err().to_string();
        assert!(message.contains(named), "{text}: {message}");
    }
}

#[test]
fn other_spellings_mean_what_they_mean_to_tc() {
    for (text, same) in [
        (
            "distribution normal delay 9ms 1ms",
            "delay 9ms 1ms distribution normal",
        ),
        ("gap 5 reorder 5% delay 1ms", "delay 1ms reorder 5% gap 5"),
        ("delay 9ms 1ms", "delay 9ms 1ms distribution uniform"),
        ("delay 9ms 1ms 25% latency 5ms", "delay 5ms 1ms 25%"),
        (
            "corrupt 1% 25% limit 9 corrupt 2% limit 7",
            "corrupt 2% 25% limit 7",
        ),
        ("rate 1mbit 20 48 5 rate 2mbit 4", "rate 2mbit 4 48 5"),
        ("loss 0% drop 1%", "loss 1%"),
        ("duplicate 30% 70%", "duplicate 30%"),
        ("del 1ms dup 1% l 5 gap 0", "delay 1ms duplicate 1% limit 5"),
        (
            "loss 5e-1% corrupt .5 duplicate +5.%",
            "loss 0.5% corrupt 0.5% duplicate 5%",
        ),
        (
            "delay 1e1ms +.5ms rate 1.5e3kbit",
            "delay 10ms 500us rate 1500kbit",
        ),
        ("limit 1e4", "limit 10000"),
        ("limit 1.5k", "limit 1536"),
    ] {
        assert_eq!(parse(text), parse(same), "{text}");
    }
}

#[test]
fn tc_is_given_only_what_it_takes() {
    for (text, arguments) in [
        ("delay 9ms 1ms distribution uniform", "delay 9ms 1ms"),
        (
            "delay 0 1ms distribution normal",
            "delay 1us 1ms distribution normal",
        ),
        (
            "duplicate 30% 70% loss 1% 0%",
            "loss random 1% corrupt 0% 0% duplicate 30% 70%",
        ),
    ] {
        assert_eq!(parse(text).netem_args().unwrap().join(" "), arguments);
    }
}
