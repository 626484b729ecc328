//! Listing and clearing unfinished transfers.

use crate::support::{MB, Process, Scene, assert_mentions};

/// Starts to receive a new file of this name, and returns the receiver and the transfer's id.
fn start(scene: &Scene, name: &str, flags: &str) -> (Process, String) {
    scene.file(name, 3 * MB);
    let mut receiver = scene.recv(&format!("--out out --name '{name}' {flags}"));
    let _sender = scene.send(&format!("'{name}' --rate 4mbit"));
    receiver.wait_for_bytes(50_000);
    let id = receiver.last("started").text("id").to_owned();
    (receiver, id)
}

#[test]
fn an_interrupted_transfer_is_listed_with_its_name_escaped() {
    let scene = Scene::new();
    let (mut receiver, id) = start(&scene, "im\x1bage", "");
    receiver.stop();
    let partial = scene.run("partials out --json").exits(0).last("partial");
    assert_eq!((partial.text("id"), partial.text("kind")), (&*id, "files"));
    assert_eq!(partial["names"][0], r"im\x1bage");
    assert_eq!(partial["size"], 3 * MB);
    assert!((50_000.0..partial.number("disk_bytes")).contains(&partial.number("received")));
    assert_eq!(
        partial.number("expires") - partial.number("touched"),
        30.0 * 86_400.0
    );
    assert_mentions(
        &scene.run("partials out").exits(0).text,
        &[&id, "3 MB", "in 30 days", "resumable", r"im\x1bage"],
    );
}

#[test]
fn clearing_removes_what_is_asked_for_and_never_what_is_in_use() {
    let scene = Scene::new();
    let [first, shard] = [("first", ""), ("shard", "--keep-shard 1")].map(|(name, flags)| {
        let (mut receiver, id) = start(&scene, name, flags);
        receiver.stop();
        id
    });
    let (_receiver, busy) = start(&scene, "busy", "");
    let run = |flags: &str| scene.run(&format!("partials out --json {flags}"));
    let count = || run("").exits(0).all("partial").len();

    let unknown = "0123456789abcdef";
    for (id, why) in [(unknown, "no partial transfer"), (&busy, "is using")] {
        assert_mentions(&run(&format!("--clear {first} {id}")).fails(1), &[id, why]);
        assert_eq!(count(), 3);
    }
    assert_eq!(
        run(&format!("--clear {first}")).exits(0).last("cleared")["id"],
        *first
    );
    assert_eq!(count(), 2);

    let mut all = run("--clear");
    assert_eq!(all.exits(0).last("cleared")["id"], *shard);
    assert_eq!(all.last("kept")["id"], *busy);
    assert_eq!(run("").exits(0).last("partial")["in_use"], true);
    assert_eq!(count(), 1);
}

#[test]
fn an_empty_folder_is_fine_and_a_wrong_one_is_named() {
    let scene = Scene::new();
    assert_mentions(
        &scene.run("partials").exits(0).text,
        &["no partial transfers"],
    );
    assert_mentions(
        &scene.run("partials --clear").exits(0).text,
        &["nothing to clear"],
    );
    assert_mentions(&scene.run("partials absent --json").fails(1), &["absent"]);
    assert_mentions(
        &scene.run("partials --clear out").exits(2).text,
        &["before --clear"],
    );
    assert!(scene.list("").is_empty());
}

#[test]
fn the_manual_and_the_completions_know_the_command() {
    let scene = Scene::new();
    assert_mentions(
        &scene.run("man partials").exits(0).text,
        &["clear", "30 days"],
    );
    assert_mentions(
        &scene.run("completions bash").exits(0).text,
        &["partials", "--clear"],
    );
}

#[test]
#[cfg(target_os = "linux")]
fn the_state_of_a_device_names_the_image_and_the_device() {
    use std::process::Command;

    struct LoopDevice(String);
    impl Drop for LoopDevice {
        fn drop(&mut self) {
            let _ = Command::new("losetup").args(["--detach", &self.0]).status();
        }
    }

    let scene = Scene::new();
    scene.file("image", 3 * MB);
    scene.write("disk", vec![0; 4 << 20]);
    let mut losetup = Command::new("losetup");
    let made = losetup
        .args(["--find", "--show"])
        .arg(scene.path("disk"))
        .output();
    let Some(made) = made.ok().filter(|made| made.status.success()) else {
        return crate::support::skip("losetup, and the right to make a loop device");
    };
    let device = LoopDevice(String::from_utf8(made.stdout).unwrap().trim().into());
    let mut receiver = scene.recv(&format!("--device {} --overwrite --state state", device.0));
    let _sender = scene.send("image --rate 4mbit");
    receiver.wait_for_bytes(50_000);
    receiver.stop();

    let partial = scene.run("partials state --json").exits(0).last("partial");
    assert_eq!(
        (partial.text("kind"), partial.text("device")),
        ("device", &*device.0)
    );
    assert_eq!(partial["names"][0], "image");
    assert!(partial.number("received") >= 50_000.0);
    scene.run("partials state --clear").exits(0);
    assert!(scene.list("state").is_empty());
}
