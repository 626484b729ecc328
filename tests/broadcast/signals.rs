//! Signals, alone and in quick succession.

use std::fs::File;
use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::{Process, Scene};

#[test]
fn two_signals_within_a_moment_let_a_command_finish_its_work() {
    let scene = Scene::new();
    let mut receiver = stuck_in_exec(&scene);
    // Two kinds, since the kernel may merge two of one kind.
    receiver.signal(Signal::INT);
    sleep(Duration::from_millis(10));
    receiver.signal(Signal::TERM);
    sleep(LATER);
    scene.write("release", "");
    assert_eq!(receiver.wait("exec")["status"], 0);
}

#[test]
fn a_second_signal_a_little_later_does_not_wait() {
    let scene = Scene::new();
    let mut receiver = stuck_in_exec(&scene);
    receiver.signal(Signal::INT);
    sleep(LATER);
    receiver.signal(Signal::INT);
    sleep(LATER);
    // A receiver that had let the second signal pass would now report its command's end.
    scene.write("release", "");
    receiver.exits(130);
    assert!(receiver.all("exec").is_empty() && receiver.all("error").is_empty());
}

#[test]
fn a_stop_outwaits_the_grace_period_for_the_command_of_every_confirmed_transfer() {
    let scene = Scene::new();
    let command = "while kill -0 $PPID && ! test -e release; do sleep 0.05; done; \
                   echo $RIPPLECAST_NAME >>installed";
    let mut receiver = scene.recv(&format!("--follow --out out --exec '{command}'"));
    for name in ["first", "second"] {
        scene.file(name, 10);
        scene.send(&format!("{name} --receivers 1")).exits(0);
    }
    receiver.signal(Signal::TERM);
    sleep(GRACE + LATER);
    scene.write("release", "");
    receiver.fails(130);
    assert_eq!(scene.text("installed"), "first\nsecond\n");
}

#[test]
fn every_command_ends_in_order_after_a_doubled_signal() {
    let scene = Scene::new();
    scene.file("image", 1_000_000);
    // Sparse, and far too long to finish before the signals arrive.
    let huge = File::create(scene.path("huge")).unwrap();
    huge.set_len(8 << 30).unwrap();
    let ends_in_order = |mut process: Process, first_event| {
        process.wait(first_event);
        process.signal_twice().fails(130);
    };
    let (receiver, listener) = (scene.recv("--out out"), scene.listen(""));
    let mut sender = scene.send("image --rate 100kbit");
    ends_in_order(receiver, "started");
    ends_in_order(listener, "on_air");
    sender.signal_twice().fails(130);
    assert_eq!(sender.last("finished")["ending"], "stopped");
    ends_in_order(scene.run("shard huge --out set --json"), "progress");
    assert_eq!(scene.list(""), ["huge", "image", "out"]);
}

/// Well past the time within which signals count as one, and well within the grace period.
const LATER: Duration = Duration::from_secs(1);

/// How long the program gives itself to stop.
const GRACE: Duration = Duration::from_secs(10);

/// A receiver that a first signal cannot end, since its command waits for the file `release`.
fn stuck_in_exec(scene: &Scene) -> Process {
    scene.file("notes", 10);
    let _sender = scene.send("notes --rate 1mbit");
    let command = "exec 2>&- >&-; touch began; \
                   while kill -0 $PPID && ! test -e release; do sleep 0.05; done";
    let receiver = scene.recv(&format!("--out out --exec '{command}'"));
    scene.wait_for_file("began");
    receiver
}
