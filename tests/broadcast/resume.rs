//! Receivers that die, disks that fill, and senders that come and go.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;

use crate::support::{Host, MB, PROGRAM, Process, Scene, assert_mentions, noise};

#[test]
fn a_killed_receiver_resumes_with_its_partial_blocks() {
    let scene = Scene::new();
    let data = scene.file("image", 12 * MB);
    let mut receiver = scene.recv("--out out");
    let sender = scene.send("image --rate 1MB/s");
    let held = receiver.wait_for_bytes(3 * MB);
    assert_eq!(receiver.last("progress")["verified"], 0);
    // Dropping sends SIGKILL.
    drop((receiver, sender));
    assert!(!scene.path("out/image").exists());

    // Less than a file's worth comes now, so the old packets must count.
    let mut receiver = scene.recv("--out out --impair 'loss 3%'");
    let _sender = scene.send("image --overhead 0% --rate 60mbit");
    let (resumed, two_seconds) = (receiver.completes().number("resumed"), 2e6);
    assert!(resumed > held - two_seconds, "{resumed} of {held}");

    scene.assert_holds("out/image", &data);
    assert_eq!(scene.list("out"), ["image"]);
}

/// The fixture is what release 0.1.0 left of this file: part of its one block.
#[test]
fn state_of_version_1_resumes_with_its_partial_block() {
    let scene = Scene::new();
    let data = scene.file("image", 100_000);
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/state-v1");
    let state = scene.path("out/.ripplecast-a387f220c6545be6");
    for name in ["state", "spool/0", "tree/image"] {
        scene.write(
            state.join(name),
            fs::read(format!("{fixture}/{name}")).unwrap(),
        );
    }
    fs::set_permissions(state, fs::Permissions::from_mode(0o700)).unwrap();
    let mut receiver = scene.recv("--out out");
    let _sender = scene.send("image --mtu 1500 --rate 5mbit");
    let done = receiver.completes();
    assert_eq!(done["resumed"], 24 * 1408);
    assert!(done.number("packets") < 72.0 - 24.0 + 10.0, "{done:?}");
    scene.assert_holds("out/image", &data);
    assert_eq!(scene.list("out"), ["image"]);
}

#[test]
fn a_receiver_that_is_killed_again_and_again_still_finishes() {
    let scene = Scene::new();
    let data = scene.file("tree/image", 20 * MB);
    let _sender = scene.send("tree --feedback --rate 10mbit");
    for _ in 0..3 {
        scene.recv("--out out").wait("started");
        scene.recv("--out out").wait_for_bytes(1);
    }
    let _helper = scene.send("tree --rate 300mbit");
    scene.recv("--out out").completes();
    scene.assert_holds("out/tree/image", &data);
    assert_eq!(scene.list("out"), ["tree"]);
}

#[test]
fn damaged_state_is_noticed_and_dropped() {
    for (file, is_told) in [("state", true), ("symbols/0", false)] {
        let scene = Scene::new();
        let data = scene.file("image", 3 * MB);
        let state = half_receive(&scene, "image");
        let damaged = OpenOptions::new().write(true).open(state.join(file));
        damaged.unwrap().write_all_at(&[0x55; 16], 30).unwrap();

        let _sender = scene.send("image");
        let mut receiver = scene.recv("--out out");
        assert_eq!(receiver.completes()["spoiled"], 0);
        let start = receiver.last("started");
        assert_eq!(
            (start["resumed"] == 0, start["damaged"] == true),
            (is_told, is_told)
        );
        assert_eq!(receiver.text.contains("damaged"), is_told);
        scene.assert_holds("out/image", &data);
        assert_eq!(scene.list("out"), ["image"]);
    }
}

