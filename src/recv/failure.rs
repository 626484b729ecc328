//! The exit code for each of the receiver's errors.

use ripplecast_receiver::{DiskError, Error, Event, escape};

use crate::exit::{Exit, Failure};
use crate::{advice, capture};

pub(crate) fn failure(error: &Error) -> Failure {
    let exit = match error {
        Error::Net(error) => error.into(),
        Error::Invalid(_) => Exit::Usage,
        Error::Timeout { status, .. } if capture::has_ended(status) => {
            return Exit::Incomplete.because(match status.transfers.is_empty() {
                true => "the capture ends before any transfer could be taken",
                false => "the capture ends before the transfer is whole",
            });
        }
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

/// The failure that an event tells of, if any.
pub(super) fn of_event(event: &Event) -> Option<Failure> {
    match event {
        Event::Failed { offer, error, .. } => {
            let Failure { exit, message } = failure(error);
            Some(exit.because(format!("{} failed: {message}", escape(offer.name()))))
        }
        Event::Refused(refusal) => Some(Exit::Failed.because(refusal)),
        _ => None,
    }
}
