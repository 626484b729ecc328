//! The way from the receiver's threads to its owner.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Instant;

use tokio::sync::mpsc;

use ripplecast_net::lock;

use crate::error::Error;
use crate::event::Event;
use crate::status::Status;

/// The channel itself is unbounded. The bound is kept by [`EventSender::send_if_room`], and by
/// opening no transfer unless [`EventSender::has_room`].
pub(crate) struct EventSender {
    sender: mpsc::UnboundedSender<Result<Event, Error>>,
    shared: Arc<Shared>,
}

#[derive(Debug)]
pub(crate) struct EventReceiver {
    events: mpsc::UnboundedReceiver<Result<Event, Error>>,
    pub(crate) shared: Arc<Shared>,
}

impl EventSender {
    pub(crate) fn new(status: Status) -> (Self, EventReceiver) {
        let (sender, events) = mpsc::unbounded_channel();
        let status = Mutex::new((status, Instant::now()));
        let shared = Arc::new(Shared {
            unread: AtomicUsize::new(0),
            unread_bytes: AtomicUsize::new(0),
            status,
        });
        (
            EventSender {
                sender,
                shared: shared.clone(),
            },
            EventReceiver { events, shared },
        )
    }

    pub(crate) fn has_room(&self) -> bool {
        self.shared.unread.load(Ordering::Relaxed) < MAX_UNREAD
    }

    /// The memory that unread events hold.
    pub(crate) fn unread_bytes(&self) -> usize {
        self.shared.unread_bytes.load(Ordering::Relaxed)
    }

    /// Sends an event that may be missed. Such events alone never hold up a transfer.
    pub(crate) fn send_if_room(&self, event: Event) {
        if self.shared.unread.load(Ordering::Relaxed) < MAX_UNREAD / 2
            && self.unread_bytes() < MAX_INCIDENTAL_BYTES
        {
            self.send(Ok(event));
        }
    }

    pub(crate) fn send(&self, event: Result<Event, Error>) {
        self.shared.unread.fetch_add(1, Ordering::Relaxed);
        self.shared
            .unread_bytes
            .fetch_add(weight(&event), Ordering::Relaxed);
        // It fails only when the owner has gone.
        drop(self.sender.send(event));
    }

    pub(crate) fn set_status(&self, status: Status) {
        *lock(&self.shared.status) = (status, Instant::now());
    }
}

impl EventReceiver {
    pub(crate) fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Event, Error>>> {
        self.events.poll_recv(context).map(|event| {
            event.inspect(|event| {
                self.shared.unread.fetch_sub(1, Ordering::Relaxed);
                self.shared
                    .unread_bytes
                    .fetch_sub(weight(event), Ordering::Relaxed);
            })
        })
    }
}

impl Shared {
    pub(crate) fn status(&self) -> Status {
        let (status, taken) = lock(&self.status).clone();
        status.aged(taken.elapsed())
    }
}

const MAX_UNREAD: usize = 128;
const MAX_INCIDENTAL_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(crate) struct Shared {
    unread: AtomicUsize,
    unread_bytes: AtomicUsize,
    status: Mutex<(Status, Instant)>,
}

fn weight(event: &Result<Event, Error>) -> usize {
    let (offer, data) = match event {
        Ok(Event::Complete(received)) => (
            &received.offer,
            received.data.as_ref().map_or(0, |data| data.len()),
        ),
        Ok(Event::Failed { offer, .. } | Event::Declined(offer)) => (offer, 0),
        _ => return 0,
    };
    data + offer.manifest().map_or(0, |manifest| manifest.heap_bytes())
}
