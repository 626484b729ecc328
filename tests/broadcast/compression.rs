//! `send --compress`, and the advice to use it.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::{MB, Scene, assert_mentions, half_noise, noise};

#[test]
fn a_sparse_file_keeps_its_holes_and_costs_only_its_compressed_data() {
    let scene = Scene::new();
    let file = File::create(scene.path("image")).unwrap();
    file.set_len(40 * MB as u64 + 7).unwrap();
    file.write_all_at(&half_noise("data", 2 * MB), 20 * MB as u64)
        .unwrap();
    scene.run("keygen --shared shared").exits(0);
    scene.run("keygen --signing signer").exits(0);
    let mut receiver = scene.recv("--out out --key shared --trust signer.pub");
    let mut sender = scene.send("-z image --overhead 50% --rate 40M --key shared --sign signer");
    let (done, sent) = (receiver.completes(), sender.exits(0).last("finished"));

    scene.assert_holds("out/image", &fs::read(scene.path("image")).unwrap());
    assert!(scene.path("out/image").metadata().unwrap().blocks() * 512 < 3 * MB as u64);
    assert!(done.number("local") > 30e6, "{done:?}");
    assert_eq!(receiver.last("started")["compressed"], true);
    assert_eq!(sender.last("started")["compression"], 3);
    assert_eq!(sent["packed_from"], sent["size"]);
    assert!((1e6..1.1e6).contains(&sent.number("packed_to")), "{sent:?}");
    assert!(
        (1.5e6..2e6).contains(&sent.number("wire_bytes")),
        "{sent:?}"
    );
    assert_mentions(&sender.text, &["compressed 40 MB to 1 MB"]);
}

#[test]
fn hard_links_and_identical_files_cost_their_bytes_once() {
    let scene = Scene::new();
    let data = scene.file("tree/a", 3 * MB);
    scene.write("tree/copy", &data);
    fs::hard_link(scene.path("tree/a"), scene.path("tree/link")).unwrap();
    let mut receiver = scene.recv("--out out --impair 'loss 5%'");
    let mut sender = scene.send("tree --compress=1 --receivers 1 --rate 200M");
    receiver.completes();
    for name in ["a", "copy", "link"] {
        scene.assert_holds(format!("out/tree/{name}"), &data);
    }
    assert!(sender.exits(0).last("finished").number("packed_to") < 3.01e6);
}

#[test]
fn a_pipe_is_compressed_where_that_helps() {
    for (data, most) in [
        (half_noise("a", 5 * MB), 2.6e6),
        (noise("b", MB), 1e6),
        (Vec::new(), 0.0),
    ] {
        let scene = Scene::new();
        let mut receiver = scene.recv("--out out");
        let mut sender = scene.send("-z - --receivers 1 --rate 200M").fed(&data);
        receiver.completes();
        scene.assert_holds("out/stdin", &data);
        let sent = sender.exits(0).last("finished");
        assert!(
            sent["size"] == data.len() && sent.number("packed_to") <= most,
            "{sent:?}"
        );
    }
}

#[test]
fn a_killed_receiver_resumes_from_another_sender_with_little_memory() {
    let scene = Scene::new();
    let data = half_noise("image", 12 * MB);
    scene.write("image", &data);
    let mut receiver = scene.recv("--out out");
    let sender = scene.send("image -z --rate 1MB/s");
    receiver.wait_for_bytes(4 * MB);
    drop((receiver, sender));

    let mut receiver = scene.recv("--out out --memory 22MiB --impair 'loss 3%'");
    let _sender = scene.send("image -z --memory 40MiB --rate 100M");
    let done = receiver.completes();
    assert!(
        done.number("packets") < done.number("source_symbols"),
        "{done:?}"
    );
    scene.assert_holds("out/image", &data);
    assert_eq!(scene.list("out"), ["image"]);
}

#[test]
fn a_level_needs_an_equals_sign_and_lies_from_1_to_19() {
    let scene = Scene::new();
    scene.write("7", "data");
    for (flag, level) in [("-z", 3), ("--compress", 3), ("--compress=19", 19)] {
        let started = scene.send(&format!("{flag} 7")).wait("started");
        assert!(started["compression"] == level && started["name"] == "7");
    }
    for level in ["0", "20", "fast", ""] {
        let mut sender = scene.send(&format!("7 --compress={level}"));
        assert_mentions(&sender.exits(2).text, &["--compress"]);
    }
}

#[test]
fn compression_is_advised_only_where_it_saves_much() {
    let scene = Scene::new();
    let log = "a line of a log\n".repeat(400_000);
    scene.write("log", &log);
    scene.write("short", &log[..MB]);
    scene.file("random", 6 * MB);
    for (line, is_advised) in [
        ("log", true),
        ("-", true),
        ("log --quiet", false),
        ("log -z", false),
        ("short", false),
        ("random", false),
    ] {
        let sender = scene.send(&format!("{line} --overhead 0% --rate 2G"));
        let mut sender = sender.fed(log.as_bytes());
        let count = sender.exits(0).text.matches("--compress would").count();
        assert_eq!(count, usize::from(is_advised), "{line}: {}", sender.text);
    }
}
