//! Disks that are too small or fill up, and mount points.

use std::process::Command;

use super::*;
use crate::disk::space::Need;

const MOUNTED: &str = "RIPPLECAST_TEST_TMPFS";

fn on_a_small_disk(test: impl FnOnce(&Path)) {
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
fn the_need_is_the_size_and_three_percent_and_four_blocks() {
    let entries = vec![
        Entry::file("a", 1 << 29, [0; 32]),
        Entry::file("b", 1 << 29, [0; 32]),
    ];
    let manifest = Manifest::new(entries, 23, vec![[0; 32]; 128]).unwrap();
    let need = |done: usize, records| {
        let done = Vec::from_iter((0..128).map(|block| block < done));
        Need::of(&manifest, 1408, &done, records, true).bytes
    };
    let share = (need(0, 0) - (32 << 20)) as f64 / f64::from(1 << 30);
    assert!((1.025..1.035).contains(&share), "{share}");
    assert_eq!(need(0, 0) - need(0, 1000), 1000 * 1420);
    assert!(need(64, 0) < need(0, 0) - (1 << 29));
    assert!(need(0, u64::MAX) >= 32 << 20);
    assert_eq!(need(128, 0), 0);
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
        let rows = noise(2, 3000 * ROW);
        staging.spool().append(0, &rows[..ROW]).unwrap();
        transfer.fill(&staging, &[0, 1, 2, 3]).unwrap();

        crowd(&site, 160 << 10);
        assert!(staging.spool().append(0, &rows).unwrap_err().is_full());
        assert_eq!(rows_of(staging.spool(), 0), (rows[..ROW].to_vec(), 0));
        let error = transfer.fill(&staging, &[]).unwrap_err();
        assert!(error.is_full() && error.to_string().contains("free some space"));
        drop(staging);
        assert!(transfer.stage(&site.folder()).unwrap_err().is_full());

        // The whole transfer would not fit now, but what is left of it does.
        fs::remove_file(site.at("ballast")).unwrap();
        let (staging, resume) = transfer.open(&site.folder());
        assert_eq!(resume.done, Vec::from_iter(2..20));
        assert_eq!((&resume.spooled, resume.damaged), (&vec![(0, 1)], false));
        transfer.fill(&staging, &resume.done).unwrap();

        // Publishing takes no space.
        crowd(&site, 0);
        staging.publish().unwrap();
        staging.discard();
        fs::remove_file(site.at("ballast")).unwrap();
        transfer.assert_exact(&site.out);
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
        stream.publish().unwrap();
        assert!(site.read("pipe") == [&b"start"[..], &[0; 20_000]].concat());
    });
}

#[test]
fn a_full_temporary_folder_has_its_own_cure() {
    on_a_small_disk(|disk| {
        let spool = Spool::temporary_in(disk.into(), SYMBOL);
        let error = spool.append(0, &vec![1; 30_000 * ROW]).unwrap_err();
        assert!(error.is_full() && error.to_string().contains("set TMPDIR"));
    });
}

#[test]
fn merging_into_a_mount_point_is_refused_up_front() {
    on_a_small_disk(|disk| {
        let transfer = Transfer::of([folder("disk"), file("disk/f", "f")]);
        let staged = transfer.stage(&Folder::open(disk.parent().unwrap(), false).unwrap());
        assert!(matches!(staged, Err(DiskError::OtherFileSystem { .. })));
    });
}

#[test]
#[cfg(all(target_os = "linux", not(feature = "portable")))]
fn pages_that_are_reserved_in_memory_still_end_as_holes() {
    on_a_tmpfs("512m", |disk| {
        if rustix::fs::statvfs(disk).unwrap().f_frsize != 4096 {
            return skip("it counts pages of 4 KiB");
        }
        let site = Site::within(disk);
        let mut image = vec![0; 4 << 20];
        for at in [0, 4095, 4096, (1 << 20) + 17, (4 << 20) - 1] {
            image[at] = 1;
        }
        let transfer = Transfer::in_blocks(20, [file("image", image)]);
        let staged = site.at(STATE).join("tree/image");
        let pages = |path: &Path| fs::metadata(path).unwrap().blocks() / 8;

        let (staging, _) = transfer.open(&site.folder());
        staging.expect(0, 64 << 10);
        assert_eq!(pages(&staged), 32);
        [0, 1, 1, 4]
            .into_iter()
            .for_each(|block| staging.expect(block, 1 << 20));
        assert_eq!(pages(&staged), 512);
        transfer.fill(&staging, &[1, 2]).unwrap();
        staging.expect(3, 1 << 20);
        assert_eq!(pages(&staged), 2 + 256 + 1);

        // A later run gives back what this one reserved. It has no room to reserve more.
        drop(staging);
        let ballast = fs::File::create(site.at("ballast")).unwrap();
        crate::disk::sys::reserve(&ballast, 0, 260 << 20);
        let (staging, resume) = transfer.open(&site.folder());
        fs::remove_file(site.at("ballast")).unwrap();
        staging.expect(2, 1 << 20);
        assert_eq!(pages(&staged), 2 + 256 + 1);
        transfer.fill(&staging, &resume.done).unwrap();
        staging.publish().unwrap();
        staging.discard();
        transfer.assert_exact(&site.out);
        assert_eq!(pages(&site.at("image")), 4);
    });
}
