use std::convert::Infallible;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::Source::{Base, Earlier};
use super::*;
use crate::manifest::{Manifest, Packing};

const BLOCK: usize = 4096;
/// Where the block starts in its transfer. The base is as long.
const START: usize = 3000;

#[test]
fn blocks_with_references_come_back() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let mut below = |bound: usize| rng.next_u32() as usize % bound;
    let (mut packer, mut unpacker) = (Packer::new(1), Unpacker::new(BLOCK));
    for round in 0..300 {
        let (mut transfer, mut references) = (known(Earlier), Vec::new());
        for _ in 0..=below(4) {
            transfer.extend(text(below(2) * below(300), round));
            let source = [Base, Earlier][below(2)];
            let from = [known(Base), transfer.clone()][source as usize].clone();
            let len = MIN_REFERENCE + below(300);
            // Near the end, so that many lie in the block or across its start.
            let offset = from.len() - len - below(2) * below(900);
            references.push(reference(
                transfer.len() - START,
                len,
                source,
                offset as u64,
            ));
            transfer.extend(&from[offset..][..len]);
        }
        transfer.extend(text(below(2) * below(300), round));
        let block = &transfer[START..];
        let packed = packer.pack(block, &references).unwrap();
        assert_eq!(Packer::new(1).pack(block, &references), Some(packed));
        assert_eq!(unpack(&mut unpacker, packed), Some(block), "{references:?}");
    }
}

#[test]
fn a_block_that_would_not_shrink_is_not_packed() {
    let mut packer = Packer::new(DEFAULT_LEVEL);
    for block in [vec![], vec![0], vec![0; HEADER_LEN + 1], noise(BLOCK, 1)] {
        assert_eq!(packer.pack(&block, &[]), None);
    }
    assert!(packer.pack(&[0; BLOCK], &[]).unwrap().len() < 40);
}

#[test]
fn malformed_references_are_refused() {
    let start = START as u64;
    let is_taken = |references: &[Reference]| {
        let copied: usize = references.iter().map(|it| it.len).sum();
        let packed = forge(1000, references, &frame(&vec![7; 1000 - copied]));
        unpack(&mut Unpacker::new(BLOCK), &packed).is_some()
    };
    let first = reference(300, 300, Base, 0);
    // Each pair lies on the two sides of a limit.
    for (sound, malformed) in [
        ((600, 256, Base, 0), (599, 256, Base, 0)),
        ((600, 256, Base, 0), (0, 256, Base, 0)),
        ((600, 256, Base, 0), (600, 255, Base, 0)),
        ((744, 256, Base, 0), (745, 256, Base, 0)),
        ((744, 256, Base, 0), (u32::MAX as usize, 256, Base, 0)),
        ((600, 256, Base, start - 256), (600, 256, Base, start - 255)),
        ((600, 256, Earlier, 0), (600, 256, Earlier, u64::MAX - 255)),
        (
            (600, 256, Earlier, start + 344),
            (600, 256, Earlier, start + 345),
        ),
    ] {
        let after_first = |(at, len, source, offset)| [first, reference(at, len, source, offset)];
        assert!(is_taken(&after_first(sound)), "{sound:?}");
        assert!(!is_taken(&after_first(malformed)), "{malformed:?}");
    }
}

#[test]
fn malformed_blocks_are_refused() {
    let (whole, half) = (frame(&text(1000, 1)), frame(&text(500, 1)));
    let only = [reference(0, 256, Base, 0)];
    let changed = |at: usize, byte| {
        let mut packed = forge(256, &only, &[]);
        packed[at] = byte;
        packed
    };
    let skippable = [0x50, 0x2a, 0x4d, 0x18, 0, 0, 0, 0];
    let mut unpacker = Unpacker::new(BLOCK);
    for (name, packed) in [
        ("too many references", changed(4, 0xff)),
        ("an unknown source", changed(16, 2)),
        ("a frame and no literals", forge(256, &only, &frame(b""))),
        ("literals and no frame", forge(257, &only, &[])),
        ("too few literals", forge(1001, &[], &whole)),
        ("too many literals", forge(999, &[], &whole)),
        ("two frames", forge(1000, &[], &half.repeat(2))),
        (
            "a skippable frame",
            forge(1000, &[], &[&skippable, &whole[..]].concat()),
        ),
        (
            "a byte after the frame",
            forge(1000, &[], &[&whole[..], &[0]].concat()),
        ),
        (
            "a long block",
            forge(BLOCK + 1, &[], &frame(&[0; BLOCK + 1])),
        ),
        ("a bomb", forge(BLOCK, &[], &frame(&vec![0; 1 << 20]))),
        (
            "a huge content size",
            forge(100, &[], &run(&[0xc0, 0, 0, 0, 0, 0, 0, 1, 0, 0])),
        ),
        ("a window of 2 TiB", forge(100, &[], &run(&[0, 0xf8]))),
    ] {
        assert_eq!(unpack(&mut unpacker, &packed), None, "{name}");
    }
    let sound = forge(1256, &only, &whole);
    assert!((0..sound.len()).all(|len| unpack(&mut unpacker, &sound[..len]).is_none()));
    assert!(unpack(&mut unpacker, &sound).is_some());
}

