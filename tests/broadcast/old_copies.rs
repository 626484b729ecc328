//! With feedback, a receiver does not ask for zeros or for blocks that an old copy has.

use std::io::Read;

use crate::support::{BLOCK, Process, Scene, assert_mentions, noise};

/// Sends `what` to a receiver that must find `local` bytes without packets.
#[track_caller]
fn transfer(scene: &Scene, what: &str, flags: &str, local: usize) {
    let mut receiver = scene.recv(flags);
    let mut sender = scene.send(&format!("{what} --receivers 1 --rate 100M"));
    assert_eq!(receiver.completes()["local"], local);
    let sent = sender.exits(0).last("finished");
    let needed = sent.number("size") - local as f64;
    assert!(
        sent.number("wire_bytes") < needed + BLOCK as f64,
        "{sent:?}"
    );
}

#[test]
fn only_differing_blocks_of_a_replaced_file_are_sent() {
    let scene = Scene::new();
    let mut data = noise("image", 3 * BLOCK + 1000);
    scene.write("out/image", &data[..3 * BLOCK - 1]);
    data[..BLOCK].fill(0);
    scene.write("image", &data);
    transfer(&scene, "image", "--out out --overwrite", 2 * BLOCK);
    scene.assert_holds("out/image", &data);

    data.truncate(2 * BLOCK + 5);
    scene.write("image", &data);
    transfer(&scene, "image", "--out out --overwrite", data.len());
    scene.assert_holds("out/image", &data);
}

#[test]
fn a_folder_takes_blocks_from_a_base_or_from_the_files_that_it_replaces() {
    let scene = Scene::new();
    let mut big = scene.file("old/tree/big", 2 * BLOCK + 1000);
    big[2 * BLOCK] ^= 1;
    scene.write("tree/big", &big);
    let added = scene.file("tree/new", 1000);
    for (out, flags) in [
        ("a", "--base old/tree"),
        ("b", "--base old"),
        ("old", "--overwrite"),
    ] {
        transfer(&scene, "tree", &format!("--out {out} {flags}"), 2 * BLOCK);
        scene.assert_holds(format!("{out}/tree/big"), &big);
        scene.assert_holds(format!("{out}/tree/new"), &added);
    }
}

#[test]
fn a_base_serves_stdout_and_must_exist() {
    let scene = Scene::new();
    let mut receiver = scene.run(&scene.on_loopback("recv", "--stdout --base old"));
    assert_mentions(&receiver.fails(1), &["old", "--base", "No such file"]);

    let data = [scene.file("old", 2 * BLOCK), b"more".to_vec()].concat();
    scene.write("image", &data);
    let command = scene.command(&scene.on_loopback("recv", "--stdout --base old"));
    let (mut receiver, mut stdout) = Process::with_stdout(command);
    let _sender = scene.send("image --receivers 1");
    let mut written = Vec::new();
    stdout.read_to_end(&mut written).unwrap();
    assert!(written == data);
    assert_eq!(receiver.completes()["local"], 2 * BLOCK);
}
