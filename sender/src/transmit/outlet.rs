//! Hands bursts to the socket, and decides what to do about packets that cannot leave the host:
//! count them as lost, wait, or fail.

use std::time::{Duration, Instant};

use ripplecast_net::SendSocket;

use crate::session::Session;
use crate::{Event, NetError};

pub(super) struct Outlet<'a> {
    session: &'a Session,
    socket: &'a SendSocket,
    /// Whether the transfer ends by its overhead alone, so that nobody expects it to wait.
    is_one_shot: bool,
    /// Whether a data packet is known to have left the host.
    has_sent_data: bool,
    /// When the last packet went that was checked to have left.
    checked_at: Instant,
    /// The packets that the host has refused in a row.
    refusals: u32,
    first_refusal_at: Instant,
    outage: Option<Outage>,
    /// Why packets were last given up, outside the present outage.
    gave_up_for: Option<NetError>,
}

/// A time in which no packet can leave.
struct Outage {
    since: Instant,
    cause: NetError,
    /// When a packet was last offered to the system.
    tried_at: Instant,
    told_link_down: bool,
    told_cause: bool,
    gave_up: bool,
}

impl<'a> Outlet<'a> {
    pub(super) fn new(session: &'a Session, socket: &'a SendSocket, is_one_shot: bool) -> Self {
        Outlet {
            session,
            socket,
            is_one_shot,
            has_sent_data: false,
            checked_at: Instant::now(),
            refusals: 0,
            first_refusal_at: Instant::now(),
            outage: None,
            gave_up_for: None,
        }
    }

    /// Sends one burst. In an outage it keeps retrying, so that the transfer is delayed but uses
    /// up none of its overhead. It gives the burst up if it has to wait and `must_stop`.
    pub(super) async fn send(
        &mut self,
        mut packets: &[u8],
        segment: usize,
        is_data: bool,
        must_stop: impl Fn() -> bool,
    ) -> Result<(), NetError> {
        while !packets.is_empty() {
            let sending = self.send_some(packets, segment);
            let bytes = match tokio::time::timeout(RETRY_PERIOD, sending).await {
                Ok(Ok(bytes)) => {
                    self.has_sent_data |= is_data;
                    self.end_outage();
                    bytes
                }
                // Waiting would not help where a virtual link drops only large packets, and the
                // announcements that follow let a receiver name that fault.
                Ok(Err(cause @ NetError::Dropped { .. })) => {
                    self.end_outage();
                    self.gave_up_for = Some(cause);
                    segment.min(packets.len())
                }
                Ok(Err(cause)) if self.is_loss(&cause) => {
                    if self.refusals == 0 {
                        self.first_refusal_at = Instant::now();
                    }
                    self.refusals += 1;
                    segment.min(packets.len())
                }
                Ok(Err(cause)) => {
                    let lasted = self.note_outage(cause)?;
                    // The engine has to run to leave receivers behind.
                    let drop_after = self.session.settings.drop_after;
                    if must_stop() || drop_after.is_some_and(|time| lasted >= time) {
                        self.outage
                            .iter_mut()
                            .for_each(|outage| outage.gave_up = true);
                        break;
                    }
                    tokio::time::sleep(lasted.min(RETRY_PERIOD)).await;
                    0
                }
                Err(_) if must_stop() => break,
                Err(_) => 0,
            };
            packets = &packets[bytes..];
        }
        Ok(())
    }

    pub(super) fn has_sent_data(&self) -> bool {
        self.has_sent_data
    }

    /// Fails if a fault has let none of the data out, if a firewall has stopped the rest, or if the
    /// last packets of a one-shot transfer were silently dropped.
    pub(super) fn finish(&mut self) -> Result<(), NetError> {
        let outage = self.outage.take();
        if !self.has_sent_data {
            let cause = outage.map(|outage| outage.cause);
            return cause.or(self.gave_up_for.take()).map_or(Ok(()), Err);
        }
        if let Some(Outage {
            cause: cause @ NetError::Refused { .. },
            told_cause: true,
            ..
        }) = outage
        {
            return Err(cause);
        }
        match self.socket.check_next_hop() {
            Err(cause @ NetError::Unresolved { .. }) if self.is_one_shot => Err(cause),
            _ => Ok(()),
        }
    }

