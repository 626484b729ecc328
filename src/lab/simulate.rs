//! Arguments of the simulations.

use ripplecast_lab::Scheme;
use ripplecast_lab::experiment::{Distribution, Metric, Overhead, Repairable, Ripple, Sweep, Vary};
use ripplecast_proto::code::Code;

use super::coding::{CodingArgs, PathArgs, or};
use super::numbers::{List, real, reals, values, whole, wholes};
use super::output::ReportArgs;
use super::{loss, named};
use crate::exit::Failure;
use crate::units::parse_percent;

const LT: Scheme = Scheme::Fountain(Code::Lt);
const RAPTOR: Scheme = Scheme::Fountain(Code::Raptor);
const AXES: &[(&str, Vary)] = &[
    ("k", Vary::K),
    ("loss", Vary::Loss),
    ("code", Vary::Code),
    ("receivers", Vary::Receivers),
];
const METRICS: &[(&str, Metric)] = &[
    ("time", Metric::Time),
    ("overhead", Metric::Overhead),
    ("operations", Metric::Operations),
];

#[derive(clap::Args)]
pub(crate) struct OverheadArgs {
    /// Source symbols
    #[arg(long, short, default_value_t = 1000, value_parser = whole::<usize>)]
    k: usize,
    /// Blocks to encode and decode
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = whole::<usize>)]
    trials: usize,
    /// Independent loss, in place of any in --impair
    #[arg(long, value_name = "PERCENT", value_parser = loss)]
    loss: Option<f64>,
    #[command(flatten)]
    coding: CodingArgs,
    #[command(flatten)]
    path: PathArgs,
    #[command(flatten)]
    output: ReportArgs,
}

impl OverheadArgs {
    pub(super) fn run(self) -> Result<(), Failure> {
        let mut path = self.path.path();
        if let Some(loss) = self.loss {
            path.impairment = path.impairment.with_random_loss(loss);
        }
        let overhead = Overhead {
            coding: self.coding.one()?,
            k: self.k,
            path,
            trials: self.trials,
            seed: self.output.seed,
        };
        self.output.present(|watch| overhead.run(watch))
    }
}

#[derive(clap::Args)]
pub(crate) struct SweepArgs {
    /// What to vary over its usual range [default: loss, k or receivers if it has several values]
    #[arg(long, value_parser = named(AXES))]
    vary: Option<Vary>,
    /// Source symbols, such as 100,1000,10000 [default: 1000]
    #[arg(long, short, value_parser = wholes::<usize>)]
    k: Vec<List<usize>>,
    /// Independent loss, such as 0%,10%,30%, in place of any in --impair [default: 10%]
    #[arg(long, value_name = "PERCENT", value_parser = |text: &str| reals(text, loss))]
    loss: Vec<List<f64>>,
    /// Receivers, up to 100000, each with its own loss [default: 1]
    #[arg(long, value_name = "N", value_parser = wholes::<usize>)]
    receivers: Vec<List<usize>>,
    /// Broadcasts at each point [default: 100, and down to 3 for many receivers]
    #[arg(long, value_name = "N", value_parser = whole::<usize>)]
    trials: Option<usize>,
    /// What the plot shows [default: overhead against k, and otherwise time]
    #[arg(long, value_parser = named(METRICS))]
    metric: Option<Metric>,
    #[command(flatten)]
    coding: CodingArgs,
    #[command(flatten)]
    path: PathArgs,
    #[command(flatten)]
    output: ReportArgs,
}

