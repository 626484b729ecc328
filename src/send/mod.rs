//! `ripplecast send`.

mod args;
mod display;
mod receivers;
mod recv_command;
mod sources;

use ripplecast_sender::{Error, Event, SourceError};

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
        Error::Setup(_) | Error::RateRequired(_) => Exit::Usage,
        Error::Incomplete { .. } => Exit::Incomplete,
        // Shards can turn out to be too few only once they are read.
        Error::Source(SourceError::Read { error, .. }) if sources::is_too_few(error) => {
            Exit::Incomplete
        }
        _ => Exit::Failed,
    };
    exit.because(error)
}

async fn send(args: &Args, console: &mut Console, mut signals: Signals) -> Result<(), Failure> {
    let (builder, sources) = Sources::add(args, args.builder()?, console)?;
    let mut sender = builder.start().map_err(failure)?;
    let mut display = Display::new(args, sender.route().clone(), console);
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
                if let Event::Started(transfer) = &event {
                    sources.check(transfer)?;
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
