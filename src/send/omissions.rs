//! What the receivers' copies will lack: skipped files, later additions, and links that they drop.

use std::ffi::OsStr;
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use ripplecast_receiver::{Manifest, escape};
use ripplecast_sender::{SkipKind, Skipped};
use serde_json::json;

use super::names::{self, MAX_NAMED};
use crate::console::Console;
use crate::exit::{Exit, Failure};
use crate::words;

/// The skipped files and folders that make the copies incomplete.
#[derive(Default)]
pub(super) struct Missing {
    count: usize,
    first_paths: Vec<String>,
}

impl Missing {
    /// Tells of skipped files. Programs get an event for each, and people the first few of a kind.
    pub(super) fn note(&mut self, all: &[Skipped], console: &Console) {
        for skipped in all {
            let kind = match skipped.kind {
                SkipKind::Special => "special",
                SkipKind::OverLimit => "over_limit",
                _ => "unreadable",
            };
            console.event(json!({
                "event": "skipped", "path": words::exact_path(&skipped.path),
                "reason": skipped.reason, "kind": kind,
            }));
        }
        let (missing, special): (Vec<_>, Vec<_>) = all.iter().partition(|it| it.kind.is_missing());
        warn_skipped(&special, "sockets, pipes and the like", console);
        warn_skipped(&missing, "that cannot be sent", console);
        self.count += missing.len();
        let paths = missing.iter().map(|skipped| words::path(&skipped.path));
        let room = MAX_NAMED - self.first_paths.len();
        self.first_paths.extend(paths.take(room));
    }

    /// Turns any `outcome` into a failure if something is missing. No receiver has a complete copy
    /// then, which is graver than that some are short. Only a signal keeps its exit code.
    pub(super) fn check(&self, outcome: Result<(), Failure>) -> Result<(), Failure> {
        if self.count == 0 {
            return outcome;
        }
        let message = format!(
            "the copies are incomplete, since {} could not be sent: {}; \
             --skip-unreadable accepts that",
            words::count(self.count, "path"),
            names::list(&self.first_paths, self.count)
        );
        let Err(failure) = outcome else {
            return Err(Exit::Failed.because(message));
        };
        let exit = match failure.exit {
            Exit::Incomplete => Exit::Failed,
            other => other,
        };
        Err(exit.because(format!("{}; also, {message}", failure.message)))
    }
}

/// Names the links that a receiver drops by default.
pub(super) fn warn_unsafe_links(manifest: &Manifest, console: &Console) {
    let entries = manifest.entries().iter().enumerate();
    let links: Vec<_> = entries
        .filter_map(|(index, entry)| Some((index, entry.path(), entry.link_target()?)))
        .filter(|&(index, ..)| !manifest.link_stays_inside(index))
        .collect();
    if links.is_empty() {
        return;
    }
    let shown = (links.iter()).map(|(_, path, to)| format!("{} -> {}", escape(path), escape(to)));
    console.insist(format!(
        "warning: receivers drop links that lead outside the transfer, unless they run \
         `recv --unsafe-links`: {}",
        names::list(shown, links.len())
    ));
    for (_, path, target) in links {
        let (path, target) = (exact(path), exact(target));
        console.event(json!({"event": "unsafe_link", "path": path, "target": target}));
    }
}

pub(super) fn warn_outdated(paths: &[PathBuf], console: &Console) {
    console.insist(format!(
        "warning: sent as first read, though grown or renamed since: {}",
        names::list(paths.iter().map(|path| words::path(path)), paths.len())
    ));
    for path in paths {
        console.event(json!({"event": "outdated", "path": words::exact_path(path)}));
    }
}

fn warn_skipped(all: &[impl Display], rest: &str, console: &Console) {
    for skipped in all.iter().take(MAX_NAMED) {
        console.insist(format!("warning: skipped {skipped}"));
    }
    if let more @ 1.. = all.len().saturating_sub(MAX_NAMED) {
        console.insist(format!(
            "warning: skipped {more} more {rest}; --json lists them all"
        ));
    }
}

fn exact(path: &[u8]) -> String {
    words::exact_path(OsStr::from_bytes(path).as_ref())
}
