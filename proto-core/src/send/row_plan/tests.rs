use super::*;
use crate::code::{Decoder, Degrees, Push, Sampler};
use crate::random::Random;

const K: u32 = 2979;

/// One block's rows, and a decoder that hears some of them.
struct Block {
    plan: RowPlan,
    sampler: Sampler,
    decoder: Decoder,
    random: Random,
    heard: u32,
}

impl Block {
    fn new(seed: u64) -> Self {
        let shape = Shape::new(Code::Raptor, K as usize, 1).unwrap();
        let mut plan = RowPlan::default();
        plan.on_fresh_request();
        Block {
            plan,
            sampler: Sampler::new(shape, &Degrees::default()).unwrap(),
            decoder: Decoder::new(shape),
            random: Random::from_seed(seed),
            heard: 0,
        }
    }

    /// Sends `packets`, or fewer if the block is whole sooner. Passing a decoder's limit panics.
    fn send(&mut self, packets: u32, loss: f64) {
        for _ in 0..packets {
            let ordinary = || self.sampler.seed(0, &mut self.random.0);
            let seed = self.plan.next(self.decoder.shape(), true, 1000, ordinary);
            if self.random.fraction() >= loss {
                self.heard += 1;
                if self.decoder.push(seed, &[0]).unwrap() == Push::Solvable {
                    return;
                }
            }
        }
    }

    /// Asks for what the decoder needs, round after round, and returns the extra packets.
    fn finish(&mut self, loss: f64) -> u32 {
        while let need @ 1.. = self.decoder.needed() {
            (self.plan).on_partial_request((K - need, need), true, || true);
            self.send(need, loss);
        }
        self.heard - K
    }
}

fn mean_extra(runs: u32, run: impl Fn(&mut Block) -> u32) -> f64 {
    let extra = (0..runs).map(|seed| run(&mut Block::new(seed.into())));
    f64::from(extra.sum::<u32>()) / f64::from(runs)
}

#[test]
fn a_block_costs_about_one_extra_packet_at_most_up_to_a_loss_of_five_percent() {
    for (loss, most) in [(0.0, 0.0), (0.001, 0.5), (0.01, 0.5), (0.05, 1.5)] {
        let extra = mean_extra(20, |block| {
            block.send(K, loss);
            block.finish(loss)
        });
        assert!(extra <= most, "{extra} at {loss}");
    }
}

#[test]
fn a_receiver_that_missed_all_sources_stays_within_its_limits_however_often_degrees_rise() {
    let extra = mean_extra(5, |block| {
        block.send(K, 1.0);
        while !block.decoder.is_solvable() {
            // Another receiver keeps asking for a few.
            (block.plan).on_partial_request((K - 3, 3), true, || true);
            block.send(200, 0.0);
        }
        block.heard - K
    });
    assert!(extra < 5.0, "{extra}");
}

#[test]
fn degrees_rise_again_for_a_receiver_that_missed_the_first_parities() {
    let extra = mean_extra(10, |block| {
        block.send(K, 0.005);
        block.send(300, 1.0);
        block.finish(0.0)
    });
    assert!(extra < 40.0, "{extra}");
}

#[test]
fn a_restarted_sender_sends_no_sources_and_serves_one_that_holds_most_of_them() {
    let extra = mean_extra(10, |block| {
        block.send(K, 0.01);
        block.plan = RowPlan::default();
        block.finish(0.0)
    });
    assert!(extra < 1.0, "{extra}");
}
