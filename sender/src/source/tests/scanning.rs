use std::ffi::OsStr;
use std::fs::{File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use ripplecast_proto::manifest::{EntryKind, MAX_DEPTH, escape};

use super::*;
use crate::source::SkipKind;

fn paths(scan: &Scan) -> Vec<String> {
    scan.entries.iter().map(|e| escape(e.path())).collect()
}

fn refusal(paths: &[&Path]) -> String {
    scan(paths).err().expect("a refusal").to_string()
}

/// Makes file modes apply to this thread, even if it is root's.
fn heed_file_modes() {
    #[cfg(target_os = "linux")]
    {
        use rustix::thread::{capabilities, set_capabilities};
        let mut sets = capabilities(None).unwrap();
        sets.effective.remove(sets.effective);
        set_capabilities(None, sets).unwrap();
    }
}

fn make_pipe(path: &Path) {
    assert!(Command::new("mkfifo").arg(path).status().unwrap().success());
}

#[test]
fn a_tree_keeps_names_modes_times_and_links() {
    let dir = tempfile::tempdir().unwrap();
    let top = dir.path().join("top");
    let script = write(&top, "b/run me", b"#!/bin/sh\n");
    let time = UNIX_EPOCH + Duration::new(1_234_567_890, 500_000_000);
    File::open(&script).unwrap().set_modified(time).unwrap();
    fs::set_permissions(&script, Permissions::from_mode(0o4750)).unwrap();
    write(&top, "Z", b"");
    write(&top, "b.日本", b"x");
    fs::create_dir(top.join("empty")).unwrap();
    symlink("b", top.join("link")).unwrap();

    let scan = scan(&[&top]).unwrap();
    let expected = "top,top/Z,top/b,top/b/run me,top/b.日本,top/empty,top/link";
    assert_eq!(paths(&scan).join(","), expected);
    assert_eq!((scan.size(), &scan.skipped[..]), (11, &[][..]));
    let source = hash(scan, 10);
    let entries = source.manifest().entries();
    assert_eq!(entries[3].mode(), 0o750);
    assert_eq!(entries[3].modified(), Some(time));
    assert_eq!(entries[5].kind(), EntryKind::Folder);
    assert_eq!(entries[6].link_target(), Some(&b"b"[..]));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs names that are not UTF-8")]
fn names_need_not_be_text() {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), OsStr::from_bytes(b"d\xff/\n\xfe"), b"data");
    let scan = scan(&[&dir.path().join(OsStr::from_bytes(b"d\xff"))]).unwrap();
    assert_eq!(paths(&scan), [r"d\xff", r"d\xff/\n\xfe"]);
    assert_eq!(stream(&hash(scan, 10)).unwrap(), b"data");
}

#[test]
fn every_spelling_of_a_folder_gives_its_name() {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), "top/sub/f", b"x");
    for spelling in ["top", "top/", "top//", "top/.", "top/sub/..", "top/sub/../"] {
        let scan = scan(&[&dir.path().join(spelling)]).unwrap();
        assert_eq!(paths(&scan), ["top", "top/sub", "top/sub/f"], "{spelling}");
        assert_eq!(stream(&hash(scan, 10)).unwrap(), b"x");
    }
}

#[test]
fn a_named_link_is_followed_under_its_own_name() {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), "v2/image", b"new");
    let (folder, file) = (dir.path().join("latest"), dir.path().join("boot"));
    symlink("v2", &folder).unwrap();
    symlink("v2/image", &file).unwrap();
    let scan = scan(&[&folder, &file]).unwrap();
    assert_eq!(paths(&scan), ["latest", "latest/image", "boot"]);
    let source = hash(scan, 10);
    assert_eq!(stream(&source).unwrap(), b"newnew");
    source.check().unwrap();
}

