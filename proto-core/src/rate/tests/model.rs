//! A sender, one shared bottleneck and the receivers behind it, packet by packet on a virtual clock.

use std::collections::VecDeque;
use std::time::Duration;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::link::{FRAME_BYTES, Link, Tcp, packets};
use crate::rate::{Controller, Sample};

const TICK: f64 = 1e-4;
/// The sender wakes every millisecond.
const TICKS_PER_BURST: u64 = 10;

pub(super) struct Model {
    pub(super) controller: Controller,
    pub(super) link: Link,
    pub(super) rtt: f64,
    pub(super) paths: Vec<Path>,
    pub(super) tcp: Vec<Tcp>,
    pub(super) report_loss: f64,
    /// Every host stalls for up to this long, a tenth of the time.
    pub(super) stalls: f64,
    /// The most that the application gives the sender to send, in megabits a second.
    pub(super) application_mbit: f64,
    /// The sender's packets of 2 ms reach the bottleneck together, as they do where its own link is
    /// far faster. That matters only to a queue of a few packets.
    pub(super) whole_bursts: bool,
    random: Xoshiro256PlusPlus,
    tick: u64,
    credit: f64,
    sent: u64,
    stalled_until: f64,
    /// Packets on their way out of the sender: the number, and when it was planned.
    leaving: VecDeque<(u64, f64)>,
    reports: VecDeque<(f64, Sample)>,
    report_credit: f64,
    reporter: usize,
}

/// The path from the bottleneck to a group of receivers, which all see the same packets.
#[derive(Clone)]
pub(super) struct Path {
    pub(super) receivers: usize,
    pub(super) loss: f64,
    /// Packets are lost this many at a time.
    pub(super) burst: u64,
    /// The receiver's own speed and buffer.
    pub(super) host: Link,
    pub(super) silent: bool,
    pub(super) lie: Option<fn(&mut Sample)>,
    losing: bool,
    overruns: u32,
    received: u32,
    arriving: VecDeque<(f64, Sample)>,
    newest: Option<(f64, Sample)>,
}

/// Means over a stretch of time. Rates are in megabits a second.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    pub(super) sent: f64,
    /// What passed the bottleneck, of ours and of TCP's.
    pub(super) carried: f64,
    pub(super) tcp: f64,
    pub(super) queue_ms: f64,
}

impl Path {
    pub(super) fn losing(loss: f64) -> Self {
        Self {
            receivers: 1,
            loss,
            burst: 1,
            host: Link::queue(1e6, 100.0),
            silent: false,
            lie: None,
            losing: false,
            overruns: 0,
            // The counter wraps in the course of most tests.
            received: u32::MAX - 10_000,
            arriving: VecDeque::new(),
            newest: None,
        }
    }
}

impl Model {
    /// One receiver on a LAN.
    pub(super) fn new(seed: u64, link: Link, loss: f64) -> Self {
        Self {
            controller: Controller::new(u64::MAX, FRAME_BYTES),
            link,
            rtt: 2e-4,
            paths: vec![Path::losing(loss)],
            tcp: Vec::new(),
            report_loss: 0.0,
            stalls: 0.0,
            application_mbit: f64::INFINITY,
            whole_bursts: false,
            random: Xoshiro256PlusPlus::seed_from_u64(seed),
            tick: 0,
            credit: 0.0,
            sent: 0,
            stalled_until: 0.0,
            leaving: VecDeque::new(),
            reports: VecDeque::new(),
            report_credit: -1.0,
            reporter: 0,
        }
    }

    pub(super) fn run(&mut self, seconds: f64) -> Outcome {
        let (mut sum, ticks) = (Outcome::default(), (seconds / TICK).round());
        for _ in 0..ticks as u64 {
            self.tick += 1;
            let now = self.tick as f64 * TICK;
            self.stall(now);
            self.report(now);
            if self.tick.is_multiple_of(TICKS_PER_BURST) && now >= self.stalled_until {
                self.plan(now);
            }
            self.transmit(now, &mut sum);
            sum.queue_ms += self.link.delay(now) * 1e3;
        }
        let unit = packets(1.0) * seconds;
        Outcome {
            sent: sum.sent / unit,
            carried: sum.carried / unit,
            tcp: sum.tcp / unit,
            queue_ms: sum.queue_ms / ticks,
        }
    }

    /// The receivers of the last path have the file.
    pub(super) fn finish_last_path(&mut self) {
        let path = self.paths.pop().unwrap();
        let first = self.receiver_count();
        (first..first + path.receivers).for_each(|it| self.controller.on_finished(it as u64));
        self.reports.retain(|it| it.1.receiver < first as u64);
    }

    fn receiver_count(&self) -> usize {
        self.paths.iter().map(|path| path.receivers).sum()
    }

    fn stall(&mut self, now: f64) {
        let (random, longest) = (&mut self.random, self.stalls);
        let mut stall =
            || (uniform(random) * longest * 5.0 < TICK).then(|| uniform(random) * longest);
        if longest > 0.0 {
            self.stalled_until = stall().map_or(self.stalled_until, |time| now + time);
            for path in &mut self.paths {
                stall().inspect(|&time| path.host.stall(now, time));
            }
        }
    }

