//! The `ripplecast` program: arguments and display over the libraries.

mod advice;
mod allocator;
mod capture;
mod console;
mod degrees;
mod demo;
mod exit;
mod keys;
mod lab;
mod listen;
mod manual;
mod meter;
mod open_files;
mod partials;
mod recv;
mod relay;
mod send;
mod shards;
mod signals;
mod subscribers;
mod units;
mod words;

use std::process::ExitCode;

use clap::{ArgAction, CommandFactory, Parser, Subcommand};
use tracing::Level;

#[derive(Parser)]
#[command(version, about, max_term_width = 100, after_help = AFTER_HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Trace what happens on stderr. Give it twice for more
    #[arg(long, short, global = true, action = ArgAction::Count, display_order = 900)]
    verbose: u8,
}

#[derive(Subcommand)]
enum Command {
    /// Send a file to lossy receivers on this host, and show what each needed
    Demo(Box<demo::Args>),
    /// Broadcast files, folders or a pipe
    Send(Box<send::Args>),
    /// Receive a broadcast
    Recv(Box<recv::Args>),
    /// Pass a broadcast on to another link, or to subscribers
    Relay(Box<relay::Args>),
    /// List or clear the transfers that `recv` has not finished
    Partials(partials::Args),
    /// Show what is on the air, or why nothing is
    Listen(listen::Args),
    /// Make a key that encrypts, or a pair that signs
    Keygen(keys::Args),
    #[command(flatten)]
    Shards(shards::Command),
    /// Run lossy-network experiments
    #[command(subcommand)]
    Lab(Box<lab::Command>),
    #[command(flatten)]
    Manual(manual::Command),
}

const AFTER_HELP: &str = "\
Exit codes: 0 done and verified, 1 failed, 2 usage, 3 timed out or incomplete, \
4 failed a hash or a key, 130 interrupted.";

#[global_allocator]
static ALLOCATOR: allocator::Allocator = allocator::Allocator;

fn main() -> ExitCode {
    allocator::fit_address_space();
    let cli = Cli::parse();
    trace(cli.verbose);
    if matches!(cli.command, Command::Send(_) | Command::Shards(_)) {
        open_files::raise_limit();
    }
    exit::report(match cli.command {
        Command::Demo(args) => demo::run(*args),
        Command::Send(args) => send::run(*args),
        Command::Recv(args) => recv::run(*args),
        Command::Relay(args) => relay::run(*args),
        Command::Partials(args) => partials::run(args),
        Command::Listen(args) => listen::run(args),
        Command::Keygen(args) => keys::generate(args),
        Command::Shards(command) => shards::run(command),
        Command::Lab(command) => lab::run(*command),
        Command::Manual(command) => manual::run(command, Cli::command()),
    })
}

fn trace(verbose: u8) {
    let level = match verbose {
        0 => return,
        1 => Level::DEBUG,
        _ => Level::TRACE,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_writer(std::io::stderr)
        // It would complain of a closed stderr on stderr, and panic.
        .log_internal_errors(false)
        .init();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_is_sound_and_has_help() {
        fn check(command: &clap::Command) {
            for arg in command.get_arguments() {
                assert!(arg.get_help().is_some(), "{command}: {}", arg.get_id());
            }
            command.get_subcommands().for_each(check);
        }
        Cli::command().debug_assert();
        check(&Cli::command());
    }
}
