//! The exit code for each of the receiver's errors.

use ripplecast_receiver::{DiskError, Error, Event, escape};

use crate::exit::{Exit, Failure};
use crate::{advice, capture};

pub(crate) fn failure(error: &Error) -> Failure {
    let exit = match error {
        Error::Net(error) => error.into(),
        Error::Invalid(_) => Exit::Usage,
        Error::Timeout { status, .. } if capture::has_ended(status) => {
            let missed = match (&status.transfers[..], &status.only_announced) {
                ([], Some(name)) => format!("{} could be taken", escape(name)),
                ([], None) => "any transfer could be taken".into(),
                _ => "the transfer is whole".into(),
            };
            return Exit::Incomplete.because(format!("the capture ends before {missed}"));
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
