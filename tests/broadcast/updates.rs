//! `send --since`: references into an old copy that receivers have.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::{MB, Scene, assert_mentions, noise};

/// Swaps the halves of `old`, at an odd offset, and puts `added` new bytes between them.
fn edit(old: &[u8], added: usize) -> Vec<u8> {
    let (front, back) = old.split_at(old.len() / 2 + 13);
    [back, &noise(&added.to_string(), added), front].concat()
}

#[test]
fn moved_data_is_found_one_way_wherever_the_receiver_keeps_its_old_copy() {
    let scene = Scene::new();
    let old = scene.file("v1", 5 * MB);
    let new = edit(&old, 10_001);
    scene.write("v2", &new);
    for name in ["a/v1", "b/v2", "elsewhere"] {
        scene.write(name, &old);
    }
    let mut sender = scene.send("v2 --since v1 --rate 5M");
    assert_eq!(sender.wait("started")["since"], "v1");
    for (out, flags) in [("a", ""), ("b", "--overwrite"), ("c", "--base elsewhere")] {
        let mut receiver = scene.recv(&format!("--out {out} {flags}"));
        assert_eq!(receiver.completes()["already_there"], false);
        assert_mentions(&receiver.text, &["as an update to v1"]);
        scene.assert_holds(format!("{out}/v2"), &new);
    }
    scene.assert_holds("a/v1", &old);
    // This one no longer has the old copy, and does not need it.
    assert_eq!(scene.recv("--out b").completes()["already_there"], true);
    assert!(sender.stop().last("finished").number("packed_to") < 11_000.0);
}

#[test]
fn a_follower_takes_one_update_of_a_folder_after_another() {
    let scene = Scene::new();
    let (kept, moved) = (noise("kept", 200_000), noise("moved", 300_000));
    for top in ["v1/tree", "out/tree"] {
        scene.write(format!("{top}/kept"), &kept);
        scene.write(format!("{top}/moved"), &moved);
        scene.write(format!("{top}/deleted"), "gone");
    }
    // The receiver has no such file, and need not.
    scene.file("v1/tree/scratch.tmp", 1000);
    let mut receiver = scene.recv("--out out --overwrite --follow");
    let mut data = moved;
    for (old, new) in [("v1", "v2"), ("v2", "v3")] {
        data = edit(&data, 1000);
        scene.write(format!("{new}/tree/kept"), &kept);
        scene.write(format!("{new}/tree/sub/renamed"), &data);
        scene.write(format!("{new}/tree/added"), new);
        let line = format!("{new}/tree --since {old}/tree --exclude *.tmp --receivers 1");
        let sent = scene.send(&line).exits(0).last("finished");
        assert!(sent.number("packed_to") < 3000.0, "{sent:?}");
        receiver.wait("complete");
        scene.assert_holds("out/tree/sub/renamed", &data);
        scene.assert_holds("out/tree/kept", &kept);
        assert_eq!(scene.text("out/tree/added"), new);
    }
}

#[test]
fn a_receiver_without_the_old_copy_names_it_and_changes_nothing() {
    let scene = Scene::new();
    let old = scene.file("v1", 300_000);
    scene.write("v2", edit(&old, 100_000));
    let other = scene.file("different/v2", old.len());
    for folder in ["missing", "linked"] {
        fs::create_dir(scene.path(folder)).unwrap();
    }
    symlink("../v1", scene.path("linked/v1")).unwrap();
    let hash = blake3::hash(&old).to_string();
    let mut sender = scene.send("v2 --since v1 --feedback");
    for (out, found) in [
        ("missing", "missing/v1 is missing"),
        ("different", "different/v2 is different"),
        (
            "linked",
            "linked/v1 cannot be read: it is not a regular file",
        ),
    ] {
        let before = scene.list(out);
        let message = scene.recv(&format!("--out {out} --overwrite")).fails(1);
        assert_mentions(&message, &["update to v1", &hash, found, "--base"]);
        assert_eq!(scene.list(out), before);
    }
    scene.assert_holds("different/v2", &other);
    sender.wait_for("receiver", |event| event["reason"] == "no_base");
}

#[test]
fn an_interrupted_update_leaves_the_old_copy_and_resumes() {
    let scene = Scene::new();
    let old = scene.file("v1", 5 * MB);
    let new = edit(&old, 2 * MB);
    scene.write("v2", &new);
    scene.write("out/v2", &old);
    let mut receiver = scene.recv("--out out --overwrite");
    let sender = scene.send("v2 --since v1 --rate 2M");
    receiver.wait_for("progress", |event| event.number("packets") > 0.0);
    receiver.stop();
    drop(sender);
    scene.assert_holds("out/v2", &old);

    let mut receiver = scene.recv("--out out --overwrite");
    let _sender = scene.send("v2 --since v1");
    assert!(receiver.completes().number("resumed") > 0.0);
    scene.assert_holds("out/v2", &new);
    assert_eq!(scene.list("out"), ["v2"]);
}

#[test]
fn the_senders_old_copy_may_be_empty_but_must_exist_and_stay_as_it_is() {
    let scene = Scene::new();
    let new = scene.file("v2", 100_000);
    assert_mentions(&scene.send("v2 --since v1").fails(1), &["v1"]);
    assert_mentions(&scene.send("- --since v2").fails(2), &["--since"]);

    scene.write("v1", "");
    let sender = scene.send("v2 --since v1");
    scene.recv("--out out").completes();
    scene.assert_holds("out/v2", &new);
    drop(sender);

    scene.write("v1", &new[1..]);
    let mut sender = scene.send("v2 --since v1 --rate 1M");
    sender.wait("started");
    scene.file("v1", new.len() - 1);
    assert_mentions(&sender.fails(1), &["v1", "changed"]);
}
