//! A kill at each point between two changes on disk.

use std::cell::Cell;

use super::*;

/// Kills a whole run at each step in turn. The next run must keep every block that was written,
/// and end with exactly the transfer.
fn survives_every_kill(overwrite: bool, prepare: impl Fn(&Site) + Send) {
    without_root(move || {
        let transfer = Transfer::sample();
        for step in 0.. {
            let site = Site::in_memory();
            prepare(&site);
            let before = snapshot(&site.out);
            let out = Folder::open(&site.out, overwrite).unwrap();
            let written = Cell::new(0);
            let killed = killed_at(step, || {
                let (staging, _) = transfer.open(&out);
                for block in 0..transfer.manifest.block_count() {
                    staging.write_block(block, transfer.block(block)).unwrap();
                    written.set(block + 1);
                }
                staging.publish(&latest()).unwrap();
                staging.discard();
            });
            assert_nothing_partial(&transfer, &site, &before);

            if let Some((staging, resume)) = unless_there(transfer.stage(&out).unwrap()) {
                assert!(!resume.damaged, "step {step}");
                let kept = |block| resume.done.contains(&block);
                assert!((0..written.get()).all(kept), "step {step}: {resume:?}");
                transfer.fill(&staging, &resume.done).unwrap();
                staging.publish(&latest()).unwrap();
                staging.discard();
            }
            transfer.assert_exact(&site.out);
            if !killed {
                assert!(step > 25, "only {step} steps");
                break;
            }
        }
    });
}

/// Each name holds what it did or all that it will, and a new folder is whole.
fn assert_nothing_partial(transfer: &Transfer, site: &Site, before: &BTreeMap<PathBuf, Content>) {
    let now = snapshot(&site.out);
    for entry in transfer.manifest.entries() {
        let path = path_of(entry);
        let is_folder =
            |all: &BTreeMap<_, _>| all.get(path.parent().unwrap()) == Some(&Content::Folder);
        match now.get(&path) {
            Some(found) => {
                assert!(*found == transfer.content(entry) || Some(found) == before.get(&path));
            }
            None => assert!(!is_folder(&now) || is_folder(before), "{entry:?}"),
        }
    }
}

#[test]
fn into_an_empty_folder() {
    survives_every_kill(false, |_| {});
}

#[test]
fn into_a_read_only_folder_with_part_of_the_transfer() {
    survives_every_kill(false, |site| {
        let top = with(0o555, 1, folder("top"));
        let part = [top, with(0o444, 2000, file("top/a", noise(1, 1500)))];
        Transfer::of(part).receive(&site.folder()).unwrap();
    });
}

#[test]
fn over_other_content() {
    survives_every_kill(true, |site| {
        site.put("top/a", "old");
        site.put("top/locked", "a file where a folder goes");
        site.put("top/link", "a file where a link goes");
        site.plant("top/hollow", &site.outside);
        site.plant("second", site.outside.join("secret"));
        set_mode(site.at("top"), 0o500);
    });
}

#[test]
fn over_damaged_state() {
    without_root(|| {
        let transfer = Transfer::sample();
        for step in 0.. {
            let site = Site::in_memory();
            drop(transfer.filled(&site.folder()));
            flip(site.in_state("state"), 20);
            let killed = killed_at(step, || drop(transfer.open(&site.folder())));
            transfer.receive(&site.folder()).unwrap();
            transfer.assert_exact(&site.out);
            if !killed {
                break;
            }
        }
    });
}

#[test]
fn while_publishing_and_again_while_recovering() {
    without_root(|| {
        let transfer = Transfer::sample();
        let finish = |out: &Folder| {
            if let Some((staging, resume)) = unless_there(transfer.stage(out).unwrap()) {
                assert_eq!((resume.done.len(), resume.damaged), (4, false));
                staging.publish(&latest()).unwrap();
                staging.discard();
            }
        };
        for first in 0.. {
            for second in 0.. {
                let site = Site::in_memory();
                let out = site.folder();
                let staging = transfer.filled(&out);
                if !killed_at(first, move || drop(staging.publish(&latest()).unwrap())) {
                    return;
                }
                let killed = killed_at(second, || finish(&out));
                finish(&out);
                transfer.assert_exact(&site.out);
                if !killed {
                    break;
                }
            }
        }
    });
}

/// Finishes a transfer that is all there, and hands on any other.
fn unless_there(staged: Staged) -> Option<(Staging, Resume)> {
    match staged {
        Staged::Open(staging, resume) => Some((staging, resume)),
        there => {
            already_there(there);
            None
        }
    }
}
