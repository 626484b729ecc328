//! One file, one way.

use std::process::Command;

use serde_json::json;

use crate::support::{MB, PROGRAM, Process, Scene, assert_mentions};

#[test]
fn every_code_reaches_receivers_that_lose_from_nothing_to_40_percent() {
    for (code, most) in [("raptor", 0.005), ("lt", 0.1), ("repairable", 0.02)] {
        let scene = Scene::new();
        let data = scene.file("image", 5 * MB + 123);
        let receivers = [0, 5, 20, 40].map(|loss| {
            (
                loss,
                scene.recv(&format!("--out {loss} --impair 'loss {loss}%'")),
            )
        });
        let _sender = scene.send(&format!("image --code {code}"));
        for (loss, mut receiver) in receivers {
            let done = receiver.completes();
            scene.assert_holds(format!("{loss}/image"), &data);
            assert_eq!(scene.list(loss.to_string()), ["image"]);
            assert_eq!(receiver.last("started")["code"], code);
            assert_eq!(done["name"], "image");
            assert_eq!(done["bytes"], data.len());
            assert_eq!(done["hash"], blake3::hash(&data).to_string());
            assert_eq!(done["paths"], json!([format!("{loss}/image")]));
            let overhead = done.number("packets") / done.number("source_symbols") - 1.0;
            assert!(
                (done.number("overhead") - overhead).abs() < 1e-9,
                "{done:?}"
            );
            assert!(overhead <= most, "{code}: {done:?}");
            let excess = done.number("loss") - f64::from(loss) / 100.0;
            assert!(
                excess > -0.05 && (excess < 0.05 || done["overruns"] != 0),
                "{done:?}"
            );
        }
    }
}

#[test]
fn a_late_receiver_needs_no_more_packets_and_writes_to_the_current_folder() {
    let scene = Scene::new();
    let data = scene.file("source/image", 6 * MB);
    let mut early = scene.recv("--out early");
    let _sender = scene.send("source/image");
    let early = early.completes();
    let late = scene.recv("").completes();
    scene.assert_holds("image", &data);
    assert!(
        late.number("packets") < early.number("packets") * 1.01,
        "{late:?}"
    );
}

#[test]
fn an_identical_file_counts_as_done_and_a_different_one_needs_overwrite() {
    let scene = Scene::new();
    let data = scene.file("notes", 100_000);
    let _sender = scene.send("notes --rate 10mbit");
    scene.write("out/notes", "mine");
    assert_mentions(
        &scene.recv("--out out").fails(1),
        &["out/notes", "--overwrite"],
    );
    scene.assert_holds("out/notes", b"mine");
    assert_eq!(
        scene.recv("--out out --overwrite").completes()["already_there"],
        false
    );
    assert_eq!(scene.recv("--out out").completes()["already_there"], true);
    scene.assert_holds("out/notes", &data);
    assert_eq!(scene.list("out"), ["notes"]);
}

#[test]
fn the_command_that_the_sender_prints_receives_the_file() {
    let scene = Scene::new();
    let data = scene.file("source/notes", 50_000);
    scene.run("keygen --shared 'our $key'").exits(0);
    scene.run("keygen --signing release").exits(0);
    let mut sender = scene.send("source/notes --key 'our $key' --sign release --rate 10M");
    let command = sender.wait("started").text("command").to_owned();
    assert!(!command.contains("--interface"), "{command}");
    let mut shell = Command::new("sh");
    let script =
        format!("ripplecast() {{ exec \"$0\" \"$@\" -i 127.0.0.1 --timeout 60s; }}; {command}");
    shell
        .args(["-c", &script, PROGRAM])
        .current_dir(scene.path(""));
    assert_mentions(&Process::spawn(shell).exits(0).text, &["signed by"]);
    scene.assert_holds("notes", &data);
    let group = scene.group.to_string();
    assert_mentions(
        &sender.stop().text,
        &[&group, " on lo", "10 Mbit/s", &command],
    );
}

