//! Each side says why the other stopped.

use std::io::{Read, Write};

use crate::support::{Host, MB, Process, Scene, assert_mentions};

#[test]
fn a_receiver_says_why_its_sender_stopped() {
    let scene = Scene::new();
    scene.file("image", 20 * MB);
    let mut receiver = scene.recv("--out out --timeout 2s");
    let mut sender = scene.send("image --rate 2mbit");
    receiver.wait_for_bytes(1);
    sender.stop();
    assert_mentions(&receiver.fails(3), &["the sender was interrupted"]);
    assert_eq!(receiver.last("error")["sender_stopped"], "interrupted");
    assert!(
        !receiver.text.contains("cannot be heard"),
        "{}",
        receiver.text
    );
}

#[test]
fn a_pipe_whose_sender_is_interrupted_is_not_blamed_on_loss() {
    let scene = Scene::new();
    let line = scene.on_loopback("recv", "--stdout");
    let (receiver, mut stdout) = Process::with_stdout(scene.command(&line));
    let mut receiver = receiver.listening();
    let mut sender = scene.send("- --receivers 1");
    let mut input = sender.stdin();
    input.write_all(b"the start").unwrap();
    stdout.read_exact(&mut [0; 9]).unwrap();
    sender.stop();
    let message = receiver.fails(3);
    assert_mentions(&message, &["offset 9", "the sender was interrupted"]);
    assert!(!message.contains("overhead"), "{message}");
}

#[test]
fn a_sender_says_why_each_receiver_stopped() {
    let scene = Scene::new();
    scene.file("image", 20 * MB);
    scene.write("taken/image", "mine");
    let _small = scene.recv("--out small --max-size 1MB");
    let _taken = scene.recv("--out taken");
    let _elsewhere = scene.recv("--out elsewhere --max-size 1MB --name other --label bystander");
    let mut stopped = scene.recv("--out stopped");
    let mut sender = scene.send("image --receivers 3 --max-rate 2mbit --drop-after 2s");
    stopped.wait_for_bytes(1);
    stopped.stop();
    let message = sender.fails(3);
    let reasons = [
        "refused the transfer",
        "refused to overwrite",
        "interrupted",
    ];
    assert_mentions(&message, &reasons);
    assert!(!message.contains("bystander"), "{message}");
}

#[test]
fn a_full_disk_is_named_to_the_sender_and_a_shard_counts_in_the_check() {
    let scene = Scene::new();
    let Some(host) = Host::new(&scene) else {
        return;
    };
    scene.file("archive", 8 * MB);
    host.sh("mkdir small; mount -t tmpfs -o size=10m none small");
    let mut receiver = host.recv("--out small --keep-shard 0 --layout rs:3,2 --interface lo");
    let mut sender = host.send("archive --receivers 1 --interface lo --drop-after 2s");
    assert_mentions(&receiver.fails(1), &["not enough free space"]);
    assert!(receiver.all("started").is_empty());
    assert_mentions(&sender.fails(3), &["disk full"]);
}

#[test]
fn a_shard_is_confirmed_only_once_it_is_written() {
    let scene = Scene::new();
    scene.file("archive", MB);
    scene.write("blocked/shard-00", "of another set");
    let flags = "--keep-shard 0 --layout rs:3,2";
    let mut blocked = scene.recv(&format!("--out blocked {flags}"));
    let mut sender = scene.send("archive --receivers 1 --drop-after 2s");
    assert_mentions(&blocked.fails(1), &["--overwrite"]);
    assert_mentions(&sender.fails(3), &["refused to overwrite"]);

    let _following = scene.recv(&format!("--out kept {flags} --follow"));
    for _ in 0..2 {
        scene.send("archive --receivers 1").exits(0);
        std::fs::remove_file(scene.path("kept/shard-00")).unwrap();
    }
}
