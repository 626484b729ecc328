//! The store of symbols.

use super::*;

/// In blocks of 1 KiB, each of which has room for 16 symbols.
fn staged() -> (Site, Staging) {
    let site = Site::new();
    let (staging, _) = Transfer::sample().open(&site.folder());
    (site, staging)
}

#[test]
fn symbols_come_back_at_any_size_with_a_place_or_without() {
    for (size, count) in [(64, 30_000), (1408, 300), (8960, 40)] {
        let site = Site::new();
        let transfer = Transfer::in_blocks(18, [file("f", noise(1, 1 << 19))]);
        let Ok(Staged::Open(staging, _)) =
            site.folder().stage(transfer.manifest, request(ID, size))
        else {
            panic!("not staged");
        };
        let temporary = SymbolStore::temporary(site.out.clone(), size);
        let all = Symbols::sized(1, count, size);
        for store in [&staging.symbols, &temporary] {
            all.part(0..1).write(store, 1, 0).unwrap();
            all.part(1..count).write(store, 1, 1).unwrap();
            assert!(Symbols::read_sized(store, 1, size) == (all.clone(), vec![]));
            assert!(store.seeds(0, 9).unwrap().is_empty());
            store.truncate(1, 30).unwrap();
            assert!(Symbols::read_sized(store, 1, size).0 == all.part(0..30));
            store.truncate(1, 0).unwrap();
            store.truncate(1, 0).unwrap();
            assert!(store.seeds(1, 9).unwrap().is_empty());
        }
    }
}

#[test]
fn payloads_lie_in_the_files_that_their_block_spans_and_only_the_extra_in_the_log() {
    let (site, staging) = staged();
    let symbols = Symbols::new(1, 18);
    symbols.write(&staging.symbols, 1, 0).unwrap();
    let staged = |name: &str| fs::read(site.in_state(&format!("tree/top/{name}"))).unwrap();
    let place = [&staged("a")[1024..], &staged("locked/b")[..548]].concat();
    assert!(place == symbols.part(0..16).payloads);
    let log = fs::metadata(site.in_state("symbols/1")).unwrap();
    assert_eq!(log.len() as usize, 18 * RECORD + 2 * SYMBOL);
}

#[test]
fn a_block_that_lies_partly_in_an_existing_file_leaves_that_file_alone() {
    let (site, kept) = (Site::new(), noise(1, 1500));
    let transfer = Transfer::of([file("kept", kept.clone()), file("new", noise(2, 1500))]);
    site.put("kept", &kept);
    let (staging, _) = transfer.open(&site.folder());
    Symbols::new(3, 16).write(&staging.symbols, 1, 0).unwrap();
    drop(staging);
    let (staging, resume) = transfer.open(&site.folder());
    assert_eq!((resume.done, resume.stored), (vec![0], vec![(1, 16)]));
    assert_eq!(Symbols::read(&staging.symbols, 1).0, Symbols::new(3, 16));
    assert!(site.read("kept") == kept);
}

#[test]
fn a_block_of_zeros_becomes_a_hole_where_symbols_were() {
    let site = Site::new();
    let transfer = Transfer::in_blocks(16, [file("f", vec![0; 1 << 17])]);
    let (staging, _) = transfer.open(&site.folder());
    Symbols::new(1, 1024).write(&staging.symbols, 0, 0).unwrap();
    transfer.fill(&staging, &[]).unwrap();
    staging.publish(&latest()).unwrap();
    staging.discard();
    transfer.assert_exact(&site.out);
    if cfg!(all(target_os = "linux", not(feature = "portable"))) {
        assert!(fs::metadata(site.at("f")).unwrap().blocks() <= 8);
    }
}

#[test]
fn damage_to_any_byte_costs_one_symbol() {
    let (site, staging) = staged();
    Symbols::new(1, 18).write(&staging.symbols, 0, 0).unwrap();
    let long = 16 * RECORD..17 * RECORD + SYMBOL;
    for (path, offsets, slot) in [
        ("symbols/0", RECORD..2 * RECORD, 1),
        ("tree/top/a", SYMBOL..2 * SYMBOL, 1),
        ("symbols/0", long, 16),
    ] {
        for offset in offsets {
            flip(site.in_state(path), offset);
            assert_eq!(Symbols::read(&staging.symbols, 0).1, [slot]);
            flip(site.in_state(path), offset);
        }
    }
}

