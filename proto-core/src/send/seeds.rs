//! Draws each packet's seed `(degree, a, b)`, which selects the symbols that it combines.

use std::collections::HashMap;

use super::row_plan::RowPlan;
use super::settings::Settings;
use crate::code::{Degrees, Sampler, Seed, Shape};
use crate::random::Random;

pub(super) struct SeedGenerator {
    degrees: Degrees,
    /// A distribution that the user has chosen is an experiment, and is left as it is. And a stream
    /// with an overhead would follow each block's sources with many costly parities.
    only_ordinary: bool,
    random: Random,
    /// On a subscriber's path, gives the rows that all subscribers get, so that each is encoded once.
    shared_seed: Option<u64>,
    /// Recently used samplers, by block shape and by whether they are for data. Few are needed: the
    /// data and the manifest each have one shape for full blocks and one for the last.
    samplers: Vec<(Shape, bool, Sampler)>,
    plans: HashMap<u32, RowPlan>,
    /// Whether a block that is requested whole gets its sources first. The reports decide.
    pub(super) sources_first: bool,
    /// How many more blocks that receivers have begun elsewhere get raised degrees.
    raises_left: u32,
    /// The first source symbol that is sent, as a fraction of the block. It is
    /// random, so that two senders seldom send the same symbols.
    start: f64,
}

impl SeedGenerator {
    pub(super) fn new(
        settings: &Settings,
        is_stream: bool,
        mut random: Random,
        shared_seed: Option<u64>,
    ) -> Self {
        let is_sent_unasked = is_stream && settings.stream_overhead().is_some();
        SeedGenerator {
            degrees: settings.degrees.clone(),
            only_ordinary: settings.degrees != Degrees::default() || is_sent_unasked,
            start: random.fraction(),
            random,
            shared_seed,
            samplers: Vec::new(),
            plans: HashMap::new(),
            sources_first: false,
            raises_left: MAX_BEGUN_BLOCKS,
        }
    }

    /// How many packets of `block` have been drawn.
    pub(super) fn sent(&self, block: u32) -> u64 {
        self.plans.get(&block).map_or(0, |plan| plan.sent)
    }

    pub(super) fn forget(&mut self, block: u32) {
        self.plans.remove(&block);
    }

    /// See [`RowPlan::on_fresh_request`].
    pub(super) fn on_fresh_request(&mut self, block: u32) {
        self.plans.entry(block).or_default().on_fresh_request();
    }

    /// See [`RowPlan::on_partial_request`].
    pub(super) fn on_partial_request(
        &mut self,
        block: u32,
        shape: Shape,
        need: u32,
        new_round: bool,
    ) {
        let (suits, left) = (self.suits(shape), &mut self.raises_left);
        let may_raise = || suits && left.checked_sub(1).map(|fewer| *left = fewer).is_some();
        let plan = self.plans.entry(block).or_default();
        plan.on_partial_request((shape.k() - need, need), new_round, may_raise);
    }

    /// How many of a block's next packets are sources, if it is sent sources first.
    pub(super) fn sources_left(&self, block: u32, shape: Shape) -> Option<u32> {
        let k = (self.sources_first && self.suits(shape)).then_some(shape.k());
        self.plans.get(&block)?.sources_left(k)
    }

    /// Appends the seeds of a data block's next `packets`.
    pub(super) fn draw(&mut self, block: u32, shape: Shape, packets: u32, seeds: &mut Vec<Seed>) {
        let (k, at) = (u64::from(shape.k()), self.sampler(shape, true));
        let start = (self.start * k as f64) as u64;
        let sources_first = self.sources_first && self.suits(shape);
        let plan = self.plans.entry(block).or_default();
        seeds.extend((0..packets).map(|_| {
            let index = if plan.sent < k {
                (plan.sent + start) % k
            } else {
                plan.sent
            };
            let row = u64::from(block) << 32 ^ plan.sent;
            let shared_seed = self.shared_seed.filter(|_| plan.is_shared);
            let ordinary = || {
                let mut shared = shared_seed.map(|seed| Random::from_seed(seed ^ row));
                let random = shared.as_mut().unwrap_or(&mut self.random);
                self.samplers[at].2.seed(index, &mut random.0)
            };
            plan.next(shape, sources_first, start as u32, ordinary)
        }));
    }

    /// The seed of a manifest packet. It always uses the default degree distribution, because a
    /// custom one applies only to the data.
    pub(super) fn draw_manifest(&mut self, shape: Shape) -> Seed {
        let at = self.sampler(shape, false);
        self.samplers[at].2.seed(0, &mut self.random.0)
    }

    fn suits(&self, shape: Shape) -> bool {
        RowPlan::suits(shape) && !self.only_ordinary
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
/// A receiver has sources of no more blocks than it asks for at once. If it has begun many more,
/// that was one way, with ordinary rows.
const MAX_BEGUN_BLOCKS: u32 = 64;
