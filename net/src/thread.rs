//! Hints to the scheduler about the calling thread. They need no privilege, may be ignored, and
//! do nothing outside Linux.

/// Asks to be run promptly after each wake-up, for no larger share of the processor. This is for
/// the threads that drain a socket or pace one.
pub fn urgent() {
    crate::sys::urgent();
}

/// Gives way to other threads, for the rest of this thread's life. This is for coding work.
pub fn background() {
    crate::sys::background();
}
