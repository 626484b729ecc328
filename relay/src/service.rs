//! The relay's loop: packets go down, and reports go up.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use ripplecast_net::{Batch, Listener, SendSocket};
use ripplecast_proto::wire::FrameKind;
use tokio::sync::watch;

use crate::handle::EventQueue;
use crate::input::Input;
use crate::output::Output;
use crate::seen::Seen;
use crate::sources::Sources;
use crate::{Builder, Error, Event, Route, Status};

pub(crate) struct Service {
    input: Input,
    output: Output,
    seen: Seen,
    sources: Sources,
    /// Datagrams of `segment` bytes each, which the kernel can take together.
    burst: Vec<u8>,
    segment: usize,
    events: EventQueue,
    status: Status,
    publisher: watch::Sender<Status>,
    started: Instant,
}

impl Service {
    /// Call it inside a tokio runtime.
    pub(crate) fn open(
        builder: Builder,
        events: EventQueue,
        publisher: watch::Sender<Status>,
    ) -> Result<(Self, Route), Error> {
        let (input, output) = (
            Input::open(&builder)?,
            Output::open(&builder, events.clone())?,
        );
        let group = output.group.as_ref();
        let route = Route {
            input_interfaces: input.interfaces(),
            group: group.map(|_| builder.socket.group),
            interface: group.map(|it| it.interface().name.clone()),
            report_port: group.map(SendSocket::port),
            listen: output.listener.as_ref().map(Listener::listen),
        };
        if let Some(name) = &route.interface
            && route.group == builder.input_group
            && route.input_interfaces.contains(name)
        {
            return Err(Error::Invalid(format!(
                "it would send {} back to where it came from on {name}; choose another group or \
                 interface for one side (--from-interface, --interface), or --no-multicast",
                builder.socket.group
            )));
        }
        let status = Status {
            subscriptions: input.upstream.statuses(),
            ..Status::default()
        };
        publisher.send_replace(status.clone());
        let service = Service {
            input,
            output,
            seen: Seen::default(),
            sources: Sources::default(),
            burst: Vec::with_capacity(MAX_BURST),
            segment: 0,
            events,
            status,
            publisher,
            started: Instant::now(),
        };
        Ok((service, route))
    }

    /// Returns only if a socket fails.
    pub(crate) async fn run(mut self) -> Error {
        let mut batch = Batch::with_capacity(BATCH_BYTES);
        loop {
            self.keep_up();
            let leases = self
                .output
                .listener
                .as_ref()
                .and_then(Listener::poll_timeout);
            let due = leases
                .into_iter()
                .chain(self.input.upstream.poll_timeout())
                .min();
            let wake_at = self.started + due.unwrap_or_default();
            tokio::select! {
                read = self.input.read_group(&mut batch, &self.events) => {
                    if let Err(error) = read {
                        return error;
                    }
                }
                () = self.output.readable() => {}
                () = tokio::time::sleep_until(wake_at.into()), if due.is_some() => {}
            }
            self.forward(&mut batch, |_| true).await;
            self.input.read_subscriptions(&mut batch);
            let subscribed = Vec::from_iter(self.input.upstream.addresses());
            self.forward(&mut batch, |from| subscribed.contains(&from))
                .await;
        }
    }

    /// Passes on a batch, and empties it.
    async fn forward(&mut self, batch: &mut Batch, is_expected: impl Fn(SocketAddr) -> bool) {
        let now = self.started.elapsed();
        for (datagram, from) in batch.datagrams() {
            if self.input.upstream.handle_reply(now, from, datagram) {
                continue;
            }
            let kind = FrameKind::of(datagram);
            if !matches!(kind, FrameKind::FromSender | FrameKind::Sealed) || !is_expected(from) {
                self.status.ignored += 1;
            } else if !self.seen.insert(now, datagram) {
                self.status.duplicates += 1;
            } else {
                self.sources.note(now, from, datagram.len());
                if datagram.len() != self.segment || self.burst.len() + datagram.len() > MAX_BURST {
                    self.flush().await;
                }
                self.burst.extend_from_slice(datagram);
                self.segment = datagram.len();
            }
        }
        self.flush().await;
        batch.clear();
    }

    async fn flush(&mut self) {
        if self.burst.is_empty() {
            return;
        }
        let began = self.started.elapsed();
        self.status.packets += (self.burst.len() / self.segment) as u64;
        self.status.bytes += self.burst.len() as u64;
        self.status.dropped += self.output.send(began, &self.burst, self.segment).await;
        self.burst.clear();
        if self.started.elapsed() >= began + SLOW_BURST {
            self.keep_up();
        }
    }

    /// Carries the reports back, keeps the leases on both sides, and tells the owner.
    fn keep_up(&mut self) {
        let now = self.started.elapsed();
        self.output.receive(now, |report| {
            if !self.seen.insert(now, report) {
                self.status.duplicates += 1;
                return;
            }
            let senders = self.sources.take_turn(now);
            let sent = senders.map(|to| self.input.send_report(report, to)).count();
            self.status.reports += u64::from(sent > 0);
        });
        let interest = self.output.interest();
        let changes = self.input.upstream.renew(now, |_| interest);
        if !changes.is_empty() {
            self.status.subscriptions = self.input.upstream.statuses();
        }
        self.status.subscribers = self.output.subscribers().count();
        self.publisher.send_modify(|it| it.clone_from(&self.status));
        (changes.into_iter()).for_each(|it| self.events.push(Event::Subscription(it)));
    }
}

/// Reports wait while a batch is passed on, so it is no larger than one read needs.
const BATCH_BYTES: usize = 512 << 10;
/// What one offloaded message holds.
const MAX_BURST: usize = 65_400;
/// After a burst that took this long, the reports do not wait for the rest of the batch.
const SLOW_BURST: Duration = Duration::from_millis(1);
