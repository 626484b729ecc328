//! Patterns that leave files out.

use super::*;
use crate::source::Exclusions;

/// The files that are left of `inputs`, with spaces between them.
fn left(root: &Path, inputs: &[&str], patterns: &str) -> String {
    let patterns: Vec<_> = patterns.split(' ').map(String::from).collect();
    let inputs = inputs.iter().map(|name| Input::Path(root.join(name)));
    let exclusions = Exclusions::new(&patterns).unwrap();
    let scan = Scan::new(inputs.collect(), &exclusions, false, &GO_ON).unwrap();
    assert!(scan.skipped.is_empty());
    let files = scan.entries.iter().filter(|it| it.size() > 0);
    let paths: Vec<_> = files.map(|it| String::from_utf8_lossy(it.path())).collect();
    paths.join(" ")
}

#[test]
fn patterns_mean_what_they_do_in_git() {
    let root = tempfile::tempdir().unwrap();
    for name in ["t/a.o", "t/b", "t/s/a.o", "t/s/b/c", "x.o"] {
        write(root.path(), name, b"data");
    }
    for (inputs, patterns, expected) in [
        (&["t"][..], "*.o", "t/b t/s/b/c"),
        (&["t"], "*.o !/a.o", "t/a.o t/b t/s/b/c"),
        (&["t"], "/b s/*.o", "t/a.o t/s/b/c"),
        (&["t"], "b/", "t/a.o t/b t/s/a.o"),
        (&["t"], "**/c s/**/a.o", "t/a.o t/b"),
        (&["t"], "s !s/a.o", "t/a.o t/b"),
        (&["t/"], "t /a.o b", "t/s/a.o"),
        (&["t"], "*", ""),
        (&["t", "x.o"], "/b t/s *.o", "t/b"),
        (&["t", "x.o"], "t/", "x.o"),
    ] {
        assert_eq!(left(root.path(), inputs, patterns), expected, "{patterns}");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn names_need_not_be_utf8() {
    use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

    let root = tempfile::tempdir().unwrap();
    for name in [b"t/\xff.o", b"t/\xff.c"] {
        write(root.path(), OsStr::from_bytes(name), b"data");
    }
    assert_eq!(left(root.path(), &["t"], "*.o"), "t/\u{fffd}.c");
}
