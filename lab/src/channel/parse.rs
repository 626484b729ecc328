//! Reads an [`Impairment`] from netem's words.

use std::collections::VecDeque;
use std::fs::File;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use super::impairment::{Chance, FourState, Impairment, Loss, Rate, Spread};
use super::{Trace, TraceError};

const OPTIONS: &str =
    "loss, delay, distribution, reorder, gap, duplicate, corrupt, rate, limit and seed";
/// Bounds the memory of a channel: about 1.5 GB of full-sized packets.
const MAX_LIMIT: usize = 1_000_000;
const MAX_DELAY: Duration = Duration::from_secs(3600);

/// Why a text is no impairment. The message names the word at fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ImpairmentError(String);

type Result<T> = std::result::Result<T, ImpairmentError>;

impl FromStr for Impairment {
    type Err = ImpairmentError;

    fn from_str(text: &str) -> Result<Self> {
        let mut words = Words::split(text)?;
        let mut it = Self::default();
        let mut seen = Vec::new();
        while let Some(word) = words.0.pop_front() {
            let option = word.to_ascii_lowercase().replace("drop", "loss");
            if seen.contains(&option) {
                return fail(format!("'{word}' is given twice. Keep one"));
            }
            match option.as_str() {
                "none" | "netem" => {}
                "loss" => it.loss = words.loss()?,
                "delay" | "latency" => {
                    it.delay.mean = time(words.value("delay", "20ms")?)?;
                    it.delay.jitter = words.number().map_or(Ok(Duration::ZERO), time)?;
                    it.delay.correlation = words.percent_or(0.0)?;
                }
                "distribution" => it.delay.spread = spread(words.value(word, "normal")?)?,
                "reorder" => it.reorder = words.chance("reorder")?,
                "gap" => it.gap = Some(integer(words.value("gap", "5")?, 1, u32::MAX)?),
                "duplicate" => it.duplicate = words.chance("duplicate")?,
                "corrupt" => it.corrupt = words.chance("corrupt")?,
                "rate" => it.rate = Some(words.rate()?),
                "limit" => it.limit = Some(integer(words.value("limit", "1000")?, 1, MAX_LIMIT)?),
                "seed" => it.seed = Some(integer(words.value("seed", "7")?, 0, u64::MAX)?),
                "slot" | "ecn" => {
                    return fail(format!(
                        "netem's '{word}' is not modelled. The options are {OPTIONS}"
                    ));
                }
                _ => return fail(format!("unknown word '{word}'. The options are {OPTIONS}")),
            }
            seen.push(option);
        }
        if it.reorder.p > 0.0 && it.delay.mean.is_zero() {
            return fail("'reorder' needs a delay for packets to overtake. Add 'delay 10ms'");
        }
        if it.gap.is_some() && it.reorder.p == 0.0 {
            return fail("'gap' needs a chance of reordering. Add 'reorder 25%'");
        }
        if seen.iter().any(|option| option == "distribution") && it.delay.jitter.is_zero() {
            return fail("'distribution' needs a delay with jitter, like 'delay 20ms 5ms'");
        }
        Ok(it)
    }
}

struct Words<'a>(VecDeque<&'a str>);

impl<'a> Words<'a> {
    /// Splits at white space. Quotes keep a file name with spaces together.
    fn split(text: &'a str) -> Result<Self> {
        let mut words = VecDeque::new();
        let mut rest = text.trim();
        while let Some(first) = rest.chars().next() {
            let (word, after) = match first {
                '"' | '\'' => match rest[1..].split_once(first) {
                    Some(parts) => parts,
                    None => return fail(format!("the quote in {rest} is not closed")),
                },
                _ => rest.split_once(char::is_whitespace).unwrap_or((rest, "")),
            };
            words.push_back(word);
            rest = after.trim_start();
        }
        Ok(Self(words))
    }

