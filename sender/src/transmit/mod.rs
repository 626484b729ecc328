//! The send loop: it passes reports and loaded blocks to the engine, and sends each burst when it
//! is due.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use ripplecast_net::{Listener, SendSocket};
use ripplecast_proto::StopReason;
use ripplecast_proto::send::{Burst, Engine};

use crate::loader::BlockLoader;
use crate::session::Session;
use crate::{Ending, Error, Event, NetError, PeerState, Progress, Rate};

mod encoder_pool;
mod fanout;
mod outlet;
mod queue_limit;

use encoder_pool::EncoderPool;
pub(crate) use encoder_pool::buffer_bytes;
use fanout::Fanout;
use outlet::Outlet;
use queue_limit::{QueueLimit, Reading};

pub(crate) const PROGRESS_PERIOD: Duration = Duration::from_millis(200);

/// Where the packets go.
pub(crate) enum Sockets {
    Group(SendSocket),
    /// To subscribers, and perhaps to a group too.
    Listening(Box<Listener>, Option<SendSocket>),
}

pub(crate) struct Transmitter<'a> {
    session: &'a Session,
    engine: Engine,
    loader: BlockLoader,
    started: Instant,
    next_progress: Duration,
    /// The loader's first error, which ends the transfer once the receivers have been told.
    load_error: Option<Error>,
    /// See [`Progress::missing`].
    missing: usize,
}

impl<'a> Transmitter<'a> {
    pub(crate) fn new(
        session: &'a Session,
        engine: Engine,
        loader: BlockLoader,
        missing: usize,
    ) -> Self {
        Transmitter {
            session,
            engine,
            loader,
            started: Instant::now(),
            next_progress: PROGRESS_PERIOD,
            load_error: None,
            missing,
        }
    }

    /// `overhead` is the one that ends the transfer, if any does.
    pub(crate) async fn run(
        mut self,
        sockets: Sockets,
        overhead: Option<f64>,
    ) -> Result<Progress, Error> {
        if self.session.thread_priorities {
            ripplecast_net::thread::urgent();
        }
        self.engine.set_initial_age(self.session.began.elapsed());
        let outcome = match sockets {
            Sockets::Group(socket) => self.send_to_group(&socket, overhead).await,
            Sockets::Listening(listener, group) => self.serve(*listener, group.as_ref()).await,
        };
        let outdated = self.loader.outdated();
        if !outdated.is_empty() && !matches!(outcome, Err(Error::Source(_))) {
            self.session.event_queue.push(Event::Outdated(outdated));
        }
        outcome
    }

    async fn serve(
        &mut self,
        mut listener: Listener,
        group: Option<&SendSocket>,
    ) -> Result<Progress, Error> {
        listener.set_limit(self.engine.max_subscribers());
        let mut fanout = Fanout::new(listener, group, &self.session.event_queue);
        while self.engine.ending().is_none() || !fanout.is_flushed() {
            let now = self.started.elapsed();
            fanout.receive(now, &mut self.engine);
            self.catch_up(now, group);
            if !fanout.send(now, &mut self.engine) {
                self.poll_blocks(now);
                let due = fanout.poll_timeout(now, &self.engine);
                self.wait(due, fanout.group, Some(&fanout.listener)).await;
            }
        }
        self.outcome(Ok(()), self.engine.totals().data_packets > 0)
    }

    async fn send_to_group(
        &mut self,
        socket: &SendSocket,
        overhead: Option<f64>,
    ) -> Result<Progress, Error> {
        let (mut pool, mut buffer) = (EncoderPool::new(self.session.threads), Vec::new());
        let is_one_shot = overhead.is_some() && self.session.settings.receivers.is_none();
        let mut outlet = Outlet::new(self.session, socket, is_one_shot);
        // Wi-Fi gathers packets into larger frames, and needs a long queue for that.
        let is_auto = self.session.settings.rate == Rate::Auto;
        let mut queue_limit =
            (is_auto && !socket.interface().is_wireless).then(QueueLimit::default);
        let reports = Some(socket).filter(|_| self.session.settings.wants_feedback());

        while self.engine.ending().is_none() || !pool.is_empty() {
            let now = self.started.elapsed();
            self.catch_up(now, reports);
            if let Some(limit) = &mut queue_limit
                && limit.take_turn(now)
                && let Some(all) = socket.interface_bytes()
            {
                let ours = self.engine.totals().bytes;
                socket.limit_queue(limit.update(Reading { at: now, ours, all }));
            }
            pool.submit(now, &mut self.engine);
            if let Some(batch) = pool.next().await {
                for (packets, segment, is_data) in batch.bursts() {
                    let must_stop = || self.stop_reason().is_some();
                    outlet.send(packets, segment, is_data, must_stop).await?;
                }
                pool.recycle(batch);
            } else if let Some((burst, is_data)) = poll_burst(&mut self.engine, now) {
                let (packets, segment) = (burst.write(&mut buffer), burst.segment());
                let must_stop = || self.stop_reason().is_some();
                outlet.send(packets, segment, is_data, must_stop).await?;
            } else {
                self.poll_blocks(now);
                self.wait(self.engine.poll_timeout(), reports, None).await;
            }
        }
        self.outcome(outlet.finish(), outlet.has_sent_data())
    }

