//! What a test does when the machine lacks a right or a tool.

use std::io::Write;

/// Says so past the harness, which hides what a passing test prints. In CI, which must run every
/// test, it fails instead.
#[track_caller]
pub(crate) fn skip(needs: &str) {
    let test = std::thread::current();
    let note = format!(
        "SKIPPED {}: it needs {needs}\n",
        test.name().unwrap_or("a test")
    );
    std::io::stderr().write_all(note.as_bytes()).unwrap();
    let in_ci = std::env::var_os("CI").is_some_and(|value| !value.is_empty());
    assert!(
        !in_ci,
        "CI is set, so no test may skip, but this one needs {needs}"
    );
}
