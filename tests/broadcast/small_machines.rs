//! Under a cap on memory, each side fits, or says what to raise.

use std::process::Command;

use crate::support::{MB, PROGRAM, Process, Scene, assert_mentions};

/// Runs the program under `ulimit FLAG MEBIBYTES`.
fn capped(scene: &Scene, (flag, mebibytes): (&str, usize), verb: &str, line: &str) -> Process {
    let (line, kibibytes) = (scene.on_loopback(verb, line), mebibytes << 10);
    let script = format!(r#"ulimit {flag} {kibibytes}; exec "$0" {line}"#);
    let mut command = Command::new("sh");
    command.args(["-c", &script, PROGRAM]);
    command.current_dir(scene.path(""));
    Process::spawn(command)
}

#[test]
fn a_file_larger_than_the_cap_arrives_with_default_flags_and_with_too_high_a_limit() {
    let scene = Scene::bulky();
    for (cap, flags) in [(("-d", 96), ""), (("-v", 128), "--memory 1GiB")] {
        let data = scene.file("image", (cap.1 + 4) << 20);
        let line = format!("--out out{} {flags}", cap.0);
        let mut receiver = capped(&scene, cap, "recv", &line).listening();
        let mut sender = capped(&scene, cap, "send", &format!("image --rate 1gbit {flags}"));
        receiver.completes();
        sender.stop();
        scene.assert_holds(format!("out{}/image", cap.0), &data);
    }
}

#[test]
fn a_cap_that_is_too_low_is_named() {
    let scene = Scene::new();
    scene.file("image", 9 * MB);
    for (verb, line) in [("recv", "--out out"), ("send", "image")] {
        let message = capped(&scene, ("-d", 18), verb, line).fails(1);
        assert_mentions(&message, &["needs at least", "ulimit -d"]);
    }
}

#[test]
fn memory_that_runs_out_all_the_same_is_an_error_and_no_abort() {
    let scene = Scene::bulky();
    // The list of names is made before the sender can plan its memory.
    let folder = vec!["d".repeat(250); 12].join("/");
    for name in 0..5000 {
        scene.write(format!("many/{folder}/{name}"), "");
    }
    let mut sender = capped(&scene, ("-d", 12), "send", "many");
    assert_mentions(&sender.exits(1).text, &["out of memory", "ulimit"]);
}
