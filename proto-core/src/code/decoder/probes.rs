//! Watching and steering a decoder, for experiments.

use super::{Decoder, Phase, Push};
use crate::code::{Code, CodeError, Seed};

impl Decoder {
    /// The source symbols that peeling has recovered without inactivation, or `k` once the block
    /// is solvable. It stays low until nearly all packets are in: [`Decoder::needed`] is the better
    /// measure of progress.
    pub fn recovered(&self) -> u32 {
        match self.phase {
            Phase::Empty => 0,
            Phase::Solvable => self.shape.k(),
            _ if self.graph.inactive().is_empty() => self.graph.sources_processed(),
            _ => {
                let steps = self.graph.order().iter();
                let peeled = steps.take_while(|&&step| self.graph.pivot(step).is_some());
                peeled.filter(|step| step.column < self.shape.k()).count() as u32
            }
        }
    }

    /// The columns that have been inactivated.
    pub fn inactivated(&self) -> u32 {
        if self.phase == Phase::Empty {
            0
        } else {
            self.graph.inactive().len() as u32
        }
    }

    /// The symbols that the last [`Decoder::solve`] copied, added or multiplied and added.
    pub fn operations(&self) -> u64 {
        self.operations
    }

    /// The columns in the ripple. Unless the decoder is paused, each push empties it.
    #[doc(hidden)]
    pub fn ripple(&self) -> u32 {
        if self.phase == Phase::Empty {
            0
        } else {
            self.graph.ripple() as u32
        }
    }

    /// While paused, a push only adds to the ripple, and [`Decoder::step`] does the peeling.
    #[doc(hidden)]
    pub fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
    }

    /// Processes one column of the ripple. False if it is dry or the block is solvable.
    #[doc(hidden)]
    pub fn step(&mut self) -> bool {
        let stepped = self.phase == Phase::Peeling && self.graph.step();
        if stepped && self.graph.sources_processed() == self.shape.k() {
            self.phase = Phase::Solvable;
        }
        stepped
    }

    /// Drops the limits on rows, edges, inactive columns and work. Only for trusted packets.
    #[doc(hidden)]
    pub fn lift_limits(&mut self) {
        self.lifted = true;
        self.choose_limits();
    }

    /// Takes a packet that is the XOR of distinct `columns`. Its seed records only the degree.
    #[doc(hidden)]
    pub fn push_columns(&mut self, columns: &[u32], payload: &[u8]) -> Result<Push, CodeError> {
        let seed = Seed {
            degree: columns.len() as u32,
            a: 0,
            b: 0,
        };
        let mut sorted = columns.to_vec();
        sorted.sort_unstable();
        let repeats = sorted.windows(2).any(|pair| pair[0] == pair[1]);
        if repeats
            || sorted
                .last()
                .is_none_or(|&last| last >= self.shape.columns())
        {
            return Err(CodeError::BadSeed(seed));
        }
        sorted.retain(|&column| column < self.shape.unknowns());
        let factors = vec![
            1;
            if self.shape.code() == Code::Repairable {
                sorted.len()
            } else {
                0
            }
        ];
        self.with_payload(payload, |decoder| {
            if !decoder.wants_rows()? {
                return Ok(Push::Solvable);
            }
            decoder.graph.stage(sorted.into_iter(), &factors);
            let mut work = 0;
            let outcome = decoder.take_staged(seed, &mut work);
            decoder.conclude(outcome, work)
        })
    }
}
