//! Writes an [`Impairment`] in netem's words.

use std::fmt;
use std::time::Duration;

use super::impairment::{Chance, Distribution, Impairment, Loss, Rate};

impl Impairment {
    /// The arguments after `tc qdisc add ... netem`, or `None` for a trace, which netem lacks.
    /// `seed` is left out, since tc 6.1 refuses it.
    #[doc(hidden)]
    pub fn netem_args(&self) -> Option<Vec<String>> {
        if matches!(self.loss, Loss::Trace { .. }) {
            return None;
        }
        let mut for_tc = self.clone();
        if self.delay.distribution != Distribution::Uniform {
            // tc refuses a distribution around a delay of zero.
            for_tc.delay.mean = self.delay.mean.max(Duration::from_micros(1));
        }
        let words = for_tc.clauses().join(" ");
        Some(words.split_whitespace().map(String::from).collect())
    }

    fn clauses(&self) -> Vec<String> {
        let mut clauses = Vec::new();
        clauses.extend(self.limit.map(|limit| format!("limit {limit}")));
        let delay = &self.delay;
        if !delay.jitter.is_zero() {
            let mut clause = format!("delay {} {}", time(delay.mean), time(delay.jitter));
            if delay.correlation > 0.0 {
                clause += &format!(" {}", percent(delay.correlation));
            }
            // tc ships no table named uniform: that is what the kernel does when given none.
            if delay.distribution != Distribution::Uniform {
                clause += &format!(" distribution {}", delay.distribution.name());
            }
            clauses.push(clause);
        } else if !delay.mean.is_zero() {
            clauses.push(format!("delay {}", time(delay.mean)));
        }
        let list = |all: &[f64]| {
            all.iter()
                .map(|&p| percent(p))
                .collect::<Vec<_>>()
                .join(" ")
        };
        clauses.extend(match &self.loss {
            Loss::None => None,
            Loss::Random(chance) => Some(format!("loss random {chance}")),
            &Loss::Gilbert { p, r, bad, good } => {
                Some(format!("loss gemodel {}", list(&[p, r, bad, good])))
            }
            Loss::State(s) => Some(format!(
                "loss state {}",
                list(&[s.p13, s.p31, s.p32, s.p23, s.p14])
            )),
            Loss::Trace { path, .. } if path.contains(char::is_whitespace) => {
                Some(format!("loss trace \"{path}\""))
            }
            Loss::Trace { path, .. } => Some(format!("loss trace {path}")),
        });
        if self.duplicate.correlation > 0.0 && self.corrupt.correlation == 0.0 {
            // tc ignores the correlation of `duplicate` unless another is given, though it be zero.
            clauses.push(format!("corrupt {} 0%", percent(self.corrupt.p)));
        } else if self.corrupt.p > 0.0 {
            clauses.push(format!("corrupt {}", self.corrupt));
        }
        for (name, chance) in [("duplicate", self.duplicate), ("reorder", self.reorder)] {
            if chance.p > 0.0 {
                clauses.push(format!("{name} {chance}"));
            }
        }
        clauses.extend(self.gap.map(|gap| format!("gap {gap}")));
        clauses.extend(self.rate.map(|rate| rate.to_string()));
        clauses
    }
}

impl fmt::Display for Impairment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut clauses = self.clauses();
        clauses.extend(self.seed.map(|seed| format!("seed {seed}")));
        match clauses.is_empty() {
            true => f.pad("none"),
            false => f.pad(&clauses.join(" ")),
        }
    }
}

impl fmt::Display for Chance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&percent(self.p))?;
        if self.correlation > 0.0 {
            write!(f, " {}", percent(self.correlation))?;
        }
        Ok(())
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.bits_per_second {
            bits if bits % 1_000_000 == 0 => write!(f, "rate {}mbit", bits / 1_000_000)?,
            bits if bits % 1000 == 0 => write!(f, "rate {}kbit", bits / 1000)?,
            bits => write!(f, "rate {bits}bit")?,
        }
        let (packet, size, cell) = (self.packet_overhead, self.cell_size, self.cell_overhead);
        match (packet, size, cell) {
            (0, 0, 0) => Ok(()),
            (_, 0, 0) => write!(f, " {packet}"),
            _ => write!(f, " {packet} {size} {cell}"),
        }
    }
}

fn percent(fraction: f64) -> String {
    format!("{}%", (fraction * 1e12).round() / 1e10)
}

fn time(time: Duration) -> String {
    match time.as_micros() {
        micros if micros % 1000 == 0 => format!("{}ms", micros / 1000),
        micros => format!("{micros}us"),
    }
}
