//! Draws each packet's seed `(degree, a, b)`, which selects the symbols that it combines.

use std::collections::HashMap;

use crate::code::{Degrees, Sampler, Seed, Shape};
use crate::random::Random;

pub(super) struct SeedGenerator {
    degrees: Degrees,
    random: Random,
    /// Recently used samplers, by block shape and by whether they are for data. Few are needed: the
    /// data and the manifest each have one shape for full blocks and one for the last.
    samplers: Vec<(Shape, bool, Sampler)>,
    sent: HashMap<u32, u64>,
    /// The first source symbol that a systematic code sends, as a fraction of the block. It is
    /// random, so that two senders seldom send the same symbols.
    start: f64,
}

impl SeedGenerator {
    pub(super) fn new(degrees: Degrees, mut random: Random) -> Self {
        SeedGenerator {
            degrees,
            start: random.fraction(),
            random,
            samplers: Vec::new(),
            sent: HashMap::new(),
        }
    }

    /// How many packets of `block` have been drawn.
    pub(super) fn sent(&self, block: u32) -> u64 {
        self.sent.get(&block).copied().unwrap_or(0)
    }

    pub(super) fn forget(&mut self, block: u32) {
        self.sent.remove(&block);
    }

    /// Appends the seeds of a data block's next `packets`.
    pub(super) fn draw(&mut self, block: u32, shape: Shape, packets: u32, seeds: &mut Vec<Seed>) {
        let (k, at) = (u64::from(shape.k()), self.sampler(shape, true));
        let start = (self.start * k as f64) as u64;
        let sent = self.sent.entry(block).or_default();
        let indices =
            (*sent..*sent + u64::from(packets)).map(|n| if n < k { (n + start) % k } else { n });
        seeds.extend(indices.map(|index| self.samplers[at].2.seed(index, &mut self.random.0)));
        *sent += u64::from(packets);
    }

    /// The seed of a manifest packet. It always uses the default degree distribution, because a
    /// custom one applies only to the data.
    pub(super) fn draw_manifest(&mut self, shape: Shape) -> Seed {
        let at = self.sampler(shape, false);
        self.samplers[at].2.seed(0, &mut self.random.0)
    }

    fn sampler(&mut self, shape: Shape, data: bool) -> usize {
        if let Some(at) = self
            .samplers
            .iter()
            .position(|entry| (entry.0, entry.1) == (shape, data))
        {
            return at;
        }
        // A custom distribution was validated against a full block. A shorter block may be too
        // small for it, and then gets the default.
        let chosen = data
            .then(|| Sampler::new(shape, &self.degrees).ok())
            .flatten();
        let sampler = chosen.unwrap_or_else(|| {
            Sampler::new(shape, &Degrees::default()).expect("the default suits every shape")
        });
        self.samplers.truncate(MAX_SAMPLERS - 1);
        self.samplers.insert(0, (shape, data, sampler));
        0
    }
}

const MAX_SAMPLERS: usize = 8;
