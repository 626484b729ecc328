//! Disks that are too small or fill up.

use std::process::Command;

use super::*;

const MOUNTED: &str = "RIPPLECAST_TEST_TMPFS";

pub(super) fn on_a_small_disk(test: impl FnOnce(&Path)) {
    on_a_tmpfs("2m", test);
}

/// Runs the calling test again in a mount namespace of its own, where `test` gets a folder that
/// is a tmpfs of this size and 200 inodes.
fn on_a_tmpfs(size: &str, test: impl FnOnce(&Path)) {
    if let Some(disk) = std::env::var_os(MOUNTED) {
        return test(disk.as_ref());
    }
    let parent = tempfile::tempdir().unwrap();
    let disk = parent.path().join("disk");
    fs::create_dir(&disk).unwrap();
    let script =
        format!("mount -t tmpfs -o size={size},nr_inodes=200 tmpfs \"${MOUNTED}\" && \"$@\"");
    let inside = |command: &[&OsStr]| {
        let mut unshare = Command::new("unshare");
        unshare.args(["--map-root-user", "--mount", "sh", "-c", &script, "sh"]);
        unshare.args(command).env(MOUNTED, &disk).output()
    };
    if !inside(&["true".as_ref()]).is_ok_and(|probe| probe.status.success()) {
        return skip("no right to mount a tmpfs in a namespace");
    }
    let (program, thread) = (std::env::current_exe().unwrap(), std::thread::current());
    let name = thread.name().unwrap();
    let run = inside(&[program.as_ref(), "--exact".as_ref(), name.as_ref()]).unwrap();
    let said = String::from_utf8_lossy(&run.stdout);
    assert!(said.contains("1 passed"), "{said}");
}

/// Takes all free space but `spare` bytes.
fn crowd(site: &Site, spare: u64) {
    let disk = rustix::fs::statvfs(&site.out).unwrap();
    let len = disk.f_bavail * disk.f_frsize - spare;
    site.put("ballast", vec![1; len as usize]);
}

#[test]
fn a_transfer_fits_in_its_own_size_and_little_more() {
    on_a_tmpfs("21m", |disk| {
        let site = Site::within(disk);
        let transfer = Transfer::in_blocks(22, [file("f", noise(1, 20 << 20))]);
        crowd(&site, (20 << 20) * 1021 / 1000);
        let stage = || {
            site.folder()
                .stage(transfer.manifest.clone(), request(ID, 1408))
        };
        // A one-way receiver has all the symbols of every block before it decodes any.
        for blocks in [0..2, 2..5] {
            let Staged::Open(staging, _) = stage().unwrap() else {
                panic!("not staged");
            };
            for block in blocks {
                let symbols = Symbols::sized(block, 3006, 1408);
                symbols.write(&staging.symbols, block, 0).unwrap();
            }
        }
        let Staged::Open(staging, _) = stage().unwrap() else {
            panic!("not staged");
        };
        transfer.fill(&staging, &[]).unwrap();
        staging.publish(&latest()).unwrap();
        assert!(site.read("f") == transfer.stream);
    });
}

#[test]
fn what_cannot_fit_is_refused_up_front() {
    on_a_small_disk(|disk| {
        let site = Site::within(disk);
        let large = Transfer::in_blocks(16, [file("f", noise(1, 2 << 20))]);
        let error = large.stage(&site.folder()).unwrap_err();
        assert!(
            error.is_full() && error.to_string().contains("2.1 MB is free"),
            "{error}"
        );
        let many = Transfer::of((0..300).map(|n| file(n.to_string(), "")));
        let error = many.stage(&site.folder()).unwrap_err();
        assert!(error.is_full() && matches!(error, DiskError::NoInodes { .. }));
        assert!(list(&site.out).is_empty());
    });
}

