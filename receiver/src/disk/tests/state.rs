//! Resuming, damage, and the end of state's life.

use super::*;

/// Leaves blocks 0 and 2 done, and three symbols of block 1.
pub(super) fn half_received(site: &Site, transfer: &Transfer) {
    let (staging, _) = transfer.open(&site.folder());
    transfer.fill(&staging, &[1, 3]).unwrap();
    Symbols::new(1, 3).write(&staging.symbols, 1, 0).unwrap();
}

fn resume(done: &[u32], stored: &[(u32, u32)], damaged: bool) -> Resume {
    Resume {
        done: done.into(),
        stored: stored.into(),
        damaged,
    }
}

/// Asserts what is found after `harm`, that it is found only once, and that all ends well.
#[track_caller]
fn assert_after(harm: impl FnOnce(&Site), expected: Resume) {
    let (site, transfer) = (Site::in_memory(), Transfer::sample());
    half_received(&site, &transfer);
    harm(&site);
    assert_eq!(transfer.open(&site.folder()).1, expected);
    assert!(!transfer.open(&site.folder()).1.damaged);
    transfer.receive(&site.folder()).unwrap();
    transfer.assert_exact(&site.out);
}

#[test]
fn blocks_and_symbols_are_resumed() {
    assert_after(|_| {}, resume(&[0, 2], &[(1, 3)], false));
}

#[test]
fn symbols_of_a_done_block_are_dropped() {
    let harm = |site: &Site| fs::write(site.in_state("symbols/2"), [0; RECORD]).unwrap();
    assert_after(harm, resume(&[0, 2], &[(1, 3)], false));
}

#[test]
fn damage_to_any_byte_of_the_header_drops_the_state() {
    // Two names, the CRC and the ready mark follow the fixed part.
    for offset in 0..68 + 16 + 4 + 1 {
        let harm = |site: &Site| flip(site.in_state("state"), offset);
        assert_after(harm, resume(&[], &[], true));
    }
}

#[test]
fn a_state_file_of_the_wrong_length_drops_the_state() {
    for len in [0, 10, 68, 90, 1 << 20] {
        let harm = |site: &Site| {
            let file = fs::File::options().write(true).open(site.in_state("state"));
            file.unwrap().set_len(len).unwrap();
        };
        assert_after(harm, resume(&[], &[], true));
    }
}

#[test]
fn a_mark_is_not_believed() {
    let harm = |site: &Site| {
        let mut bytes = fs::read(site.in_state("state")).unwrap();
        bytes[89..93].fill(1);
        fs::write(site.in_state("state"), bytes).unwrap();
    };
    assert_after(harm, resume(&[0, 2], &[(1, 3)], true));
}

#[test]
fn a_damaged_file_costs_only_its_damaged_blocks() {
    let harms: [fn(PathBuf); 4] = [
        |path| flip(path, 5),
        |path| fs::write(path, "short").unwrap(),
        |path| fs::remove_file(path).unwrap(),
        |path| {
            fs::remove_file(&path).unwrap();
            fs::create_dir_all(path.join("inner")).unwrap();
        },
    ];
    for (index, harm) in harms.into_iter().enumerate() {
        let harm = |site: &Site| harm(site.in_state("tree/top/a"));
        // The symbols of block 1 lie at the end of that file, which only the first harm spares.
        let stored = [(1, 3)];
        assert_after(harm, resume(&[2], &stored[index.min(1)..], true));
    }
}

#[test]
fn strays_in_the_state_are_dropped() {
    for stray in [
        "tree/x",
        "tree/top/hollow/x",
        "symbols/4",
        "symbols/01",
        "symbols/x",
    ] {
        let harm = |site: &Site| fs::write(site.in_state(stray), [0; RECORD]).unwrap();
        assert_after(harm, resume(&[0, 2], &[(1, 3)], true));
    }
}

#[test]
fn damage_where_zeros_belong_is_written_over() {
    let site = Site::new();
    let transfer = Transfer::in_blocks(14, [file("zeros", vec![0; 40_000])]);
    drop(transfer.filled(&site.folder()));
    flip(site.in_state("tree/zeros"), 20_000);
    assert_eq!(transfer.open(&site.folder()).1, resume(&[0, 2], &[], true));
    transfer.receive(&site.folder()).unwrap();
    transfer.assert_exact(&site.out);
}

#[test]
fn state_is_tied_to_the_content_and_the_symbol_size() {
    let (site, old) = (Site::new(), Transfer::of([file("f", noise(1, 4000))]));
    half_received(&site, &old);
    let staged = site
        .folder()
        .stage(old.manifest.clone(), request(ID, SYMBOL * 2));
    assert!(matches!(staged, Ok(Staged::Open(_, ref found)) if *found == resume(&[], &[], true)));
    drop(staged);

    half_received(&site, &old);
    let new = Transfer::of([file("f", noise(2, 4000))]);
    assert_eq!(new.open(&site.folder()).1, resume(&[], &[], true));
}

