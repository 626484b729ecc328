//! Runs an experiment under a progress bar, and writes its report where it was asked for.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use ripplecast_lab::{Error, Report, Shortfall, Watch};

use crate::exit::{Exit, Failure};
use crate::signals::Signals;

const REDRAW: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct ReportArgs {
    /// Print one JSON object in place of the table
    #[arg(long)]
    json: bool,
    /// Write the rows as CSV to FILE, or print them in place of the table
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    csv: Option<PathBuf>,
    /// Draw the result, with its confidence intervals
    #[arg(long, value_name = "FILE.svg", value_parser = svg_path)]
    plot: Option<PathBuf>,
    /// The same seed gives the same simulation
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub(super) seed: u64,
}

impl ReportArgs {
    pub(super) fn present(
        &self,
        experiment: impl FnOnce(&Watch) -> Result<Report, Error> + Send,
    ) -> Result<(), Failure> {
        let csv_file = self.csv.as_deref().filter(|path| *path != Path::new("-"));
        let print_csv = self.csv.is_some() && csv_file.is_none();
        if self.json && print_csv {
            return Err(Exit::Usage.because("--json and --csv would both print. Give --csv a FILE"));
        }
        // Found out now, rather than after a long run.
        for path in [csv_file, self.plot.as_deref()].into_iter().flatten() {
            check_writable(path).map_err(|error| cannot_write(path, error))?;
        }
        let outcome = supervise(experiment).map_err(|error| Exit::Failed.because(error))?;
        let report = outcome.map_err(failure)?;

        let printed = print(&match (self.json, print_csv) {
            (true, _) => format!("{}\n", report.json),
            (_, true) => report.csv(),
            _ => report.text.clone(),
        });
        if let Some(path) = csv_file {
            std::fs::write(path, report.csv()).map_err(|error| cannot_write(path, error))?;
        }
        if let Some(path) = &self.plot {
            let svg = report.svg().map_err(failure)?;
            std::fs::write(path, svg).map_err(|error| cannot_write(path, error))?;
        }
        match report.shortfall {
            None => printed,
            Some(Shortfall::Incomplete(why)) => Err(Exit::Incomplete.because(why)),
            Some(Shortfall::Different(why)) => Err(Exit::Untrusted.because(why)),
        }
    }
}

/// A reader that has seen enough, such as `head`, is no failure.
pub(super) fn print(text: &str) -> Result<(), Failure> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Exit::Failed.because(format!("cannot print the result: {error}")))
        }
        _ => Ok(()),
    }
}

pub(super) fn failure(error: Error) -> Failure {
    let exit = match error {
        Error::Invalid(_) => Exit::Usage,
        Error::Failed(_) => Exit::Failed,
        Error::WrongBytes(_) => Exit::Untrusted,
        Error::Interrupted => Exit::Interrupted,
    };
    exit.because(error)
}

/// A signal cancels the experiment and waits for it, so that it can clean up.
fn supervise<T: Send>(experiment: impl FnOnce(&Watch) -> T + Send) -> io::Result<T> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().build()?;
    // Removing a race's copies can take minutes, so only a second signal cuts that short.
    let mut signals = Signals::with_grace(Duration::MAX)?;
    let style = ProgressStyle::with_template("{wide_bar} {percent:>3}%  {elapsed}");
    let bar = ProgressBar::no_length().with_style(style.map_err(io::Error::other)?);
    let watch = &Watch::default();
    let (running, mut ended) = tokio::sync::oneshot::channel::<()>();
    let outcome = thread::scope(|scope| {
        let worker = scope.spawn(move || {
            let _running = running;
            experiment(watch)
        });
        runtime.block_on(async {
            loop {
                tokio::select! {
                    _ = &mut ended => break,
                    () = signals.first() => watch.cancel(),
                    () = tokio::time::sleep(REDRAW) => {
                        let (done, total) = watch.progress();
                        bar.set_length(total.max(1));
                        bar.set_position(done);
                    }
                }
            }
        });
        worker.join()
    });
    bar.finish_and_clear();
    Ok(outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
}

/// Leaves what is at `path` as it was.
fn check_writable(path: &Path) -> io::Result<()> {
    match OpenOptions::new().write(true).create_new(true).open(path) {
        Ok(_) => std::fs::remove_file(path),
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        // Opening and closing a pipe would tell its reader that all has been said.
        Err(_) if !path.is_file() && !path.is_dir() => Ok(()),
        Err(_) => OpenOptions::new().write(true).open(path).map(drop),
    }
}

fn cannot_write(path: &Path, error: io::Error) -> Failure {
    Exit::Failed.because(format!("cannot write {}: {error}", path.display()))
}

fn svg_path(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
    match path.extension() {
        Some(extension) if !extension.eq_ignore_ascii_case("svg") => Err(format!(
            "plots are SVG. Name it {}",
            path.with_extension("svg").display()
        )),
        _ => Ok(path),
    }
}
