//! Transfers that nothing disturbs.

use super::*;

#[test]
fn everything_can_be_shared_between_threads() {
    fn shared<T: Send + Sync>() {}
    shared::<(
        Folder,
        Staged,
        SymbolStore,
        DiskError,
        crate::disk::StreamStaging,
    )>();
}

#[test]
fn opening_creates_the_folder_and_leaves_nothing_in_it() {
    let site = Site::new();
    Folder::open(&site.at("a/b"), false).unwrap();
    assert!(list(site.at("a/b")).is_empty());
}

#[test]
fn an_unusable_folder_fails_at_once_with_a_cure() {
    without_root(|| {
        let site = Site::new();
        site.put("file", "");
        let error = Folder::open(&site.at("file"), false).unwrap_err();
        assert!(error.to_string().contains("in the way"), "{error}");
        set_mode(&site.out, 0o555);
        for path in [site.out.clone(), site.at("below")] {
            let error = Folder::open(&path, false).unwrap_err();
            assert!(error.to_string().contains("make it writable"), "{error}");
            assert!(!error.is_full());
        }
    });
}

#[test]
fn a_folder_removed_between_transfers_is_made_again() {
    let (site, transfer) = (Site::new(), Transfer::sample());
    let out = site.folder();
    fs::remove_dir(&site.out).unwrap();
    transfer.receive(&out).unwrap();
    transfer.assert_exact(&site.out);
}

#[test]
fn nothing_has_a_name_until_it_is_published() {
    without_root(|| {
        let (site, transfer) = (Site::new(), Transfer::sample());
        let (staging, resume) = transfer.open(&site.folder());
        assert_eq!(resume, Resume::default());
        assert_eq!(fs::metadata(site.at(STATE)).unwrap().mode() & 0o777, 0o700);
        transfer.fill(&staging, &[2]).unwrap();
        assert!(staging.publish(&latest()).is_err());
        transfer.fill(&staging, &[]).unwrap();
        assert_eq!(list(&site.out), [STATE]);

        let published = staging.publish(&latest()).unwrap();
        assert_eq!(published.paths, [site.at("top"), site.at("second")]);
        assert!(published.skipped.is_empty());
        assert_eq!(staging.publish(&latest()).unwrap(), published);
        staging.discard();
        transfer.assert_exact(&site.out);
    });
}

#[test]
fn a_block_of_the_wrong_shape_is_refused() {
    let (site, transfer) = (Site::new(), Transfer::sample());
    let (staging, _) = transfer.open(&site.folder());
    assert!(staging.write_block(0, &[0; 1023]).is_err());
    assert!(staging.write_block(4, &[]).is_err());
}

#[test]
fn a_transfer_without_bytes_needs_no_blocks() {
    let site = Site::new();
    let transfer = Transfer::of([folder("a"), file("a/b", ""), file("c", "")]);
    transfer.receive(&site.folder()).unwrap();
    transfer.assert_exact(&site.out);
}

#[test]
#[cfg(target_os = "linux")]
fn any_name_and_any_time_is_kept() {
    let site = Site::new();
    let (entry, data) = file("old", "1969");
    let transfer = Transfer::of([
        folder(b"caf\xe9 \xff"),
        file(b"caf\xe9 \xff/\x1b[2J\n", "escape"),
        file("-rf 日本語\\", "dash"),
        file("n".repeat(255), "long"),
        (entry.with_modified(UNIX_EPOCH - Duration::new(9, 7)), data),
    ]);
    transfer.receive(&site.folder()).unwrap();
    transfer.assert_exact(&site.out);
}

#[test]
fn the_deepest_and_longest_path_arrives() {
    let site = Site::in_memory();
    let path = |depth| vec!["fifteen-letters"; depth].join("/");
    let folders = (1..256).map(|depth| folder(path(depth)));
    let transfer = Transfer::of(folders.chain([file(path(256), "deep")]));
    assert_eq!(path(256).len(), 4095);
    transfer.receive(&site.folder()).unwrap();
    let again = transfer.stage(&site.folder()).unwrap();
    already_there(again);
}

#[test]
fn ten_thousand_files_arrive_from_several_threads() {
    let site = Site::in_memory();
    let folders = (0..20).map(|n| folder(format!("many/{n}")));
    let files = (0..10_000).map(|n| file(format!("many/{}/{n}", n / 500), noise(n, 200)));
    let items = [folder("many")].into_iter().chain(folders).chain(files);
    let transfer = Transfer::in_blocks(16, items);
    let (staging, _) = transfer.open(&site.folder());
    std::thread::scope(|scope| {
        for first in 0..3 {
            let (transfer, staging) = (&transfer, &staging);
            scope.spawn(move || {
                for block in (first..transfer.manifest.block_count()).step_by(3) {
                    staging.write_block(block, transfer.block(block)).unwrap();
                }
            });
        }
    });
    staging.publish(&latest()).unwrap();
    staging.discard();
    transfer.assert_exact(&site.out);
}

#[test]
fn zeros_stay_holes() {
    let site = Site::new();
    let mut image = vec![0; 8 << 20];
    for at in [0, 4095, 4096, (3 << 20) + 17, (6 << 20) - 1] {
        image[at] = 1;
    }
    let transfer = Transfer::in_blocks(21, [file("odd", "abc"), file("image", image)]);
    transfer.receive(&site.folder()).unwrap();
    transfer.assert_exact(&site.out);
    assert!(fs::metadata(site.at("image")).unwrap().blocks() * 512 < 1 << 20);
}

