//! Images written straight onto loop devices, which only root can make.

use std::fs::{self, File};

use crate::support::{DIRT, Disk, MB, Scene, assert_mentions, noise};

/// Data, whole blocks of zeros and scattered ones, and a length that no sector divides.
fn image(scene: &Scene) -> Vec<u8> {
    let mut image = noise("image", 22 * MB + 77);
    image[3 * MB..13 * MB].fill(0);
    (image[14 * MB..].chunks_mut(30_000)).for_each(|chunk| chunk[..9000].fill(0));
    scene.write("image", &image);
    image
}

fn bytes_below(folder: &std::path::Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata().unwrap() {
        found if found.is_dir() => bytes_below(&entry.path()),
        found => found.len(),
    };
    fs::read_dir(folder).unwrap().flatten().map(size).sum()
}

#[test]
fn a_late_joiner_writes_a_dirty_disk_one_way_through_a_kill() {
    let scene = Scene::new();
    let (image, Some(disk)) = (image(&scene), Disk::new(&scene, "disk", 23 * MB)) else {
        return;
    };
    let mut sender = scene.send("image --rate 40mbit --mtu 1500");
    sender.wait("progress");
    let mut receiver = scene.recv(&format!("{} --impair 'loss 10%'", disk.flags()));
    receiver.wait_for_bytes(16 * MB);
    drop((receiver, sender));
    assert!((1..image.len() as u64 / 100).contains(&bytes_below(&scene.path("state"))));

    // Less than the image comes now, so the symbols on the disk must count.
    let mut receiver = scene.recv(&format!("{} --impair 'loss 10%'", disk.flags()));
    let _sender = scene.send("image --overhead 0% --rate 100mbit --mtu 1500");
    let done = receiver.completes();
    assert!(
        done.number("resumed") > 6e6 && done["paths"][0] == *disk.path,
        "{done:?}"
    );
    disk.assert_holds(&image);
    assert!(scene.list("state").is_empty());
}

#[test]
fn a_file_and_a_pipe_reach_a_disk_with_feedback_and_leave_it_free() {
    for source in ["image", "-"] {
        let scene = Scene::new();
        let (image, Some(disk)) = (image(&scene), Disk::new(&scene, "disk", 23 * MB)) else {
            return;
        };
        let exec = "--exec 'flock --wait 5 \"$1\" true'";
        let mut receiver = scene.recv(&format!("{} {exec} --impair 'loss 5%'", disk.flags()));
        let mut sender =
            (scene.send(&format!("{source} --receivers 1 --rate 200mbit"))).fed(&image);
        sender.exits(0);
        disk.assert_holds(&image);
        assert_eq!(receiver.exits(0).last("exec")["status"], 0);
        assert!(scene.list("state").is_empty());
    }
}

#[test]
fn a_small_file_that_is_heard_first_does_not_take_a_half_written_disk() {
    let scene = Scene::new();
    let Some(disk) = Disk::new(&scene, "disk", 3 * MB) else {
        return;
    };
    let image = scene.file("image", 2 * MB);
    scene.write("note", "hi\n");
    let mut receiver = scene.recv(&disk.flags());
    let mut sender = scene.send("image --rate 1mbit");
    receiver.wait_for_bytes(50_000);
    sender.signal(rustix::process::Signal::STOP);
    assert_mentions(&receiver.stop().text, &["ripplecast partials state"]);

    let mut stranger = scene.send("note --rate 1mbit");
    stranger.wait("started");
    let mut receiver = scene.recv(&disk.flags());
    std::thread::sleep(std::time::Duration::from_millis(200));
    sender.signal(rustix::process::Signal::CONT);
    assert_eq!(receiver.wait("started")["name"], "image");
    let _fast = scene.send("image --rate 50mbit");
    receiver.completes();
    disk.assert_holds(&image);
}

#[test]
fn another_disk_in_the_same_place_does_not_inherit_the_progress() {
    let scene = Scene::new();
    let (image, Some(disk)) = (image(&scene), Disk::new(&scene, "disk", 23 * MB)) else {
        return;
    };
    let mut receiver = scene.recv(&disk.flags());
    let sender = scene.send("image --rate 40mbit --schedule sequential");
    receiver.wait_for("progress", |it| it.number("verified") > 0.0);
    receiver.stop();
    drop(sender);
    fs::write(&disk.path, vec![DIRT; 23 * MB]).unwrap();

    let mut receiver = scene.recv(&disk.flags());
    let _sender = scene.send("image --rate 200mbit");
    receiver.completes();
    let started = receiver.last("started");
    assert!(
        started["resumed"] == 0 && started["damaged"] == true,
        "{started:?}"
    );
    disk.assert_holds(&image);
}

#[test]
fn what_does_not_suit_the_disk_is_refused_before_any_write() {
    let scene = Scene::new();
    let Some(disk) = Disk::new(&scene, "disk", MB) else {
        return;
    };
    scene.file("large", 2 * MB);
    scene.file("folder/small", 10);
    for (source, cause) in [("large", "too small"), ("folder", "only a folder")] {
        let _sender = scene.send(&format!("{source} --rate 10mbit"));
        assert_mentions(&scene.recv(&disk.flags()).fails(1), &[cause]);
    }
    disk.assert_holds(&[]);

    let mut receiver = scene.recv(&disk.flags());
    let _sender = scene.send("- --receivers 1").fed(&noise("pipe", 2 * MB));
    assert_mentions(&receiver.fails(1), &["too small"]);
}

#[test]
fn a_disk_is_written_only_on_purpose_and_when_nothing_else_uses_it() {
    let scene = Scene::new();
    let Some(disk) = Disk::new(&scene, "disk", MB) else {
        return;
    };
    let (path, flags) = (&disk.path, disk.flags());
    let refuses = |line: &str, code, words: &[&str]| {
        let mut receiver = scene.run(&scene.on_loopback("recv", line));
        assert_mentions(&receiver.fails(code), words);
    };
    refuses(&format!("--device {path}"), 2, &["--overwrite"]);
    refuses(&format!("--out {path}"), 1, &[&format!("--device {path}")]);
    refuses(
        &format!("--device {path} --overwrite --state disk"),
        1,
        &["--state"],
    );

    // Mounting claims a device in the same way as another receiver does.
    let first = scene.recv(&flags);
    refuses(&flags, 1, &["in use", "mounted"]);
    drop(first);
    let open = File::options().write(true).open(path).unwrap();
    refuses(&flags, 1, &["in use", "open for writing"]);
    drop(open);
    let open = File::open(path).unwrap();
    open.lock().unwrap();
    refuses(&flags, 1, &["in use", "locked"]);
    open.unlock().unwrap();
    let stacked = Disk::attach(path.into(), &[]).unwrap();
    refuses(&flags, 1, &["in use", "attached"]);
    drop(stacked);
    let protected = Disk::attach(disk.backing.clone(), &["--read-only"]).unwrap();
    refuses(&protected.flags(), 1, &["write-protected"]);
    disk.assert_holds(&[]);
}

#[test]
fn a_path_that_is_no_device_is_neither_made_nor_written() {
    let scene = Scene::new();
    scene.write("file", "mine");
    for (path, cure) in [("missing", "lsblk"), ("file", "--out")] {
        let line = scene.on_loopback("recv", &format!("--device {path} --overwrite"));
        assert_mentions(&scene.run(&line).fails(1), &[path, cure]);
    }
    assert_eq!(
        (scene.list(""), scene.text("file")),
        (vec!["file".into()], "mine".into())
    );
}
