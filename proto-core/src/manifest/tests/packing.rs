use super::*;

#[test]
fn zeros_are_found_and_counted() {
    let flags = [true, true, false, false, true, false, true];
    let manifest = sevens(6 * 1024 + 5).with_zeros(runs_of(flags)).unwrap();
    assert_eq!(manifest.zeros(), [0..2, 4..5, 6..7]);
    assert!((0..7).map(|it| manifest.is_zeros(it)).eq(flags) && !manifest.is_zeros(7));
    assert_eq!(manifest.zero_bytes(), 3 * 1024 + 5);
    assert_eq!(Manifest::decode(&manifest.encode()), Ok(manifest));
}

#[test]
fn bad_runs_of_zeros_are_refused() {
    assert_eq!(with_field(16, &[0, 1, 1, 2]).unwrap().zeros(), [0..1, 2..4]);
    for runs in [
        &[1, 0][..],
        &[0, 1, 0, 1],
        &[0, 5],
        &[4, 1],
        &[0, 1, 1],
        &[0, 0x81],
        &[0x80, 0x80, 0x80, 0x80, 0x10, 1],
        &[1, 0xff, 0xff, 0xff, 0xff, 0x0f],
    ] {
        let result = with_field(16, runs);
        assert!(
            matches!(result, Err(ManifestError::Malformed { .. })),
            "{runs:?}"
        );
    }
}

#[test]
fn unknown_flags_and_a_packed_base_are_refused() {
    let with_base = |base: Manifest| with_field(17, &[&[0, 0], &base.encode()[..]].concat());
    assert_eq!(with_base(sevens(1)).unwrap().base(), Some(&sevens(1)));
    for (result, expected) in [
        (
            with_base(packed(sevens(1), "z", false, None)),
            "critical field 17",
        ),
        (with_field(17, &[2, 0]), "packing flags 2"),
        (with_field(17, &[]), "ends early"),
        (with_field(17, &[0, 1]), "ends early"),
        (with_field(17, &[0, 0, 1]), "ends early"),
    ] {
        let message = result.unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn zeros_and_the_base_count_against_the_memory() {
    let runs = runs_of((0..100).map(|it| it % 2 == 0));
    let plain = sevens(100 << 10);
    let full = packed(
        plain.clone().with_zeros(runs).unwrap(),
        "zstd",
        true,
        Some(plain.clone()),
    );
    let (encoded, needed) = (full.encode(), full.heap_bytes());
    assert_eq!(needed, 2 * plain.heap_bytes() + 50 * 8 + 4);
    assert_eq!(Manifest::decode_within(&encoded, needed), Ok(full));
    let allowed = needed - 1;
    assert_eq!(
        Manifest::decode_within(&encoded, allowed),
        Err(ManifestError::Memory { allowed })
    );
}

#[test]
fn the_identity_covers_all_that_decides_the_packed_bytes() {
    let plain = || sevens(2048);
    let zeros = |flags: [bool; 2]| plain().with_zeros(runs_of(flags)).unwrap();
    assert_eq!(zeros([true, false]).identity(), plain().content_hash());
    let all = [
        plain(),
        packed(plain(), "z -1", false, None),
        packed(plain(), "z -2", false, None),
        packed(plain(), "z -1", true, None),
        packed(plain(), "z -1", false, Some(sevens(1))),
        packed(plain(), "z -1", false, Some(sevens(2))),
        packed(sevens(2047), "z -1", false, None),
        packed(zeros([true, false]), "z -1", false, None),
        packed(zeros([false, true]), "z -1", false, None),
    ];
    assert_eq!(
        BTreeSet::from_iter(all.iter().map(Manifest::identity)).len(),
        all.len()
    );
}

#[test]
fn the_identity_leaves_out_modes_and_times() {
    let bare = without_data(vec![empty_file("a")]).unwrap();
    let dressed = empty_file("a").with_mode(0o600).with_modified(UNIX_EPOCH);
    let linked = without_data(vec![dressed.clone(), Entry::link("l", "a")]).unwrap();
    assert_eq!(linked.as_base().as_ref(), Ok(&bare));
    let of = |it: Manifest| packed(it.clone(), "z", false, Some(it)).identity();
    assert_eq!(of(without_data(vec![dressed]).unwrap()), of(bare));
}

#[test]
fn only_a_block_with_the_bases_hash_is_as_in_the_base() {
    let update = packed(sevens(4000), "z", false, Some(sevens(2500)));
    assert_eq!(
        [0, 1, 2, 3].map(|it| update.is_as_in_base(it)),
        [true, true, false, false]
    );
    assert!(!sevens(4000).is_as_in_base(0));
}

fn sevens(len: usize) -> Manifest {
    Manifest::from_memory(&[(b"f", &vec![7; len])], 10).unwrap()
}

fn packed(manifest: Manifest, packer: &str, repeats: bool, base: Option<Manifest>) -> Manifest {
    let packing = Packing {
        packer: packer.into(),
        repeats,
        base,
    };
    manifest.with_packing(packing).unwrap()
}

/// Decodes a manifest of four blocks that has this field.
fn with_field(tag: u8, value: &[u8]) -> Result<Manifest, ManifestError> {
    let head = [1, 10, 1, tag, u8::try_from(value.len()).unwrap()];
    assert!(value.len() < 0x80);
    Manifest::decode(&[&head, value, &sevens(4096).encode()[3..]].concat())
}
