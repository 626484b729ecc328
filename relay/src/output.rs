//! Where packets go: to a group, to subscribers, or to both. Reports come from the same places.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use ripplecast_net::{ListenOptions, Listener, NetError, SendSocket};
use ripplecast_proto::send::To;
use ripplecast_proto::subscribe::{frame_overhead, subscribers_within};
use ripplecast_proto::wire::{FrameKind, Interest, MAX_CONTROL_DATAGRAM};

use crate::handle::EventQueue;
use crate::policer::Policer;
use crate::{Builder, Error, Event};

pub(crate) struct Output {
    pub(crate) group: Option<SendSocket>,
    pub(crate) listener: Option<Listener>,
    /// The paths that want packets.
    paths: BTreeMap<To, Policer>,
    max_rate: Option<u64>,
    max_total_rate: Option<u64>,
    events: EventQueue,
    has_warned: bool,
}

impl Output {
    pub(crate) fn open(builder: &Builder, events: EventQueue) -> Result<Self, Error> {
        let open_group = || SendSocket::open_on_port(&builder.socket, builder.report_port);
        let group = builder.has_group.then(open_group).transpose()?;
        let listen = |listen| {
            let mut listener = Listener::open(&ListenOptions {
                listen,
                report_port: group.as_ref().map(SendSocket::port),
                allowed: builder.allowed.clone(),
                dscp: builder.socket.dscp,
                batching: builder.socket.batching,
            })?;
            listener.set_limit(subscribers_within(builder.max_total_rate));
            Ok::<_, NetError>(listener)
        };
        let listener = builder.listen.map(listen).transpose()?;
        Ok(Output {
            paths: group
                .iter()
                .map(|_| (To::Group, Policer::default()))
                .collect(),
            group,
            listener,
            max_rate: builder.max_rate,
            max_total_rate: builder.max_total_rate,
            events,
            has_warned: false,
        })
    }

    pub(crate) fn subscribers(&self) -> impl Iterator<Item = (SocketAddr, Interest)> + '_ {
        self.listener.iter().flat_map(Listener::subscribers)
    }

    /// The most that anyone behind it wants. Nobody knows who listens to a group.
    pub(crate) fn interest(&self) -> Interest {
        let of_group = self.group.as_ref().map(|_| Interest::Everything);
        let interests = self.subscribers().map(|(_, interest)| interest);
        interests.chain(of_group).max().unwrap_or(Interest::Rest)
    }

    /// Waits until [`Output::receive`] has something. It is safe to cancel.
    pub(crate) async fn readable(&self) {
        Listener::either_readable(self.listener.as_ref(), self.group.as_ref()).await
    }

    /// Keeps the subscribers' leases, and passes on the reports that have come.
    pub(crate) fn receive(&mut self, now: Duration, mut on_report: impl FnMut(&[u8])) {
        let mut datagram = [0; MAX_CONTROL_DATAGRAM + 1];
        for _ in 0..REPORTS_PER_TURN {
            match self
                .group
                .as_ref()
                .and_then(|it| it.try_recv(&mut datagram))
            {
                Some((len, _)) if FrameKind::may_be_report(&datagram[..len]) => {
                    on_report(&datagram[..len])
                }
                Some(_) => {}
                None => break,
            }
        }
        let Some(listener) = &mut self.listener else {
            return;
        };
        for (event, interest) in listener.receive(now, |_, report| on_report(report)) {
            let to = To::Subscriber(event.address);
            match interest > Interest::Rest {
                true => drop(self.paths.entry(to).or_default()),
                false => drop(self.paths.remove(&to)),
            }
            self.events.push(Event::Subscriber(event));
        }
    }

    /// Sends datagrams of `segment` bytes on every path, and returns how many copies were dropped.
    pub(crate) async fn send(&mut self, now: Duration, packets: &[u8], segment: usize) -> u64 {
        let share = (self.max_total_rate).map(|total| total / self.paths.len().max(1) as u64);
        let (rate, count) = (
            self.max_rate.into_iter().chain(share).min(),
            packets.len() / segment,
        );
        let admit = |(&to, policer): (&To, &mut Policer)| {
            let headers = match (to, &self.group) {
                (To::Subscriber(address), _) => frame_overhead(address),
                (To::Group, group) => group.as_ref().map_or(0, SendSocket::frame_overhead),
            };
            let frame = segment + headers;
            (
                to,
                rate.map_or(count, |rate| policer.admit(now, rate, count, frame)),
            )
        };
        let (mut dropped, mut waits) = (0, 0);
        for (to, admitted) in Vec::from_iter(self.paths.iter_mut().map(admit)) {
            let mut left = &packets[..admitted * segment];
            while !left.is_empty() {
                match self.try_send(to, left, segment) {
                    Ok(Some(bytes)) => left = &left[bytes..],
                    Ok(None) if waits < MAX_WAITS => {
                        waits += 1;
                        tokio::time::sleep(RETRY_PERIOD).await;
                    }
                    Ok(None) => break,
                    Err(error) => {
                        self.warn(&error);
                        break;
                    }
                }
            }
            dropped += count - admitted + left.len() / segment;
        }
        dropped as u64
    }

    fn try_send(&self, to: To, packets: &[u8], segment: usize) -> Result<Option<usize>, NetError> {
        match (to, &self.group, &self.listener) {
            (To::Group, Some(group), _) => group.try_send(packets, segment),
            (To::Subscriber(to), _, Some(listener)) => Ok(listener.try_send(to, packets, segment)),
            _ => Ok(Some(packets.len())),
        }
    }

    fn warn(&mut self, error: &NetError) {
        let is_passing = matches!(error, NetError::Dropped { .. });
        if !is_passing && !std::mem::replace(&mut self.has_warned, true) {
            let message = error.to_string();
            self.events.push(Event::Warning { message });
        }
    }
}

/// So that a flood of reports cannot keep it from forwarding.
const REPORTS_PER_TURN: usize = 256;
/// A burst waits this often, and this long each time, for a full socket. Meanwhile the packets
/// queue at the input, which a sender with `--rate auto` sees as delay.
const MAX_WAITS: u32 = 100;
const RETRY_PERIOD: Duration = Duration::from_millis(1);
