//! Reads the values of netem's options: percentages, times, rates and counts.

use std::str::FromStr;
use std::time::Duration;

use super::impairment::Distribution;
use super::parse::{Result, fail};

/// Bounds the memory of a channel: about 1.5 GB of full-sized packets.
pub(crate) const MAX_LIMIT: usize = 1_000_000;
const MAX_DELAY: Duration = Duration::from_secs(3600);

pub(super) fn is_number(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_digit() || ".,+-".contains(c))
}

/// To the precision that is printed, so that printing and parsing give the same value back.
pub(super) fn rounded(fraction: f64) -> f64 {
    (fraction * 1e12).round() / 1e12
}

/// As in tc, the sign is optional: `0.1` is 0.1%.
pub(super) fn percent(word: &str) -> Result<f64> {
    match word.strip_suffix('%').unwrap_or(word).parse::<f64>() {
        Ok(value) if (0.0..=100.0).contains(&value) => Ok(rounded(value.abs() / 100.0)),
        _ => refuse(word, "percentage from 0% to 100%"),
    }
}

pub(super) fn integer<T: FromStr + PartialOrd + std::fmt::Display>(
    word: &str,
    min: T,
    max: T,
) -> Result<T> {
    match word.parse() {
        Ok(value) if min <= value && value <= max => Ok(value),
        _ => fail(format!("'{word}' is no whole number from {min} to {max}")),
    }
}

pub(super) fn distribution(word: &str) -> Result<Distribution> {
    let named = |distribution: &Distribution| distribution.name().eq_ignore_ascii_case(word);
    match Distribution::ALL.into_iter().find(named) {
        Some(distribution) => Ok(distribution),
        None => fail(format!(
            "unknown distribution '{word}'. Choose uniform, normal, pareto or paretonormal"
        )),
    }
}

/// tc reads this as it reads a size, so `1e3` and `2k` (2,048) are limits too.
pub(super) fn limit(word: &str) -> Result<usize> {
    let packets = match with_unit(word) {
        Some((number, unit)) if unit.is_empty() => number,
        Some((number, unit)) if unit == "k" => number * 1024.0,
        _ => 0.0,
    };
    match packets as usize {
        packets @ 1..=MAX_LIMIT => Ok(packets),
        _ => fail(format!("'{word}' is no whole number from 1 to {MAX_LIMIT}")),
    }
}

pub(super) fn time(word: &str) -> Result<Duration> {
    let no_time = || refuse(word, "time. Write it like 20ms");
    let Some((number, unit)) = with_unit(word) else {
        return no_time();
    };
    let micros = match unit.as_str() {
        "s" | "sec" | "secs" => 1e6,
        "ms" | "msec" | "msecs" => 1e3,
        "us" | "µs" | "usec" | "usecs" => 1.0,
        "" if number == 0.0 => 0.0,
        // The manual says milliseconds and tc takes microseconds.
        "" => return fail(format!("{word} of what? Write {word}ms or {word}us")),
        _ => return no_time(),
    };
    match Duration::from_micros((number * micros).round() as u64) {
        time if time <= MAX_DELAY => Ok(time),
        _ => fail(format!("'{word}' is too long: a delay is at most an hour")),
    }
}

pub(super) fn bits_per_second(word: &str) -> Result<u64> {
    let no_rate = || refuse(word, "rate. Write it like 100mbit");
    let Some((number, unit)) = with_unit(word) else {
        return no_rate();
    };
    if let Some(prefix) = unit.strip_suffix("bps") {
        return fail(format!(
            "'{word}' is bytes to tc and bits to most people. Write {number}{prefix}bit or {}{prefix}bit",
            number * 8.0
        ));
    }
    let scale = match unit.strip_suffix("bit/s").or(unit.strip_suffix("bit")) {
        Some("") => 1.0,
        Some("k") => 1e3,
        Some("m") => 1e6,
        Some("g") => 1e9,
        Some("t") => 1e12,
        Some("ki") => 1024f64,
        Some("mi") => 1024f64.powi(2),
        Some("gi") => 1024f64.powi(3),
        Some("ti") => 1024f64.powi(4),
        _ => return no_rate(),
    };
    // The kernel counts whole bytes a second.
    match (number * scale).round() {
        bits if (8.0..1e18).contains(&bits) => Ok(bits as u64),
        _ => no_rate(),
    }
}

/// Splits `1.5e3kbit` into 1500 and `kbit`. The number is never negative.
fn with_unit(word: &str) -> Option<(f64, String)> {
    let number = word.trim_end_matches(|c: char| !c.is_ascii_digit() && c != '.');
    let value = number.parse().ok().filter(|&value: &f64| value >= 0.0)?;
    Some((value, word[number.len()..].to_lowercase()))
}

/// Says that `word` is not what was `expected`, or names its comma if that is the likely cause.
fn refuse<T>(word: &str, expected: &str) -> Result<T> {
    match word.split_once(',') {
        Some((_, after)) if after.starts_with(|c: char| c.is_ascii_digit()) => fail(format!(
            "'{word}' has a decimal comma. Write {}, with a point",
            word.replacen(',', ".", 1)
        )),
        _ => fail(format!("'{word}' is no {expected}")),
    }
}
