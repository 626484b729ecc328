//! Which transfer a receiver that does not follow takes, and what it leaves.

use std::io::Read;

use crate::support::{MB, Process, Scene, assert_mentions};

#[test]
fn a_small_file_does_not_end_a_transfer_that_is_moving() {
    let scene = Scene::new();
    let image = scene.file("image", 2 * MB);
    scene.write("note", "hi\n");
    scene.write("has-it/note", "hi\n");
    let mut receivers = ["fresh", "has-it"].map(|out| scene.recv(&format!("--out {out}")));
    let line = scene.on_loopback("recv", "--stdout");
    let (piped, mut stdout) = Process::with_stdout(scene.command(&line));
    let mut piped = piped.listening();
    let _slow = scene.send("image --rate 1mbit");
    for receiver in receivers.iter_mut().chain([&mut piped]) {
        receiver.wait_for_bytes(80_000);
    }
    let mut stranger = scene.send("note --receivers 1 --duration 30s");
    receivers[0].wait_for("started", |event| event["name"] == "note");
    receivers[0].wait_for_bytes(200_000);
    let _fast = scene.send("image --rate 50mbit");
    let mut copy = Vec::new();
    stdout.read_to_end(&mut copy).unwrap();
    assert!(copy == image);
    for (receiver, out) in receivers.iter_mut().zip(["fresh", "has-it"]) {
        assert_eq!(receiver.completes()["name"], "image");
        scene.assert_holds(format!("{out}/image"), &image);
    }
    assert_eq!(scene.list("fresh"), ["image"]);
    assert_mentions(&stranger.stop().text, &["took another transfer"]);
}

#[test]
fn a_stalled_transfer_gives_way_and_its_state_is_kept_named_and_resumed() {
    let scene = Scene::new();
    let image = scene.file("image", 2 * MB);
    scene.write("note", "hi\n");
    let mut receiver = scene.recv("--out out");
    let sender = scene.send("image --rate 2mbit");
    let held = receiver.wait_for_bytes(100_000);
    drop(sender);
    let _stranger = scene.send("note --rate 1mbit");
    assert_eq!(receiver.completes()["name"], "note");
    assert_mentions(&receiver.text, &["image", "ripplecast partials"]);

    // Now the note is there at once, and is heard first.
    let mut again = scene.recv("--out out");
    let _sender = scene.send("image --rate 20mbit");
    let done = again.completes();
    assert!(done["name"] == "image" && done.number("resumed") >= held);
    scene.assert_holds("out/image", &image);
    assert_eq!(scene.list("out"), ["image", "note"]);
}

#[test]
fn a_later_version_is_taken_over_one_that_is_moving() {
    let scene = Scene::new();
    scene.file("v1/app", 50 * MB);
    scene.write("v2/app", "corrected");
    let mut receiver = scene.recv("--out out");
    let _old = scene.send("v1/app --rate 2mbit");
    receiver.wait_for_bytes(150_000);
    scene.send("v2/app --receivers 1").exits(0);
    receiver.completes();
    assert_eq!(scene.text("out/app"), "corrected");
    assert_eq!(scene.list("out").len(), 2, "the old one's state is kept");
}
