//! Shards, joined to the broadcast.

use std::fs;

use serde_json::json;

use crate::support::{Host, MB, Scene, assert_mentions};

#[test]
fn one_broadcast_fills_a_cluster_with_a_shard_each() {
    let scene = Scene::new();
    let data = scene.file("image", 2 * MB + 1);
    let keep = |n| {
        scene.recv(&format!(
            "--out node{n} --keep-shard {n} --layout lrc:6,4,2"
        ))
    };
    let nodes: Vec<_> = (0..6).map(keep).collect();
    scene.send("image --receivers 6 --code repairable").exits(0);
    for (n, mut node) in nodes.into_iter().enumerate() {
        assert_eq!(
            node.completes()["paths"],
            json!([format!("node{n}/shard-0{n}")])
        );
        assert_eq!(scene.list(format!("node{n}")), [format!("shard-0{n}")]);
    }
    scene
        .run("restore node0 node2 node3 node5 --out restored")
        .exits(0);
    scene.assert_holds("restored", &data);

    let _sender = scene.send("node1 node2 node4/shard-04 node5");
    scene.recv("--out out").completes();
    scene.assert_holds("out/image", &data);
}

#[test]
fn keeping_a_shard_replaces_no_other_and_takes_no_folder() {
    let scene = Scene::new();
    scene.file("tree/image", 10_000);
    scene.write("out/shard-03", "mine");
    let _folder = scene.send("tree --rate 1mbit");
    let mut receiver = scene.recv("--out out --keep-shard 3");
    assert_mentions(
        receiver.wait("warning").text("message"),
        &["tree", "single file"],
    );
    let _file = scene.send("tree/image --rate 1mbit");
    assert_mentions(&receiver.fails(1), &["shard-03", "--overwrite"]);
    scene.assert_holds("out/shard-03", b"mine");
    scene
        .recv("--out out --keep-shard 3 --overwrite")
        .completes();
    assert_eq!(scene.list("out"), ["shard-03"]);
}

#[test]
fn a_degraded_set_is_sent_as_its_original_until_too_few_are_left() {
    let scene = Scene::new();
    let data = scene.file("image", 5 * MB);
    scene.run("shard image --layout azure --out set").exits(0);
    let lose = |n: u8| fs::remove_file(scene.path(format!("set/shard-{n:02}"))).unwrap();
    lose(0);
    lose(7);
    let mut rotten = fs::read(scene.path("set/shard-03")).unwrap();
    rotten[200_000] ^= 1;
    scene.write("set/shard-03", rotten);
    for (line, name) in [("set", "image"), ("set --keep-shards", "set")] {
        let _sender = scene.send(line);
        scene.recv(&format!("--out out --name {name}")).completes();
    }
    scene.assert_holds("out/image", &data);
    assert_eq!(scene.list("out/set"), scene.list("set"));

    // Only reading shows that the rot has left too few.
    lose(1);
    lose(2);
    assert_mentions(&scene.send("set").fails(3), &["too few shards"]);
    lose(4);
    assert_mentions(
        &scene.send("set").fails(3),
        &["too few shards", "--keep-shards"],
    );
}

#[test]
fn repair_rebuilds_elsewhere_what_a_read_only_or_full_disk_cannot_take() {
    for spoil in ["mount -o remount,ro bad", "! cat /dev/zero >bad/filler"] {
        let scene = Scene::new();
        let Some(host) = Host::new(&scene) else {
            return;
        };
        scene.file("image", 200_000);
        scene
            .run("shard image --layout rs:6,2 --out whole")
            .exits(0);
        // Shard 0 is missing, shard 1 rots on a sound disk, and two copies of shard 2 on the other.
        host.sh(&format!(
            "mkdir good bad; mount -t tmpfs -o size=1m none bad
             cp whole/shard-0[1345] good; cp whole/shard-02 bad; cp whole/shard-02 bad/twin
             for file in good/shard-01 bad/*; do printf x >>$file; done
             {spoil}"
        ));
        assert_mentions(
            &host.run("repair good bad --json").fails(1),
            &["bad/", "--out"],
        );
        assert_eq!(scene.list("good").len(), 4);

        for line in ["good bad", "good bad", "good bad spare"] {
            let mut repair = host.run(&format!("repair {line} --out spare --json"));
            let warning = repair.exits(0).last("warning");
            assert_mentions(warning.text("message"), &["bad/shard-02", "spare/shard-02"]);
            assert!(repair.last("written")["not_replaced"].is_string());
            assert_eq!(scene.list("spare"), ["shard-00", "shard-02"]);
        }
        scene.run("verify good spare").exits(0);
    }
}
