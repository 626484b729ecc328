//! The exit code for each of the receiver's errors.

use ripplecast_receiver::{DiskError, Error};

use crate::advice;
use crate::exit::{Exit, Failure};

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
