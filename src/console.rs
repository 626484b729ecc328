//! Lines for people, events for programs, and the live rows of a terminal.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::ops::Range;
use std::time::{Duration, Instant};

use console::{Alignment, Term, measure_text_width, pad_str, truncate_str};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ripplecast_receiver::escape;
use serde_json::{Value, json};

use crate::exit::{Exit, Failure};
use crate::signals::Signals;

#[derive(clap::Args, Clone, Copy)]
#[command(next_help_heading = "Output")]
pub(crate) struct OutputArgs {
    /// Write one JSON event per line to stdout
    #[arg(long)]
    pub(crate) json: bool,
    /// Print only warnings and errors
    #[arg(long, short)]
    pub(crate) quiet: bool,
}

pub(crate) struct Console {
    output: OutputArgs,
    /// Stdout carries data, so stderr carries the events and nothing else.
    events_on_stderr: bool,
    terminal: bool,
    live: Option<ProgressBar>,
    /// Fields for the `error` event, should there be one.
    details: Value,
    next_line: Instant,
    line_gap: Duration,
    next_event: Instant,
}

/// One live line of a terminal.
pub(crate) enum Row {
    Text(String),
    Bar {
        label: String,
        fraction: f64,
        text: String,
    },
}

/// Plain progress lines come ever more seldom, so that a long run does not fill a log.
const FIRST_LINE_GAP: Duration = Duration::from_secs(5);
const LAST_LINE_GAP: Duration = Duration::from_secs(600);
const EVENT_GAP: Duration = Duration::from_millis(350);
const LABEL_WIDTH: usize = 16;
/// Room for the usual text, so that the bar keeps its length as the figures change.
const TEXT_WIDTH: usize = 44;

impl Console {
    pub(crate) fn new(output: OutputArgs) -> Self {
        let dumb = std::env::var_os("TERM").is_none_or(|term| term == "dumb");
        let tracing = tracing::enabled!(tracing::Level::DEBUG);
        // Events on the same screen would tear the live rows.
        let shared = output.json && io::stdout().is_terminal();
        Self {
            output,
            events_on_stderr: false,
            terminal: io::stderr().is_terminal() && !(dumb || tracing || shared || output.quiet),
            live: None,
            details: json!({}),
            next_line: Instant::now() + FIRST_LINE_GAP,
            line_gap: FIRST_LINE_GAP,
            next_event: Instant::now(),
        }
    }

    /// Leaves stdout to the data.
    pub(crate) fn spare_stdout(&mut self) {
        self.events_on_stderr = self.output.json;
        self.terminal &= !self.output.json && !io::stdout().is_terminal();
    }

    /// Runs a command that waits on the network.
    pub(crate) fn run(
        mut self,
        command: impl AsyncFnOnce(&mut Self, Signals) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build();
        let outcome = match runtime.and_then(|runtime| Ok((runtime, Signals::watch()?))) {
            Ok((runtime, signals)) => runtime.block_on(command(&mut self, signals)),
            Err(error) => Err(Exit::Failed.because(format!("cannot start: {error}"))),
        };
        self.conclude(outcome)
    }

    /// Makes a failure the last event.
    pub(crate) fn conclude(mut self, outcome: Result<(), Failure>) -> Result<(), Failure> {
        self.clear();
        outcome.map_err(|failure| {
            let event =
                json!({"event": "error", "exit": failure.exit as u8, "message": failure.message});
            self.event(merge(event, self.details.clone()));
            match self.events_on_stderr {
                true => failure.exit.because(""),
                false => failure,
            }
        })
    }

    pub(crate) fn detail_error(&mut self, details: Value) {
        self.details = details;
    }

    pub(crate) fn say(&self, line: impl Display) {
        if !self.output.quiet {
            self.insist(line);
        }
    }

    /// Says a line that `--quiet` does not hide.
    pub(crate) fn insist(&self, line: impl Display) {
        let write = || write_line(io::stderr(), line.to_string());
        match &self.live {
            _ if self.events_on_stderr => {}
            Some(live) => live.suspend(write),
            None => write(),
        }
    }

    pub(crate) fn warn(&self, message: impl Display) {
        self.insist(format!("warning: {message}"));
        self.event(json!({"event": "warning", "message": message.to_string()}));
    }

    pub(crate) fn event(&self, event: Value) {
        if self.events_on_stderr {
            write_line(io::stderr(), printable(&event));
        } else if self.output.json {
            write_line(io::stdout(), printable(&event));
        }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.terminal
    }

    /// Whether it is time for a progress event.
    pub(crate) fn event_is_due(&mut self) -> bool {
        let due = self.output.json && Instant::now() >= self.next_event;
        if due {
            self.next_event = Instant::now() + EVENT_GAP;
        }
        due
    }

