//! Making shards.

use std::fs::{self, Permissions};
use std::ops::ControlFlow;
use std::os::unix::fs::PermissionsExt;

use ripplecast_store::{Error, Layout, Repair, ShardSet, Sharder, is_shard_set, shard_name};

use crate::{Case, PIECE, content, go, layout, restored};

#[test]
fn every_awkward_length_comes_back_after_a_loss() {
    for (spec, stripe) in [("rs:4,3", 3 * PIECE), ("lrc:3,2,2", 4 * PIECE)] {
        for len in [
            0,
            1,
            2,
            5,
            PIECE,
            stripe - 1,
            stripe,
            stripe + 1,
            2 * stripe + 7,
        ] {
            let case = Case::new(spec, len);
            let before = case.snapshot();
            case.remove([0]);
            assert!(restored(&case.open()).unwrap() == case.data, "{spec} {len}");
            case.repair(Repair::new()).unwrap();
            assert_eq!(case.snapshot(), before, "{spec} {len}");
        }
    }
}

#[test]
fn a_table_of_tags_may_take_several_writes() {
    let case = Case::new("lrc:2,1,1", 129 * PIECE);
    let health = case.open().verify(go).unwrap();
    assert!(health.shards.iter().all(|s| s.pieces == 258));
    assert_eq!(case.faults(), []);
}

#[test]
fn one_shard_written_alone_is_the_same_shard() {
    for layout in Layout::examples() {
        let case = Case::new(&layout.to_string(), 5000);
        let spool = case.path("another name");
        fs::write(&spool, &case.data).unwrap();
        for shard in [0, layout.shards() - 1] {
            let folder = case.path(&format!("machine {shard}"));
            let sharder = Sharder::new(layout.clone()).name("data").only(shard);
            sharder.write(&spool, &[&folder], go).unwrap();
            let alone = fs::read(folder.join(shard_name(shard))).unwrap();
            assert!(alone == fs::read(case.shard(shard)).unwrap(), "{layout}");
            assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
        }
    }
}

#[test]
fn bad_requests_write_nothing() {
    let case = Case::new("rs:3,2", 10);
    let (before, out) = (case.snapshot(), case.path("new/er"));
    let azure = Sharder::default;
    for (sharder, file) in [
        (azure().only(16), &case.file),
        (azure().name("../up"), &case.file),
        (azure().name(""), &case.file),
        (azure(), &case.folder),
    ] {
        let outcome = sharder.write(file, &[&out], go);
        assert!(matches!(outcome, Err(Error::Invalid(_))), "{outcome:?}");
    }
    let onto_itself = azure().overwrite(true);
    let onto_itself = onto_itself.write(case.shard(1), &[&case.folder], go);
    assert!(matches!(onto_itself, Err(Error::Invalid(_))));
    let stopped = azure().write(&case.file, &[&out], |_| ControlFlow::Break(()));
    assert!(matches!(stopped, Err(Error::Interrupted)));
    assert_eq!(case.snapshot(), before);
}

#[test]
fn another_set_is_replaced_only_on_request_and_then_entirely() {
    let case = Case::new("azure", 1000);
    Sharder::default()
        .write(&case.file, &[&case.folder], go)
        .unwrap();

    // The same name and length, so that only the hash tells them apart.
    fs::write(&case.file, [7; 1000]).unwrap();
    let before = case.snapshot();
    for spec in ["azure", "rs:3,2"] {
        let refused = Sharder::new(layout(spec)).write(&case.file, &[&case.folder], go);
        assert!(matches!(refused, Err(Error::Exists { .. })), "{refused:?}");
        assert_eq!(case.snapshot(), before);
    }
    let sharder = Sharder::new(layout("rs:3,2")).overwrite(true);
    sharder.write(&case.file, &[&case.folder], go).unwrap();
    assert_eq!(fs::read_dir(&case.folder).unwrap().count(), 3);
    assert_eq!(restored(&case.open()).unwrap(), [7; 1000]);
}

#[test]
fn a_file_that_grows_or_shrinks_meanwhile_is_refused() {
    let case = Case::new("rs:2,1", 0);
    for len in [PIECE, 4 * PIECE] {
        fs::write(&case.file, content(3 * PIECE)).unwrap();
        let outcome = Sharder::new(layout("rs:2,1")).write(&case.file, &[case.path("out")], |_| {
            fs::write(&case.file, content(len)).unwrap();
            ControlFlow::Continue(())
        });
        assert!(matches!(outcome, Err(Error::Changed(_))), "{outcome:?}");
        assert!(!case.path("out").exists());
    }
}

#[test]
fn a_running_writer_is_left_alone_and_a_dead_one_is_cleared_away() {
    let case = Case::new("rs:2,1", 10);
    let (out, sharder) = (case.path("out"), Sharder::new(layout("rs:2,1")));
    let mut partials = Vec::new();
    let first = sharder.write(&case.file, &[&out], |_| {
        partials.extend(fs::read_dir(&out).unwrap().map(|e| e.unwrap().path()));
        assert!(matches!(ShardSet::open(&[&out]), Err(Error::NoShards(_))));
        let second = sharder.write(&case.file, &[&out], go);
        assert!(matches!(second, Err(Error::Busy(_))), "{second:?}");
        ControlFlow::Continue(())
    });
    first.unwrap();

    assert_eq!(partials.len(), 2);
    for partial in &partials {
        fs::write(partial, "left by a crash").unwrap();
    }
    assert!(is_shard_set(&out));
    sharder.write(&case.file, &[&out], go).unwrap();
    assert_eq!(fs::read_dir(&out).unwrap().count(), 2);
}

#[test]
fn a_private_file_stays_private() {
    let case = Case::new("rs:3,2", 10);
    fs::set_permissions(&case.file, Permissions::from_mode(0o600)).unwrap();
    let sharder = Sharder::new(layout("rs:3,2"));
    sharder.write(&case.file, &[&case.folder], go).unwrap();
    case.remove([0]);
    case.repair(Repair::new()).unwrap();
    case.open().restore(case.path("out"), false, go).unwrap();
    for path in [case.shard(0), case.shard(2), case.path("out")] {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_shards_length_is_known_beforehand() {
    for layout in Layout::examples() {
        let sharder = Sharder::new(layout.clone()).only(1);
        let scratch = tempfile::tempdir().unwrap();
        for len in [0, 1, 20 * PIECE + 7] {
            let file = scratch.path().join(format!("file of {len}"));
            fs::write(&file, vec![1; len]).unwrap();
            let sharder = sharder.clone().overwrite(true);
            let made = sharder.write(&file, &[scratch.path()], go).unwrap();
            let on_disk = fs::metadata(&made.shards[0].1).unwrap().len();
            assert_eq!(
                sharder.shard_len(&made.name, len as u64),
                on_disk,
                "{layout}"
            );
        }
        assert!(sharder.shard_len("a", u64::MAX) > 1 << 50);
    }
}