#[test]
fn special_files_and_receiver_state_are_skipped_and_listed() {
    let dir = tempfile::tempdir().unwrap();
    let top = dir.path().join("top");
    write(&top, "kept", b"x");
    write(&top, ".Ripplecast-state/spool", b"y");
    make_pipe(&top.join("pipe\x1b"));
    let _socket = UnixListener::bind(top.join("socket")).unwrap();
    let scan = scan(&[&top]).unwrap();
    assert_eq!(paths(&scan), ["top", "top/kept"]);
    let lines: Vec<_> = scan.skipped.iter().map(|s| s.to_string()).collect();
    assert_eq!(lines.len(), 3);
    assert_eq!(scan.skipped[0].path, top.join(".Ripplecast-state"));
    assert!(lines[1].ends_with(r#"/top/pipe\x1b": it is a pipe"#));
    assert!(lines[2].ends_with(r#"/top/socket": it is a socket"#));
}

#[test]
fn unreadable_things_are_skipped_inside_and_refused_when_named() {
    let dir = tempfile::tempdir().unwrap();
    let top = dir.path().join("top");
    let (file, folder) = (write(&top, "file", b"x"), top.join("folder"));
    fs::create_dir(&folder).unwrap();
    let set_modes = |mode| {
        for path in [&file, &folder] {
            fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        }
    };
    set_modes(0);
    heed_file_modes();
    if File::open(&file).is_ok() {
        return skip("a user who may not read everything");
    }
    let scan = scan(&[&top]).unwrap();
    let refusals = [refusal(&[&file]), refusal(&[&folder])];
    let named = [&file, &folder, &top].map(|path| Input::Path(path.clone()));
    let skipping = Scan::new(named.into(), &Default::default(), true, &GO_ON).unwrap();
    set_modes(0o700);
    assert_eq!(
        (paths(&skipping), skipping.skipped.len()),
        (paths(&scan), 4)
    );
    assert!(
        skipping
            .skipped
            .iter()
            .all(|it| it.kind == SkipKind::Unreadable)
    );
    assert_eq!(paths(&scan), ["top"]);
    let skipped: Vec<_> = scan.skipped.iter().map(|s| &s.path).collect();
    assert_eq!(skipped, [&file, &folder]);
    assert!(
        refusals
            .iter()
            .all(|r| r.contains("change its permissions"))
    );
}

#[test]
fn what_lies_too_deep_is_skipped() {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), "d/".repeat(MAX_DEPTH + 2) + "f", b"x");
    let scan = scan(&[&dir.path().join("d")]).unwrap();
    assert_eq!(scan.skipped.len(), 1);
    assert_eq!(scan.skipped[0].reason, "it lies more than 256 levels deep");
    assert_eq!(hash(scan, 10).manifest().entries().len(), MAX_DEPTH);
}

#[test]
fn a_full_transfer_skips_the_rest_but_no_named_input() {
    let dir = tempfile::tempdir().unwrap();
    for name in ["top/a", "top/b", "top/c", "top/d", "last"] {
        write(dir.path(), name, b"x");
    }
    let inputs = ["top", "last"].map(|name| Input::Path(dir.path().join(name)));
    let scan = Scan::with_limit(inputs.into(), &Default::default(), false, 3, &GO_ON).unwrap();
    assert_eq!(paths(&scan), ["top", "top/a", "last"]);
    let [skipped] = &scan.skipped[..] else {
        panic!("{:?}", scan.skipped);
    };
    assert_eq!(skipped.path, dir.path().join("top/b"));
    assert!(skipped.reason.contains("the 2 after it"));
}

#[test]
fn bad_inputs_fail_with_a_hint() {
    let dir = tempfile::tempdir().unwrap();
    let (a, b) = (write(dir.path(), "a/x", b""), write(dir.path(), "b/x", b""));
    let state = write(dir.path(), ".ripplecast", b"");
    let pipe = dir.path().join("pipe");
    make_pipe(&pipe);
    assert!(refusal(&[]).contains("at least one"));
    assert!(refusal(&[&a, &dir.path().join("typo")]).contains("check the path"));
    assert!(refusal(&[&a, &b]).contains("same name"));
    assert!(refusal(&[&state]).contains("their own state"));
    assert!(refusal(&[Path::new("/")]).contains("name the things inside"));
    assert!(refusal(&[&pipe]).contains("`ripplecast send -`"));
    assert!(refusal(&[Path::new("/dev/null")]).contains("a character device"));
    if cfg!(target_os = "linux") {
        assert!(refusal(&[Path::new("/proc/version")]).contains("does not know its size"));
    }
    let (name, data) = (b"../up".to_vec(), "x".into());
    let result = Scan::new(
        vec![Input::Bytes { name, data }],
        &Default::default(),
        false,
        &GO_ON,
    );
    assert!(matches!(result, Err(SourceError::Manifest(_))));
}

#[test]
fn a_walk_can_be_cancelled() {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), "f", b"x");
    let result = Scan::new(
        vec![Input::Path(dir.path().into())],
        &Default::default(),
        false,
        &AtomicBool::new(true),
    );
    assert!(matches!(result, Err(SourceError::Cancelled)));
}
