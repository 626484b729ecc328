//! The send loop: reports in, blocks in, bursts out, on time.

use std::pin::pin;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use ripplecast_net::SendError;
use ripplecast_proto::send::Engine;

use crate::feeder::Feeder;
use crate::session::Session;
use crate::{Ending, Error, Event, Progress};

mod lanes;

use lanes::Lanes;
pub(crate) use lanes::buffer_bytes;

pub(crate) const PROGRESS_PERIOD: Duration = Duration::from_millis(200);

pub(crate) struct Transmitter<'a> {
    session: &'a Session,
    engine: Engine,
    feeder: Feeder,
    started: Instant,
    next_progress: Duration,
    link_up: bool,
    /// The feeder's first error, which ends the transfer once the receivers have been told.
    fault: Option<Error>,
}

impl<'a> Transmitter<'a> {
    pub(crate) fn new(session: &'a Session, engine: Engine, feeder: Feeder) -> Self {
        Transmitter {
            session,
            engine,
            feeder,
            started: Instant::now(),
            next_progress: PROGRESS_PERIOD,
            link_up: true,
            fault: None,
        }
    }

    pub(crate) async fn run(mut self) -> Result<Progress, Error> {
        ripplecast_net::thread::urgent();
        let (mut lanes, mut buffer) = (Lanes::new(self.session.threads), Vec::new());

        while self.engine.ending().is_none() || !lanes.is_empty() {
            let now = self.started.elapsed();
            self.take_reports(now);
            self.feed(now);
            if self.fault.is_some() || self.must_stop() {
                self.engine.stop();
            }
            if now >= self.next_progress && self.session.outbox.is_read() {
                self.next_progress = now + PROGRESS_PERIOD;
                self.session.outbox.offer(Event::Progress(self.progress()));
            }
            lanes.fill(now, &mut self.engine);
            if let Some(batch) = lanes.next().await {
                for (packets, segment) in batch.bursts() {
                    self.send(packets, segment).await?;
                }
                lanes.recycle(batch);
            } else if let Some(burst) = self.engine.poll_burst(now) {
                self.send(burst.write(&mut buffer), burst.segment()).await?;
            } else {
                self.feed(now);
                self.wait().await;
            }
        }
        self.fault.take().map_or_else(|| self.conclude(), Err)
    }

    fn feed(&mut self, now: Duration) {
        if let Err(error) = self.feeder.feed(now, &mut self.engine) {
            self.fault.get_or_insert(error);
        }
    }

    fn conclude(&self) -> Result<Progress, Error> {
        let (progress, awaited) = (self.progress(), self.session.settings.receivers);
        if self.session.stop.load(Ordering::Relaxed) {
            return Ok(progress);
        }
        let cut_off =
            self.engine.descriptor().blocks().is_none() && progress.ending == Some(Ending::Stopped);
        if cut_off || (awaited.is_some() && progress.ending != Some(Ending::Confirmed)) {
            return Err(Error::Incomplete {
                progress: Box::new(progress),
                awaited,
            });
        }
        self.feeder.check()?;
        Ok(progress)
    }

    fn must_stop(&self) -> bool {
        self.session.stop.load(Ordering::Relaxed)
            || self
                .session
                .duration
                .is_some_and(|limit| self.started.elapsed() >= limit)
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

    /// Holds the packets while the link is down, so that an outage costs time and no overhead.
    async fn send(&mut self, packets: &[u8], segment: usize) -> Result<(), Error> {
        loop {
            let mut sending = pin!(self.session.socket.send(packets, segment));
            let result = loop {
                match tokio::time::timeout(PATIENCE, &mut sending).await {
                    Ok(result) => break result,
                    Err(_) if self.must_stop() => return Ok(()),
                    Err(_) => {}
                }
            };
            let up = match result {
                Ok(()) => true,
                Err(SendError::LinkDown(cause)) => {
                    tracing::trace!(%cause, "cannot send");
                    false
                }
                Err(SendError::Fatal(error)) => return Err(error.into()),
            };
            if up != std::mem::replace(&mut self.link_up, up) {
                self.session.outbox.offer(Event::Link { up });
            }
            if up || self.must_stop() {
                return Ok(());
            }
            tokio::time::sleep(PATIENCE).await;
        }
    }

    /// The runtime's timer ticks in milliseconds, too coarse to pace by, so the last stretch is
    /// slept by the thread. The thread is the sender's own.
    async fn wait(&mut self) {
        let left = self
            .engine
            .poll_timeout()
            .saturating_sub(self.started.elapsed());
        if left <= 2 * TIMER_TICK {
            return std::thread::sleep(left);
        }
        tokio::select! {
            () = tokio::time::sleep((left - 2 * TIMER_TICK).min(PATIENCE)) => {}
            () = self.feeder.ready() => {}
            () = self.session.socket.readable(), if self.session.settings.wants_feedback() => {}
        }
    }

    fn progress(&self) -> Progress {
        let (totals, elapsed) = (self.engine.totals(), self.started.elapsed());
        Progress {
            elapsed,
            packets: totals.packets,
            data_packets: totals.data_packets,
            bytes: totals.bytes,
            size: self.feeder.size(),
            rate: Some(totals.rate).filter(|&rate| rate != u64::MAX),
            peers: self.engine.peers(elapsed),
            ending: self.engine.ending(),
        }
    }
}

/// So that a flood of reports cannot keep the loop from sending.
const REPORTS_PER_TURN: usize = 64;
const TIMER_TICK: Duration = Duration::from_millis(1);
/// The longest that a request to stop goes unnoticed.
const PATIENCE: Duration = Duration::from_millis(50);
