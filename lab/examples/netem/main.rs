//! Sends the same numbered streams through the kernel's netem and through the channel model.
//!
//! `bench/netem` runs both halves. They are apart so that only the first needs an emulated guest.
//!
//! - `netem measure` prints the kernel's figures, as one JSON line for each case. It replaces the
//!   qdisc of `lo`, and refuses to run on a host that has a route.
//! - `netem compare` reads those lines, runs the model, and prints a Markdown table. It exits with
//!   1 if a figure of the kernel's is outside the model's interval.

mod cases;
mod compare;
mod figures;
#[cfg(target_os = "linux")]
mod kernel;

use std::process::ExitCode;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

fn main() -> ExitCode {
    let outcome = match std::env::args().nth(1).as_deref() {
        #[cfg(target_os = "linux")]
        Some("measure") => kernel::print_figures(),
        Some("compare") => compare::print_table(std::io::stdin().lock()),
        _ => Err("run bench/netem, which needs Linux".into()),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
