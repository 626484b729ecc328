//! Whom a sender waits for, and whom it leaves behind.

use std::io::Write;

use crate::support::{MB, Process, Scene, assert_mentions, noise};

/// With this memory and code a sender keeps only a few megabytes of a pipe.
const PIPE: &str = "- --name pipe --code repairable --mtu 1500 --memory 20MiB --rate 100mbit";

#[test]
fn a_pipe_leaves_a_failed_receiver_behind_at_once() {
    let (scene, data) = (Scene::new(), noise("pipe", 12 * MB));
    let mut healthy = scene.recv("--out out");
    let line = scene.on_loopback("recv", "--stdout --label broken");
    let (broken, stdout) = Process::with_stdout(scene.command(&line));
    let _broken = broken.listening();
    drop(stdout);
    let mut sender = scene.send(&format!("{PIPE} --receivers 2")).fed(&data);
    assert_mentions(
        &sender.fails(3),
        &["1 of 2", "left behind: broken at 127.0.0.1", "failed"],
    );
    assert_eq!(sender.last("error")["ending"], "left_behind");
    assert_mentions(&sender.text, &["leaving behind broken"]);
    healthy.completes();
    scene.assert_holds("out/pipe", &data);
}

#[test]
fn a_pipe_drops_a_dead_a_stuck_and_an_absent_receiver_and_serves_the_rest() {
    let (scene, data) = (Scene::new(), noise("pipe", 12 * MB));
    let mut healthy = scene.recv("--out out --label healthy");
    let dead = scene.recv("--out dead --label dead");
    let line = scene.on_loopback("recv", "--stdout --label stuck");
    let (stuck, _unread) = Process::with_stdout(scene.command(&line));
    let _stuck = stuck.listening();
    let mut sender = scene.send(&format!("{PIPE} --receivers 4 --drop-after 3s"));
    let mut stdin = sender.stdin();
    sender.wait_for("receiver", |event| event["name"] == "dead");
    drop(dead);
    let input = data.clone();
    std::thread::spawn(move || stdin.write_all(&input));
    assert_mentions(
        &sender.fails(3),
        &[
            "1 of 4",
            "dead at",
            "quiet for",
            "stuck at",
            "1 never reported",
        ],
    );
    healthy.completes();
    scene.assert_holds("out/pipe", &data);
}

#[test]
fn a_sender_of_files_says_whom_it_waits_for_and_takes_them_when_they_come() {
    let scene = Scene::new();
    scene.file("image", 10_000);
    scene.write("blocked/image", "mine");
    let mut blocked = scene.recv("--out blocked --label blocked");
    let mut sender = scene.send("image --receivers 2 --rate 5mbit --quiet");
    blocked.fails(1);
    let waiting = sender.wait("waiting");
    assert_eq!(waiting["absent"], 1);
    assert_eq!(waiting["receivers"][0]["fault"], "failed");
    scene
        .recv("--out blocked --label blocked --overwrite")
        .completes();
    scene.recv("--out late --label late").completes();
    assert_mentions(
        &sender.exits(0).text,
        &[
            "waiting for blocked at 127.0.0.1",
            "1 receiver that never",
            "--drop-after",
        ],
    );
}

#[test]
fn a_sender_of_files_gives_up_on_an_absent_receiver_when_told_to() {
    let scene = Scene::new();
    scene.file("image", 10_000);
    let mut receiver = scene.recv("--out out");
    let mut sender = scene.send("image --receivers 2 --rate 5mbit --drop-after 2s");
    assert_mentions(&sender.fails(3), &["1 of 2", "1 never reported"]);
    assert_eq!(sender.last("error")["ending"], "left_behind");
    receiver.completes();
}

#[test]
fn a_sender_that_reaches_its_number_names_those_that_are_unfinished() {
    let scene = Scene::new();
    scene.file("image", MB);
    let line = scene.on_loopback("recv", "--stdout --label slow");
    let (slow, _unread) = Process::with_stdout(scene.command(&line));
    let _slow = slow.listening();
    let mut sender = scene.send("image --receivers 1 --rate 20mbit --quiet");
    sender.wait("receiver");
    scene.recv("--out out").completes();
    assert_mentions(
        &sender.exits(0).text,
        &["1 receiver unfinished: slow at 127.0.0.1"],
    );
    assert_eq!(sender.last("warning")["receivers"][0]["name"], "slow");
}

#[test]
fn drop_after_needs_receivers_to_wait_for_and_a_time_that_they_can_meet() {
    let scene = Scene::new();
    scene.file("image", 10);
    for (line, part) in [
        ("image --drop-after 5s", "--receivers"),
        ("image --drop-after 5s --feedback", "--receivers"),
        ("- --drop-after 5s", "--receivers"),
        ("image --drop-after 10ms --receivers 1", "at least 1 s"),
    ] {
        assert_mentions(&scene.send(line).fails(2), &["--drop-after", part]);
    }
}
