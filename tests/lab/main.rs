//! The `lab` subcommands, as a user runs them.

mod lan;
mod simulations;
#[path = "../broadcast/support/skip.rs"]
mod skip;

use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

/// `words` are split at spaces, and each of `more` stays whole.
fn lab(folder: &Path, words: &str, more: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ripplecast"));
    command.current_dir(folder).arg("lab");
    command.args(words.split_whitespace()).args(more);
    command
}

fn run(folder: &Path, words: &str, more: &[&str]) -> Output {
    lab(folder, words, more).output().unwrap()
}

#[track_caller]
fn stdout(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn json(folder: &Path, words: &str, more: &[&str]) -> Value {
    serde_json::from_str(&stdout(run(folder, &format!("{words} --json"), more))).unwrap()
}
