//! Hints to the scheduler about the calling thread. They need no privilege, may be ignored, and
//! do nothing outside Linux.

use std::time::Duration;

/// Asks to be run promptly after each wake-up, for no larger share of the processor. This is for
/// the threads that drain a socket or pace one.
pub fn urgent() {
    crate::sys::urgent();
}

/// Gives way to other threads, for the rest of this thread's life. This is for coding work.
pub fn background() {
    crate::sys::background();
}

/// Ends a [`background`] thread's turn, if the task that it has just done `took` much of one. It is
/// then seldom interrupted in the middle of the next, and receivers on one host advance together.
pub fn rest_after(took: Duration) {
    if took >= WORTH_A_TURN {
        std::thread::yield_now();
    }
}

/// The rest of a turn is forfeit, so on a busy host, ending one sooner would starve the thread.
const WORTH_A_TURN: Duration = Duration::from_millis(2);
