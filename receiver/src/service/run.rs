//! The service's loop: inputs in, then whatever the state machine has to say.

use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, SystemTime};

use ripplecast_net::{Batch, Update};
use ripplecast_proto::receive::Transfer;

use super::state::{Service, names_and_mtus};
use crate::error::Error;
use crate::event::Event;
use crate::input::Input;
use crate::socket::Mode;

impl Service {
    pub(super) fn run(mut self, inputs: Receiver<Input>) {
        let outcome = loop {
            let input = match self.longest_wait() {
                Some(wait) => inputs.recv_timeout(wait),
                None => inputs.recv().map_err(RecvTimeoutError::from),
            };
            if let Ok(input) = input {
                self.handle(input);
                self.next_status.get_or_insert(self.now() + STATUS_PERIOD);
            }
            self.advance();
            if self.end_if_due() {
                self.advance();
            }
            if let Some(outcome) = self.poll_end() {
                break outcome;
            }
        };
        self.publish_status();
        // The owner may exit at the last event, so whatever cleans up when dropped goes first.
        if self.tasks == 0 {
            self.decoders.join();
            self.disk.join();
        }
        // A worker that is stuck in the owner's sink still holds the output, so dropping would not do.
        let outputs = self.engine.transfers().iter().filter_map(Transfer::output);
        (outputs.filter(|output| !output.resumes())).for_each(|output| output.discard());
        drop((
            self.engine,
            self.held,
            self._identity,
            self.taps,
            self.destination,
            self.reader,
            self.replay,
            self.reply,
            self.upstream,
            self.policy,
        ));
        // A stop does not wait for a slow disk, but the sender may have been told of these.
        let untold = self.after_release.into_iter().flatten();
        untold.for_each(|event| self.events.send(Ok(event)));
        if let Err(error) = outcome {
            self.events.send(Err(error));
        }
    }

    fn longest_wait(&self) -> Option<Duration> {
        match &self.replay {
            Some(replay) if self.ending.is_none() => replay.longest_wait(),
            _ => Some(self.next_wake()?.saturating_sub(self.now())),
        }
    }

    fn next_wake(&self) -> Option<Duration> {
        let wakes = [
            self.engine.poll_timeout(),
            self.next_status,
            self.upstream.poll_timeout(),
            self.end_deadline(),
            self.taps.impair.as_ref().and_then(|model| model.next_due()),
            (self.waiting().next().is_some() || !self.held.is_empty())
                .then(|| self.now() + STATUS_PERIOD),
            (self.batches.front().and(self.congested_since)).map(|since| since + MAX_WAIT),
        ];
        wakes.into_iter().flatten().min()
    }

    fn handle(&mut self, input: Input) {
        match input {
            Input::Packets(batch) => self.batches.push_back(batch),
            Input::Network(update) => self.handle_update(update),
            Input::SocketFailed(error) => self.end(Err(Error::System(error))),
            Input::Recorded => self.replay.iter_mut().for_each(|it| it.has_more = true),
            Input::RecordingEnded => self.replay.iter_mut().for_each(|it| it.is_all_read = true),
            Input::Done(done) => self.handle_done(done),
            Input::Confirm(id, outcome) => self.handle_confirmation(id, outcome),
            Input::Stop => self.stop(),
        }
    }

    fn handle_update(&mut self, update: Update) {
        self.status.interfaces = names_and_mtus(&update.interfaces);
        // The owner may ask for the interfaces as soon as it has one of these events.
        self.publish_status();
        for failure in update.failures {
            let message = failure.to_string();
            self.events.send_if_room(Event::Warning { message });
        }
        for change in update.links {
            let (interface, up) = (change.name, change.up);
            self.events.send_if_room(Event::Link { interface, up });
        }
        if update.missing != self.missing {
            self.missing = update.missing;
            let missing = self.missing.clone();
            self.events.send_if_room(Event::Waiting { missing });
        }
    }

    /// Gives the state machine its packets and the time, and acts on all that it has to say.
    fn advance(&mut self) {
        self.renew_subscriptions();
        self.act();
        while let Some(batch) = self.next_batch() {
            self.handle_packets(batch);
            self.act();
        }
        self.play();
        if self.next_status.is_some_and(|due| self.now() >= due) {
            self.next_status = None;
            self.publish_status();
        }
    }

