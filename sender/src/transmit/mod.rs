//! The send loop: it passes reports and loaded blocks to the engine, and sends each burst when it
//! is due.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use ripplecast_proto::StopReason;
use ripplecast_proto::send::{Burst, Engine};

use crate::loader::BlockLoader;
use crate::session::Session;
use crate::{Ending, Error, Event, NetError, PeerState, Progress, Rate};

mod encoder_pool;
mod outlet;
mod queue_limit;

use encoder_pool::EncoderPool;
pub(crate) use encoder_pool::buffer_bytes;
use outlet::Outlet;
use queue_limit::{QueueLimit, Reading};

pub(crate) const PROGRESS_PERIOD: Duration = Duration::from_millis(200);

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
    pub(crate) async fn run(mut self, overhead: Option<f64>) -> Result<Progress, Error> {
        if self.session.thread_priorities {
            ripplecast_net::thread::urgent();
        }
        let (mut pool, mut buffer) = (EncoderPool::new(self.session.threads), Vec::new());
        let is_one_shot = overhead.is_some() && self.session.settings.receivers.is_none();
        let mut outlet = Outlet::new(self.session, is_one_shot);
        self.engine.set_initial_age(self.session.began.elapsed());
        // Wi-Fi gathers packets into larger frames, and needs a long queue for that.
        let (socket, is_auto) = (
            &self.session.socket,
            self.session.settings.rate == Rate::Auto,
        );
        let mut queue_limit =
            (is_auto && !socket.interface().is_wireless).then(QueueLimit::default);

        while self.engine.ending().is_none() || !pool.is_empty() {
            let now = self.started.elapsed();
            self.take_reports(now);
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
                self.wait().await;
            }
        }
        let outcome = (self.load_error.take()).map_or_else(|| self.outcome(&mut outlet), Err);
        let outdated = self.loader.outdated();
        if !outdated.is_empty() && !matches!(outcome, Err(Error::Source(_))) {
            self.session.event_queue.push(Event::Outdated(outdated));
        }
        outcome
    }

    fn poll_blocks(&mut self, now: Duration) {
        if let Err(error) = self.loader.poll_blocks(now, &mut self.engine) {
            self.load_error.get_or_insert(error);
        }
    }

    fn outcome(&self, outlet: &mut Outlet<'_>) -> Result<Progress, Error> {
        let (progress, awaited) = (self.progress(), self.session.settings.receivers);
        if self.session.stop.is_made.load(Ordering::Relaxed) {
            return Ok(progress);
        }
        match outlet.finish() {
            // A receiver that cannot be reached is one that is short.
            Err(NetError::Unresolved { .. } | NetError::LinkDown { .. }) if awaited.is_some() => {}
            outcome => outcome?,
        }
        let has_done_nothing = progress.ending == Some(Ending::Stopped)
            && (progress.source_symbols > 0 || progress.packed.is_none() && progress.size > 0)
            && !outlet.has_sent_data()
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

    fn take_reports(&mut self, now: Duration) {
        if !self.session.settings.wants_feedback() {
            return;
        }
        let mut datagram = [0; 1500];
        for _ in 0..REPORTS_PER_TURN {
            let Some((len, from)) = self.session.socket.try_recv(&mut datagram) else {
                return;
            };
            self.engine
                .handle_report(now, Some(from), &mut datagram[..len]);
        }
    }

    /// Waits until the next burst is due, or a block or a report arrives.
    ///
    /// The runtime's timer ticks in milliseconds, which is too coarse for pacing, so the last part
    /// of the wait blocks the thread. That is harmless, because the thread is the sender's own.
    async fn wait(&mut self) {
        let left = self
            .engine
            .poll_timeout()
            .saturating_sub(self.started.elapsed());
        if left <= 2 * TIMER_TICK {
            return std::thread::sleep(left);
        }
        tokio::select! {
            () = tokio::time::sleep((left - 2 * TIMER_TICK).min(STOP_CHECK_PERIOD)) => {}
            () = self.loader.ready() => {}
            () = self.session.socket.readable(), if self.session.settings.wants_feedback() => {}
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
