//! Nothing gets out of the output folder. Dropping a `Site` checks what lies beside it.

use super::*;
use crate::disk::state::Root;

#[test]
fn paths_that_a_manifest_should_have_refused_still_get_nowhere() {
    let site = Site::new();
    site.put("d/f", "f");
    site.plant("inward", "d");
    site.plant("outward", &site.outside);
    let root = Root::open(&site.out, true).unwrap();
    let mut cursor = root.tree.cursor();
    assert!(cursor.look(b"d/f").unwrap().is_some());
    let bad = "|.|..|/d|/d/f|d/|d//f|d/./f|d/../d/f|../outside/secret|inward/f|outward/secret|d\0";
    for path in bad.split('|') {
        assert!(cursor.look(path.as_bytes()).is_err(), "{path:?}");
    }
}

#[test]
fn names_that_could_be_taken_for_state_are_refused() {
    let site = Site::new();
    for name in [".ripplecaſt-0123456789abcdef", ".\u{200d}Ripplecast"] {
        let staged = Transfer::of([folder(name)]).stage(&site.folder());
        assert!(matches!(staged, Err(DiskError::BadName { .. })), "{name}");
    }
    for name in ["", "..", "a/b", "/a", "../outside/x", "a\0", STATE] {
        let staged = site.folder().stage_stream(ID, name.as_bytes(), SYMBOL);
        assert!(matches!(staged, Err(DiskError::BadName { .. })), "{name}");
    }
    assert!(list(&site.out).is_empty());
}

#[test]
fn set_id_bits_are_never_applied() {
    let site = Site::new();
    let items = [
        with(0o7777, 1, folder("d")),
        with(0o6755, 1, file("f", "f")),
    ];
    Transfer::of(items).receive(&site.folder()).unwrap();
    let mode = |path| fs::metadata(site.at(path)).unwrap().mode() & 0o7777;
    assert_eq!([mode("d"), mode("f")], [0o777, 0o755]);
}

#[test]
fn a_planted_link_is_never_followed() {
    let transfer = Transfer::of([
        folder("d"),
        file("d/secret", "secret"),
        folder("d/e"),
        file("d/e/secret", "new"),
    ]);
    let plants = [
        ("d", ""),
        ("d/e", ""),
        ("d/secret", "secret"),
        ("d/e/secret", "secret"),
        ("d/e/secret", "missing"),
    ];
    for (path, target) in plants {
        for late in [false, true] {
            let site = Site::in_memory();
            let staging = late.then(|| transfer.filled(&site.folder()));
            site.plant(path, site.outside.join(target));
            let error = match staging {
                Some(staging) => staging.publish(&latest()).unwrap_err(),
                None => transfer.stage(&site.folder()).unwrap_err(),
            };
            assert!(matches!(error, DiskError::Exists { path: at } if at == site.at(path)));
            transfer.receive(&site.overwriting()).unwrap();
            transfer.assert_exact(&site.out);
        }
    }
}

