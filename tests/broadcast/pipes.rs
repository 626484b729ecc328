//! Standard input to standard output.

use std::io::{Read, Write};
use std::process::ChildStdout;
use std::thread::JoinHandle;

use crate::support::{MB, Process, Scene, assert_mentions, noise};

#[test]
fn a_pipe_crosses_a_lossy_one_way_link() {
    let scene = Scene::new();
    let data = noise("pipe", 9 * MB);
    let (mut receiver, stdout) = to_stdout(&scene, "--impair 'loss 10%'");
    let (output, mut keeper) = (drain(stdout), scene.recv("--out out"));
    let mut sender = scene.send("- --overhead 50% --name backup.tar").fed(&data);
    assert_eq!(receiver.completes()["bytes"], data.len());
    assert!(output.join().unwrap() == data);
    assert_eq!(receiver.text, "", "stderr holds events alone");
    keeper.completes();
    scene.assert_holds("out/backup.tar", &data);
    assert_eq!(sender.exits(0).last("finished")["size"], data.len());
}

#[test]
fn an_empty_pipe_and_a_single_file_go_to_stdout_but_a_folder_does_not() {
    let scene = Scene::new();
    let (mut receiver, stdout) = to_stdout(&scene, "");
    scene.send("-").fed(b"").exits(0);
    assert_eq!(receiver.completes()["name"], "stdin");
    assert!(drain(stdout).join().unwrap().is_empty());

    let data = scene.file("tree/image", 9 * MB);
    let sender = scene.send("tree/image --rate 200mbit");
    let (mut receiver, stdout) = to_stdout(&scene, "--name image --impair 'loss 20%'");
    let output = drain(stdout);
    receiver.completes();
    assert!(output.join().unwrap() == data);
    drop(sender);

    let _sender = scene.send("tree --rate 5mbit");
    assert_mentions(&to_stdout(&scene, "--name tree").0.fails(1), &["folder"]);
}

#[test]
fn a_stream_whose_sender_is_stopped_or_killed_never_exits_0() {
    for is_killed in [false, true] {
        let scene = Scene::new();
        let data = noise("pipe", 100_000);
        let (mut receiver, mut stdout) = to_stdout(&scene, "--timeout 3s");
        let mut sender = scene.send("- --overhead 100% --rate 20mbit");
        let mut stdin = sender.stdin();
        stdin.write_all(&data).unwrap();
        // What is there is sent without waiting for a block to fill.
        let mut output = vec![0; data.len()];
        stdout.read_exact(&mut output).unwrap();
        if !is_killed {
            sender.stop();
        }
        drop(sender);
        assert_mentions(&receiver.fails(3), &["100000"]);
        assert_eq!(receiver.last("error")["offset"], data.len());
        assert!(output == data && drain(stdout).join().unwrap().is_empty());
    }
}

#[test]
fn too_much_loss_ends_a_stream_with_3_and_no_unverified_byte() {
    let scene = Scene::new();
    let (mut receiver, stdout) = to_stdout(&scene, "--impair 'loss 40%'");
    let mut keeper = scene.recv("--out out --impair 'loss 40%'");
    let _sender = scene.send("- --overhead 10%").fed(&noise("pipe", 5 * MB));
    assert_mentions(&receiver.fails(3), &["offset 0", "overhead"]);
    assert!(drain(stdout).join().unwrap().is_empty());
    keeper.fails(3);
    assert!(scene.list("out").is_empty());
}

#[test]
fn a_receiver_that_missed_the_start_of_a_stream_exits_3() {
    let scene = Scene::new();
    let mut sender = scene.send("- --rate 400mbit");
    let mut stdin = sender.stdin();
    let writer = std::thread::spawn(move || while stdin.write_all(&[7; 1 << 16]).is_ok() {});
    sender.wait_for("progress", |event| event.number("wire_bytes") > 25e6);
    let (mut late, stdout) = to_stdout(&scene, "");
    assert_mentions(&late.fails(3), &["offset 0", "start the receiver first"]);
    assert!(drain(stdout).join().unwrap().is_empty());
    drop(sender);
    writer.join().unwrap();
}

#[test]
fn a_slow_consumer_loses_nothing() {
    for (code, size) in [("raptor --mtu 9000", 60), ("repairable --mtu 1500", 20)] {
        let scene = Scene::bulky();
        let data = noise("pipe", size * MB);
        let (mut receiver, stdout) = to_stdout(&scene, "--memory 48MiB --impair 'loss 1%'");
        let line = format!("- --overhead 100% --rate {}mbit --code {code}", size * 5);
        scene.send(&line).fed(&data).exits(0);
        // Only now does anyone read.
        let output = drain(stdout);
        receiver.completes();
        assert!(output.join().unwrap() == data);
    }
}

#[test]
fn a_consumer_that_goes_away_fails_the_receiver() {
    let scene = Scene::new();
    let (mut receiver, stdout) = to_stdout(&scene, "");
    drop(stdout);
    let _sender = scene.send("- --receivers 1").fed(&noise("pipe", MB));
    assert_mentions(&receiver.fails(1), &["cannot write"]);
}

#[test]
fn a_pipe_waits_for_its_receivers_and_needs_no_overhead() {
    let scene = Scene::new();
    let data = noise("pipe", 14 * MB);
    let (mut early, stdout) = to_stdout(&scene, "--impair 'loss 30%'");
    let early_output = drain(stdout);
    let mut sender = scene.send("- --receivers 2 --rate 300mbit").fed(&data);
    sender.wait("receiver");
    let (mut late, stdout) = to_stdout(&scene, "--label late");
    let late_output = drain(stdout);
    assert_eq!(sender.exits(0).last("finished")["ending"], "confirmed");
    for (receiver, output) in [(&mut early, early_output), (&mut late, late_output)] {
        receiver.completes();
        assert!(output.join().unwrap() == data);
    }
}

fn to_stdout(scene: &Scene, line: &str) -> (Process, ChildStdout) {
    let mut command = scene.command(&scene.on_loopback("recv", &format!("--stdout {line}")));
    command.env("TMPDIR", scene.path(""));
    let (receiver, stdout) = Process::with_stdout(command);
    (receiver.listening(), stdout)
}

fn drain(mut stdout: ChildStdout) -> JoinHandle<Vec<u8>> {
    std::thread::spawn(move || {
        let mut data = Vec::new();
        stdout.read_to_end(&mut data).unwrap();
        data
    })
}
