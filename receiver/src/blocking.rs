//! The receiver for programs with no async runtime.
//!
//! ```no_run
//! let received = ripplecast_receiver::Builder::new().start_blocking()?.receive()?;
//! for (entry, data) in received.files() {
//!     println!("{}: {} bytes", ripplecast_receiver::escape(entry.path()), data.len());
//! }
//! # Ok::<(), ripplecast_receiver::Error>(())
//! ```

use std::time::{Duration, Instant};

use ripplecast_net::wait;

use crate::error::Error;
use crate::event::{Event, Received};
use crate::handle::Remote;
use crate::status::Status;

/// A running receiver, and an iterator over its events.
///
/// Dropping it stops it, and waits until what it had is saved.
#[derive(Debug)]
pub struct Receiver(pub(crate) crate::Receiver);

impl Receiver {
    /// Waits for the next whole transfer, like [`crate::Receiver::receive`].
    pub fn receive(&mut self) -> Result<Received, Error> {
        wait(self.0.receive(), None).unwrap_or(Err(Error::Ended))
    }

    /// Like [`Receiver::receive`], but gives `Ok(None)` after `limit`. The receiver goes on.
    pub fn receive_within(&mut self, limit: Duration) -> Result<Option<Received>, Error> {
        wait(self.0.receive(), Instant::now().checked_add(limit)).transpose()
    }

    /// The next event, or `Ok(None)` after `limit`. At the end it gives [`Error::Ended`].
    pub fn next_within(&mut self, limit: Duration) -> Result<Option<Event>, Error> {
        let event = wait(self.0.next_event(), Instant::now().checked_add(limit));
        event
            .map(|event| event.unwrap_or(Err(Error::Ended)))
            .transpose()
    }

    /// A way to stop or watch it from other threads.
    pub fn remote(&self) -> Remote {
        self.0.remote()
    }

    /// What it knows now: who is on the air, and what has been dropped.
    pub fn status(&self) -> Status {
        self.0.status()
    }

    /// Asks it to end. It saves what it has for a later run, and then its events run out.
    pub fn stop(&self) {
        self.0.stop();
    }
}

impl Iterator for Receiver {
    type Item = Result<Event, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        wait(self.0.next_event(), None).flatten()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.stop();
        self.for_each(drop);
        drop(self.0.thread.take().map(std::thread::JoinHandle::join));
    }
}
