//! Why one side stopped, as it tells the other. A reason is a code, so no text crosses the wire.

use std::fmt;

/// Why a sender stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StopReason {
    /// It had sent all that its overhead allows, or all of its stream.
    Sent = 1,
    /// The receivers that it waited for had all finished, or were left behind.
    Confirmed,
    /// Its time ran out.
    TimeUp,
    /// A signal or its owner stopped it.
    Interrupted,
    /// Its source changed, or could not be read.
    SourceFailed,
}

/// Why a receiver gave up on a transfer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FailReason {
    /// A signal or its owner stopped it.
    Interrupted = 1,
    /// Its disk or device has too little space.
    DiskFull,
    /// The transfer passes one of its limits, or does not suit its destination.
    Refused,
    /// It has other content under the same name, and may not replace that.
    Exists,
    /// Its disk or its consumer failed in another way.
    CannotWrite,
    /// The data failed its hash.
    Corrupt,
    /// It missed a part of a stream that will not be sent again.
    CutOff,
    /// It holds a version that was sent later.
    Superseded,
    /// Its own time limit ran out.
    TimedOut,
    /// It takes one transfer, and took another.
    TookAnother,
    /// The transfer is an update to an old copy that it does not hold.
    NoBase,
}

impl StopReason {
    /// A stable name in snake case, for programs.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// `None` for a code of a later release.
    pub(super) fn from_code(code: u8) -> Option<Self> {
        use StopReason::*;
        let all = [Sent, Confirmed, TimeUp, Interrupted, SourceFailed];
        all.into_iter().find(|&reason| reason as u8 == code)
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Sent => ("sent", "had sent all that it was told to"),
            Self::Confirmed => (
                "confirmed",
                "was done with the receivers that it waited for",
            ),
            Self::TimeUp => ("time_up", "reached its time limit"),
            Self::Interrupted => ("interrupted", "was interrupted"),
            Self::SourceFailed => ("source_failed", "found its source changed or unreadable"),
        }
    }
}

impl FailReason {
    /// A stable name in snake case, for programs.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// `None` for a code of a later release.
    pub(super) fn from_code(code: u8) -> Option<Self> {
        use FailReason::*;
        let all = [
            Interrupted,
            DiskFull,
            Refused,
            Exists,
            CannotWrite,
            Corrupt,
            CutOff,
            Superseded,
            TimedOut,
            TookAnother,
            NoBase,
        ];
        all.into_iter().find(|&reason| reason as u8 == code)
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Interrupted => ("interrupted", "interrupted"),
            Self::DiskFull => ("disk_full", "disk full"),
            Self::Refused => ("refused", "refused the transfer"),
            Self::Exists => ("exists", "refused to overwrite a file"),
            Self::CannotWrite => ("cannot_write", "cannot write its output"),
            Self::Corrupt => ("corrupt", "the data failed its hash"),
            Self::CutOff => ("cut_off", "missed a part of the stream"),
            Self::Superseded => ("superseded", "holds a later version"),
            Self::TimedOut => ("timed_out", "timed out"),
            Self::TookAnother => ("took_another", "took another transfer"),
            Self::NoBase => ("no_base", "lacks the old copy"),
        }
    }
}

/// Completes a sentence that starts with "the sender".
impl fmt::Display for StopReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words().1)
    }
}

/// A few words to put after the receiver's name.
impl fmt::Display for FailReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.words().1)
    }
}