    fn plan(&mut self, now: f64) {
        let clock = Duration::from_secs_f64(now);
        while let Some((_, mut sample)) = self.reports.pop_front_if(|it| it.0 <= now) {
            // Until here, the field has held the time that the receiver kept the report back.
            sample.rtt = clock.saturating_sub(sample.sent_at + sample.rtt);
            let mut path = self.paths.iter().scan(0, |end, path| {
                *end += path.receivers as u64;
                Some((*end, path.lie))
            });
            if let Some((_, Some(lie))) = path.find(|it| sample.receiver < it.0) {
                lie(&mut sample);
            }
            self.controller.on_sample(clock, &sample);
        }
        let mbit = self.controller.rate(clock) as f64 / 1e6;
        if mbit > self.application_mbit {
            self.controller.on_idle(clock);
        }
        // No sender is faster than this.
        self.credit +=
            packets(mbit.min(self.application_mbit).min(20e3)) * TICK * TICKS_PER_BURST as f64;
        let is_due = !self.whole_bursts || self.tick.is_multiple_of(2 * TICKS_PER_BURST);
        while is_due && self.credit >= 1.0 {
            (self.credit, self.sent) = (self.credit - 1.0, self.sent + 1);
            self.leaving.push_back((self.sent, now));
        }
    }

    /// Spreads each burst over its millisecond, and mixes it with TCP's packets by chance.
    fn transmit(&mut self, now: f64, sum: &mut Outcome) {
        let ticks_left = match self.whole_bursts {
            true => 1,
            false => TICKS_PER_BURST - self.tick % TICKS_PER_BURST,
        };
        let share = self.leaving.len() as f64 / ticks_left as f64;
        let mut ready = Vec::from_iter(self.tcp.iter_mut().map(|tcp| tcp.ready(now)));
        let mut ours = (share + uniform(&mut self.random)) as usize;
        while let total @ 1.. = ours + ready.iter().sum::<usize>() {
            let mut pick = (self.random.next_u64() % total as u64) as usize;
            let flow = ready.iter().position(|&count| {
                let found = pick < count;
                pick = pick.saturating_sub(count);
                found
            });
            if let Some(flow) = flow {
                ready[flow] -= 1;
                sum.tcp += f64::from(self.tcp[flow].send(now, &mut self.link, self.rtt));
            } else {
                ours -= 1;
                sum.sent += 1.0;
                sum.carried += f64::from(self.forward(now));
            }
        }
    }

    fn forward(&mut self, now: f64) -> bool {
        let (sent, planned) = self.leaving.pop_front().unwrap();
        let Some(left) = self.link.pass(now) else {
            return false;
        };
        for path in &mut self.paths {
            if sent.is_multiple_of(path.burst) {
                path.losing = uniform(&mut self.random) < path.loss;
            }
            if path.losing {
                continue;
            }
            let Some(arrival) = path.host.pass(left) else {
                path.overruns += 1;
                continue;
            };
            let arrival = arrival + self.rtt / 2.0;
            path.received = path.received.wrapping_add(1);
            let sample = Sample {
                sent_at: Duration::from_secs_f64(planned),
                sent,
                symbols: sent,
                frames: sent as f64,
                received: path.received,
                overruns: path.overruns,
                clock: ((arrival * 1e6) as u32).wrapping_sub(500_000),
                ..Sample::default()
            };
            path.arriving.push_back((arrival, sample));
        }
        true
    }

    /// Receivers take turns: each every 10 ms, and at most 1,000 a second in all.
    fn report(&mut self, now: f64) {
        for path in &mut self.paths {
            while let Some(arrived) = path.arriving.pop_front_if(|it| it.0 <= now) {
                path.newest = Some(arrived);
            }
        }
        let receiver_count = self.receiver_count();
        self.report_credit += TICK * 100.0 * receiver_count.min(10) as f64;
        if self.report_credit < 1.0 {
            return;
        }
        self.report_credit -= 0.8 + 0.4 * uniform(&mut self.random);
        // A prime stride mixes the paths.
        self.reporter = (self.reporter + 7919) % receiver_count;
        let mut place = self.reporter;
        let path = self.paths.iter().find(|path| {
            let found = place < path.receivers;
            place = place.saturating_sub(path.receivers);
            found
        });
        if let Some((arrival, mut sample)) = path.filter(|it| !it.silent).and_then(|it| it.newest)
            && uniform(&mut self.random) >= self.report_loss
        {
            sample.receiver = self.reporter as u64;
            sample.rtt = Duration::from_secs_f64(now - arrival);
            self.reports.push_back((now + self.rtt / 2.0, sample));
        }
    }
}

fn uniform(random: &mut Xoshiro256PlusPlus) -> f64 {
    (random.next_u64() >> 11) as f64 / (1u64 << 53) as f64
}