    /// Tells the engine all that has happened, and the owner how far it has come.
    fn catch_up(&mut self, now: Duration, reports: Option<&SendSocket>) {
        let mut datagram = [0; 1500];
        for _ in 0..REPORTS_PER_TURN {
            let Some((len, from)) = reports.and_then(|it| it.try_recv(&mut datagram)) else {
                break;
            };
            self.engine
                .handle_report(now, Some(from), &mut datagram[..len]);
        }
        self.poll_blocks(now);
        if let Some(reason) = self.stop_reason() {
            self.engine.stop(reason);
        }
        if now >= self.next_progress && self.session.event_queue.is_drained() {
            self.next_progress = now + PROGRESS_PERIOD;
            self.session
                .event_queue
                .push_if_room(Event::Progress(self.progress()));
        }
    }

    fn poll_blocks(&mut self, now: Duration) {
        if let Err(error) = self.loader.poll_blocks(now, &mut self.engine) {
            self.load_error.get_or_insert(error);
        }
    }

    /// `sent` says whether the last packets could leave the host.
    fn outcome(
        &mut self,
        sent: Result<(), NetError>,
        has_sent_data: bool,
    ) -> Result<Progress, Error> {
        self.load_error.take().map_or(Ok(()), Err)?;
        let (progress, awaited) = (self.progress(), self.session.settings.receivers);
        if self.session.stop.is_made.load(Ordering::Relaxed) {
            return Ok(progress);
        }
        match sent {
            // A receiver that cannot be reached is one that is short.
            Err(NetError::Unresolved { .. } | NetError::LinkDown { .. }) if awaited.is_some() => {}
            outcome => outcome?,
        }
        let has_done_nothing = progress.ending == Some(Ending::Stopped)
            && (progress.source_symbols > 0 || progress.packed.is_none() && progress.size > 0)
            && !has_sent_data
            && !(progress.peers.iter()).any(|peer| peer.state == PeerState::Done);
        let cut_off =
            self.engine.descriptor().blocks().is_none() && progress.ending == Some(Ending::Stopped);
        let are_receivers_short = match progress.ending {
            Some(Ending::Confirmed) => false,
            Some(Ending::LeftBehind) => true,
            _ => awaited.is_some(),
        };
        if cut_off || has_done_nothing || are_receivers_short {
            return Err(Error::Incomplete {
                progress: Box::new(progress),
                awaited,
            });
        }
        self.loader.check()?;
        Ok(progress)
    }

    /// Why it has to stop before the engine ends by itself, if it has to.
    fn stop_reason(&self) -> Option<StopReason> {
        let (stop, limit) = (&self.session.stop, self.session.duration);
        if self.load_error.is_some() || stop.source_failed.load(Ordering::Relaxed) {
            Some(StopReason::SourceFailed)
        } else if stop.is_made.load(Ordering::Relaxed) {
            Some(StopReason::Interrupted)
        } else {
            let is_up = limit.is_some_and(|limit| self.started.elapsed() >= limit);
            is_up.then_some(StopReason::TimeUp)
        }
    }

    /// Waits until `due`, or until a block, a report or a request arrives.
    ///
    /// The runtime's timer ticks in milliseconds, which is too coarse for pacing, so the last part
    /// of the wait blocks the thread. That is harmless, because the thread is the sender's own.
    async fn wait(
        &mut self,
        due: Duration,
        reports: Option<&SendSocket>,
        listener: Option<&Listener>,
    ) {
        let left = due.saturating_sub(self.started.elapsed());
        if left <= 2 * TIMER_TICK {
            return std::thread::sleep(left);
        }
        tokio::select! {
            () = tokio::time::sleep((left - 2 * TIMER_TICK).min(STOP_CHECK_PERIOD)) => {}
            () = self.loader.ready() => {}
            () = Listener::either_readable(listener, reports) => {}
        }
    }

    fn progress(&self) -> Progress {
        let (totals, elapsed) = (self.engine.totals(), self.started.elapsed());
        let packed = self.engine.packed();
        Progress {
            elapsed,
            packets: totals.packets,
            data_packets: totals.data_packets,
            bytes: totals.bytes,
            size: self.loader.size(),
            source_symbols: self.engine.source_symbols(),
            packed,
            packed_estimate: packed.is_none().then(|| self.loader.estimate.packed_size()),
            rate: Some(totals.rate).filter(|&rate| rate != u64::MAX),
            peers: self.engine.peers(elapsed),
            subscribers: self.engine.subscribers(),
            waiting: self.engine.waiting(elapsed),
            missing: self.missing,
            ending: self.engine.ending(),
        }
    }
}

/// The next burst that is due, and whether it carries data.
fn poll_burst(engine: &mut Engine, now: Duration) -> Option<(Burst, bool)> {
    let before = engine.totals().data_packets;
    let burst = engine.poll_burst(now)?;
    Some((burst, engine.totals().data_packets > before))
}

/// The most reports handled per iteration, so that a flood of them cannot keep the loop from
/// sending.
const REPORTS_PER_TURN: usize = 64;
const TIMER_TICK: Duration = Duration::from_millis(1);
/// The longest that a request to stop goes unnoticed.
const STOP_CHECK_PERIOD: Duration = Duration::from_millis(50);
