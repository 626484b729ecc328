//! Every kernel that this CPU can run, against arithmetic done bit by bit.

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::{Program, STRIP, STRIPE, Symbols, choose, gf256, supported};

#[test]
fn the_field_matches_long_multiplication() {
    for a in 0..=255 {
        for b in 0..=255 {
            assert_eq!(gf256::mul(a, b), plain_mul(a, b));
        }
        assert_eq!(gf256::mul(a, gf256::inv(a)), u8::from(a != 0));
        let mut power = 1;
        for n in 0..600 {
            assert_eq!(gf256::pow(a, n), power);
            power = plain_mul(power, a);
        }
    }
}

#[test]
fn kernels_are_chosen_by_name_only_if_the_cpu_can_run_them() {
    for kernels in supported() {
        assert_eq!(choose(Some(kernels.name)).name, kernels.name);
    }
    let best = supported().next().unwrap().name;
    let foreign = if cfg!(target_arch = "x86_64") {
        "neon"
    } else {
        "avx2"
    };
    for wanted in [None, Some(""), Some(foreign)] {
        assert_eq!(choose(wanted).name, best);
    }
}

#[test]
fn mul_add_is_right_for_every_factor_length_and_alignment() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for kernels in supported() {
        for len in 0..1024 {
            for c in [1, len as u8] {
                let (from, to) = (len % 67, len % 61);
                let src = bytes(&mut rng, from + len);
                let mut dst = bytes(&mut rng, to + len + 64);
                let mut expected = dst.clone();
                for (sum, &x) in expected[to..].iter_mut().zip(&src[from..]) {
                    *sum ^= plain_mul(c, x);
                }
                kernels.mul_add(&mut dst[to..to + len], &src[from..], c);
                assert_eq!(dst, expected, "{} len {len} factor {c}", kernels.name);
            }
        }
    }
}

#[test]
fn xor_gather_is_right_for_any_number_of_sources() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    for kernels in supported() {
        for len in (0..300).chain([1407, 1408, 1409, 2816, 8960]) {
            let (count, skip) = (len * 7 % 53, len % 59);
            let sources: Vec<_> = (0..count).map(|i| bytes(&mut rng, i + len)).collect();
            let sources: Vec<_> = sources.iter().enumerate().map(|(i, s)| &s[i..]).collect();
            let mut dst = bytes(&mut rng, skip + len + 64);
            let mut expected = dst.clone();
            for at in 0..len {
                expected[skip + at] = sources.iter().fold(0, |sum, source| sum ^ source[at]);
            }
            kernels.xor_gather(&mut dst[skip..skip + len], sources.into_iter());
            assert_eq!(dst, expected, "{} len {len}", kernels.name);
        }
    }
}

#[test]
fn mul_matrix_is_right_for_dense_sparse_and_binary_rows() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(3);
    for kernels in supported() {
        for case in 0..120 {
            let (rows, columns) = (case % 11, case * 5 % 37);
            let len = if case % 40 == 9 {
                STRIP + 77
            } else {
                case * 13 % 700
            };
            let inputs: Vec<_> = (0..columns).map(|i| bytes(&mut rng, i + len)).collect();
            let inputs: Vec<_> = inputs.iter().enumerate().map(|(i, s)| &s[i..]).collect();
            let mut matrix = bytes(&mut rng, rows * columns);
            for row in matrix.chunks_mut(columns.max(1)) {
                let mask = [0, 1, 3, 255, 255][rng.next_u32() as usize % 5];
                row.iter_mut().for_each(|c| *c &= mask);
            }
            let mut outputs: Vec<_> = (0..rows).map(|_| bytes(&mut rng, len)).collect();
            let mut slices: Vec<_> = outputs.iter_mut().map(Vec::as_mut_slice).collect();
            kernels.mul_matrix(&mut slices, &inputs, &matrix);
            for (i, output) in outputs.iter().enumerate() {
                for (at, &byte) in output.iter().enumerate() {
                    let terms = inputs.iter().zip(&matrix[i * columns..]);
                    let expected = terms.fold(0, |sum, (x, &c)| sum ^ plain_mul(c, x[at]));
                    assert_eq!(byte, expected, "{} case {case}", kernels.name);
                }
            }
        }
    }
}

#[test]
fn a_program_is_right_at_any_offset() {
    const SLOTS: usize = 40;
    const SIZE: usize = 333;
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(4);
    let mut payloads = Symbols::default();
    payloads.reshape(SLOTS, SIZE);
    rng.fill_bytes(payloads.range_mut(0..SLOTS));
    for kernels in supported() {
        for offset in [0, 7, SIZE - STRIPE] {
            let (mut table, mut program) = (Symbols::default(), Program::default());
            table.reshape(SLOTS, STRIPE);
            rng.fill_bytes(table.range_mut(0..SLOTS));
            let mut expected: Vec<_> = (0..SLOTS).map(|slot| table.get(slot).to_vec()).collect();
            for step in 0..200 {
                let mut draw = || rng.next_u32() % SLOTS as u32;
                let (output, payload) = (draw(), (step % 3 > 0).then(&mut draw));
                let slots: Vec<_> = (0..step % 23).map(|_| draw()).collect();
                let mut sum = payload.map_or(vec![0; STRIPE], |payload| {
                    payloads.get(payload as usize)[offset..][..STRIPE].to_vec()
                });
                for &slot in slots.iter().filter(|&&slot| slot != output) {
                    sum.iter_mut()
                        .zip(&expected[slot as usize])
                        .for_each(|(sum, x)| *sum ^= x);
                }
                expected[output as usize] = sum;
                program.sum(output, payload, slots);
            }
            program.run_with(&kernels, &mut table, &payloads, offset);
            assert!(
                table.range(0..SLOTS) == expected.concat(),
                "{} {offset}",
                kernels.name
            );
        }
    }
}

fn bytes(rng: &mut Xoshiro256PlusPlus, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill_bytes(&mut bytes);
    bytes
}

fn plain_mul(a: u8, b: u8) -> u8 {
    let mut product = (0..8).fold(0u16, |sum, i| {
        sum ^ (u16::from(a) * u16::from(b & (1 << i)))
    });
    for bit in (8..15).rev() {
        if product >> bit & 1 == 1 {
            product ^= 0x11D << (bit - 8);
        }
    }
    product as u8
}