    /// Checks every packet until data has left and during an outage, and otherwise one now and then.
    async fn send_some(&mut self, packets: &[u8], segment: usize) -> Result<usize, NetError> {
        let socket = self.socket;
        let is_flowing = self.has_sent_data && self.outage.is_none();
        if is_flowing && self.checked_at.elapsed() < CHECK_PERIOD {
            return socket.send_some(packets, segment).await;
        }
        if let Some(outage) = &mut self.outage {
            // The system queues packets for a neighbour, and sends them all once it answers. So
            // it gets only as many as keep it asking.
            let is_queued = matches!(outage.cause, NetError::Unresolved { .. });
            if is_queued && outage.tried_at.elapsed() < SOLICIT_PERIOD {
                socket.check_next_hop()?;
            }
            outage.tried_at = Instant::now();
        }
        let first = &packets[..segment.min(packets.len())];
        let mut outcome = socket.send_checked(first).await;
        // A rule that drops most packets at random must not pass for one that drops all.
        for _ in 1..if is_flowing { 1 } else { TRIES } {
            if matches!(outcome, Err(NetError::Refused { .. })) {
                outcome = socket.send_checked(first).await;
            }
        }
        self.checked_at = Instant::now();
        outcome.map(|()| first.len())
    }

    /// Whether a firewall is only thinning the stream, as a rate limit does.
    fn is_loss(&self, cause: &NetError) -> bool {
        matches!(cause, NetError::Refused { .. })
            && self.has_sent_data
            && self.outage.is_none()
            && self.refusals < MAX_REFUSALS
            && (self.refusals == 0 || self.first_refusal_at.elapsed() < CHECK_PERIOD)
    }

    /// Returns how long the outage has lasted, or its cause if waiting is of no more use.
    fn note_outage(&mut self, cause: NetError) -> Result<Duration, NetError> {
        let waits_for_ever = match cause {
            NetError::Refused { .. } => false,
            NetError::Unresolved { .. } => !self.is_one_shot,
            NetError::LinkDown { .. } => !self.is_one_shot || self.has_sent_data,
            _ => return Err(cause),
        };
        tracing::trace!(%cause, "cannot send");
        let now = Instant::now();
        let mut outage = match self.outage.take() {
            // A new cause gets its own time, as when a link returns and ARP has yet to be answered.
            Some(old) if std::mem::discriminant(&old.cause) == std::mem::discriminant(&cause) => {
                Outage { cause, ..old }
            }
            old => Outage {
                since: now,
                cause,
                tried_at: now,
                told_link_down: old.is_some_and(|old| old.told_link_down),
                told_cause: false,
                gave_up: false,
            },
        };
        let (lasted, events) = (now - outage.since, &self.session.event_queue);
        if !waits_for_ever && lasted >= PATIENCE {
            return Err(outage.cause);
        }
        if matches!(outage.cause, NetError::LinkDown { .. }) {
            if !std::mem::replace(&mut outage.told_link_down, true) {
                events.push_if_room(Event::Link { up: false });
            }
        } else if lasted >= TELL_AFTER && !std::mem::replace(&mut outage.told_cause, true) {
            let reason = outage.cause.to_string();
            events.push_if_room(Event::Blocked { reason });
        }
        self.outage = Some(outage);
        Ok(lasted)
    }

    fn end_outage(&mut self) {
        self.refusals = 0;
        let Some(outage) = self.outage.take() else {
            return;
        };
        if outage.told_link_down {
            let events = &self.session.event_queue;
            events.push_if_room(Event::Link { up: true });
        }
        if outage.gave_up {
            self.gave_up_for = Some(outage.cause);
        }
    }
}

/// The longest that a silent fault, such as a neighbour entry that has failed, eats packets.
const CHECK_PERIOD: Duration = Duration::from_millis(100);
/// The longest time between tries in an outage, and that a request to stop goes unnoticed.
const RETRY_PERIOD: Duration = Duration::from_millis(50);
/// How often a packet is sent to make the system ask for a neighbour's address.
const SOLICIT_PERIOD: Duration = Duration::from_millis(500);
/// More refusals in a row than this, or refusals for a whole [`CHECK_PERIOD`], are an outage, and no longer loss.
const MAX_REFUSALS: u32 = 64;
/// How often a refused packet is offered at each try in an outage.
const TRIES: u32 = 8;
/// A neighbour that is there answers sooner than this, even one that sleeps on Wi-Fi.
const TELL_AFTER: Duration = Duration::from_secs(1);
/// Outlasts the reload of a firewall, and the three seconds for which Linux asks for a neighbour.
const PATIENCE: Duration = Duration::from_secs(5);
