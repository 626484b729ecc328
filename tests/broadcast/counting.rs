//! Which receivers count as one.

use std::io::Read;

use crate::support::{Event, Host, MB, Process, Scene};

#[test]
fn a_machine_that_runs_again_counts_once_whatever_its_destination() {
    let scene = Scene::new();
    let data = scene.file("image", 1000);
    let mut sender = scene.send("image --receivers 2 --rate 5mbit");
    scene.recv("--out first").completes();
    scene.recv("--out second").completes();
    let command = scene.command(&scene.on_loopback("recv", "--stdout"));
    let (mut piped, mut stdout) = Process::with_stdout(command);
    piped.completes();
    let mut output = Vec::new();
    stdout.read_to_end(&mut output).unwrap();
    assert_eq!(output, data);
    scene.recv("--out third --label other").completes();
    assert_second_is_other(&mut sender);
}

#[test]
fn receivers_that_run_at_once_count_apart_even_in_one_folder() {
    let scene = Scene::new();
    scene.file("image", MB);
    let receivers = [(); 3].map(|()| scene.recv("--out out"));
    let mut sender = scene.send("image --receivers 3");
    let end = sender.exits(0).last("finished");
    assert_eq!(listed(&end, "state"), ["done"; 3]);
    for mut receiver in receivers {
        receiver.completes();
    }
}

#[test]
fn a_killed_receiver_gets_its_id_back_past_bystanders_and_its_own_child() {
    let scene = Scene::new();
    scene.file("image", 1000);
    let mut sender = scene.send("image --receivers 2 --rate 5mbit");
    // The child outlives its receiver, and ends when the scene's folder goes.
    let child = "touch began; for _ in $(seq 900); do test -e began || break; sleep 0.1; done";
    let mut killed = scene.recv(&format!("--out out --follow --exec '{child}'"));
    killed.wait("complete");
    sender.wait_for("receiver", |event| event["state"] == "done");
    scene.wait_for_file("began");
    drop(killed);

    let _bystanders = [
        scene.listen(""),
        scene.recv("--out silent --silent --follow"),
    ];
    scene.recv("--out again").completes();
    scene.recv("--out last --label other").completes();
    assert_second_is_other(&mut sender);
}

#[test]
fn clones_count_apart_and_a_new_address_or_bridge_makes_no_new_receiver() {
    let scene = Scene::new();
    // They share the host name, the machine id and the folder.
    let Some((clone, machine)) = Host::pair(&scene) else {
        return;
    };
    scene.file("image", 1000);
    let mut sender = clone.send("image --receivers 2 --interface eth1 --rate 5mbit");
    machine.recv("--out out --interface eth1").completes();
    machine.sh(
        "ip addr del 10.0.1.2/24 dev eth1; ip addr add 10.0.1.52/24 dev eth1
                ip link add name later type veth peer name its-peer",
    );
    machine.recv("--out out --interface eth1").completes();
    clone.recv("--out out --interface eth1").completes();

    let end = sender.exits(0).last("finished");
    let mut hosts: Vec<_> = (listed(&end, "address").into_iter())
        .filter_map(|address| address.split(':').next())
        .collect();
    hosts.sort_unstable();
    assert_eq!(hosts, ["10.0.1.1", "10.0.1.52"]);
}

/// Waits for a sender to succeed with two receivers. One that had counted a machine twice would
/// have ended before the receiver labelled `other` began.
#[track_caller]
fn assert_second_is_other(sender: &mut Process) {
    let end = sender.exits(0).last("finished");
    let names = listed(&end, "name");
    assert!(names.len() == 2 && names.contains(&"other"), "{names:?}");
}

/// One field of every receiver that a sender lists.
fn listed<'a>(end: &'a Event, field: &str) -> Vec<&'a str> {
    let peers = end["receivers"].as_array().unwrap().iter();
    peers.filter_map(|peer| peer[field].as_str()).collect()
}
