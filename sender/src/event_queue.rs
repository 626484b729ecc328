//! The queue of events from the sender's threads to the application.

use ripplecast_proto::subscribe::MAX_SUBSCRIBERS;
use tokio::sync::mpsc;

use crate::{Error, Event, Progress};

pub(crate) type Events = mpsc::Receiver<Result<Event, Error>>;

pub(crate) struct EventQueue(mpsc::Sender<Result<Event, Error>>);

impl EventQueue {
    pub(crate) fn new() -> (Self, Events) {
        let (sender, events) = mpsc::channel(CAPACITY);
        (EventQueue(sender), events)
    }

    /// Whether the application has read every earlier event. Progress events can be large, so one
    /// is queued only then.
    pub(crate) fn is_drained(&self) -> bool {
        self.0.capacity() == CAPACITY
    }

    /// Queues an event that may be missed, unless only the reserved slots are left.
    pub(crate) fn push_if_room(&self, event: Event) {
        if self.0.capacity() > RESERVED {
            self.push(event);
        }
    }

    /// Queues an event that happens only once, and so must not be missed.
    pub(crate) fn push(&self, event: Event) {
        // Slots are reserved for such events, so this fails only when the application has dropped
        // the sender.
        let _ = self.0.try_send(Ok(event));
    }

    pub(crate) fn finish(self, outcome: Result<Progress, Error>) {
        let _ = self.0.try_send(outcome.map(Event::Finished));
    }
}

/// Enough for all subscribers to come at once.
const CAPACITY: usize = 32 + MAX_SUBSCRIBERS;
/// Slots that are kept free for the events that happen only once.
const RESERVED: usize = 8;
