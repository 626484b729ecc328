//! Compressed images and old copies, on loop devices.

use std::fs;

use crate::support::{BLOCK, Disk, Scene, assert_mentions, half_noise, noise};

#[test]
fn a_dirty_disk_gets_its_zeros_and_later_only_what_differs() {
    let scene = Scene::new();
    let Some(disk) = Disk::new(&scene, "disk", 4 * BLOCK) else {
        return;
    };
    let mut image = half_noise("image", 3 * BLOCK + 77);
    image[BLOCK..2 * BLOCK].fill(0);
    let write = |image: &[u8], flags: &str| {
        scene.write("image", image);
        let mut receiver = scene.recv(&disk.flags());
        let _sender = scene.send(&format!("image {flags} --rate 200M"));
        let local = receiver.completes().number("local");
        disk.assert_holds(image);
        local as usize
    };
    assert_eq!(write(&image, "-z"), BLOCK);
    image[..BLOCK].fill(0);
    image[3 * BLOCK] ^= 1;
    assert_eq!(write(&image, "--receivers 1"), 3 * BLOCK);
}

#[test]
fn a_disk_is_updated_from_another_and_never_from_itself() {
    let scene = Scene::new();
    let old = scene.file("v1", 1 << 20);
    let new = [&noise("new", 100_001), &old[..900_000]].concat();
    scene.write("v2", &new);
    // Two halves of one medium, like a pair of partitions. The first is longer than the old copy.
    let medium = [&old[..], &old, &old].concat();
    scene.write("medium", &medium);
    let attach = |options| Disk::attach(scene.path("medium"), options);
    let (Some(first), Some(second), Some(whole)) = (
        attach(&["--sizelimit", "2MiB"]),
        attach(&["--offset", "2MiB"]),
        attach(&[]),
    ) else {
        return;
    };
    let flags = |base: &str| format!("{} --base {base}", second.flags());
    for base in [&second.path, &whole.path, "medium"] {
        let mut receiver = scene.run(&scene.on_loopback("recv", &flags(base)));
        assert_mentions(&receiver.fails(1), &[base, "overlaps"]);
    }
    let _sender = scene.send("v2 --since v1");
    assert_mentions(
        &scene.recv(&second.flags()).fails(1),
        &["never patched from itself"],
    );
    assert_mentions(&scene.recv(&flags("v2")).fails(1), &["v2 is different"]);
    assert!(fs::read(&second.path).unwrap() == old);
    assert!(scene.list("state").is_empty());

    scene.recv(&flags(&first.path)).completes();
    scene.assert_holds(
        "medium",
        &[&old[..], &old, &new, &old[new.len()..]].concat(),
    );
}