#[test]
fn free_space_is_checked_first_and_a_disk_that_fills_loses_nothing() {
    let scene = Scene::new();
    let data = scene.file("image", 6 * MB);
    let Some(host) = Host::new(&scene) else {
        return;
    };
    host.sh("mkdir out; mount -t tmpfs -o size=2m none out");
    let sender = host.send("image --interface lo --rate 8mbit");
    assert_mentions(
        &host.recv("--out out").fails(1),
        &["not enough free space", "--out"],
    );

    host.sh("umount out; mount -t tmpfs -o size=20m none out");
    let mut receiver = host.recv("--out out");
    receiver.wait_for_bytes(2 * MB);
    assert!(fs::write(host.path("out/filler"), vec![1; 21 << 20]).is_err());
    drop(sender);
    let _sender = host.send("image --interface lo");
    assert_mentions(&receiver.fails(1), &["free some space"]);

    fs::remove_file(host.path("out/filler")).unwrap();
    assert!(host.recv("--out out").completes().number("resumed") > 0.0);
    scene.assert_holds(host.path("out/image"), &data);
    assert_eq!(scene.list(host.path("out")), ["image"]);
}

#[test]
fn a_limit_on_file_size_is_an_error_and_no_crash() {
    let scene = Scene::new();
    scene.file("image", MB);
    let _sender = scene.send("image --rate 20mbit");
    let line = scene.on_loopback("recv", "--out out");
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("ulimit -f 100; exec \"$0\" {line}"), PROGRAM]);
    shell.current_dir(scene.path(""));
    assert_mentions(&Process::spawn(shell).fails(1), &["ulimit -f"]);
}

/// Each sends one file's worth, of which the receiver gets 70%: neither alone is enough.
#[test]
fn a_restarted_sender_and_a_second_sender_both_add_fresh_packets() {
    for together in [false, true] {
        let scene = Scene::new();
        let data = scene.file("image", MB);
        scene.write("copy/image", &data);
        let mut receiver = scene.recv("--out out --impair 'loss 30%'");
        let mut first = scene.send("image --overhead 0% --rate 16mbit");
        if !together {
            first.exits(0);
        }
        let mut second = scene.send("copy/image --overhead 0% --rate 16mbit");
        let done = receiver.completes();
        assert!(done.number("overhead") < 0.02, "{done:?}");
        for sender in [&mut first, &mut second] {
            assert_eq!(sender.exits(0).last("started")["id"], done["id"]);
        }
        scene.assert_holds("out/image", &data);
    }
}

#[test]
fn new_content_under_an_old_name_never_mixes_with_the_old() {
    let scene = Scene::new();
    scene.file("image", 3 * MB);
    half_receive(&scene, "image");
    let new = noise("new", 3 * MB);
    scene.write("image", &new);
    let _sender = scene.send("image");
    let done = scene.recv("--out out").completes();
    assert!(done["resumed"] == 0 && done["spoiled"] == 0, "{done:?}");
    scene.assert_holds("out/image", &new);
    assert_eq!(scene.list("out"), ["image"]);
}

#[test]
fn a_source_that_changes_is_reported_and_yields_no_file() {
    let scene = Scene::new();
    scene.file("image", 30 * MB);
    let mut receiver = scene.recv("--out out");
    let mut sender = scene.send("image --rate 2mbit");
    receiver.wait_for_bytes(1);
    let image = OpenOptions::new().write(true).open(scene.path("image"));
    image.unwrap().write_all_at(b"edited", 20_000_000).unwrap();
    assert_mentions(&sender.fails(1), &["image", "changed"]);
    assert_mentions(
        &receiver.wait_for_advice("stalled"),
        &["its source changed"],
    );
    receiver.stop();
    assert!(!scene.path("out/image").exists());
}

/// Leaves part of a file in `out`, and returns the folder that holds it.
fn half_receive(scene: &Scene, name: &str) -> PathBuf {
    let mut receiver = scene.recv("--out out");
    let _sender = scene.send(&format!("{name} --rate 4mbit"));
    receiver.wait_for_bytes(50_000);
    receiver.stop();
    scene.path("out").join(&scene.list("out")[0])
}
