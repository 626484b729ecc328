//! Sources that are unreadable, that grow, or that hold links.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Command;

use crate::support::{PROGRAM, Process, Scene, assert_mentions, skip};

#[test]
fn unreadable_files_end_the_sender_with_1_after_it_has_sent_the_rest() {
    let scene = Scene::new();
    let data = scene.file("tree/open", 10_000);
    let closed = (0..30).map(|n| format!("tree/closed-{n:02}"));
    for name in closed.chain(["named".into()]) {
        scene.write(&name, "secret");
        fs::set_permissions(scene.path(name), Permissions::from_mode(0o000)).unwrap();
    }
    if !unprivileged(&scene, "true")
        .status()
        .is_ok_and(|it| it.success())
    {
        return skip("a user who may not read everything, or setpriv");
    }
    let send = |line: &str| {
        let mut command = unprivileged(&scene, PROGRAM);
        command.args(scene.on_loopback("send", line).split_whitespace());
        Process::spawn(command)
    };

    let mut receiver = scene.recv("--out out");
    let mut sender = send("named tree --receivers 1");
    assert_mentions(
        &sender.fails(1),
        &[
            "31 paths",
            "named, tree/closed-00",
            "and 11 more",
            "--skip-unreadable",
        ],
    );
    assert_eq!(sender.all("skipped").len(), 31);
    assert_eq!(sender.last("skipped")["kind"], "unreadable");
    assert_eq!(sender.text.matches("warning: skipped").count(), 21);
    receiver.completes();
    scene.assert_holds("out/tree/open", &data);

    let mut sender = send("named tree --overhead 0% --skip-unreadable");
    assert_eq!(sender.exits(0).last("finished")["missing"], 31);
    let both = send("tree --receivers 1 --duration 50ms").fails(1);
    assert_mentions(&both, &["0 of 1", "30 paths"]);
    assert_mentions(&send("named --skip-unreadable").fails(1), &["cannot read"]);
    assert_mentions(
        &send("tree typo --skip-unreadable").fails(1),
        &["check the path"],
    );
}

#[test]
fn the_sender_names_the_links_that_receivers_drop() {
    let scene = Scene::new();
    scene.write("env/config", "x");
    for (link, target) in [
        ("python3", "/usr/bin/python3"),
        ("python", "python3"),
        ("kept", "config"),
    ] {
        symlink(target, scene.path("env").join(link)).unwrap();
    }
    let mut sender = scene.send("env --duration 50ms --quiet");
    assert_mentions(
        &sender.exits(0).text,
        &[
            "env/python -> python3",
            "env/python3 -> /usr/bin/python3",
            "--unsafe-links",
        ],
    );
    assert_eq!(sender.all("unsafe_link").len(), 2);
}

#[test]
fn logs_that_grow_or_are_rotated_arrive_as_they_were_hashed() {
    let scene = Scene::new();
    let logs = ["logs/grows.log", "logs/rotates.log"].map(|name| (name, scene.file(name, 5000)));
    let mut sender = scene.send("logs --receivers 1 --rate 5mbit");
    sender.wait("started");
    let grows = File::options().append(true).open(scene.path(logs[0].0));
    grows.unwrap().write_all(b"more").unwrap();
    fs::rename(scene.path(logs[1].0), scene.path("logs/rotates.log.1")).unwrap();
    scene.write(logs[1].0, "new");
    scene.recv("--out out").completes();
    assert_mentions(&sender.exits(0).text, &[logs[0].0, logs[1].0]);
    assert_eq!(sender.all("outdated").len(), 2);
    for (name, data) in logs {
        scene.assert_holds(format!("out/{name}"), &data);
    }
}

/// A command that file modes apply to. As root it gives up the right to override them.
fn unprivileged(scene: &Scene, program: &str) -> Command {
    let mut command = Command::new(program);
    if rustix::process::geteuid().is_root() {
        command = Command::new("setpriv");
        command.args(["--bounding-set=-dac_override,-dac_read_search", program]);
    }
    command.current_dir(scene.path(""));
    command
}
