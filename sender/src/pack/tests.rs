//! The search in an old copy, and the spool.

use std::sync::atomic::AtomicBool;

use ripplecast_proto::pack::Reference;

use super::{Base, Spool};
use crate::source::{Input, Scan};

fn noise(seed: u8, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    blake3::Hasher::new()
        .update(&[seed])
        .finalize_xof()
        .fill(&mut data);
    data
}

/// Each reference is checked to stand for the right bytes.
fn matches(old: &[u8], new: &[u8], threads: usize) -> Vec<Reference> {
    let (name, data, cancel) = (b"old".into(), old.to_vec().into(), AtomicBool::new(false));
    let inputs = vec![Input::Bytes { name, data }];
    let scan = Scan::new(inputs, &Default::default(), false, &cancel).unwrap();
    let source = scan.hash(&|_| 16, threads, &|_, _| {}, &cancel, &mut Vec::new());
    let base = Base::index(source.unwrap(), threads, &|_| {}, &cancel).unwrap();
    let found = base.add_matches(0, new, Vec::new()).unwrap();
    for it in &found {
        assert!(new[it.range()] == old[it.offset as usize..][..it.len]);
    }
    found
}

#[test]
fn matches_reach_to_the_byte_at_any_offset() {
    let old = noise(1, 300_000);
    let new = [&old[200_001..], &noise(2, 777), &old[..70_003]].concat();
    let found = matches(&old, &new, 1);
    let found: Vec<_> = found.iter().map(|it| (it.at, it.len, it.offset)).collect();
    assert_eq!(found, [(0, 99_999, 200_001), (100_776, 70_003, 0)]);
    assert!(matches(&old, &noise(3, 100_000), 1).is_empty());
    assert!(matches(&[], &new, 1).is_empty());
}

/// Two senders add up only if they pack alike.
#[test]
fn matches_in_repetitive_data_do_not_depend_on_the_threads() {
    let pieces = |seed| {
        let kinds = noise(seed, 100).into_iter();
        kinds
            .flat_map(|kind| noise(kind % 7, 9001))
            .collect::<Vec<_>>()
    };
    let (old, new) = (pieces(1), pieces(2));
    let found = matches(&old, &new, 1);
    assert!(found.iter().map(|it| it.len).sum::<usize>() > new.len() / 100 * 99);
    assert_eq!(found, matches(&old, &new, 3));
}

#[test]
fn the_spool_gives_back_what_it_could_keep_and_leaves_no_name() {
    let folder = tempfile::tempdir().unwrap();
    let read = |spool: &Spool, block, len| {
        let mut bytes = vec![0; len];
        spool.read(block, &mut bytes).map(|()| bytes)
    };
    let spool = Spool::new(folder.path().into());
    spool.keep(7, b"seven");
    spool.keep(2, b"two");
    assert_eq!(read(&spool, 7, 5).unwrap(), b"seven");
    assert_eq!(read(&spool, 2, 3).unwrap(), b"two");
    assert_eq!((read(&spool, 7, 6), read(&spool, 3, 3)), (None, None));
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);

    let nowhere = Spool::new(folder.path().join("absent"));
    nowhere.keep(7, b"seven");
    assert_eq!(read(&nowhere, 7, 5), None);
}
