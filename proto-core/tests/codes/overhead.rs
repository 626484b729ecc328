//! How many packets the default distributions need.

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::SeedableRng;
use ripplecast_proto::code::{Code, Decoder, Degrees, Sampler};

use crate::{Stream, shape};

#[test]
fn raptor_needs_at_most_one_extra_packet_up_to_1000_symbols() {
    for k in (1..=40).chain([64, 65, 100, 150, 300, 600, 1000]) {
        let extra = mean_extra(Code::Raptor, k, 300, true);
        assert!(extra <= 1.0, "k={k}: {extra}");
    }
}

#[test]
fn raptor_needs_at_most_five_extra_packets_in_10000_above_that() {
    for (k, trials) in [(1200, 400), (2979, 150), (5958, 60), (20_000, 15)] {
        let extra = mean_extra(Code::Raptor, k, trials, true);
        assert!(extra <= 0.0005 * f64::from(k), "k={k}: {extra}");
    }
}

/// A transfer waits for its worst block. The plain robust soliton fails this about once in 130 blocks.
#[test]
fn lt_needs_under_three_percent_more_in_every_block_of_a_long_transfer() {
    let shape = shape(Code::Lt, 2979);
    let sampler = Sampler::new(shape, &Degrees::default()).unwrap();
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut decoder = Decoder::new(shape);
    for block in 0..1000 {
        decoder.reset(shape);
        for index in 0..u64::from(shape.k()) * 103 / 100 {
            decoder
                .push(sampler.seed(index, &mut rng), &[0; 8])
                .unwrap();
        }
        assert!(decoder.is_solvable(), "block {block}");
    }
}

/// Such blocks are too rare to count in a quick test, but their chance follows from the mean degree.
#[test]
fn lt_leaves_a_source_in_no_row_in_under_one_block_of_10000() {
    for k in [1500, 2979, 3121, 5958, 20_000, Code::Lt.max_symbols()] {
        let shape = shape(Code::Lt, k);
        let mean = Sampler::new(shape, &Degrees::default())
            .unwrap()
            .mean_degree();
        let missed_by_a_row = 1.0 - mean / f64::from(shape.columns());
        let in_no_row = f64::from(k) * missed_by_a_row.powf(1.03 * f64::from(k));
        assert!(in_no_row < 1e-4, "k={k}: {in_no_row}");
        // Decoders allow a mean degree of 28.
        assert!(mean < 21.0, "k={k}: {mean}");
    }
}

#[test]
fn peeling_alone_finishes_on_a_few_percent_more() {
    for (code, k, most) in [
        (Code::Raptor, 10_000, 0.07),
        (Code::Raptor, 50_000, 0.04),
        (Code::Lt, 10_007, 0.06),
    ] {
        let extra = mean_extra(code, k, 100_000 / k + 2, false);
        assert!(extra <= most * f64::from(k), "{code} k={k}: {extra}");
    }
}

#[test]
fn peeling_alone_finishes_small_blocks_and_poor_distributions() {
    for k in (1..60).chain([1000]) {
        for degrees in ["default", "ideal", "all-at-once"] {
            for code in [Code::Raptor, Code::Lt] {
                let mut decoder = Decoder::new(shape(code, k));
                decoder.set_inactivation(false);
                Stream::new(shape(code, k), degrees, 7).deliver(&mut decoder);
                assert_eq!(decoder.inactivated(), 0);
            }
        }
    }
}

#[test]
fn the_repairable_code_needs_nothing_extra_without_loss() {
    let shape = shape(Code::Repairable, 500);
    let mut stream = Stream::new(shape, "default", 1);
    stream.loss_percent = 0;
    let mut decoder = Decoder::new(shape);
    assert_eq!(stream.deliver(&mut decoder), 500);
    assert_eq!(decoder.operations(), 500);
}

fn mean_extra(code: Code, k: u32, trials: u32, inactivation: bool) -> f64 {
    let shape = shape(code, k);
    let mut stream = Stream::new(shape, "default", k.into());
    let mut decoder = Decoder::new(shape);
    decoder.set_inactivation(inactivation);
    let extra = (0..trials).map(|_| {
        decoder.reset(shape);
        stream.deliver(&mut decoder) - k
    });
    f64::from(extra.sum::<u32>()) / f64::from(trials)
}
