//! `ripplecast relay`.

use std::net::{Ipv4Addr, SocketAddr};

use rustix::process::Signal;

use crate::support::{MB, Process, Scene, assert_mentions};

#[test]
fn a_tree_carries_a_sealed_and_signed_transfer_and_its_reports() {
    let scene = Scene::new();
    let data = scene.file("image", 6 * MB);
    scene.run("keygen --shared key").exits(0);
    scene.run("keygen --signing release").exits(0);
    let (root, branch) = (scene.address(0), scene.address(1));
    let (near, far) = (group(&scene, 1), group(&scene, 2));
    let mut first = scene.relay(&format!(
        "--from {root} --group {near} {LOOPBACK} --listen {branch}"
    ));
    let mut second = scene.relay(&format!("--from {branch} --group {far} {LOOPBACK}"));
    second.wait_for_subscription("subscribed");
    let ways = [
        format!("--group {near}"),
        format!("--group {far}"),
        format!("--from {branch}"),
    ];
    let recv = |(at, way)| {
        scene.recv(&format!(
            "{way} --out {at} --label {at} --key key --trust release.pub --impair 'loss 5%'"
        ))
    };
    let _receivers = Vec::from_iter(ways.iter().enumerate().map(recv));
    let mut sender = scene.serve("image --receivers 3 --key key --sign release");
    let finished = sender.exits(0).last("finished");
    assert_eq!(finished["receivers"].as_array().unwrap().len(), 3);
    assert_eq!(finished["subscribers"], 1);
    (0..3).for_each(|at| scene.assert_holds(format!("{at}/image"), &data));
    let relayed = first.stop().last("finished");
    assert!(relayed.number("bytes") > data.len() as f64 && relayed.number("reports") > 0.0);
    assert_eq!(relayed["duplicates"], 0);
}

#[test]
fn a_relay_that_is_killed_and_restarted_costs_only_time() {
    let scene = Scene::new();
    let data = scene.file("image", 12 * MB);
    let line = format!(
        "--from {} --group {} {LOOPBACK}",
        scene.address(0),
        scene.group
    );
    let (mut relay, mut receiver) = (scene.relay(&line), scene.recv("--out copy"));
    let mut sender = scene.serve("image --receivers 1 --rate 40mbit");
    receiver.wait_for_bytes(5 * MB);
    relay.signal(Signal::KILL);
    let mut relay = scene.relay(&line);
    receiver.completes();
    sender.exits(0);
    scene.assert_holds("copy/image", &data);
    let relayed = relay.stop().last("finished").number("bytes");
    assert!(relayed < 9.0 * MB as f64, "{relayed}");
}

#[test]
fn a_group_can_be_the_input_for_subscribers_or_for_another_group() {
    let scene = Scene::new();
    let data = scene.file("image", 2 * MB);
    let (input, output, listen) = (scene.group, group(&scene, 1), scene.address(0));
    let _relays = [
        scene.relay(&format!("--group {input} {LOOPBACK} --listen {listen}")),
        between(&scene, input, output),
    ];
    let mut subscriber = scene.recv(&format!(
        "--from {listen} --group {} --out 0",
        group(&scene, 2)
    ));
    subscriber.wait_for_subscription("subscribed");
    let _member = scene.recv(&format!("--group {output} --out 1"));
    scene.send("image --receivers 2").exits(0);
    (0..2).for_each(|at| scene.assert_holds(format!("{at}/image"), &data));
}

#[test]
fn a_loop_of_relays_dies_out() {
    let scene = Scene::new();
    let data = scene.file("image", MB);
    let (first, second) = (scene.group, group(&scene, 1));
    let mut relays = [
        between(&scene, first, second),
        between(&scene, second, first),
    ];
    let _receiver = scene.recv(&format!("--group {second} --out copy"));
    let mut sender = scene.send("image --receivers 1 --rate 20mbit");
    let sent = sender.exits(0).last("finished").number("packets");
    scene.assert_holds("copy/image", &data);
    let [there, back] = relays.each_mut().map(|it| it.stop().last("finished"));
    assert!(there.number("duplicates") > sent / 2.0);
    assert!(there.number("packets") <= sent && back.number("packets") <= sent);
}

#[test]
fn a_relay_keeps_to_its_rate_and_rests_while_nobody_is_behind_it() {
    let scene = Scene::new();
    scene.file("image", MB);
    let (root, listen) = (scene.address(0), scene.address(1));
    let mut sender = scene.serve("image --rate 20mbit");
    let mut relay = scene.relay(&format!(
        "--from {root} --listen {listen} --no-multicast --max-rate 4mbit"
    ));
    relay.wait_for_subscription("resting");
    assert_eq!(
        sender.wait_for("progress", |it| it["subscribers"] == 1)["data_packets"],
        0
    );
    let mut receiver = scene.recv(&format!("--from {listen} --out copy --silent"));
    assert!(receiver.completes().number("seconds") > 1.5);
    relay.wait_for_subscription("resting");
    assert!(relay.stop().last("finished").number("dropped") > 0.0);
}

#[test]
fn a_relay_that_cannot_work_says_why() {
    let scene = Scene::new();
    let group = scene.group;
    for (line, cause) in [
        (String::new(), "--from"),
        (
            format!("--from {group} --group {group} {LOOPBACK}"),
            "back to where it came from",
        ),
        ("--from 239.1.1.1 --from 239.1.1.2".into(), "only one group"),
        (
            "--from 127.0.0.1:9 --from-interface lo".into(),
            "--from-interface",
        ),
        ("--from 127.0.0.1:9 --max-rate 1kbit".into(), "64 kbit/s"),
    ] {
        assert_mentions(&scene.run(&format!("relay {line}")).exits(2).text, &[cause]);
    }
}

const LOOPBACK: &str = "--interface 127.0.0.1";

/// Another group that no other test has.
fn group(scene: &Scene, number: u8) -> SocketAddr {
    let [.., high, low] = std::process::id().to_be_bytes();
    (
        Ipv4Addr::new(239, 193 + number, high, low),
        scene.group.port(),
    )
        .into()
}

fn between(scene: &Scene, from: SocketAddr, to: SocketAddr) -> Process {
    scene.relay(&format!(
        "--from {from} --from-interface 127.0.0.1 --group {to} {LOOPBACK}"
    ))
}
