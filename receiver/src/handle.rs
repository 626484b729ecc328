//! The owner's end of a running receiver.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, mpsc};
use std::task::{Context, Poll};
use std::thread::JoinHandle;

use ripplecast_proto::{FailReason, TransferId};

use crate::error::Error;
use crate::event::{Event, Received};
use crate::event_queue::{EventReceiver, Shared};
use crate::input::Input;
use crate::options::Options;
use crate::service;
use crate::status::Status;

/// A running receiver, and a stream of its events.
///
/// Dropping it stops it in the background; [`Receiver::shutdown`] also waits for that.
#[derive(Debug)]
pub struct Receiver {
    queue: EventReceiver,
    remote: Remote,
    pub(crate) thread: Option<JoinHandle<()>>,
    follow: bool,
    /// What a cancelled [`Receiver::receive`] had in hand.
    held: Option<Received>,
}

/// Stops or watches a receiver from any thread. It does not keep the receiver running.
#[derive(Clone, Debug)]
pub struct Remote {
    service: mpsc::Sender<Input>,
    shared: Arc<Shared>,
}

impl Remote {
    /// Like [`Receiver::status`].
    pub fn status(&self) -> Status {
        self.shared.status()
    }

    /// Like [`Receiver::stop`].
    pub fn stop(&self) {
        // It fails only if the receiver has ended.
        drop(self.service.send(Input::Stop));
    }
}

impl Receiver {
    /// The next event. An error is the last, and `None` means that the receiver has ended.
    /// It is safe to cancel.
    pub async fn next_event(&mut self) -> Option<Result<Event, Error>> {
        poll_fn(|context| self.poll_event(context)).await
    }

    /// Waits for the next whole transfer, passing over the other events. It is safe to cancel.
    ///
    /// Unless the receiver follows, this also waits until a sender that asks has heard the news,
    /// so the program may exit straight after.
    pub async fn receive(&mut self) -> Result<Received, Error> {
        loop {
            match poll_fn(|context| self.queue.poll(context)).await {
                Some(Ok(Event::Complete(received))) if self.follow => return Ok(received),
                Some(Ok(Event::Complete(received))) => self.held = Some(received),
                Some(Ok(_)) => {}
                Some(Err(error)) => return self.held.take().ok_or(error),
                None => return self.held.take().ok_or(Error::Ended),
            }
        }
    }

    /// A way to stop or watch it from other threads and tasks.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// What it knows now: who is on the air, and what has been dropped.
    pub fn status(&self) -> Status {
        self.remote.status()
    }

    /// Asks it to end. It saves what it has for a later run, and then its events run out.
    pub fn stop(&self) {
        self.remote.stop();
    }

    /// Answers an [`Event::Complete`] of a receiver whose owner confirms.
    #[doc(hidden)]
    pub fn confirm(&self, id: TransferId, outcome: Result<(), FailReason>) {
        // It fails only if the receiver has ended.
        drop(self.remote.service.send(Input::Confirm(id, outcome)));
    }

    /// Stops it, and waits until what it had is saved.
    pub async fn shutdown(mut self) {
        self.stop();
        while self.next_event().await.is_some() {}
    }

    pub(crate) fn start(options: Options) -> Result<Self, Error> {
        let follow = options.policy.follow;
        let (service, queue, thread) = service::spawn(options)?;
        let remote = Remote {
            service,
            shared: queue.shared.clone(),
        };
        Ok(Receiver {
            queue,
            remote,
            thread: Some(thread),
            follow,
            held: None,
        })
    }

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Event, Error>>> {
        match self.held.take() {
            Some(received) => Poll::Ready(Some(Ok(Event::Complete(received)))),
            None => self.queue.poll(context),
        }
    }
}

impl futures_core::Stream for Receiver {
    type Item = Result<Event, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_event(context)
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.stop();
    }
}
