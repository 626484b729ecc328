use std::fs::File;

use super::*;
use crate::source::{SkipKind, Skipped};

#[test]
fn files_that_fail_between_listing_and_hashing_are_left_out() {
    let dir = tempfile::tempdir().unwrap();
    let names = [
        "a",
        "b-gone",
        "c/d",
        "c/e-shrinks",
        "c/f",
        "g-replaced",
        "h",
    ];
    let data = |name: &str| noise(name.len() as u64, 700_000);
    let paths = names.map(|name| write(dir.path(), name, &data(name)));
    let scan = skipping_scan(dir.path());
    write(dir.path(), "longer", &noise(1, 800_000));
    fs::rename(dir.path().join("longer"), &paths[5]).unwrap();
    fs::remove_file(&paths[1]).unwrap();
    let shrinks = File::options().write(true).open(&paths[3]);
    shrinks.unwrap().set_len(300_000).unwrap();

    let (source, skipped) = hash_skipping(scan);
    assert!(
        skipped
            .iter()
            .map(|it| &it.path)
            .eq([1, 3, 5].map(|at| &paths[at]))
    );
    assert!(skipped.iter().all(|it| it.kind == SkipKind::Unreadable));
    let source = source.unwrap();
    assert!(stream(&source).unwrap() == ["a", "c/d", "c/f", "h"].map(data).concat());
    source.check().unwrap();
    let last = source.manifest().entries().last().unwrap();
    assert_eq!(last.hash(), Some(blake3::hash(&data("h")).as_bytes()));
}

#[test]
fn a_transfer_of_which_nothing_is_left_fails() {
    let dir = tempfile::tempdir().unwrap();
    let path = write(dir.path(), "only", b"data");
    let scan = skipping_scan(&path);
    fs::remove_file(&path).unwrap();
    assert_changed(hash_skipping(scan).0, &path);
}

fn skipping_scan(path: &Path) -> Scan {
    Scan::new(
        vec![Input::Path(path.into())],
        &Default::default(),
        true,
        &GO_ON,
    )
    .unwrap()
}

fn hash_skipping(scan: Scan) -> (Result<Source, SourceError>, Vec<Skipped>) {
    let mut skipped = Vec::new();
    let source = scan.hash(&|_| 16, 3, &|_, _| {}, &GO_ON, &mut skipped);
    (source, skipped)
}