#[test]
fn a_planted_hard_link_is_neither_written_nor_given_a_mode() {
    for data in ["secret", "other"] {
        let site = Site::new();
        let secret = site.outside.join("secret");
        set_mode(&secret, 0o600);
        fs::hard_link(&secret, site.at("f")).unwrap();
        let transfer = Transfer::of([with(0o777, 1, file("f", data))]);
        transfer.receive(&site.overwriting()).unwrap();
        transfer.assert_content(&site.out);
        assert_eq!(fs::metadata(secret).unwrap().mode() & 0o777, 0o600);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_planted_fifo_does_not_hang() {
    let (site, transfer) = (Site::new(), Transfer::of([file("f", "")]));
    for name in ["f", STATE] {
        rustix::fs::mkfifoat(rustix::fs::CWD, site.at(name), 0o600.into()).unwrap();
    }
    let staged = transfer.stage(&site.folder());
    assert!(matches!(staged, Err(DiskError::Exists { .. })));
    transfer.receive(&site.overwriting()).unwrap();
    assert!(site.at("f").is_file());
}

#[test]
fn a_folder_is_never_replaced() {
    let site = Site::new();
    site.put("d/name/precious", "precious");
    let before = snapshot(&site.out);
    for item in [file("d/name", "file"), link("d/name", "other")] {
        let transfer = Transfer::of([folder("d"), item]);
        for out in [site.folder(), site.overwriting()] {
            let staged = transfer.stage(&out);
            assert!(matches!(staged, Err(DiskError::FolderInTheWay { .. })));
            assert_eq!(snapshot(&site.out), before);
        }
    }
}

#[test]
fn a_file_makes_way_for_another_kind_only_with_overwrite() {
    for item in [folder("d/name"), link("d/name", "other")] {
        let (site, transfer) = (Site::new(), Transfer::of([folder("d"), item]));
        site.put("d/name", "other");
        let staged = transfer.stage(&site.folder());
        assert!(matches!(staged, Err(DiskError::Exists { .. })));
        assert_eq!(list(&site.out), ["d"]);
        transfer.receive(&site.overwriting()).unwrap();
        transfer.assert_exact(&site.out);
    }
}

#[test]
fn links_that_lead_out_are_skipped_and_listed() {
    let site = Site::new();
    let kept = [
        folder("d"),
        folder("d/e"),
        file("d/f", "f"),
        link("d/e/up", ".."),
        link("d/chain", "e/up/e/../f"),
        link("d/dangling", "nothing/yet"),
    ];
    let skipped = [
        link("d/absolute", "/etc/passwd"),
        link("d/dots\n", "../../outside"),
        link("d/through", "e/up/../../outside"),
        link("d/unknown", "nothing/../f"),
        link("d/loop", "loop"),
        link("top", "../outside"),
    ];
    let transfer = Transfer::of([kept.clone(), skipped].concat());
    let published = transfer.receive(&site.folder()).unwrap();
    Transfer::of(kept).assert_exact(&site.out);
    assert_eq!(published.paths, [site.at("d")]);
    assert_eq!(published.skipped.len(), 6);
    assert!(published.skipped[1].starts_with(r"d/dots\n -> ../../outside: "));
    let again = transfer.stage(&site.folder()).unwrap();
    assert_eq!(already_there(again), published);
}

#[test]
fn links_that_lead_out_by_way_of_existing_links_are_skipped() {
    for late in [false, true] {
        let site = Site::new();
        let transfer = Transfer::of([
            folder("d"),
            file("d/f", "f"),
            link("d/to-absolute", "absolute/secret"),
            link("d/to-relative", "relative/secret"),
            link("d/to-link", "to-relative"),
            link("d/to-root", "root/beside"),
            link("d/to-state", &format!("root/{STATE}/tree")),
            link("d/to-deep", "old/deep"),
        ]);
        let early = late.then(|| transfer.filled(&site.folder()));
        site.plant("d/absolute", &site.outside);
        site.plant("d/relative", "../../outside");
        site.plant("d/root", "..");
        site.plant("d/old/deep", &site.outside);
        let staging = early.unwrap_or_else(|| transfer.filled(&site.folder()));
        assert_eq!(staging.publish(&latest()).unwrap().skipped.len(), 5);
        let names = ["absolute", "f", "old", "relative", "root", "to-root"];
        assert_eq!(list(site.at("d")), names);
    }
}

#[test]
fn a_skipped_link_is_in_nothings_way() {
    let site = Site::new();
    site.put("d/name", "mine");
    let transfer = Transfer::of([folder("d"), link("d/name", "/etc"), file("d/f", "f")]);
    assert_eq!(transfer.receive(&site.folder()).unwrap().skipped.len(), 1);
    assert_eq!(site.read("d/name"), b"mine");
}

/// A name that is taken already is how a file system that folds case answers the second spelling.
#[test]
fn two_names_for_one_place_are_refused() {
    for item in [file("d/A", "a"), folder("d/A"), link("d/A", "b")] {
        let site = Site::new();
        let transfer = Transfer::of([folder("d"), item]);
        // The first step after the staged `d` exists is the one before `d/A` is made.
        let (parent, taken) = (site.in_state("tree/d"), site.in_state("tree/d/A"));
        let mut taken = Some(taken);
        HOOK.set(Some(Box::new(move || {
            if let Some(taken) = taken.take_if(|_| parent.exists()) {
                fs::write(taken, "first").unwrap();
            }
        })));
        let staged = transfer.stage(&site.folder());
        HOOK.set(None);
        assert!(matches!(staged, Err(DiskError::Clash { path }) if path == site.at("d/A")));
        assert!(list(&site.out).is_empty());
    }
}

#[test]
fn neither_way_of_renaming_replaces_anything() {
    for rename in [sys::rename_new, sys::rename_new_by_link] {
        let site = Site::new();
        site.put("file", "file");
        site.put("folder/inner", "inner");
        site.plant("link", "../outside/secret");
        site.put("taken/inner", "taken");
        site.put("used", "used");
        site.plant("dangling", "../outside/new");
        let before = snapshot(&site.out);
        let dir = Root::open(&site.out, false)
            .unwrap()
            .tree
            .dir
            .try_clone()
            .unwrap();
        let rename = |old: &str, new: &str| rename(&dir, old.as_ref(), &dir, new.as_ref());
        for old in ["file", "folder", "link"] {
            for new in ["taken", "used", "dangling"] {
                let kind = rename(old, new).unwrap_err().kind();
                assert_eq!(kind, std::io::ErrorKind::AlreadyExists);
            }
            rename(old, "free").unwrap();
            rename("free", old).unwrap();
        }
        assert_eq!(snapshot(&site.out), before);
    }
}

#[test]
fn a_state_folder_that_is_a_link_or_open_to_others_is_left_alone() {
    let (site, transfer) = (Site::new(), Transfer::sample());
    site.plant(STATE, &site.outside);
    let shared = format!("{STATE}-2");
    site.put(&format!("{shared}/theirs"), "theirs");
    set_mode(site.at(&shared), 0o777);
    let staging = transfer.filled(&site.folder());
    assert!(site.at(&format!("{STATE}-3")).is_dir());
    staging.publish(&latest()).unwrap();
    staging.discard();
    for path in [format!("{shared}/theirs"), shared.clone()] {
        fs::File::open(site.at(&path))
            .unwrap()
            .set_modified(time(1000))
            .unwrap();
    }
    crate::disk::state::prune(&Root::open(&site.out, false).unwrap());
    assert_eq!(list(&site.out), [STATE, &shared, "second", "top"]);
    assert_eq!(list(site.at(&shared)), ["theirs"]);
}

#[test]
fn links_planted_in_the_state_are_never_followed() {
    let transfer = Transfer::sample();
    let places =
        "state spool symbols symbols/1 tree tree/top tree/top/a tree/top/link tree/top/stray";
    for place in places.split(' ') {
        for (target, hard) in [("", false), ("secret", false), ("secret", true)] {
            let site = Site::in_memory();
            let (staging, _) = transfer.open(&site.folder());
            staging.write_block(0, transfer.block(0)).unwrap();
            drop(staging);
            let (path, target) = (site.in_state(place), site.outside.join(target));
            let _ = fs::remove_file(&path).or_else(|_| fs::remove_dir_all(&path));
            match hard {
                true => fs::hard_link(target, path).unwrap(),
                false => std::os::unix::fs::symlink(target, path).unwrap(),
            }
            let (staging, _) = transfer.open(&site.folder());
            Symbols::new(1, 17).write(&staging.symbols, 1, 0).unwrap();
            drop(staging);
            transfer.receive(&site.folder()).unwrap();
            transfer.assert_exact(&site.out);
        }
    }
}
