//! What is wrong with a path, and how netem spells it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::Trace;

/// netem's own default for `limit`.
const DEFAULT_LIMIT: usize = 1000;
/// Ethernet, IPv4 and UDP headers: `rate` counts frames, and callers hand over payloads.
const HEADERS: i64 = 14 + 20 + 8;

/// What a path does to packets. The default is a perfect path.
///
/// It parses from, and prints as, the options of `tc-netem(8)`:
///
/// ```text
/// loss [random] PERCENT [CORRELATION]
/// loss gemodel P [R [1-H [1-K]]]
/// loss state P13 [P31 [P32 [P23 [P14]]]]
/// loss trace FILE
/// delay TIME [JITTER [CORRELATION]] [distribution uniform|normal|pareto|paretonormal]
/// reorder PERCENT [CORRELATION] [gap DISTANCE]
/// duplicate PERCENT [CORRELATION]
/// corrupt PERCENT [CORRELATION]
/// rate RATE [PACKETOVERHEAD [CELLSIZE [CELLOVERHEAD]]]
/// limit PACKETS
/// seed SEED
/// ```
///
/// `loss trace` is not netem's: parsing it reads a [`Trace`] from the file. `none` is the default.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Impairment {
    pub(super) loss: Loss,
    pub(super) delay: Delay,
    pub(super) reorder: Chance,
    pub(super) gap: Option<u32>,
    pub(super) duplicate: Chance,
    pub(super) corrupt: Chance,
    pub(super) rate: Option<Rate>,
    pub(super) limit: Option<usize>,
    pub(super) seed: Option<u64>,
}

impl Impairment {
    /// Loses each packet independently. `fraction` is held to `0.0..=1.0`.
    pub fn random_loss(fraction: f64) -> Self {
        Self::default().with_random_loss(fraction)
    }

    /// Loses the packets that `trace` lost, and starts over at its end.
    pub fn replay(trace: Trace) -> Self {
        Self {
            loss: Loss::Trace {
                path: "-".into(),
                trace: Arc::new(trace),
            },
            ..Self::default()
        }
    }

    /// The same path, with independent loss in place of its loss model.
    pub fn with_random_loss(mut self, fraction: f64) -> Self {
        self.loss = match fraction > 0.0 {
            true => Loss::Random(Chance {
                p: fraction.min(1.0),
                correlation: 0.0,
            }),
            false => Loss::None,
        };
        self
    }

    /// The arguments after `tc qdisc add ... netem`, or `None` for a trace, which netem lacks.
    /// `seed` is left out, since tc 6.1 refuses it.
    #[doc(hidden)]
    pub fn netem_args(&self) -> Option<Vec<String>> {
        if matches!(self.loss, Loss::Trace { .. }) {
            return None;
        }
        // tc ships no table named uniform: that is what the kernel does when given none.
        let words = self
            .clauses()
            .join(" ")
            .replace(" distribution uniform", "");
        Some(words.split_whitespace().map(String::from).collect())
    }

    /// Whether packets only vanish, so that [`Losses`](super::Losses) is the whole model.
    #[doc(hidden)]
    pub fn is_loss_only(&self) -> bool {
        let (loss, seed) = (self.loss.clone(), self.seed);
        *self
            == Self {
                loss,
                seed,
                ..Self::default()
            }
    }

    /// How many packets the path holds before it drops more: its `limit`, or netem's 1,000.
    pub fn limit(&self) -> usize {
        self.limit.unwrap_or(DEFAULT_LIMIT)
    }

    /// The `seed` among its options, for the caller to pass to [`Channel::new`](super::Channel::new)
    /// or [`Losses::new`](super::Losses::new). They use only the seed that they are given.
    pub fn seed(&self) -> Option<u64> {
        self.seed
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
            clauses.push(format!("{clause} distribution {}", delay.spread.name()));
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
        for (name, chance) in [
            ("corrupt", self.corrupt),
            ("duplicate", self.duplicate),
            ("reorder", self.reorder),
        ] {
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

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Loss {
    #[default]
    None,
    Random(Chance),
    /// Gilbert-Elliott: `p` enters the bad state, `r` leaves it, and each state has its own loss.
    Gilbert {
        p: f64,
        r: f64,
        bad: f64,
        good: f64,
    },
    State(FourState),
    Trace {
        path: String,
        trace: Arc<Trace>,
    },
}

/// Transitions between 1 (good), 2 (good inside a burst), 3 (burst loss) and 4 (isolated loss).
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct FourState {
    pub(super) p13: f64,
    pub(super) p31: f64,
    pub(super) p32: f64,
    pub(super) p23: f64,
    pub(super) p14: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Chance {
    pub(super) p: f64,
    pub(super) correlation: f64,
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

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Delay {
    pub(super) mean: Duration,
    pub(super) jitter: Duration,
    pub(super) correlation: f64,
    pub(super) spread: Spread,
}

impl Delay {
    /// No packet is delayed for longer. tc's tables end at four times the jitter.
    pub(super) fn longest(self) -> Duration {
        self.mean + self.jitter * if self.spread == Spread::Uniform { 1 } else { 4 }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Spread {
    Uniform,
    #[default]
    Normal,
    Pareto,
    ParetoNormal,
}

impl Spread {
    pub(super) const ALL: [Self; 4] = [
        Self::Uniform,
        Self::Normal,
        Self::Pareto,
        Self::ParetoNormal,
    ];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Uniform => "uniform",
            Self::Normal => "normal",
            Self::Pareto => "pareto",
            Self::ParetoNormal => "paretonormal",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Rate {
    pub(super) bits_per_second: u64,
    pub(super) packet_overhead: i32,
    pub(super) cell_size: u32,
    pub(super) cell_overhead: i32,
}

impl Rate {
    /// How long the link is busy with the frame of this UDP payload.
    pub(super) fn airtime(self, payload: usize) -> Duration {
        let mut bytes = (payload as i64 + HEADERS + i64::from(self.packet_overhead)).max(0) as u64;
        if self.cell_size > 0 {
            let cell = u64::from(self.cell_size).saturating_add_signed(self.cell_overhead.into());
            bytes = bytes.div_ceil(self.cell_size.into()).saturating_mul(cell);
        }
        // The kernel counts whole bytes a second, and whole nanoseconds.
        Duration::from_nanos(bytes.saturating_mul(1_000_000_000) / (self.bits_per_second / 8))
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
