//! The subcommands that keep a file as shards.

mod console;
mod findings;
mod layouts;
mod repair;
mod restore;
mod shard;
mod verify;

use ripplecast_store::Error;

use crate::exit::{Exit, Failure};
use console::Console;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Split a file into shards that survive losses and heal from a few neighbours
    Shard(shard::Args),
    /// Check every piece of a set of shards
    Verify(verify::Args),
    /// Rebuild missing or damaged shards
    Repair(repair::Args),
    /// Get the original file back from its shards
    Restore(restore::Args),
    /// Add parity shards to a fountain set, without touching the old ones
    Extend(repair::ExtendArgs),
    /// Compare shard layouts
    Layouts(layouts::Args),
}

pub(crate) fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Shard(args) => Console::run(args.json, |c| shard::run(args, c)),
        Command::Verify(args) => Console::run(args.json, |c| verify::run(args, c)),
        Command::Repair(args) => Console::run(args.json, |c| repair::run(args, c)),
        Command::Restore(args) => Console::run(args.json, |c| restore::run(args, c)),
        Command::Extend(args) => Console::run(args.json, |c| repair::extend(args, c)),
        Command::Layouts(args) => layouts::run(args),
    }
}

/// The exit code and the message for an error of the store.
pub(crate) fn failure(error: Error) -> Failure {
    let exit = match error {
        Error::Invalid(_) => Exit::Usage,
        Error::TooFew { .. } | Error::NoShards(_) => Exit::Incomplete,
        Error::Mismatch => Exit::Untrusted,
        Error::Interrupted => Exit::Interrupted,
        Error::Exists { .. } => {
            return Exit::Failed.because(format!("{error}. Add --overwrite to replace it"));
        }
        Error::Io { ref source, .. } if source.raw_os_error() == Some(libc::EMFILE) => {
            return Exit::Failed.because(format!(
                "{error}. Every shard stays open, so raise the hard limit on open files \
                 (ulimit -Hn) to twice the number of shards and 20 more"
            ));
        }
        _ => Exit::Failed,
    };
    exit.because(error)
}
