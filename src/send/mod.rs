//! `ripplecast send`.

mod args;
mod compression;
mod display;
mod names;
mod omissions;
mod receivers;
mod recv_command;
mod sources;
mod waiting;

use ripplecast_sender::{Error, Event, NetError, Sender, SourceError};

use crate::console::Console;
use crate::exit::{Exit, Failure};
use crate::signals::Signals;
pub(crate) use args::{Args, code};
use display::Display;
use sources::Sources;

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    Console::new(args.output).run(async |console, signals| send(&args, console, signals).await)
}

pub(crate) fn failure(error: Error) -> Failure {
    let exit = match &error {
        Error::Net(error) => error.into(),
        Error::Setup(_) | Error::RateRequired(_) | Error::Source(SourceError::AllExcluded) => {
            Exit::Usage
        }
        Error::Incomplete { .. } => Exit::Incomplete,
        // Shards can turn out to be too few only once they are read.
        Error::Source(SourceError::Read { error, .. }) if sources::is_too_few(error) => {
            Exit::Incomplete
        }
        _ => Exit::Failed,
    };
    exit.because(error)
}

async fn send(args: &Args, console: &mut Console, signals: Signals) -> Result<(), Failure> {
    let (builder, sources) = Sources::add(args, args.builder()?, console)?;
    let sender = builder.start().map_err(|error| {
        let is_about_group = matches!(
            error,
            Error::Net(
                NetError::NoRoute { .. }
                    | NetError::NoAddress { .. }
                    | NetError::Unreachable { .. }
            )
        );
        let mut failure = failure(error);
        if is_about_group && args.subscribers.listen.is_some() {
            failure.message += ". --no-multicast serves the subscribers alone";
        }
        failure
    })?;
    let mut display = Display::new(args, sender.route().clone(), console);
    let outcome = show_until_end(sender, &sources, &mut display, signals).await;
    match args.skip_unreadable {
        true => outcome,
        false => display.missing.check(outcome),
    }
}

async fn show_until_end(
    mut sender: Sender,
    sources: &Sources,
    display: &mut Display<'_>,
    mut signals: Signals,
) -> Result<(), Failure> {
    loop {
        let event = tokio::select! {
            event = sender.next_event() => event,
            () = signals.first() => {
                sender.stop();
                continue;
            }
        };
        match event {
            Some(Ok(event)) => {
                if let Event::Started(transfer) = &event
                    && let Err(failure) = sources.check(transfer)
                {
                    sender.reject_source().await;
                    return Err(failure);
                }
                let finished = matches!(event, Event::Finished(_));
                display.show(event);
                if finished {
                    return signals.check();
                }
            }
            Some(Err(error)) => {
                if let Error::Incomplete { progress, .. } = &error {
                    display.incomplete(progress);
                    signals.check()?;
                }
                return Err(failure(error));
            }
            None => return Err(Exit::Failed.because("the sender ended unexpectedly")),
        }
    }
}
