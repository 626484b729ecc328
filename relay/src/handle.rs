//! The owner's handle to a running relay.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;

use ripplecast_net::wait;
use ripplecast_proto::subscribe::MAX_SUBSCRIBERS;
use tokio::runtime;
use tokio::sync::{Notify, mpsc, watch};

use crate::service::Service;
use crate::{Builder, Error, Event, Route, Status};

/// A running relay, and a blocking iterator over its events. It runs until it is stopped.
///
/// Dropping it stops it in the background. Its events end once its sockets are closed.
#[derive(Debug)]
pub struct Relay {
    events: mpsc::Receiver<Result<Event, Error>>,
    status: watch::Receiver<Status>,
    route: Route,
    remote: Remote,
}

/// Stops a relay from any thread. It does not keep the relay running.
#[derive(Clone, Debug)]
pub struct Remote {
    stop: Arc<Notify>,
}

/// The relay's end of its events.
#[derive(Clone)]
pub(crate) struct EventQueue(mpsc::Sender<Result<Event, Error>>);

impl Remote {
    /// Like [`Relay::stop`].
    pub fn stop(&self) {
        self.stop.notify_one();
    }
}

impl Relay {
    /// Where its packets come from and go.
    pub fn route(&self) -> &Route {
        &self.route
    }

    /// What it has done so far.
    pub fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    /// The next event; `None` once it has ended. It is safe to cancel.
    pub async fn next_event(&mut self) -> Option<Result<Event, Error>> {
        self.events.recv().await
    }

    /// A way to stop it from other threads and tasks.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Asks it to end its subscriptions and stop.
    pub fn stop(&self) {
        self.remote.stop();
    }

    pub(crate) fn start(builder: Builder) -> Result<Self, Error> {
        let (queue, events) = mpsc::channel(2 * MAX_SUBSCRIBERS);
        let (publisher, status) = watch::channel(Status::default());
        let ((opened, route), stop) = (sync_channel(1), Arc::new(Notify::new()));
        let remote = Remote { stop: stop.clone() };
        let failed = opened.clone();
        let run = async move || {
            let service = match Service::open(builder, EventQueue(queue.clone()), publisher) {
                Ok((service, route)) => opened.send(Ok(route)).map(|()| service).ok(),
                Err(error) => opened.send(Err(error)).ok().and(None),
            }?;
            let error = tokio::select! {
                () = stop.notified() => None,
                error = service.run() => Some(error),
            }?;
            queue.send(Err(error)).await.ok()
        };
        let run = move || match runtime::Builder::new_current_thread().enable_all().build() {
            Ok(runtime) => drop(runtime.block_on(run())),
            Err(error) => drop(failed.send(Err(Error::System(error)))),
        };
        std::thread::Builder::new()
            .name("ripplecast-relay".into())
            .spawn(run)
            .map_err(Error::System)?;
        let ended = |_| Error::System(io::Error::other("its thread ended"));
        Ok(Relay {
            route: route.recv().map_err(ended)??,
            events,
            status,
            remote,
        })
    }
}

impl Iterator for Relay {
    type Item = Result<Event, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        wait(self.next_event(), None).flatten()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.stop();
    }
}

impl EventQueue {
    /// The event is dropped if the owner lags.
    pub(crate) fn push(&self, event: Event) {
        drop(self.0.try_send(Ok(event)));
    }
}