    fn value(&mut self, option: &str, example: &str) -> Result<&'a str> {
        match self.0.pop_front() {
            Some(word) => Ok(word),
            None => fail(format!(
                "'{option}' needs a value, like '{option} {example}'"
            )),
        }
    }

    /// The next word, if it is an optional value rather than the next option.
    fn number(&mut self) -> Option<&'a str> {
        self.0.pop_front_if(|word| is_number(word))
    }

    fn percent_or(&mut self, default: f64) -> Result<f64> {
        self.number().map_or(Ok(default), percent)
    }

    fn chance(&mut self, option: &str) -> Result<Chance> {
        Ok(Chance {
            p: percent(self.value(option, "1%")?)?,
            correlation: self.percent_or(0.0)?,
        })
    }

    fn loss(&mut self) -> Result<Loss> {
        let model = match self.0.front() {
            Some(word) if is_number(word) => "random",
            _ => self.value("loss", "10%")?,
        };
        match model.to_ascii_lowercase().as_str() {
            "random" => Ok(match self.chance("loss random")? {
                chance if chance.p > 0.0 => Loss::Random(chance),
                _ => Loss::None,
            }),
            "gemodel" => {
                let p = percent(self.value("loss gemodel", "1% 10%")?)?;
                Ok(Loss::Gilbert {
                    p,
                    r: self.percent_or(rounded(1.0 - p))?,
                    bad: self.percent_or(1.0)?,
                    good: self.percent_or(0.0)?,
                })
            }
            "state" => {
                let p13 = percent(self.value("loss state", "1% 10%")?)?;
                let chain = FourState {
                    p13,
                    p31: self.percent_or(rounded(1.0 - p13))?,
                    p32: self.percent_or(0.0)?,
                    p23: self.percent_or(1.0)?,
                    p14: self.percent_or(0.0)?,
                };
                if rounded(p13 + chain.p14) > 1.0 || rounded(chain.p31 + chain.p32) > 1.0 {
                    return fail("in 'loss state', neither P13 + P14 nor P31 + P32 may pass 100%");
                }
                Ok(Loss::State(chain))
            }
            "trace" => {
                let path = self.value("loss trace", "FILE")?;
                let read = File::open(path).map_err(TraceError::from);
                match read.and_then(Trace::read) {
                    Ok(trace) => Ok(Loss::Trace {
                        path: path.into(),
                        trace: Arc::new(trace),
                    }),
                    Err(error) => fail(format!("cannot replay {path}: {error}")),
                }
            }
            _ => fail(format!(
                "unknown loss model '{model}'. The models are random, gemodel, state and trace"
            )),
        }
    }

    fn rate(&mut self) -> Result<Rate> {
        let bits_per_second = bits_per_second(self.value("rate", "100mbit")?)?;
        let mut bytes = |least| self.number().map_or(Ok(0), |n| integer(n, least, 65_535));
        Ok(Rate {
            bits_per_second,
            packet_overhead: bytes(-65_535)?,
            cell_size: bytes(0)? as u32,
            cell_overhead: bytes(-65_535)?,
        })
    }
}

fn fail<T>(message: impl Into<String>) -> Result<T> {
    Err(ImpairmentError(message.into()))
}

fn is_number(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_digit() || c == '.' || c == '-')
}

/// To the precision that is printed, so that printing and parsing give the same value back.
fn rounded(fraction: f64) -> f64 {
    (fraction * 1e12).round() / 1e12
}

/// As in tc, the sign is optional: `0.1` is 0.1%.
fn percent(word: &str) -> Result<f64> {
    match word.strip_suffix('%').unwrap_or(word).parse::<f64>() {
        Ok(value) if (0.0..=100.0).contains(&value) => Ok(rounded(value.abs() / 100.0)),
        _ => fail(format!("'{word}' is no percentage from 0% to 100%")),
    }
}

fn integer<T: FromStr + PartialOrd + std::fmt::Display>(word: &str, min: T, max: T) -> Result<T> {
    match word.parse() {
        Ok(value) if min <= value && value <= max => Ok(value),
        _ => fail(format!("'{word}' is no whole number from {min} to {max}")),
    }
}

fn spread(word: &str) -> Result<Spread> {
    let named = |spread: &Spread| spread.name().eq_ignore_ascii_case(word);
    match Spread::ALL.into_iter().find(named) {
        Some(spread) => Ok(spread),
        None => fail(format!(
            "unknown distribution '{word}'. Choose uniform, normal, pareto or paretonormal"
        )),
    }
}

fn with_unit(word: &str) -> Option<(f64, String)> {
    let end = word.find(|c: char| !c.is_ascii_digit() && c != '.');
    let (number, unit) = word.split_at(end.unwrap_or(word.len()));
    Some((number.parse().ok()?, unit.to_lowercase()))
}

fn time(word: &str) -> Result<Duration> {
    let no_time = || fail(format!("'{word}' is no time. Write it like 20ms"));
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

fn bits_per_second(word: &str) -> Result<u64> {
    let no_rate = || fail(format!("'{word}' is no rate. Write it like 100mbit"));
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