#[test]
fn a_file_that_fails_its_own_hash_is_not_published() {
    let site = Site::new();
    let (mut entry, data) = file("liar", noise(1, 2000));
    entry.set_hash([7; 32]);
    let transfer = Transfer::of([file("honest", "fine"), (entry, data)]);
    let error = transfer.receive(&site.folder()).unwrap_err();
    assert!(matches!(&error, DiskError::Mismatch { path } if *path == site.at("liar")));
    assert_eq!(list(&site.out), [STATE]);
}

#[test]
fn an_identical_transfer_is_already_there_and_is_left_as_it_is() {
    let (site, transfer) = (Site::new(), Transfer::sample());
    let first = transfer.receive(&site.folder()).unwrap();
    set_mode(site.at("second"), 0o666);
    set_mode(site.at("top"), 0o700);
    let again = transfer.stage(&site.folder()).unwrap();
    assert_eq!(already_there(again), first);
    let mode = |path| fs::metadata(site.at(path)).unwrap().mode() & 0o777;
    assert_eq!([mode("second"), mode("top")], [0o666, 0o700]);

    transfer.receive(&site.overwriting()).unwrap();
    transfer.assert_exact(&site.out);
}

#[test]
fn what_its_owner_could_not_read_is_made_readable() {
    without_root(|| {
        let site = Site::new();
        let transfer = Transfer::of([with(0, 1, folder("a")), with(0, 1, file("a/b", "b"))]);
        transfer.receive(&site.folder()).unwrap();
        transfer.receive(&site.folder()).unwrap();
        transfer.assert_content(&site.out);
    });
}

#[test]
fn folders_merge_and_identical_files_count_as_done() {
    let site = Site::new();
    let (same, new) = (noise(1, 2500), noise(2, 2000));
    let transfer = Transfer::of([folder("d"), file("d/same", &*same), file("d/new", &*new)]);
    site.put("d/same", &same);
    site.put("d/mine", "mine");
    let inode = fs::metadata(site.at("d/same")).unwrap().ino();

    let (staging, resume) = transfer.open(&site.folder());
    assert_eq!(resume.done, [0, 1]);
    staging.write_block(2, transfer.block(2)).unwrap();
    drop(staging);
    // Block 2 is checked partly in the output and partly in the state.
    assert_eq!(transfer.open(&site.folder()).1.done, [0, 1, 2]);
    transfer.receive(&site.folder()).unwrap();
    assert_eq!(list(site.at("d")), ["mine", "new", "same"]);
    assert_eq!([site.read("d/same"), site.read("d/new")], [same, new]);
    assert_eq!(fs::metadata(site.at("d/same")).unwrap().ino(), inode);
}

#[test]
fn an_identical_file_that_goes_meanwhile_is_fetched_next_time() {
    let site = Site::new();
    let transfer = Transfer::of([file("a", noise(1, 1024)), file("b", noise(2, 1024))]);
    site.put("a", transfer.block(0));
    let staging = transfer.filled(&site.folder());
    fs::remove_file(site.at("a")).unwrap();
    assert!(matches!(
        staging.publish(&latest()),
        Err(DiskError::Changed { .. })
    ));
    drop(staging);
    assert_eq!(transfer.open(&site.folder()).1.done, [1]);
    transfer.receive(&site.folder()).unwrap();
    transfer.assert_exact(&site.out);
}

#[test]
fn a_different_file_is_replaced_only_with_overwrite() {
    let data = noise(1, 3000);
    let transfer = Transfer::of([file("first", "1"), file("f\x1b", &*data)]);
    let changed_at = |at: usize| [&data[..at], &[!data[at]], &data[at + 1..]].concat();
    for old in [vec![], changed_at(0), changed_at(1500), changed_at(2999)] {
        let site = Site::new();
        site.put("f\x1b", &old);
        let message = transfer.stage(&site.folder()).unwrap_err().to_string();
        assert!(message.contains(r"f\x1b already exists") && message.contains("--overwrite"));
        assert_eq!(list(&site.out), ["f\x1b"]);

        let staging = transfer.filled(&site.overwriting());
        assert_eq!(site.read("f\x1b"), old);
        staging.publish(&latest()).unwrap();
        staging.discard();
        transfer.assert_exact(&site.out);
    }
}

#[test]
fn a_read_only_folder_is_added_to_only_if_it_is_as_sent_or_with_overwrite() {
    without_root(|| {
        let site = Site::new();
        let version = |mode, names: &[&str]| {
            let files = names.iter().map(|name| file(format!("d/{name}"), *name));
            Transfer::of([with(mode, 5, folder("d"))].into_iter().chain(files))
        };
        version(0o555, &["a"]).receive(&site.folder()).unwrap();
        let second = version(0o555, &["a", "b"]);
        second.receive(&site.folder()).unwrap();
        second.assert_exact(&site.out);

        let third = version(0o755, &["a", "b", "c"]);
        let error = third.stage(&site.folder()).unwrap_err();
        assert!(error.to_string().contains("make it writable"), "{error}");
        second.assert_exact(&site.out);
        third.receive(&site.overwriting()).unwrap();
        third.assert_exact(&site.out);
    });
}
