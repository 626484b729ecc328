//! The loss models, one packet at a time.

use super::correlated::Correlated;
use super::impairment::{FourState, Impairment, Loss};
use crate::random::{self, Rng};

/// An impairment's loss model alone: no payload, queue or clock, for simulations of many receivers.
#[derive(Clone, Debug)]
pub struct Losses {
    model: Loss,
    rng: Rng,
    draws: Correlated,
    /// The Markov state, in netem's numbering. Gilbert-Elliott uses `GOOD` and `BURST`.
    state: u8,
    /// In a trace: the run, and the packets already taken from it.
    place: (usize, u64),
}

const GOOD: u8 = 1;
const GOOD_IN_BURST: u8 = 2;
const BURST: u8 = 3;
const ISOLATED: u8 = 4;

impl Losses {
    /// Starts as netem does, in the good state, or at the head of a trace.
    pub fn new(impairment: &Impairment, seed: u64) -> Self {
        Self {
            model: impairment.loss.clone(),
            rng: random::seeded(seed),
            draws: Correlated::default(),
            state: GOOD,
            place: (0, 0),
        }
    }

    /// Moves to a random moment of a path that has been up for long, as a late joiner finds it.
    pub fn mid_stream(mut self) -> Self {
        let draw = random::unit(&mut self.rng);
        match &self.model {
            Loss::None | Loss::Random(_) => {}
            &Loss::Gilbert { p, r, .. } => {
                self.state = if draw * (p + r) < p { BURST } else { GOOD };
            }
            Loss::State(s) => {
                // The balance equations, multiplied out so that a zero chance divides nothing.
                let leave = if s.p32 == 0.0 { 1.0 } else { s.p23 };
                let good = s.p31 * leave;
                let weights = [good, s.p13 * s.p32, s.p13 * leave, good * s.p14];
                let mut left = draw * weights.iter().sum::<f64>();
                let index = weights.iter().position(|weight| {
                    left -= weight;
                    left < 0.0
                });
                self.state = index.map_or(GOOD, |index| index as u8 + 1);
            }
            Loss::Trace { trace, .. } => {
                self.place = trace.place_of((draw * trace.packets() as f64) as u64);
            }
        }
        self
    }

    /// Whether the next packet is lost.
    #[inline]
    pub fn lose(&mut self) -> bool {
        let rng = &mut self.rng;
        match &self.model {
            Loss::None => false,
            &Loss::Random(chance) => self.draws.happens(chance, rng),
            &Loss::Gilbert { p, r, bad, good } => {
                // As in the kernel, the state before the step decides this packet.
                let (leave, other, loss) = match self.state {
                    GOOD => (p, BURST, good),
                    _ => (r, GOOD, bad),
                };
                if random::unit(rng) < leave {
                    self.state = other;
                }
                random::unit(rng) < loss
            }
            Loss::State(chain) => {
                self.state = step(chain, self.state, random::unit(rng));
                matches!(self.state, BURST | ISOLATED)
            }
            Loss::Trace { trace, .. } => trace.step(&mut self.place),
        }
    }
}

fn step(chain: &FourState, state: u8, draw: f64) -> u8 {
    match state {
        GOOD if draw < chain.p14 => ISOLATED,
        GOOD if draw < chain.p14 + chain.p13 => BURST,
        GOOD_IN_BURST if draw < chain.p23 => BURST,
        BURST if draw < chain.p32 => GOOD_IN_BURST,
        BURST if draw < chain.p32 + chain.p31 => GOOD,
        ISOLATED => GOOD,
        same => same,
    }
}
