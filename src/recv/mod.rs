//! `ripplecast recv`.

mod args;
mod display;
mod exec;
mod failure;
mod keep;
mod taps;
mod transfer_view;

use std::fs::File;
use std::io;
use std::os::fd::AsFd;

use ripplecast_receiver::{Builder, Error, Event, Received, Receiver, temporary_folder};
use tokio::time::{Instant, sleep_until};

use crate::capture::{self, Capture};
use crate::console::Console;
use crate::exit::{Exit, Failure};
use crate::partials;
use crate::signals::Signals;
pub(crate) use args::{Args, NetworkArgs};
use display::Display;
pub(crate) use display::{ADVICE_DELAY, cost, overhead};
pub(crate) use failure::failure;
use keep::ShardWriter;
pub(crate) use taps::Impaired;
use taps::Recorder;

struct Session<'a> {
    args: &'a Args,
    receiver: Receiver,
    shard_writer: Option<&'a ShardWriter>,
    display: Display<'a>,
    signals: Signals,
    capture: Option<&'a Capture>,
    /// The latest failure that the receiver has gone on from.
    passed_failure: Option<Failure>,
}

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    let mut console = Console::new(args.output);
    if args.stdout {
        console.spare_stdout();
    }
    console.run(async |console, signals| receive(&args, console, signals).await)
}

async fn receive(args: &Args, console: &mut Console, signals: Signals) -> Result<(), Failure> {
    let shard_writer = ShardWriter::new(args)?;
    let builder = destination(args, shard_writer.as_ref())?;
    let (mut builder, capture) = args.network.replay(builder, None)?;
    let model = (args.impair.as_ref())
        .map(|impairment| Impaired::new(impairment, args.seed))
        .transpose()?;
    builder = model.iter().cloned().fold(builder, Builder::impair);
    let recorder = args
        .record_trace
        .as_deref()
        .map(Recorder::new)
        .transpose()?;
    if let Some(recorder) = &recorder {
        builder = builder.on_arrival(recorder.tap());
    }
    let receiver = builder.start().map_err(|error| failure(&error))?;
    let display = Display::new(args, console, &receiver.status());
    let mut session = Session {
        args,
        receiver,
        shard_writer: shard_writer.as_ref(),
        display,
        signals,
        capture: capture.as_ref(),
        passed_failure: None,
    };
    let outcome = session.run().await;
    session.receiver.shutdown().await;
    capture.iter().for_each(|it| it.sum_up(console));
    Impaired::explain(model.as_slice(), console);
    if !args.stdout {
        let state = args
            .device
            .as_ref()
            .map(|_| args.state.clone().unwrap_or_else(temporary_folder));
        partials::mention(
            state.as_ref().unwrap_or(&args.out),
            args.device.as_deref(),
            console,
        );
    }
    outcome.and(recorder.map_or(Ok(()), Recorder::finish))
}

fn destination(args: &Args, shard_writer: Option<&ShardWriter>) -> Result<Builder, Failure> {
    let builder = args.builder()?;
    Ok(match shard_writer {
        Some(shard_writer) => shard_writer.direct(builder),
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
        // Set only after something has happened, or while a cause of silence may yet show, so that
        // an idle receiver seldom wakes.
        let mut review_at = Some(Instant::now() + ADVICE_DELAY);
        let mut outcome = None;
        loop {
            let review = sleep_until(review_at.unwrap_or_else(Instant::now));
            let event = tokio::select! {
                event = self.receiver.next_event() => event,
                () = self.signals.first() => {
                    self.receiver.stop();
                    continue;
                }
                // A capture is diagnosed once, at its end.
                () = review, if review_at.is_some() && self.capture.is_none() => {
                    let again = outcome.is_none().then(|| self.display.review(&self.receiver.status()));
                    review_at = again.flatten().map(|delay| Instant::now() + delay);
                    continue;
                }
            };
            let soon = Instant::now() + ADVICE_DELAY;
            review_at = Some(review_at.map_or(soon, |at| at.min(soon)));
            match event {
                Some(Ok(Event::Complete(received))) => match self.deliver(received).await {
                    Err(failure) if self.args.follow => {
                        self.display.console.warn(&failure.message);
                        self.passed_failure = Some(failure);
                    }
                    _ if self.args.follow => {}
                    delivered => outcome = Some(delivered),
                },
                Some(Ok(event)) => {
                    self.passed_failure = failure::of_event(&event).or(self.passed_failure.take());
                    self.display.show(event, &self.receiver);
                }
                Some(Err(error)) => return outcome.unwrap_or_else(|| self.conclude(&error)),
                None => return outcome.unwrap_or_else(|| Err(self.cut_short())),
            }
        }
    }

    /// The outcome of a receiver that ends with an error, as one does at the end of a capture.
    fn conclude(&mut self, error: &Error) -> Result<(), Failure> {
        let status = self.receiver.status();
        if let Some(failure) = self.capture.and_then(|it| it.emptiness(&status)) {
            return Err(failure);
        }
        let has_run_out = matches!(error, Error::Timeout { .. } | Error::Untrusted { .. });
        if has_run_out && capture::has_ended(&status) && status.transfers.is_empty() {
            match self.passed_failure.take() {
                Some(failure) => return Err(failure),
                None if self.display.has_received && status.only_announced.is_none() => {
                    return self.capture.map_or(Ok(()), Capture::check_all_read);
                }
                None => {}
            }
        }
        (self.display.advised).extend(self.capture.and_then(Capture::false_advice));
        Err(self.display.explain(error, &status))
    }

    async fn deliver(&mut self, mut received: Received) -> Result<(), Failure> {
        if let Some(shard_writer) = self.shard_writer {
            let console = &mut *self.display.console;
            received.paths =
                shard_writer.shard(&received, &self.receiver, console, &self.signals)?;
        }
        self.display.complete(&received, &self.receiver.status());
        let Some(command) = &self.args.exec else {
            return Ok(());
        };
        // A signal stops the receiver at once, but lets the command finish.
        let console = &*self.display.console;
        let mut running =
            std::pin::pin!(exec::run(command, &received, console, self.signals.clone()));
        loop {
            tokio::select! {
                outcome = &mut running => return outcome,
                () = self.signals.first() => {
                    self.receiver.stop();
                    console.say("waiting for --exec to finish; a second signal ends the wait");
                }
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
