//! Blocks that are large enough to be solved a stripe at a time.

use ripplecast_proto::code::{Code, Decoder, Shape, Workspace};

use crate::Stream;

/// Sizes whose last stripe is whole, half, one byte, or not a number of cache lines.
const SYMBOL_SIZES: [usize; 7] = [512, 513, 576, 1188, 1408, 1439, 8900];

#[test]
fn every_symbol_size_gives_the_block_with_one_workspace() {
    let mut workspace = Workspace::default();
    for (case, symbol_size) in SYMBOL_SIZES.into_iter().enumerate() {
        for (code, inactivation) in [
            (Code::Raptor, true),
            (Code::Lt, true),
            (Code::Raptor, false),
        ] {
            let len = (600 << 10) + case;
            let shape = Shape::new(code, len, symbol_size).unwrap();
            let mut stream = Stream::new(shape, "default", case as u64);
            let mut decoder = Decoder::new(shape);
            decoder.set_inactivation(inactivation);
            stream.deliver(&mut decoder);
            assert_eq!(decoder.inactivated() > 0, inactivation, "{decoder:?}");
            // Solving leaves the packets as they were, so it can be done again.
            assert!(
                decoder.solve(&mut workspace) == Some(&stream.block),
                "{decoder:?}"
            );
            assert!(
                decoder.solve_in_place(&mut workspace) == Some(&stream.block),
                "{shape:?}"
            );
        }
    }
}

#[test]
fn every_size_of_precode_and_any_distribution_gives_the_block() {
    let mut workspace = Workspace::default();
    for case in 0..60 {
        // From the fewest symbols, whose precode is mostly dense rows, to several laps of its checks.
        let (k, symbol_size) = if case < 30 {
            (8 + case, 65_536)
        } else {
            (1000 + 97 * case, 512)
        };
        let shape = Shape::new(Code::Raptor, k * symbol_size, symbol_size).unwrap();
        let degrees = ["default", "ideal", "all-at-once"][case % 3];
        let (mut stream, mut decoder) = (
            Stream::new(shape, degrees, case as u64),
            Decoder::new(shape),
        );
        stream.deliver(&mut decoder);
        assert!(
            decoder.solve_in_place(&mut workspace) == Some(&stream.block),
            "{degrees}: {shape:?}"
        );
    }
}

#[test]
fn solving_in_place_waits_for_enough_packets_and_then_empties_the_decoder() {
    let shape = Shape::new(Code::Raptor, 1 << 20, 1408).unwrap();
    let (mut decoder, mut workspace) = (Decoder::new(shape), Workspace::default());
    for seed in 0..2 {
        let mut stream = Stream::new(shape, "default", seed);
        let (seed, payload) = stream.packet();
        decoder.push(seed, &payload).unwrap();
        assert_eq!(decoder.solve_in_place(&mut workspace), None);
        assert_eq!(decoder.row(0), (seed, &payload[..]));
        stream.deliver(&mut decoder);
        assert!(decoder.solve_in_place(&mut workspace) == Some(&stream.block));
        assert_eq!((decoder.rows(), decoder.needed()), (0, shape.k()));
        assert_eq!(decoder.solve(&mut workspace), None);
    }
}
