use std::fs::File;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::process::Command;
use std::sync::Once;
use std::time::UNIX_EPOCH;

use tempfile::TempDir;

use super::*;
use crate::source::PIECE;

/// Three small files that share a block with the start of a large one.
fn folder() -> (TempDir, Source) {
    let dir = tempfile::tempdir().unwrap();
    for (name, size) in [("a", 100), ("b", 200), ("c", 300), ("large", 100_000)] {
        write(dir.path(), name, &noise(size as u64, size));
    }
    let source = hash(scan(&[dir.path()]).unwrap(), 12);
    (dir, source)
}

fn writable(path: &Path) -> File {
    File::options().write(true).open(path).unwrap()
}

/// Sets a distant time, since a file system's clock may not have ticked during a test.
fn touch(path: &Path) {
    writable(path).set_modified(UNIX_EPOCH).unwrap();
}

fn flip(path: &Path, offset: usize) {
    let byte = !fs::read(path).unwrap()[offset];
    writable(path).write_all_at(&[byte], offset as u64).unwrap();
    touch(path);
}

fn replace(path: &Path, data: &[u8]) {
    fs::write(path.with_extension("new"), data).unwrap();
    fs::rename(path.with_extension("new"), path).unwrap();
}

#[test]
fn every_kind_of_change_names_the_file() {
    let changes: [fn(&Path); 7] = [
        |path| flip(path, 99),
        |path| writable(path).set_len(50).unwrap(),
        |path| replace(path, &vec![0; fs::read(path).unwrap().len()]),
        |path| fs::remove_file(path).unwrap(),
        |path| fs::remove_file(path).and(fs::create_dir(path)).unwrap(),
        |path| fs::remove_file(path).and(symlink("c", path)).unwrap(),
        |path| {
            fs::remove_file(path).unwrap();
            assert!(Command::new("mkfifo").arg(path).status().unwrap().success());
        },
    ];
    for change in changes {
        for name in ["b", "large"] {
            let (dir, source) = folder();
            let path = dir.path().join(name);
            source.check().unwrap();
            change(&path);
            assert_changed(stream(&source), &path);
            assert_changed(source.check(), &path);
            assert_changed(source.check(), &path);
        }
    }
}

#[test]
fn growth_is_no_change_but_hides_none() {
    for name in ["a", "large"] {
        let (dir, source) = folder();
        let (path, before) = (dir.path().join(name), stream(&source).unwrap());
        writable(&path).set_len(200_000).unwrap();
        source.check().unwrap();
        assert!(stream(&source).unwrap() == before);
        assert_eq!(source.outdated(), [path.as_path()]);
        flip(&path, 99);
        assert_changed(stream(&source), &path);
        assert_changed(source.check(), &path);
    }
}

#[test]
fn a_rotated_log_is_followed_until_it_is_deleted() {
    let (dir, source) = folder();
    let (path, before) = (dir.path().join("large"), stream(&source).unwrap());
    let [first, second] = ["1", "2"].map(|number| path.with_extension(number));
    for (from, to) in [(&path, &first), (&first, &second)] {
        fs::rename(from, to).unwrap();
        source.check().unwrap();
        fs::write(from, "a newer log").unwrap();
        source.check().unwrap();
        assert!(stream(&source).unwrap() == before);
    }
    assert_eq!(source.outdated(), [path.as_path()]);
    fs::remove_file(second).unwrap();
    assert_changed(source.check(), &path);
}

#[test]
fn the_same_content_is_no_change() {
    let (dir, source) = folder();
    for name in ["a", "large"] {
        let path = dir.path().join(name);
        touch(&path);
        source.check().unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o400)).unwrap();
        source.check().unwrap();
        replace(&path, &fs::read(&path).unwrap());
        source.check().unwrap();
    }
    write(dir.path(), "newcomer", b"not part of the transfer");
    source.check().unwrap();
    stream(&source).unwrap();
}

#[test]
fn checks_are_bounded_and_reach_everything_in_turn() {
    let (dir, source) = folder();
    let path = dir.path().join("c");
    fs::remove_file(&path).unwrap();
    source.check_some(2, 1).unwrap();
    assert_changed(source.check_some(2, 1), &path);

    let (dir, source) = folder();
    let path = dir.path().join("large");
    flip(&path, 99_999);
    for _ in 1..source.manifest().block_count() {
        source.check_some(4, 1).unwrap();
    }
    assert_changed(source.check_some(4, 1), &path);
}

#[test]
fn an_edit_behind_a_running_comparison_is_found() {
    let (dir, source) = folder();
    let path = dir.path().join("large");
    replace(&path, &fs::read(&path).unwrap());
    source.check_some(4, 1).unwrap();
    flip(&path, 0);
    assert_changed(source.check(), &path);
}

#[test]
fn swapped_pieces_of_a_block_are_a_change() {
    let dir = tempfile::tempdir().unwrap();
    let mut data = noise(1, 2 * PIECE);
    let path = write(dir.path(), "f", &data);
    let source = hash(scan(&[&path]).unwrap(), 20);
    data.rotate_left(PIECE);
    fs::write(&path, data).unwrap();
    assert_changed(stream(&source), &path);
}

#[test]
fn a_change_during_hashing_is_reported_and_a_touch_or_growth_is_not() {
    let hash_during = |change: fn(&Path)| {
        let dir = tempfile::tempdir().unwrap();
        let path = write(dir.path(), "f", &noise(1, 8 * PIECE));
        let once = Once::new();
        let progress = |_| once.call_once(|| change(&path));
        (
            scan(&[&path])
                .unwrap()
                .hash_strictly(20, 1, &progress, &GO_ON),
            path,
        )
    };
    let changes: [fn(&Path); 2] = [
        |path| flip(path, 0),
        |path| writable(path).set_len(10).unwrap(),
    ];
    for change in changes {
        let (result, path) = hash_during(change);
        assert_changed(result, &path);
    }
    assert!(hash_during(touch).0.is_ok());
    let grown = hash_during(|path| writable(path).set_len(9 * PIECE as u64).unwrap());
    let hash = grown.0.unwrap().manifest().entries()[0].hash().copied();
    assert_eq!(hash, Some(blake3::hash(&noise(1, 8 * PIECE)).into()));
}
