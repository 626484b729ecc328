//! What is wrong with a path.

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
/// The options come in any order. Jitter is uniform unless a distribution is named.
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

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Delay {
    pub(super) mean: Duration,
    pub(super) jitter: Duration,
    pub(super) correlation: f64,
    pub(super) distribution: Distribution,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Distribution {
    #[default]
    Uniform,
    Normal,
    Pareto,
    ParetoNormal,
}

impl Distribution {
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

#[derive(Clone, Copy, Debug, Default, PartialEq)]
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
