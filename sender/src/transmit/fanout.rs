//! The sockets of a sender that has subscribers, and perhaps a group too.
//!
//! No path may wait for another. So a full socket holds back only its own paths, and packets that
//! cannot leave the host count as lost.

use std::time::Duration;

use ripplecast_net::{Listener, NetError, SendSocket};
use ripplecast_proto::send::{Burst, Engine, To};

use crate::Event;
use crate::event_queue::EventQueue;

pub(super) struct Fanout<'a> {
    pub(super) listener: Listener,
    pub(super) group: Option<&'a SendSocket>,
    events: &'a EventQueue,
    /// For the group's socket and the subscribers'.
    backlogs: [Backlog; 2],
    has_warned: bool,
}

/// The part of a burst that a socket has yet to take.
struct Backlog {
    to: To,
    bytes: Vec<u8>,
    left: std::ops::Range<usize>,
    segment: usize,
    since: Duration,
}

impl<'a> Fanout<'a> {
    pub(super) fn new(
        listener: Listener,
        group: Option<&'a SendSocket>,
        events: &'a EventQueue,
    ) -> Self {
        let backlog = |_| Backlog {
            to: To::Group,
            bytes: Vec::new(),
            left: 0..0,
            segment: 0,
            since: Duration::ZERO,
        };
        Fanout {
            listener,
            group,
            events,
            backlogs: std::array::from_fn(backlog),
            has_warned: false,
        }
    }

    /// Gives the engine the subscribers' reports, and opens and ends their paths.
    pub(super) fn receive(&mut self, now: Duration, engine: &mut Engine) {
        let changes = self.listener.receive(now, |from, report| {
            engine.handle_report_on(To::Subscriber(from), now, Some(from), report)
        });
        for (event, interest) in changes {
            engine.subscribe(event.address, interest);
            self.events.push_if_room(Event::Subscriber(event));
        }
    }

    /// Sends what the sockets have room for, and returns whether a burst was due.
    pub(super) fn send(&mut self, now: Duration, engine: &mut Engine) -> bool {
        (0..self.backlogs.len()).for_each(|socket| self.flush(now, socket));
        let Some(burst) = engine.poll_burst_on(now, |to| self.is_open(to)) else {
            return false;
        };
        self.backlogs[socket_of(burst.to)].fill(now, &burst);
        self.flush(now, socket_of(burst.to));
        true
    }

    pub(super) fn is_flushed(&self) -> bool {
        self.backlogs.iter().all(|it| it.left.is_empty())
    }

    /// When to call [`Fanout::send`] next.
    pub(super) fn poll_timeout(&self, now: Duration, engine: &Engine) -> Duration {
        let due = engine.poll_timeout_on(|to| self.is_open(to));
        match self.is_flushed() {
            true => due,
            false => due.min(now + RETRY_PERIOD),
        }
    }

    fn is_open(&self, to: To) -> bool {
        self.backlogs[socket_of(to)].left.is_empty()
    }

    fn flush(&mut self, now: Duration, socket: usize) {
        let backlog = &mut self.backlogs[socket];
        while !backlog.left.is_empty() {
            let (packets, segment) = (&backlog.bytes[backlog.left.clone()], backlog.segment);
            let sent = match (backlog.to, self.group) {
                (To::Subscriber(to), _) => self.listener.try_send(to, packets, segment),
                (To::Group, None) => Some(packets.len()),
                (To::Group, Some(group)) => {
                    group.try_send(packets, segment).unwrap_or_else(|error| {
                        let is_passing = matches!(error, NetError::Dropped { .. });
                        if !is_passing && !std::mem::replace(&mut self.has_warned, true) {
                            let message = format!("{error}. Subscribers are served all the same");
                            self.events.push_if_room(Event::Warning { message });
                        }
                        Some(segment)
                    })
                }
            };
            match sent {
                Some(bytes) => backlog.left.start += bytes,
                None if now < backlog.since + PATIENCE => return,
                None => backlog.left = 0..0,
            }
        }
    }
}

impl Backlog {
    fn fill(&mut self, now: Duration, burst: &Burst) {
        self.left = 0..burst.write(&mut self.bytes).len();
        (self.to, self.segment, self.since) = (burst.to, burst.segment(), now);
    }
}

fn socket_of(to: To) -> usize {
    usize::from(to != To::Group)
}

/// How soon a full socket is tried again. It holds several times as much of a gigabit link.
const RETRY_PERIOD: Duration = Duration::from_micros(500);
/// A burst is given up after this long, so that a socket that never drains cannot keep the sender
/// from ending.
const PATIENCE: Duration = Duration::from_millis(250);
