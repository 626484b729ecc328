//! The `lab` subcommands.

mod coding;
mod numbers;
mod output;
mod simulate;
mod testbed;

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::exit::Failure;
use crate::units::parse_percent;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Measure the packets that a code needs, and the work to decode them
    Overhead(simulate::OverheadArgs),
    /// Vary k, loss, code or the number of receivers
    Sweep(simulate::SweepArgs),
    /// Follow the ripple as peeling proceeds
    Ripple(simulate::RippleArgs),
    /// Show a degree distribution
    Degrees(simulate::DegreesArgs),
    /// Show how the repairable code's degree must grow with k
    Repairable(simulate::RepairableArgs),
    /// Broadcast a file for real, to receivers behind impaired links on a private LAN
    Netem(testbed::NetemArgs),
    /// Time Ripplecast, udpcast and UFTP on a private LAN
    Race(testbed::RaceArgs),
}

pub(crate) fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Overhead(args) => args.run(),
        Command::Sweep(args) => args.run(),
        Command::Ripple(args) => args.run(),
        Command::Degrees(args) => args.run(),
        Command::Repairable(args) => args.run(),
        Command::Netem(args) => args.run(),
        Command::Race(args) => args.run(),
    }
}

/// Lets clap offer and check the names of a library's choices.
fn named<T>(choices: &'static [(&'static str, T)]) -> impl TypedValueParser<Value = T>
where
    T: Copy + Send + Sync + 'static,
{
    PossibleValuesParser::new(choices.iter().map(|&(name, _)| name)).try_map(|given| {
        let choice = choices.iter().find(|&&(name, _)| name == given);
        choice.map(|&(_, value)| value).ok_or("no such choice")
    })
}

fn loss(text: &str) -> Result<f64, String> {
    match parse_percent(text)? {
        loss if loss < 1.0 => Ok(loss),
        _ => Err("nothing would arrive. Give a loss below 100%".into()),
    }
}
