//! Lines for people, events for programs, progress for both, and Ctrl-C.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ripplecast_store::{Progress, Stage};
use serde_json::{Value, json};

use crate::exit::Failure;
use crate::signals::Signals;
use crate::units;

pub(super) struct Console {
    /// The first stops the work at the next stripe, so that it can remove its partial files.
    signals: Option<Signals>,
    json: bool,
    terminal: bool,
    bar: Option<(Stage, ProgressBar)>,
    started: Instant,
    last_line: Instant,
    last_event: Option<Instant>,
}

const LINE_EVERY: Duration = Duration::from_secs(5);
const EVENT_EVERY: Duration = Duration::from_millis(500);

impl Console {
    /// Runs a command. With `json`, a failure is also the last event.
    pub(super) fn run(
        json: bool,
        command: impl FnOnce(&mut Self) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut console = Self {
            // Without it a signal ends the process, and the next run clears the partial files.
            signals: Signals::watch().ok(),
            json,
            terminal: io::stderr().is_terminal(),
            bar: None,
            started: Instant::now(),
            last_line: Instant::now(),
            last_event: None,
        };
        command(&mut console).inspect_err(|failure| {
            let (exit, message) = (failure.exit as u8, &failure.message);
            console.event(json!({"event": "error", "exit": exit, "message": message}));
        })
    }

    pub(super) fn say(&mut self, line: impl Display) {
        self.bar = None;
        let _ = writeln!(io::stderr(), "{line}");
    }

    pub(super) fn warn(&mut self, message: String) {
        self.say(format!("warning: {message}"));
        self.event(json!({"event": "warning", "message": message}));
    }

    pub(super) fn event(&self, event: Value) {
        if self.json {
            // A reader that has gone away is no reason to abandon a repair.
            let _ = writeln!(io::stdout(), "{event}");
        }
    }

    pub(super) fn elapsed(&self) -> Duration {
        self.started.elapsed()
    }

    pub(super) fn progress(&mut self, progress: Progress) -> ControlFlow<()> {
        let (stage, done, total) = (progress.stage.name(), progress.done, progress.total);
        if done == total || self.last_event.is_none_or(|at| at.elapsed() >= EVENT_EVERY) {
            self.last_event = Some(Instant::now());
            self.event(json!({"event": "progress", "stage": stage, "done": done, "total": total}));
        }
        if self.terminal {
            self.bar.take_if(|(shown, _)| *shown != progress.stage);
            let new = || (progress.stage, bar(stage, total));
            self.bar.get_or_insert_with(new).1.set_position(done);
        } else if self.last_line.elapsed() >= LINE_EVERY {
            self.last_line = Instant::now();
            let (done, total) = (units::size(done), units::size(total));
            self.say(format!("{stage}: {done} of {total}"));
        }
        match self.signals.as_ref().is_some_and(Signals::came) {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    }
}

fn bar(stage: &'static str, total: u64) -> ProgressBar {
    let template = "{prefix} {wide_bar} {decimal_bytes} of {decimal_total_bytes}, \
                    {decimal_bytes_per_sec}, {eta} left";
    ProgressBar::new(total)
        .with_style(ProgressStyle::with_template(template).expect("the template is valid"))
        .with_prefix(stage)
        .with_finish(ProgressFinish::AndClear)
}
