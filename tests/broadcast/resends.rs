//! What a receiver that follows makes of a transfer that comes again, or in another version.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use crate::support::{MB, Scene, assert_mentions};

#[test]
fn a_resend_restores_a_file_that_was_deleted_damaged_or_replaced() {
    let scene = Scene::new();
    let data = scene.file("job", 5000);
    scene.file("first", 100);
    scene.write("other/job", "another job");
    let mut receiver = scene.recv("--out out --follow --overwrite");
    let changes: [&dyn Fn(); 4] = [
        &|| {},
        &|| fs::remove_file(scene.path("out/job")).unwrap(),
        &|| scene.write("out/job", [0; 5000]),
        &|| _ = scene.send("first other/job --receivers 1").exits(0),
    ];
    for change in changes {
        change();
        scene.send("job --receivers 1").exits(0);
        scene.assert_holds("out/job", &data);
    }
    assert_eq!(receiver.stop().all("complete").len(), 5);
}

#[test]
fn without_overwrite_a_resend_of_a_damaged_file_is_not_confirmed() {
    let scene = Scene::new();
    scene.file("job", 5000);
    let mut receiver = scene.recv("--out out --follow");
    scene.send("job --receivers 1").exits(0);
    scene.write("out/job", "edited");
    let mut sender = scene.send("job --receivers 1 --drop-after 1s");
    assert_mentions(receiver.wait("failed").text("message"), &["--overwrite"]);
    assert_mentions(&sender.fails(3), &["refused to overwrite"]);
    assert_eq!(scene.text("out/job"), "edited");
}

#[test]
fn a_sender_that_stays_does_not_refill_a_drop_folder_but_a_resend_does() {
    let scene = Scene::new();
    scene.file("job", 5000);
    scene.file("marker", 300_000);
    let exec = r#"--exec 'rm "$1"; echo $RIPPLECAST_NAME >> log'"#;
    let mut receiver = scene.recv(&format!("--out out --follow --overwrite {exec}"));
    let _staying = scene.send("job --rate 2mbit --feedback");
    receiver.wait("exec");
    // While this one comes, the first is sent many times over.
    scene.send("marker --rate 4mbit --receivers 1").exits(0);
    receiver.wait("exec");
    scene.send("job --receivers 1").exits(0);
    receiver.wait("exec");
    receiver.stop();
    assert_eq!(scene.text("log"), "job\nmarker\njob\n");
}

#[test]
fn a_resend_applies_a_new_mode_under_overwrite_alone() {
    let scene = Scene::new();
    scene.file("tool", 5000);
    let _updated = scene.recv("--out updated --follow --overwrite");
    let _kept = scene.recv("--out kept --follow");
    for mode in [0o644, 0o755] {
        fs::set_permissions(scene.path("tool"), Permissions::from_mode(mode)).unwrap();
        scene.send("tool --receivers 2").exits(0);
        assert_eq!(mode_of(&scene, "updated/tool"), mode);
        assert_eq!(mode_of(&scene, "kept/tool"), 0o644);
    }
}

#[test]
fn a_sender_that_is_restarted_half_way_with_a_new_mode_has_it_applied() {
    let scene = Scene::new();
    scene.file("tool", 3 * MB);
    fs::set_permissions(scene.path("tool"), Permissions::from_mode(0o644)).unwrap();
    let mut receiver = scene.recv("--out out");
    let mut first = scene.send("tool --rate 1mbit");
    receiver.wait_for_bytes(10_000);
    first.stop();
    fs::set_permissions(scene.path("tool"), Permissions::from_mode(0o755)).unwrap();
    scene.send("tool --receivers 1").exits(0);
    receiver.completes();
    assert_eq!(mode_of(&scene, "out/tool"), 0o755);
}

#[test]
fn a_release_that_finishes_late_leaves_a_later_correction_alone() {
    let scene = Scene::new();
    let (old, assets) = (scene.file("v1/app.conf", 50), scene.file("v1/assets", MB));
    scene.write("v2/app.conf", "corrected");
    let mut receiver = scene.recv("--out out --follow --overwrite");
    let line = "v1/app.conf v1/assets --receivers 1";
    let mut release = scene.send(&format!("{line} --max-rate 8mbit --drop-after 2s"));
    receiver.wait_for_bytes(1);
    release.signal(rustix::process::Signal::STOP);
    scene.send("v2/app.conf --receivers 1").exits(0);
    release.signal(rustix::process::Signal::CONT);
    assert_mentions(&release.fails(3), &["holds a later version"]);
    assert_eq!(scene.text("out/app.conf"), "corrected");
    scene.assert_holds("out/assets", &assets);
    // Going back on purpose works.
    scene.send(line).exits(0);
    scene.assert_holds("out/app.conf", &old);
    assert_mentions(&receiver.stop().text, &["app.conf", "sent later"]);
    assert!(!receiver.text.contains("--unsafe-links"));
}

#[test]
fn a_pipe_and_a_file_of_one_name_are_versions_too() {
    let scene = Scene::new();
    scene.write("report", "the later one");
    let mut receiver = scene.recv("--out out --follow --overwrite");
    let mut pipe = scene.send("- --name report --receivers 1");
    let mut input = pipe.stdin();
    std::io::Write::write_all(&mut input, b"the earlier one").unwrap();
    receiver.wait("started");
    scene.send("report --receivers 1").exits(0);
    drop(input);
    assert_mentions(receiver.wait("failed").text("message"), &["sent later"]);
    assert_eq!(scene.text("out/report"), "the later one");
    pipe.exits(3);
}

fn mode_of(scene: &Scene, name: &str) -> u32 {
    fs::metadata(scene.path(name)).unwrap().permissions().mode() & 0o777
}