#[test]
fn zeros_and_records_of_another_block_or_transfer_are_damage() {
    let (site, staging) = staged();
    let (other, _) = Transfer::sample().with_id(1).open(&site.folder());
    for (store, block) in [
        (&staging.symbols, 0),
        (&staging.symbols, 1),
        (&other.symbols, 0),
    ] {
        Symbols::new(1, 2).write(store, block, 0).unwrap();
    }
    fs::copy(site.in_state("symbols/0"), site.in_state("symbols/1")).unwrap();
    assert_eq!(Symbols::read(&staging.symbols, 1).1, [0, 1]);

    let theirs = site.at(".ripplecast-0000000000000001/symbols/0");
    fs::copy(site.in_state("symbols/0"), theirs).unwrap();
    assert_eq!(Symbols::read(&other.symbols, 0).1, [0, 1]);

    fs::write(site.in_state("symbols/2"), [0; 3 * RECORD]).unwrap();
    assert_eq!(Symbols::read(&staging.symbols, 2).1, [0, 1, 2]);
}

#[test]
fn a_torn_tail_is_cut_off() {
    for (whole, torn) in [
        (2, 1),
        (2, RECORD - 1),
        (16, RECORD),
        (16, RECORD + SYMBOL - 1),
    ] {
        let (site, staging) = staged();
        let symbols = Symbols::new(1, 17);
        symbols.write(&staging.symbols, 1, 0).unwrap();
        drop(staging);
        let bytes = fs::read(site.in_state("symbols/1")).unwrap();
        fs::write(site.in_state("symbols/1"), &bytes[..whole * RECORD + torn]).unwrap();

        let (staging, resume) = Transfer::sample().open(&site.folder());
        assert_eq!(
            (resume.stored, resume.damaged),
            (vec![(1, whole as u32)], false)
        );
        (symbols
            .part(whole..17)
            .write(&staging.symbols, 1, whole as u32))
        .unwrap();
        assert_eq!(fs::read(site.in_state("symbols/1")).unwrap(), bytes);
    }
}

#[test]
fn records_whose_payloads_never_reached_the_disk_are_dropped_at_the_start() {
    let (site, staging) = staged();
    Symbols::new(1, 17).write(&staging.symbols, 0, 0).unwrap();
    drop(staging);
    let mut bytes = fs::read(site.in_state("tree/top/a")).unwrap();
    bytes[5 * SYMBOL..].fill(0);
    fs::write(site.in_state("tree/top/a"), bytes).unwrap();
    let (_, resume) = Transfer::sample().open(&site.folder());
    assert_eq!((resume.stored, resume.damaged), (vec![(0, 5)], true));
}

#[test]
fn a_temporary_store_is_lazy_and_private_and_goes_on_drop() {
    let site = Site::new();
    let [first, second] = [(); 2].map(|()| SymbolStore::temporary(site.out.clone(), SYMBOL));
    assert!(list(&site.out).is_empty());
    Symbols::new(1, 1).write(&first, 0, 0).unwrap();
    let made = site.at(&list(&site.out)[0]);
    assert_eq!(fs::metadata(&made).unwrap().mode() & 0o777, 0o700);

    // What a killed receiver leaves goes with the next store; what is in use stays.
    let header = fs::read(made.join("state")).unwrap();
    site.put(&format!("{STATE}/state"), header);
    set_mode(site.at(STATE), 0o700);
    Symbols::new(2, 1).write(&second, 0, 0).unwrap();
    assert_eq!(list(&site.out).len(), 2);
    assert_eq!(Symbols::read(&first, 0), (Symbols::new(1, 1), vec![]));
    drop((first, second));
    assert!(list(&site.out).is_empty());
}

#[test]
fn a_temporary_store_finds_a_place_by_itself() {
    let store = SymbolStore::temporary(crate::temporary_folder(), SYMBOL);
    Symbols::new(1, 1).write(&store, 0, 0).unwrap();
    assert_eq!(Symbols::read(&store, 0), (Symbols::new(1, 1), vec![]));
}
