//! The application's handle to a running sender.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll};

use crate::event_queue::{EventQueue, Events};
use crate::session::{Session, StopRequest};
use crate::{Builder, Error, Event, Progress, Route};

/// A running sender, and a stream of its events.
///
/// Dropping it stops it in the background; [`Sender::shutdown`] also waits for that.
#[derive(Debug)]
pub struct Sender {
    events: Events,
    route: Route,
    remote: Remote,
}

/// Stops a sender from any thread. It does not keep the sender running.
#[derive(Clone, Debug)]
pub struct Remote {
    stop: Arc<StopRequest>,
}

impl Remote {
    /// Like [`Sender::stop`].
    pub fn stop(&self) {
        self.stop.is_made.store(true, Ordering::Relaxed);
    }
}

impl Sender {
    /// Where and how fast it sends.
    pub fn route(&self) -> &Route {
        &self.route
    }

    /// The next event; `None` after [`Event::Finished`] or an error. It is safe to cancel.
    pub async fn next_event(&mut self) -> Option<Result<Event, Error>> {
        self.events.recv().await
    }

    /// Waits for the end, passing over the other events. It is safe to cancel.
    pub async fn finish(&mut self) -> Result<Progress, Error> {
        loop {
            if let Event::Finished(progress) = self.next_event().await.ok_or(Error::Ended)?? {
                return Ok(progress);
            }
        }
    }

    /// A way to stop it from other threads and tasks.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Asks it to end. It tells the receivers, and then gives [`Event::Finished`].
    pub fn stop(&self) {
        self.remote.stop();
    }

    /// Stops it, and waits until the receivers have been told.
    pub async fn shutdown(mut self) {
        self.stop();
        while self.next_event().await.is_some() {}
    }

    /// Like [`Sender::shutdown`], for an owner that has found a source to be wrong. The receivers
    /// are told that.
    #[doc(hidden)]
    pub async fn reject_source(mut self) {
        (self.remote.stop.source_failed).store(true, Ordering::Relaxed);
        while self.events.recv().await.is_some() {}
    }

    pub(crate) fn start(builder: Builder) -> Result<Self, Error> {
        let ((event_queue, events), stop) = (EventQueue::new(), Arc::<StopRequest>::default());
        let route = Session::spawn(builder, event_queue, stop.clone())?;
        Ok(Sender {
            events,
            route,
            remote: Remote { stop },
        })
    }
}

impl futures_core::Stream for Sender {
    type Item = Result<Event, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.events.poll_recv(context)
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        self.stop();
    }
}