#[test]
fn a_huge_window_takes_no_memory() {
    let mut unpacker = Unpacker::new(BLOCK);
    let of_one_gib = forge(100, &[], &run(&[0, 0xa0]));
    assert_eq!(unpack(&mut unpacker, &of_one_gib), Some(&[7; 100][..]));
    assert!(BLOCK + unpacker.context_bytes() <= Unpacker::bytes(BLOCK));
}

#[test]
fn a_packer_keeps_within_its_stated_memory() {
    for size in [
        1 << 10,
        1 << 17,
        1 << 18,
        1 << 19,
        1 << 20,
        1 << 21,
        4 << 20,
        8 << 20,
    ] {
        // One reference would fill the buffer of literals too, but leave zstd less to do.
        let block = vec![0; size];
        for level in LEVELS {
            let mut packer = Packer::new(level);
            assert!(packer.pack(&block, &[]).is_some());
            let (used, stated) = (
                2 * size + packer.context_bytes(),
                Packer::bytes(level, size),
            );
            assert!(
                used <= stated,
                "level {level}, {size} bytes: {used} of {stated}"
            );
        }
    }
}

#[test]
fn repeats_refer_to_the_first_copy_in_pieces_that_are_long_enough() {
    let (a, b, short) = (noise(600, 1), noise(600, 2), noise(255, 3));
    let repeats = Repeats::of(&listing(&[&a, &b, &short, &a, &short, &a], false));
    assert_eq!(repeats.references(0..1024), []);
    assert_eq!(
        repeats.references(1024..2048),
        [reference(431, 593, Earlier, 0)]
    );
    assert_eq!(
        repeats.references(2048..2910),
        [reference(262, 600, Earlier, 0)]
    );
    assert_eq!(
        repeats.references(2400..2700),
        [reference(0, 300, Earlier, 90)]
    );
}

#[test]
fn repeats_that_save_less_than_a_thousandth_are_passed_up() {
    let is_used = |other| {
        let manifest = listing(&[&[1; 300], &[1; 300], &vec![2; other]], false);
        !Repeats::worth_using(&manifest).is_empty()
    };
    assert_eq!([is_used(299_000), is_used(301_000)], [true, false]);
}

#[test]
fn originals_hold_each_repeated_file_once() {
    let (a, b, single) = (noise(1500, 1), noise(300, 2), noise(700, 3));
    let files = [&single[..], &a, &b, &a, &b, &a];
    assert_eq!(Originals::of(&listing(&files, false)).size(), 0);
    let (originals, mut store) = (Originals::of(&listing(&files, true)), Vec::new());
    for (offset, block) in (0..).step_by(1024).zip(files.concat().chunks(1024)) {
        for (at, part) in originals.parts(offset, block) {
            assert_eq!(at, store.len() as u64);
            store.extend(part);
        }
    }
    assert_eq!((originals.size(), store), (1800, [a, b].concat()));
    let asked = [
        (700, 1500),
        (2210, 290),
        (699, 256),
        (701, 1500),
        (2500, 256),
    ];
    let found = asked.map(|(offset, len)| originals.find(offset, len));
    assert_eq!(found, [Some(0), Some(1510), None, None, None]);
}

#[test]
fn one_set_byte_is_not_zeros() {
    assert!(is_zeros(&[0; 9000]));
    for at in [0, 4095, 4096, 8999] {
        let mut bytes = [0; 9000];
        bytes[at] = 1;
        assert!(!is_zeros(&bytes));
    }
}

fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Xoshiro256PlusPlus::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

fn text(len: usize, seed: u64) -> Vec<u8> {
    noise(len, seed).iter().map(|it| b'a' + it % 16).collect()
}

fn known(source: Source) -> Vec<u8> {
    noise(START, source as u64)
}

fn reference(at: usize, len: usize, source: Source, offset: u64) -> Reference {
    Reference {
        at,
        len,
        source,
        offset,
    }
}

fn unpack<'a>(unpacker: &'a mut Unpacker, packed: &[u8]) -> Option<&'a [u8]> {
    let Ok(block) = unpacker.unpack(packed, START as u64, |source, offset, bytes| {
        let (known, range) = (
            known(source),
            offset as usize..offset as usize + bytes.len(),
        );
        assert!(source == Base || range.end <= START);
        Ok::<_, Infallible>(
            known
                .get(range)
                .map(|it| bytes.copy_from_slice(it))
                .is_some(),
        )
    });
    block
}

fn forge(len: usize, references: &[Reference], frame: &[u8]) -> Vec<u8> {
    let mut packed = [len, references.len()]
        .map(|it| (it as u32).to_be_bytes())
        .concat();
    packed.extend(references.iter().flat_map(|it| it.to_bytes()));
    packed.extend(frame);
    packed
}

fn frame(literals: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(zstd_safe::compress_bound(literals.len()));
    zstd_safe::compress(&mut frame, literals, 1).unwrap();
    frame
}

/// A zstd frame with this header, which holds 100 sevens.
fn run(header: &[u8]) -> Vec<u8> {
    [&[0x28, 0xb5, 0x2f, 0xfd], header, &[0x23, 3, 0, 7]].concat()
}

fn listing(files: &[&[u8]], repeats: bool) -> Manifest {
    let names = b"abcdef".chunks(1);
    let named: Vec<_> = names.zip(files.iter().copied()).collect();
    let packing = Packing {
        packer: Vec::new(),
        repeats,
        base: None,
    };
    let manifest = Manifest::from_memory(&named, 10).unwrap();
    manifest.with_packing(packing).unwrap()
}