    /// While the write buffer is full, packets are better left in the socket than dropped. If the
    /// disk stays behind, they are taken all the same, so that polls are still answered.
    fn next_batch(&mut self) -> Option<Batch> {
        let now = self.now();
        self.congested_since =
            (self.congested_since.or(Some(now))).filter(|_| self.engine.is_congested());
        let waits = self
            .congested_since
            .is_some_and(|since| now < since + MAX_WAIT);
        self.batches.pop_front_if(|_| !waits)
    }

    fn handle_packets(&mut self, mut batch: Batch) {
        let now = self.now();
        let before = self.status.datagrams;
        self.status.overruns = self.status.overruns.max(batch.kernel_drops());
        self.status.checksum_errors = self.status.checksum_errors.max(batch.checksum_errors());
        self.engine.set_overruns(self.status.overruns);
        let wall_clock = SystemTime::now();
        for (datagram, from, stamp) in batch.stamped() {
            if self.upstream.handle_reply(now, from, datagram) {
                continue;
            }
            // A queue that got a whole batch at one moment would overflow for no reason.
            let age = stamp.and_then(|stamp| wall_clock.duration_since(stamp).ok());
            self.take_datagram(now, age.unwrap_or_default(), from, datagram);
        }
        if let Some(reader) = &self.reader {
            reader.give_back(batch);
        }
        if self.status.datagrams > before
            && (self.heard_at.replace(now)).is_none_or(|last| now > last + SILENCE)
        {
            self.events.send_if_room(Event::Heard);
        }
    }

    /// Takes a datagram that reached the host `age` ago.
    pub(super) fn take_datagram(
        &mut self,
        now: Duration,
        age: Duration,
        from: SocketAddr,
        datagram: &mut [u8],
    ) {
        self.status.datagrams += 1;
        match &mut self.taps.impair {
            Some(model) => {
                self.taps.pushed_at = self.taps.pushed_at.max(now.saturating_sub(age));
                model.push(self.taps.pushed_at, datagram, from);
                self.deliver_impaired(now);
            }
            None => self.deliver(now, from, datagram),
        }
    }

    fn deliver_impaired(&mut self, now: Duration) {
        while let Some((mut datagram, from)) =
            self.taps.impair.as_mut().and_then(|model| model.pop(now))
        {
            self.deliver(now, from, &mut datagram);
        }
    }

    fn deliver(&mut self, now: Duration, from: SocketAddr, datagram: &mut [u8]) {
        if let (Some(gap), Some(record)) = (
            self.engine.handle_packet(now, Some(from), datagram),
            &mut self.taps.arrival,
        ) {
            record(gap);
        }
    }

    pub(super) fn act(&mut self) {
        let now = self.now();
        self.deliver_impaired(now);
        self.engine.handle_timeout(now);
        while let Some((to, report)) = self.engine.poll_report() {
            if let (Some(reply), Some(to)) = (&mut self.reply, to)
                && !self.upstream.send_report(&report, to)
                && let Some(message) = reply.send(&report, to)
            {
                self.events.send_if_room(Event::Warning { message });
            }
        }
        loop {
            if let Some(notice) = self.engine.poll_notice() {
                self.handle_notice(notice);
            } else if let Some((id, step)) = self.next_step() {
                self.take_step(id, step);
            } else {
                break;
            }
        }
        self.open_waiting();
        while let Some(job) = self.engine.poll_job(now) {
            self.dispatch(job);
        }
        if self.ending.is_none() {
            let mode = match self.engine.is_timed(now) {
                _ if self.can_stop_listening() => Mode::Left,
                true => Mode::LowLatency,
                false => Mode::Coalescing,
            };
            self.reader.iter_mut().for_each(|it| it.set_mode(mode));
        }
    }
}

/// After this long without a datagram, the next one is an [`Event::Heard`].
const SILENCE: Duration = Duration::from_secs(2);
const STATUS_PERIOD: Duration = Duration::from_millis(200);
/// The longest that packets wait for room in the write buffer.
const MAX_WAIT: Duration = Duration::from_millis(100);