#[test]
fn overhead_or_duration_ends_a_sender_and_it_keeps_to_its_rate() {
    let scene = Scene::new();
    scene.file("image", 2 * MB);
    let mut sender = scene.send("image --overhead 30% --mtu 1500");
    let (end, start) = (sender.exits(0).last("finished"), sender.last("started"));
    let sent = end.number("data_packets") / start.number("source_symbols");
    assert!((1.3..1.35).contains(&sent), "{sent}");
    assert_eq!(
        (&start["rate"], &end["ending"]),
        (&json!(100_000_000), &json!("sent"))
    );

    let mut sender = scene.send("image --duration 500ms --rate '2.5 MB/s'");
    let end = sender.exits(0).last("finished");
    assert!(end.number("seconds") >= 0.5, "{end:?}");
    assert!(
        end.number("wire_bytes") < 2.5e6 * end.number("seconds") * 1.1,
        "{end:?}"
    );
}

#[test]
fn a_wrong_setting_fails_at_once_with_its_cause_and_cure() {
    let scene = Scene::new();
    scene.file("file", 10);
    for (verb, line, code, parts) in [
        ("send", "absent", 1, ["absent", "check the path"]),
        (
            "send",
            "file --group 239.1.2:80",
            2,
            ["not an IP address", "give one like"],
        ),
        ("send", "file --mtu 70000", 2, ["too big", "or less"]),
        ("send", "file --rate 400", 2, ["of what", "400mbit"]),
        ("send", "file --dscp 64", 2, ["DSCP 64", "0 to 63"]),
        (
            "send",
            "file --code rs",
            2,
            ["'rs'", "raptor, lt, repairable"],
        ),
        ("send", "file --degrees odd", 2, ["odd", "robust"]),
        ("send", "file --memory 1MiB", 2, ["memory", "raise"]),
        ("send", "file -", 2, ["alone", "no other path"]),
        ("send", "file --name x", 2, ["--name", "standard input"]),
        (
            "send",
            "file --key file",
            2,
            ["cannot use file", "keygen --shared"],
        ),
        ("recv", "--out file/below", 1, ["file/below", "--out"]),
        ("recv", "--memory 1MiB", 2, ["memory", "at least"]),
        ("recv", "--stdout --follow", 2, ["--stdout", "--follow"]),
        ("recv", "--impair 'lose 1%'", 2, ["'lose'", "loss"]),
        ("recv", "--trust absent", 1, ["absent", "keygen"]),
        ("recv", "--keep-shard 16", 2, ["no shard 16", "0 to 15"]),
    ] {
        assert_mentions(
            &scene.run(&scene.on_loopback(verb, line)).exits(code).text,
            &parts,
        );
    }
    for verb in ["send file", "recv", "listen"] {
        let mut process = scene.run(&format!("{verb} --interface absent0 --json"));
        assert_mentions(&process.fails(2), &["absent0", "127.0.0.1"]);
    }
}

#[test]
fn a_recorded_trace_replays_its_loss() {
    let scene = Scene::new();
    let data = scene.file("image", 3 * MB);
    let _sender = scene.send("image");
    let bursty = "--impair 'loss gemodel 5% 20% delay 2ms duplicate 2% corrupt 2%' --seed 1";
    let first = scene
        .recv(&format!("--out a {bursty} --record-trace trace"))
        .completes();
    assert!(
        first.drops("checksum") > 0 && first.drops("duplicate") > 0,
        "{first:?}"
    );
    assert!(scene.text("trace").starts_with("ripplecast-trace 1"));
    let second = scene
        .recv("--out b --impair 'loss trace trace'")
        .completes();
    assert!(second.number("loss") > 0.12, "{second:?}");
    scene.assert_holds("a/image", &data);
    scene.assert_holds("b/image", &data);
}

#[test]
fn degrees_and_peeling_alone_change_what_a_receiver_needs() {
    let scene = Scene::new();
    let data = scene.file("image", MB);
    scene.write("table", "degree weight\n1 1\n");
    let take = |out: &str, send: &str, recv: &str| {
        let _sender = scene.send(&format!("image {send}"));
        let done = scene.recv(&format!("--out {out} {recv}")).completes();
        scene.assert_holds(format!("{out}/image"), &data);
        done
    };
    assert!(take("a", "", "--no-inactivation").number("overhead") > 0.01);
    assert!(take("b", "--code lt --degrees robust:c=0.05,delta=0.5", "").number("overhead") < 0.3);
    // Uncoded packets are a coupon collector's problem.
    let uncoded = take("c", "--code lt --degrees table", "");
    assert!(uncoded.number("heard") > 3.0 * uncoded.number("source_symbols"));
}
