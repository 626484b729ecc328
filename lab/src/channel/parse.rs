//! Reads an [`Impairment`] from netem's words.

use std::collections::VecDeque;
use std::fs::File;
use std::io::ErrorKind;
use std::str::FromStr;
use std::sync::Arc;

use super::impairment::{Chance, Delay, FourState, Impairment, Loss, Rate};
use super::value::{self, integer, is_number, percent, rounded, time};
use super::{Trace, TraceError};

const OPTIONS: &str =
    "loss, delay, distribution, reorder, gap, duplicate, corrupt, rate, limit and seed";
/// tc takes any beginning of a keyword, and tries the keywords in this order.
const KEYWORDS: [&str; 14] = [
    "limit",
    "latency",
    "delay",
    "loss",
    "drop",
    "seed",
    "ecn",
    "reorder",
    "corrupt",
    "gap",
    "duplicate",
    "distribution",
    "rate",
    "slot",
];

/// Why a text is no impairment. The message names the word at fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ImpairmentError(String);

pub(super) type Result<T> = std::result::Result<T, ImpairmentError>;

impl FromStr for Impairment {
    type Err = ImpairmentError;

    /// As in tc, a repeated option replaces the values that it gives, and keeps the others.
    fn from_str(text: &str) -> Result<Self> {
        let mut words = Words::split(text)?;
        let mut it = Self::default();
        let (mut has_distribution, mut sends_correlations) = (false, false);
        while let Some(word) = words.0.pop_front() {
            match keyword(word).as_str() {
                "none" | "netem" => {}
                "loss" | "drop" if it.loss != Loss::None => {
                    return fail(format!("'{word}' is given twice. Keep one"));
                }
                "loss" | "drop" => it.loss = words.loss(&mut sends_correlations)?,
                "delay" | "latency" => sends_correlations |= words.delay(&mut it.delay)?,
                "distribution" => {
                    it.delay.distribution =
                        value::distribution(words.value("distribution", "normal")?)?;
                    has_distribution = true;
                }
                "reorder" => sends_correlations |= words.chance("reorder", &mut it.reorder)?,
                "gap" => {
                    let gap = integer(words.value("gap", "5")?, 0, u32::MAX)?;
                    it.gap = (gap > 0).then_some(gap);
                }
                "duplicate" => _ = words.chance("duplicate", &mut it.duplicate)?,
                "corrupt" => sends_correlations |= words.chance("corrupt", &mut it.corrupt)?,
                "rate" => it.rate = Some(words.rate(it.rate)?),
                "limit" => it.limit = Some(value::limit(words.value("limit", "1000")?)?),
                "seed" => it.seed = Some(integer(words.value("seed", "7")?, 0, u64::MAX)?),
                option @ ("slot" | "ecn") => {
                    return fail(format!(
                        "netem's '{option}' is not modelled. The options are {OPTIONS}"
                    ));
                }
                _ => return fail(format!("unknown word '{word}'. The options are {OPTIONS}")),
            }
        }
        if it.reorder.p > 0.0 && it.delay.mean.is_zero() {
            return fail("'reorder' needs a delay for packets to overtake. Add 'delay 10ms'");
        }
        if it.gap.is_some() && it.reorder.p == 0.0 {
            return fail("'gap' needs a chance of reordering. Add 'reorder 25%'");
        }
        if has_distribution && it.delay.jitter.is_zero() {
            return fail("'distribution' needs a delay with jitter, like 'delay 20ms 5ms'");
        }
        // tc hands the correlation of `duplicate` to the kernel only along with another option's.
        if !sends_correlations {
            it.duplicate.correlation = 0.0;
        }
        clear_idle_correlations(&mut it);
        Ok(it)
    }
}

fn keyword(word: &str) -> String {
    let word = word.to_ascii_lowercase();
    let begun = |keyword: &&str| !word.is_empty() && keyword.starts_with(&word);
    KEYWORDS.into_iter().find(begun).map_or(word, String::from)
}

/// A correlation of something that never happens is not printed, so it is not kept either.
fn clear_idle_correlations(it: &mut Impairment) {
    for chance in [&mut it.reorder, &mut it.duplicate, &mut it.corrupt] {
        if chance.p == 0.0 {
            chance.correlation = 0.0;
        }
    }
    if it.delay.jitter.is_zero() {
        it.delay.correlation = 0.0;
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

    /// Reads a correlation if one follows, and says whether it did.
    fn correlation(&mut self, correlation: &mut f64) -> Result<bool> {
        let given = self.number().map(percent).transpose()?;
        *correlation = given.unwrap_or(*correlation);
        Ok(given.is_some())
    }

    /// Returns whether a correlation was given.
    fn chance(&mut self, option: &str, chance: &mut Chance) -> Result<bool> {
        chance.p = percent(self.value(option, "1%")?)?;
        self.correlation(&mut chance.correlation)
    }

    /// Returns whether a correlation was given.
    fn delay(&mut self, delay: &mut Delay) -> Result<bool> {
        delay.mean = time(self.value("delay", "20ms")?)?;
        delay.jitter = self.number().map_or(Ok(delay.jitter), time)?;
        self.correlation(&mut delay.correlation)
    }

    fn loss(&mut self, has_correlation: &mut bool) -> Result<Loss> {
        let model = match self.0.front() {
            Some(word) if is_number(word) => "random",
            _ => self.value("loss", "10%")?,
        };
        match model.to_ascii_lowercase().as_str() {
            "random" => {
                let mut chance = Chance::default();
                *has_correlation |= self.chance("loss random", &mut chance)?;
                Ok(match chance.p > 0.0 {
                    true => Loss::Random(chance),
                    false => Loss::None,
                })
            }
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
                    Err(TraceError::Io(error)) if error.kind() == ErrorKind::NotFound => {
                        fail(format!(
                            "cannot replay {path}: the file is missing. Record one with recv --record-trace"
                        ))
                    }
                    Err(error) => fail(format!("cannot replay {path}: {error}")),
                }
            }
            _ => fail(format!(
                "unknown loss model '{model}'. The models are random, gemodel, state and trace"
            )),
        }
    }

    fn rate(&mut self, earlier: Option<Rate>) -> Result<Rate> {
        let mut rate = earlier.unwrap_or_default();
        rate.bits_per_second = value::bits_per_second(self.value("rate", "100mbit")?)?;
        let mut bytes = |least, kept| {
            self.number()
                .map_or(Ok(kept), |n| integer(n, least, 65_535))
        };
        rate.packet_overhead = bytes(-65_535, rate.packet_overhead)?;
        rate.cell_size = bytes(0, rate.cell_size as i32)? as u32;
        rate.cell_overhead = bytes(-65_535, rate.cell_overhead)?;
        Ok(rate)
    }
}

pub(super) fn fail<T>(message: impl Into<String>) -> Result<T> {
    Err(ImpairmentError(message.into()))
}