impl SweepArgs {
    pub(super) fn run(self) -> Result<(), Failure> {
        let (given_ks, given_losses) = (values("--k", self.k), values("--loss", self.loss));
        let audiences = values("--receivers", self.receivers);
        let vary = self.vary.unwrap_or(
            match (given_losses.len(), given_ks.len(), audiences.len()) {
                (2.., _, _) => Vary::Loss,
                (_, 2.., _) => Vary::K,
                (_, _, 2..) => Vary::Receivers,
                (0, _, 0) if self.path.impair.is_none() => Vary::Loss,
                _ => Vary::Code,
            },
        );
        let ks: &[usize] = match vary {
            Vary::K => &[100, 300, 1000, 3000, 10_000],
            _ => &[1000],
        };
        let losses: &[f64] = match vary {
            Vary::Loss => &[
                0.0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5,
            ],
            _ if self.path.impair.is_some() => &[],
            _ => &[0.1],
        };
        let receivers: &[usize] = match vary {
            Vary::Receivers => &[1, 10, 100, 1000, 10_000],
            _ => &[1],
        };
        let every: Vec<Scheme> = Scheme::NAMES.iter().map(|&(_, scheme)| scheme).collect();
        let schemes: &[Scheme] = match vary {
            Vary::K => &[LT, RAPTOR],
            Vary::Code => &every,
            _ => &[
                Scheme::Carousel,
                Scheme::ReedSolomon,
                Scheme::Tornado,
                LT,
                RAPTOR,
            ],
        };
        let sweep = Sweep {
            codings: self.coding.all(schemes)?,
            ks: or(&given_ks, ks).to_vec(),
            losses: or(&given_losses, losses).to_vec(),
            receivers: or(&audiences, receivers).to_vec(),
            path: self.path.path(),
            trials: self.trials,
            vary,
            metric: self.metric.unwrap_or(match vary {
                Vary::K => Metric::Overhead,
                _ => Metric::Time,
            }),
            seed: self.output.seed,
        };
        self.output.present(|watch| sweep.run(watch))
    }
}

#[derive(clap::Args)]
pub(crate) struct RippleArgs {
    /// Source symbols. A prime gives LT no padding, as in the papers
    #[arg(long, short, default_value_t = 10_007, value_parser = whole::<usize>)]
    k: usize,
    /// Packets beyond k that are in when peeling starts
    #[arg(long, value_name = "PERCENT", default_value = "6%", value_parser = parse_percent)]
    overhead: f64,
    /// Blocks to peel; 1 shows a single ripple
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = whole::<usize>)]
    trials: usize,
    #[command(flatten)]
    coding: CodingArgs,
    #[command(flatten)]
    output: ReportArgs,
}

impl RippleArgs {
    pub(super) fn run(self) -> Result<(), Failure> {
        let codings = self.coding.or_degrees(&["robust", "ideal"]).all(&[LT])?;
        let ripple = Ripple {
            codings,
            k: self.k,
            overhead: self.overhead,
            trials: self.trials,
            seed: self.output.seed,
        };
        self.output.present(|watch| ripple.run(watch))
    }
}

#[derive(clap::Args)]
pub(crate) struct DegreesArgs {
    /// Source symbols
    #[arg(long, short, default_value_t = 10_000, value_parser = whole::<usize>)]
    k: usize,
    #[command(flatten)]
    coding: CodingArgs,
    #[command(flatten)]
    output: ReportArgs,
}

impl DegreesArgs {
    pub(super) fn run(self) -> Result<(), Failure> {
        let distribution = Distribution {
            coding: self.coding.one()?,
            k: self.k,
        };
        self.output.present(|_| distribution.run())
    }
}

#[derive(clap::Args)]
pub(crate) struct RepairableArgs {
    /// Source symbols
    #[arg(
        long,
        short,
        value_parser = wholes::<usize>,
        default_value = "32,64,128,256,512,1024"
    )]
    k: Vec<List<usize>>,
    /// Try parities of degree c ln k
    #[arg(long, value_parser = |text: &str| reals(text, real), default_value = "1,1.5,2,3,8")]
    c: Vec<List<f64>>,
    /// Try parities of this degree at every k
    #[arg(
        long,
        value_name = "DEGREE",
        value_parser = wholes::<u32>,
        default_value = "8"
    )]
    constant: Vec<List<u32>>,
    /// The share of packets lost, from the stream's start
    #[arg(long, value_name = "PERCENT", default_value = "50%", value_parser = loss)]
    loss: f64,
    /// The overhead at which the sizes are compared
    #[arg(long, value_name = "PERCENT", default_value = "10%", value_parser = parse_percent)]
    overhead: f64,
    /// Blocks to encode and decode, for each degree and k
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = whole::<usize>)]
    trials: usize,
    #[command(flatten)]
    output: ReportArgs,
}

impl RepairableArgs {
    pub(super) fn run(self) -> Result<(), Failure> {
        let repairable = Repairable {
            ks: values("--k", self.k),
            cs: values("--c", self.c),
            constant_degrees: values("--constant", self.constant),
            loss: self.loss,
            overhead: self.overhead,
            trials: self.trials,
            seed: self.output.seed,
        };
        self.output.present(|watch| repairable.run(watch))
    }
}
