//! `ripplecast recv`.

mod args;
mod display;
mod exec;
mod keep;
mod taps;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use ripplecast_receiver::{Builder, DiskError, Error, Event, Received, Receiver};
use tokio::time::{Instant, sleep_until};

use crate::advice;
use crate::console::Console;
use crate::exit::{Exit, Failure};
use crate::signals::Signals;
pub(crate) use args::{Args, Tuning};
use display::Display;
pub(crate) use display::{cost, overhead};
use keep::Keeper;
pub(crate) use taps::Impaired;
use taps::Recorder;

/// How long nothing useful may arrive before the receiver says what it knows.
pub(crate) const PATIENCE: Duration = Duration::from_secs(3);

struct Session<'a> {
    args: &'a Args,
    receiver: Receiver,
    keeper: Option<&'a Keeper>,
    display: Display<'a>,
    signals: Signals,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let mut console = Console::new(args.output);
    if args.stdout {
        console.spare_stdout();
    }
    console.run(async |console, signals| receive(&args, console, signals).await)
}

pub(crate) fn failure(error: &Error) -> Failure {
    let exit = match error {
        Error::Net(error) => error.into(),
        Error::Invalid(_) => Exit::Usage,
        Error::Timeout { .. } | Error::CutOff { .. } | Error::Stalled => Exit::Incomplete,
        Error::Corrupt | Error::Disk(DiskError::Mismatch { .. }) => Exit::Untrusted,
        Error::Untrusted { reason, .. } => {
            let cure = advice::cure(*reason).unwrap_or("check the keys");
            return Exit::Untrusted.because(format!("{error}; {cure}"));
        }
        _ => Exit::Failed,
    };
    exit.because(error)
}

async fn receive(args: &Args, console: &mut Console, signals: Signals) -> Result<(), Failure> {
    let keeper = Keeper::new(args)?;
    let mut builder = destination(args, keeper.as_ref())?;
    if let Some(impairment) = &args.impair {
        builder = builder.impair(Impaired::new(impairment, args.seed)?);
    }
    let recorder = args
        .record_trace
        .as_deref()
        .map(Recorder::new)
        .transpose()?;
    if let Some(recorder) = &recorder {
        builder = builder.on_arrival(recorder.tap());
    }
    let receiver = builder.start().map_err(|error| failure(&error))?;
    advice::announce(&receiver.status(), console);
    let mut session = Session {
        args,
        receiver,
        keeper: keeper.as_ref(),
        display: Display::new(args, console),
        signals,
    };
    let outcome = session.run().await;
    session.receiver.shutdown().await;
    outcome.and(recorder.map_or(Ok(()), Recorder::finish))
}

fn destination(args: &Args, keeper: Option<&Keeper>) -> Result<Builder, Failure> {
    let builder = args.builder()?;
    Ok(match keeper {
        Some(keeper) => keeper.direct(builder),
        None if args.stdout => {
            // The standard handle would search every block for line ends.
            let stdout = io::stdout().as_fd().try_clone_to_owned();
            let closed = |error| Exit::Failed.because(format!("cannot use stdout: {error}"));
            builder.writer(File::from(stdout.map_err(closed)?))
        }
        None => {
            let builder = args.state.iter().fold(builder, Builder::state);
            match &args.device {
                Some(device) => builder.device(device).overwrite(args.overwrite),
                None => builder.folder(&args.out).overwrite(args.overwrite),
            }
        }
    })
}

impl Session<'_> {
    async fn run(&mut self) -> Result<(), Failure> {
        // Set only after something has happened, so that an idle receiver never wakes.
        let mut review_at = Some(Instant::now() + PATIENCE);
        let mut outcome = None;
        loop {
            let review = sleep_until(review_at.unwrap_or_else(Instant::now));
            let event = tokio::select! {
                event = self.receiver.next_event() => event,
                () = self.signals.first() => {
                    self.receiver.stop();
                    continue;
                }
                () = review, if review_at.is_some() => {
                    let again = outcome.is_none() && self.display.review(&self.receiver.status());
                    review_at = again.then(|| Instant::now() + PATIENCE / 3);
                    continue;
                }
            };
            review_at.get_or_insert_with(|| Instant::now() + PATIENCE);
            match event {
                Some(Ok(Event::Complete(received))) => match self.deliver(received).await {
                    Err(failure) if self.args.follow => self.display.console.warn(failure.message),
                    _ if self.args.follow => {}
                    delivered => outcome = Some(delivered),
                },
                Some(Ok(event)) => self.display.show(event, &self.receiver),
                Some(Err(error)) => {
                    return outcome.unwrap_or_else(|| {
                        Err(self.display.explain(&error, &self.receiver.status()))
                    });
                }
                None => return outcome.unwrap_or_else(|| Err(self.cut_short())),
            }
        }
    }

    async fn deliver(&mut self, mut received: Received) -> Result<(), Failure> {
        if let Some(keeper) = self.keeper {
            received.paths = keeper.shard(&received, self.display.console, &self.signals)?;
        }
        self.display.complete(&received, &self.receiver.status());
        let Some(command) = &self.args.exec else {
            return Ok(());
        };
        // A signal stops the receiver at once, but lets the command finish.
        let mut running = std::pin::pin!(exec::run(command, &received, self.display.console));
        loop {
            tokio::select! {
                outcome = &mut running => return outcome,
                () = self.signals.first() => self.receiver.stop(),
            }
        }
    }

    fn cut_short(&self) -> Failure {
        if !self.signals.came() {
            Exit::Failed.because("the receiver ended unexpectedly")
        } else if self.display.can_resume() {
            Exit::Interrupted.because("interrupted; run the same command to resume")
        } else {
            Exit::Interrupted.because("interrupted")
        }
    }
}