#[test]
fn an_abandoned_transfer_leaves_nothing_even_with_workers_late() {
    let (site, transfer) = (Site::new(), Transfer::sample());
    let (staging, _) = transfer.open(&site.folder());
    Symbols::new(1, 1).write(&staging.symbols, 1, 0).unwrap();
    staging.discard();
    assert!(Symbols::new(1, 1).write(&staging.symbols, 2, 0).is_err());
    assert!(staging.write_block(0, transfer.block(0)).is_err());
    staging.discard();
    assert!(list(&site.out).is_empty());
}

#[test]
fn success_removes_unlocked_state_of_the_same_name_only() {
    for already_there in [false, true] {
        let site = Site::new();
        let out = site.overwriting();
        let version = |id, name| Transfer::of([file(name, noise(id, 10))]).with_id(id.into());
        drop(version(1, "f").filled(&out));
        drop(version(2, "g").filled(&out));
        let _in_use = version(3, "f").filled(&out);
        version(4, "f").filled(&out).discard();
        assert_eq!(list(&site.out).len(), 3, "giving up supersedes nothing");

        if already_there {
            site.put("f", noise(5, 10));
        }
        version(5, "f").receive(&out).unwrap();
        let state = |id| format!(".ripplecast-{id:016x}");
        assert_eq!(list(&site.out), [state(2), state(3), "f".into()]);
    }
}

/// Whether `publish` removes the unfinished state of files with these names and lengths.
fn is_superseded(files: &[(&str, usize)], publish: impl FnOnce(&Folder)) -> bool {
    let site = Site::in_memory();
    let old = Transfer::of(files.iter().map(|&(name, len)| file(name, noise(1, len))));
    drop(old.filled(&site.folder()));
    publish(&site.folder());
    !site.at(STATE).exists()
}

#[test]
fn only_a_version_with_every_name_and_half_the_blocks_supersedes() {
    let old = [("a", 4096), ("b", 1024)];
    for (new, expected) in [
        (&[("a", 9000)][..], false),
        (&[("a", 3), ("b", 3)], false),
        (&[("a", 1024), ("b", 1024)], false),
        (&[("a", 1025), ("b", 1024)], true),
        (&[("a", 1024), ("b", 1024), ("c", 1024)], true),
    ] {
        let items = new.iter().map(|&(name, len)| file(name, noise(2, len)));
        let publish = |out: &Folder| drop(Transfer::of(items).with_id(2).receive(out).unwrap());
        assert_eq!(is_superseded(&old, publish), expected, "{new:?}");
    }
}

#[test]
fn a_pipe_supersedes_by_its_length() {
    for (old, len, expected) in [
        (&[("a", 5000)][..], 2499, false),
        (&[("a", 5000)], 2500, true),
        (&[("a", 5000), ("b", 1)], 9000, false),
    ] {
        let publish = |out: &Folder| {
            let stream = out.stage_stream(2, b"a", SYMBOL).unwrap();
            stream.append(&noise(2, len)).unwrap();
            stream.publish(&latest()).unwrap();
        };
        assert_eq!(is_superseded(old, publish), expected, "{old:?} {len}");
    }
}

#[test]
fn pruning_removes_only_old_unlocked_state() {
    let site = Site::new();
    let out = site.folder();
    let [old, storing, reopened, locked] = [1, 2, 3, 4].map(|id| Transfer::sample().with_id(id));
    for transfer in [&old, &storing, &reopened] {
        half_received(&site, transfer);
    }
    let _in_use = locked.open(&out);
    site.put(".ripplecast-notes/x", "not state");
    for (path, content) in snapshot(&site.out) {
        if !matches!(content, Content::Link(_)) {
            let file = fs::File::open(site.out.join(path)).unwrap();
            file.set_modified(time(1000)).unwrap();
        }
    }
    flip(site.at(".ripplecast-0000000000000002/symbols/1"), 0);
    let touched = fs::File::open(site.at(".ripplecast-0000000000000003/state")).unwrap();
    touched
        .set_modified(SystemTime::now() - Duration::from_secs(29 * 24 * 3600))
        .unwrap();

    // Each transfer that begins prunes the others.
    Transfer::sample().with_id(5).open(&out).0.discard();
    let ends = Vec::from_iter(list(&site.out).iter().map(|it| it.chars().last().unwrap()));
    assert_eq!(ends, ['2', '3', '4', 's']);
    drop(reopened.open(&out));
    let age = touched.metadata().unwrap().modified().unwrap().elapsed();
    assert!(age.unwrap_or_default() < Duration::from_secs(3600));
}
