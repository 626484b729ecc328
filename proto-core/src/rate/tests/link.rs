//! The parts of the model: a bottleneck, and a TCP flow to share it with.

use std::collections::VecDeque;

pub(super) const FRAME_BYTES: usize = 1500;

/// Packets a second for megabits a second.
pub(super) fn packets(mbit: f64) -> f64 {
    mbit * 1e6 / (FRAME_BYTES * 8) as f64
}

/// A drop-tail queue, or a policer, which delays nothing.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub(super) mbit: f64,
    /// The seconds of traffic that its queue or its bucket holds.
    depth: f64,
    polices: bool,
    busy_until: f64,
}

impl Link {
    pub(super) fn queue(mbit: f64, milliseconds: f64) -> Self {
        Self {
            mbit,
            depth: milliseconds / 1e3,
            polices: false,
            busy_until: 0.0,
        }
    }

    pub(super) fn policer(mbit: f64, milliseconds: f64) -> Self {
        Self {
            polices: true,
            ..Self::queue(mbit, milliseconds)
        }
    }

    /// When a packet that comes now leaves, if it does.
    pub(super) fn pass(&mut self, now: f64) -> Option<f64> {
        if self.busy_until - now > self.depth {
            return None;
        }
        self.busy_until = self.busy_until.max(now) + 1.0 / packets(self.mbit);
        Some(if self.polices { now } else { self.busy_until })
    }

    /// Serves nothing until then, as a receiver does while it waits for a core.
    pub(super) fn stall(&mut self, now: f64, seconds: f64) {
        self.busy_until = self.busy_until.max(now) + seconds;
    }

    pub(super) fn delay(&self, now: f64) -> f64 {
        if self.polices {
            0.0
        } else {
            (self.busy_until - now).max(0.0)
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Flavour {
    Reno,
    Cubic,
}

/// A bulk flow with slow start and one cut for each window that has a loss. It never times out.
#[derive(Clone)]
pub(super) struct Tcp {
    flavour: Flavour,
    window: f64,
    /// For each packet in flight: when it was sent, when its fate is known, and if it arrived.
    flight: VecDeque<(f64, f64, bool)>,
    /// When the window was last cut, and from what.
    cut: Option<(f64, f64)>,
    reno_window: f64,
}

impl Tcp {
    pub(super) fn new(flavour: Flavour) -> Self {
        Self {
            flavour,
            window: 10.0,
            flight: VecDeque::new(),
            cut: None,
            reno_window: 0.0,
        }
    }

    /// Takes the acknowledgements that are due, and returns how many packets it may send.
    pub(super) fn ready(&mut self, now: f64) -> usize {
        while let Some((sent_at, _, arrived)) = self.flight.pop_front_if(|it| it.1 <= now) {
            match self.cut {
                Some((at, _)) if sent_at < at => {}
                _ if !arrived => self.back_off(now),
                None => self.window += 1.0,
                Some((at, from)) => self.grow(now - at, from),
            }
        }
        (self.window as usize).saturating_sub(self.flight.len())
    }

    /// Returns whether the packet got through.
    pub(super) fn send(&mut self, now: f64, link: &mut Link, rtt: f64) -> bool {
        let arrived = link.pass(now).is_some();
        let known_at = now + link.delay(now) + rtt;
        self.flight.push_back((now, known_at, arrived));
        arrived
    }

    fn back_off(&mut self, now: f64) {
        let beta = if self.flavour == Flavour::Reno {
            0.5
        } else {
            0.7
        };
        self.cut = Some((now, self.window));
        self.window = (self.window * beta).max(2.0);
        self.reno_window = self.window;
    }

    fn grow(&mut self, age: f64, from: f64) {
        if self.flavour == Flavour::Reno {
            self.window += 1.0 / self.window;
        } else {
            self.reno_window += 0.53 / self.window;
            let cubic = from + 0.4 * (age - (from * 0.3 / 0.4).cbrt()).powi(3);
            let target = cubic.max(self.reno_window);
            self.window += ((target - self.window) / self.window).clamp(0.0, 0.5);
        }
    }
}
