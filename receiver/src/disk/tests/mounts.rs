//! Mounts inside the output folder, and syncing on file systems of different kinds.

use std::process::Command;

use super::full::on_a_small_disk;
use super::*;
use crate::disk::fs::sync::SYNCED;

/// A mount in the test's own namespace, until it is dropped.
struct Mount(PathBuf);

impl Mount {
    fn new(options: &[&str], source: impl AsRef<OsStr>, at: PathBuf) -> Self {
        let mut mount = Command::new("mount");
        let status = mount.args(options).arg(source).arg(&at).status();
        assert!(status.unwrap().success());
        Self(at)
    }

    /// Of a path onto itself, so that the device number stays the same.
    fn bind(options: &str, at: PathBuf) -> Self {
        Self::new(&["-o", options], at.clone(), at)
    }

    /// A file system that is not known to honour `syncfs`.
    fn ramfs(at: PathBuf) -> Self {
        Self::new(&["-t", "ramfs"], "none", at)
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg(&self.0).status();
    }
}

#[test]
fn a_mounted_folder_is_named_before_anything_is_stored() {
    on_a_small_disk(|disk| {
        for mount in [Mount::ramfs, |at| Mount::bind("bind", at)] {
            let site = Site::within(disk);
            fs::create_dir(site.at("d")).unwrap();
            let _mount = mount(site.at("d"));
            fs::create_dir(site.at("d/e")).unwrap();
            let transfer = Transfer::of([folder("d"), folder("d/e"), file("d/e/f", "f")]);
            let error = transfer.stage(&site.folder()).unwrap_err();
            assert!(error.to_string().contains("mount point"), "{error}");
            assert!(matches!(error, DiskError::OtherFileSystem { path } if path == site.at("d")));
            assert_eq!(list(&site.out), ["d"]);
        }
    });
}

#[test]
fn a_mounted_file_that_differs_is_named() {
    on_a_small_disk(|disk| {
        let site = Site::within(disk);
        site.put("f", "old");
        let _mount = Mount::bind("bind", site.at("f"));
        for out in [site.folder(), site.overwriting()] {
            let staged = Transfer::of([file("f", "new")]).stage(&out);
            assert!(matches!(staged, Err(DiskError::MountedFile { path }) if path == site.at("f")));
            let stream = out.stage_stream(ID, b"f", SYMBOL).unwrap();
            let appended = stream.append(b"new");
            assert!(matches!(appended, Err(DiskError::MountedFile { .. })));
            stream.append(b"old").unwrap();
            stream.publish(&latest()).unwrap();
        }
        assert_eq!(list(&site.out), ["f"]);
    });
}

#[test]
fn mounts_that_hold_what_is_sent_are_no_obstacle() {
    on_a_small_disk(|disk| {
        for options in ["bind", "bind,ro"] {
            let site = Site::within(disk);
            site.put("d/f", "f");
            site.put("g", "g");
            let _mounts = ["d", "g"].map(|path| Mount::bind(options, site.at(path)));
            let transfer = Transfer::of([
                with(0o750, 1, folder("d")),
                with(0o600, 2, file("d/f", "f")),
                with(0o600, 3, file("g", "g")),
                file("new", "new"),
            ]);
            transfer.receive(&site.overwriting()).unwrap();
            transfer.assert_content(&site.out);
        }
    });
}

/// Too many files for single syncs, where `syncfs` can be trusted.
fn many_files() -> Transfer {
    let files = (0..20).map(|n| file(format!("d/{n}"), n.to_string()));
    Transfer::of([folder("d")].into_iter().chain(files))
}

/// How many of the files and folders in `top`, itself included, `work` did not sync singly.
fn not_synced_singly<T>(top: &Path, work: impl FnOnce() -> Result<T, DiskError>) -> usize {
    SYNCED.take();
    work().unwrap();
    let synced = SYNCED.take();
    let paths = snapshot(top).into_keys().chain([PathBuf::new()]);
    let inodes = paths.map(|path| fs::metadata(top.join(path)).unwrap().ino());
    inodes.filter(|inode| !synced.contains(inode)).count()
}

#[test]
fn each_file_is_synced_unless_syncfs_is_known_to_work() {
    on_a_small_disk(|disk| {
        let site = Site::within(disk);
        let receive = || many_files().receive(&site.folder());
        let all = if cfg!(feature = "portable") { 0 } else { 21 };
        assert_eq!(not_synced_singly(&site.at("d"), receive), all);

        let _mount = Mount::ramfs(site.out.clone());
        assert_eq!(not_synced_singly(&site.out, receive), 0);
        assert_eq!(not_synced_singly(&site.out, receive), 0, "already there");
    });
}

#[test]
fn files_that_are_already_there_on_another_mount_are_synced() {
    on_a_small_disk(|disk| {
        let site = Site::within(disk);
        fs::create_dir(site.at("d")).unwrap();
        let _mount = Mount::ramfs(site.at("d"));
        (0..20).for_each(|n| site.put(&format!("d/{n}"), n.to_string()));
        let receive = || many_files().receive(&site.folder());
        assert_eq!(not_synced_singly(&site.at("d"), receive), 0);
    });
}

#[test]
fn a_file_that_a_pipe_turns_out_to_equal_is_synced() {
    let site = Site::new();
    site.put("pipe", "same");
    let stream = site.folder().stage_stream(ID, b"pipe", SYMBOL).unwrap();
    stream.append(b"same").unwrap();
    let receive = || stream.publish(&latest()).map(|_| stream.discard());
    assert_eq!(not_synced_singly(&site.out, receive), 0);
}

#[test]
fn the_names_of_a_new_output_folder_are_synced() {
    let site = Site::new();
    let receive = || Transfer::of([file("f", "f")]).receive(&Folder::open(&site.at("a/b"), false)?);
    assert_eq!(not_synced_singly(&site.out, receive), 0);
}