#[test]
fn a_disk_that_fills_loses_nothing() {
    on_a_small_disk(|disk| {
        let site = Site::within(disk);
        let transfer = Transfer::in_blocks(16, [file("f", noise(1, 20 << 16))]);
        let (staging, _) = transfer.open(&site.folder());
        let symbols = Symbols::new(2, 3000);
        symbols.part(0..1).write(&staging.symbols, 0, 0).unwrap();
        transfer.fill(&staging, &[0, 1, 2, 3]).unwrap();

        crowd(&site, 160 << 10);
        let error = transfer.fill(&staging, &[]).unwrap_err();
        assert!(error.is_full() && error.to_string().contains("free some space"));
        let error = symbols.part(1..3000).write(&staging.symbols, 0, 1);
        assert!(error.unwrap_err().is_full());
        assert_eq!(Symbols::read(&staging.symbols, 0).0, symbols.part(0..1));
        drop(staging);
        assert!(transfer.stage(&site.folder()).unwrap_err().is_full());

        // The whole transfer would not fit now, but what is left of it does.
        fs::remove_file(site.at("ballast")).unwrap();
        let (staging, resume) = transfer.open(&site.folder());
        assert_eq!(resume.done, Vec::from_iter(2..20));
        assert_eq!((&resume.stored, resume.damaged), (&vec![(0, 1)], false));
        transfer.fill(&staging, &resume.done).unwrap();

        // Publishing takes no space.
        crowd(&site, 0);
        staging.publish(&latest()).unwrap();
        staging.discard();
        fs::remove_file(site.at("ballast")).unwrap();
        transfer.assert_exact(&site.out);
    });
}

#[test]
fn a_block_that_finds_the_disk_full_keeps_its_symbols() {
    on_a_small_disk(|disk| {
        let site = Site::within(disk);
        let transfer = Transfer::in_blocks(18, [file("f", noise(1, 1 << 19))]);
        let symbols = Symbols::new(1, 1000);
        symbols
            .write(&transfer.open(&site.folder()).0.symbols, 0, 0)
            .unwrap();
        let (staging, _) = transfer.open(&site.folder());
        symbols.write(&staging.symbols, 1, 0).unwrap();
        crowd(&site, 64 << 10);
        for block in [0, 1] {
            assert!(staging.write_block(block, transfer.block(block)).is_err());
            assert!(Symbols::read(&staging.symbols, block) == (symbols.clone(), vec![]));
        }
    });
}

#[test]
fn a_stream_goes_on_once_there_is_space() {
    on_a_small_disk(|disk| {
        let site = Site::within(disk);
        let stream = site.folder().stage_stream(ID, b"pipe", SYMBOL).unwrap();
        stream.append(b"start").unwrap();
        crowd(&site, 64 << 10);
        assert!(stream.append(&noise(1, 100_000)).unwrap_err().is_full());
        fs::remove_file(site.at("ballast")).unwrap();
        stream.append(&[0; 20_000]).unwrap();
        stream.publish(&latest()).unwrap();
        assert!(site.read("pipe") == [&b"start"[..], &[0; 20_000]].concat());
    });
}

#[test]
fn state_is_cleared_from_a_disk_with_no_room_for_another_folder() {
    on_a_small_disk(|disk| {
        let site = Site::within(disk);
        drop(Transfer::sample().filled(&site.folder()));
        let made = (0..).take_while(|n| fs::create_dir(site.at(&n.to_string())).is_ok());
        assert!(made.count() < 200);
        crate::partials(&site.out).unwrap()[0].remove().unwrap();
        assert!(!site.at(STATE).exists());
    });
}

#[test]
fn a_full_temporary_folder_has_its_own_cure() {
    on_a_small_disk(|disk| {
        let store = SymbolStore::temporary(disk.into(), SYMBOL);
        let error = Symbols::new(1, 30_000).write(&store, 0, 0).unwrap_err();
        assert!(error.is_full() && error.to_string().contains("set TMPDIR"));
    });
}