    /// Starts the plain progress lines afresh, for new work.
    pub(crate) fn restart_progress(&mut self) {
        (self.next_line, self.line_gap) = (Instant::now() + FIRST_LINE_GAP, FIRST_LINE_GAP);
    }

    /// Redraws the live rows, or away from a terminal prints them now and then.
    pub(crate) fn progress(&mut self, rows: &[Row]) {
        if self.terminal {
            let (height, width) = Term::stderr().size();
            let rows = rows.iter().take(usize::from(height).saturating_sub(1));
            let width = usize::from(width).saturating_sub(1);
            let lines: Vec<_> = rows.map(|row| row.draw(width)).collect();
            let live = self.live.get_or_insert_with(|| {
                let style = ProgressStyle::with_template("{msg}").expect("the template is valid");
                ProgressBar::no_length()
                    .with_style(style)
                    .with_finish(ProgressFinish::AndClear)
            });
            live.set_message(lines.join("\n"));
        } else if Instant::now() >= self.next_line {
            self.line_gap = LAST_LINE_GAP.min(self.line_gap * 3 / 2);
            self.next_line = Instant::now() + self.line_gap;
            rows.iter().for_each(|row| self.say(row.plain()));
        }
    }

    /// Takes the live rows off the screen.
    pub(crate) fn clear(&mut self) {
        self.live = None;
    }
}

impl Row {
    fn draw(&self, width: usize) -> String {
        let line = match self {
            Row::Text(text) => text.clone(),
            Row::Bar {
                label,
                fraction,
                text,
            } => {
                let label = truncate_str(label, LABEL_WIDTH, "…");
                let taken =
                    measure_text_width(&label) + text.len().max(TEXT_WIDTH) + "  100% ".len();
                let cells = width.saturating_sub(taken).clamp(5, 50);
                let full = (fraction.clamp(0.0, 1.0) * cells as f64) as usize;
                let bar = "█".repeat(full) + &"░".repeat(cells - full);
                format!("{label} {bar} {:>3}% {text}", whole_percent(*fraction))
            }
        };
        truncate_str(&line, width, "…").into_owned()
    }

    fn plain(&self) -> String {
        match self {
            Row::Text(text) => text.clone(),
            Row::Bar {
                label,
                fraction,
                text,
            } => format!("{label}: {}%, {text}", whole_percent(*fraction)),
        }
    }
}

/// Lines up columns. Those of `figures` are aligned to the right.
pub(crate) fn table<const N: usize>(figures: Range<usize>, rows: &[[String; N]]) -> Vec<String> {
    const WIDEST: usize = 28;
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widths = rows.iter().map(|row| measure_text_width(&row[column]));
        widths.max().unwrap_or(0).min(WIDEST)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().enumerate().map(|(column, cell)| {
            let side = match figures.contains(&column) {
                true => Alignment::Right,
                false => Alignment::Left,
            };
            let cell = truncate_str(cell, WIDEST, "…");
            pad_str(&cell, widths[column], side, None).into_owned()
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// The fields of both objects.
pub(crate) fn merge(mut first: Value, second: Value) -> Value {
    if let (Value::Object(first), Value::Object(second)) = (&mut first, second) {
        first.extend(second);
    }
    first
}

/// Rounded down, so that 100 means done.
pub(crate) fn whole_percent(fraction: f64) -> u32 {
    (fraction.clamp(0.0, 1.0) * 100.0) as u32
}

/// One write, so that the lines of several programs do not mix.
fn write_line(mut to: impl Write, line: String) {
    // A reader that has gone away is no reason to abandon a transfer.
    let _ = to.write_all((line + "\n").as_bytes());
}

/// JSON lets through characters that a terminal acts on, and a sender chooses the names.
fn printable(event: &Value) -> String {
    let mut line = String::new();
    for c in event.to_string().chars() {
        match c >= '\x7f' && escape(c.encode_utf8(&mut [0; 4]).as_bytes()).starts_with('\\') {
            true => line += &format!("\\u{:04x}", u32::from(c)),
            false => line.push(c),
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_keeps_its_text_and_cannot_steer_a_terminal() {
        let event = json!({"path": "é\u{9b}2J\u{202e}\x1b\x7f"});
        let line = printable(&event);
        assert_eq!(line, r#"{"path":"é\u009b2J\u202e\u001b\u007f"}"#);
        assert_eq!(serde_json::from_str::<Value>(&line).unwrap(), event);
    }

    #[test]
    fn a_bar_fits_any_width() {
        let row = Row::Bar {
            label: "名前".repeat(20),
            fraction: 0.5,
            text: "1 MB".into(),
        };
        for width in 1..200 {
            assert!(measure_text_width(&row.draw(width)) <= width);
        }
    }
}
