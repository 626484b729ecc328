//! The service's data, and the steps that all its parts share.

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use ripplecast_net::{Batch, Interface, Upstream};
use ripplecast_proto::receive::{Engine, Offer, Progress, Transfer};
use ripplecast_proto::wire::Interest;
use ripplecast_proto::{FailReason, TransferId};

use super::replay::Replay;
use crate::error::Error;
use crate::event::Event;
use crate::event_queue::EventSender;
use crate::identity::Identity;
use crate::input::Done;
use crate::options::Policy;
use crate::output::{Delivery, Destination, Opened, guarded};
use crate::reporter::Reporter;
use crate::socket::SocketReader;
use crate::status::Status;
use crate::tap::Taps;
use crate::workers::Workers;

pub(super) struct Service {
    /// It holds each accepted transfer's output.
    pub(super) engine: Engine<Arc<Delivery>>,
    /// The packets come from one of these two.
    pub(super) reader: Option<SocketReader>,
    pub(super) replay: Option<Replay>,
    /// Packets that wait for room in the write buffer, and since when it has had none.
    pub(super) batches: VecDeque<Batch>,
    pub(super) congested_since: Option<Duration>,
    pub(super) reply: Option<Reporter>,
    pub(super) upstream: Upstream,
    /// What its subscriptions ask for, unless they rest.
    pub(super) interest: Interest,
    /// The interfaces and addresses that the owner knows to be waited for.
    pub(super) missing: Vec<String>,
    /// Declared before `events`, so that it is free again once the owner sees the events end.
    pub(super) _identity: Option<Identity>,
    pub(super) decoders: Workers,
    /// One thread that stores symbols, which a slow sink or a long decode cannot hold up.
    pub(super) disk: Workers,
    /// Tasks that are with either of those.
    pub(super) tasks: usize,
    /// For each output that the disk thread is letting go, in order, the event that waits for that.
    pub(super) after_release: VecDeque<Option<Event>>,
    pub(super) destination: Arc<Destination>,
    /// The old copy that the owner has named.
    pub(super) base: Option<Arc<Path>>,
    pub(super) policy: Policy,
    pub(super) max_size: Option<u64>,
    /// The memory for transfers that are received into it, and for unread events.
    pub(super) unread_room: usize,
    pub(super) taps: Taps,
    pub(super) events: EventSender,
    pub(super) status: Status,
    pub(super) started: Instant,
    /// Without `follow`: the one transfer that it takes, once that is decided.
    pub(super) chosen: Option<TransferId>,
    /// Whether the destination held unfinished transfers at the start.
    pub(super) had_partials: bool,
    /// The steps that wait for their turn: at most one for each live transfer.
    pub(super) held: Vec<(TransferId, Step)>,
    /// The transfers that are whole, and are being published or confirmed.
    pub(super) finishing: Vec<Arc<Offer>>,
    pub(super) failure: Option<Failure>,
    /// `None` while it is receiving.
    pub(super) ending: Option<Ending>,
    /// When to publish the status, if anything has happened since the last time.
    pub(super) next_status: Option<Duration>,
    pub(super) heard_at: Option<Duration>,
}

pub(super) type Live = Transfer<Arc<Delivery>>;

/// What is to happen next to a transfer.
pub(super) enum Step {
    Accept(Opened),
    Finish,
}

/// The receiver saves what it has, and tells a sender that asks how the transfer ended.
pub(super) struct Ending {
    pub(super) outcome: Result<(), Error>,
    pub(super) since: Duration,
    /// When the owner asked it to stop. From then on it waits only briefly.
    pub(super) stopped_at: Option<Duration>,
}

/// Without `follow`: a failure that will end the receiver, unless another transfer gets going.
pub(super) struct Failure {
    pub(super) offer: Option<Arc<Offer>>,
    pub(super) error: Error,
    pub(super) fatal_at: Duration,
}

impl Service {
    pub(super) fn now(&self) -> Duration {
        (self.replay.as_ref()).map_or_else(|| self.started.elapsed(), Replay::now)
    }

    /// A recording's time of day counts, unless it lies ahead: what was sent then would outrank
    /// every version that is sent today.
    pub(super) fn wall_clock(&self) -> SystemTime {
        let (recorded, now) = (
            self.replay.as_ref().and_then(Replay::wall_clock),
            SystemTime::now(),
        );
        recorded.map_or(now, |it| it.min(now))
    }

    /// Drops a transfer that is not wanted. Its sender is told `reason`, or nothing at all.
    pub(super) fn abandon(&mut self, id: TransferId, reason: Option<FailReason>, keep: bool) {
        let closed = match reason {
            Some(reason) => self.engine.fail(self.now(), id, reason),
            None => self.engine.decline(self.now(), id),
        };
        if let Some(closed) = closed {
            let offer = closed.offer.clone();
            self.events.send_if_room(Event::Declined(offer));
            self.release(closed.output, keep, None);
        }
    }

    /// When the receiver gives up, unless something makes progress first.
    pub(super) fn timeout_at(&self) -> Option<Duration> {
        self.engine.progress_at().checked_add(self.policy.timeout?)
    }

    /// Lets go of a transfer's output, and then tells `event`. Its resume state stays if `keep`.
    pub(super) fn release(
        &mut self,
        output: Option<Arc<Delivery>>,
        keep: bool,
        event: Option<Event>,
    ) {
        // An output without symbols on disk has nothing to remove. Its event holds its data, and
        // must count against the memory at once.
        let Some(output) = output.filter(|output| output.symbols().is_some()) else {
            return event.into_iter().for_each(|it| self.events.send(Ok(it)));
        };
        self.tasks += 1;
        self.after_release.push_back(event);
        self.disk.run(move || {
            // A panic in the owner's sink, as it is dropped, changes nothing for the transfer.
            drop(guarded(move || {
                if !(keep && output.resumes()) {
                    output.discard();
                }
                Ok(())
            }));
            Done::Released
        });
    }

    pub(super) fn publish_status(&mut self) {
        let (now, engine) = (self.now(), &self.engine);
        let accepted = engine.transfers().iter().filter(|it| it.output().is_some());
        let transfers: Vec<_> = accepted.filter_map(|it| engine.progress(it.id())).collect();
        let counters = |it: &Progress| (it.id, it.packets, it.verified);
        for progress in &transfers {
            if !(self.status.transfers.iter()).any(|it| counters(it) == counters(progress)) {
                self.events.send_if_room(Event::Progress(progress.clone()));
            }
        }
        self.status.transfers = transfers;
        self.status.drops = engine.drops().clone();
        self.status.on_air = engine.on_air(now);
        self.status.idle_for = now.saturating_sub(engine.progress_at());
        self.events.set_status(self.status.clone());
    }
}

/// Interfaces as [`Status`] lists them.
pub(super) fn names_and_mtus(interfaces: &[Interface]) -> Vec<(String, u32)> {
    (interfaces.iter().map(|it| (it.name.clone(), it.mtu))).collect()
}
