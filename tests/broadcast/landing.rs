//! How files land in the output folder.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::path::Path;

use crate::support::{Host, Scene, assert_mentions, skip};

#[test]
fn files_get_the_group_of_a_set_group_id_folder() {
    const TEAM: u32 = 4001;
    let scene = Scene::new();
    scene.file("tree/file", 100);
    fs::create_dir(scene.path("out")).unwrap();
    if chown(scene.path("out"), None, Some(TEAM)).is_err() {
        return skip("the right to give a folder to any group");
    }
    fs::set_permissions(scene.path("out"), fs::Permissions::from_mode(0o2775)).unwrap();
    let _sender = scene.send("tree --rate 5mbit");
    scene.recv("--out out").completes();
    for (path, bit) in [("out/tree", 0o2000), ("out/tree/file", 0)] {
        let found = fs::metadata(scene.path(path)).unwrap();
        assert_eq!((found.gid(), found.mode() & 0o7000), (TEAM, bit), "{path}");
    }
}

#[test]
fn a_bind_mount_is_named_at_the_start() {
    let scene = Scene::new();
    scene.file("data/file", 100_000);
    let Some(host) = Host::new(&scene) else {
        return;
    };
    host.sh("mkdir -p volume out/data; mount --bind volume out/data");
    let _sender = host.send("data --interface lo --rate 5mbit");
    let message = host.recv("--out out").fails(1);
    assert_mentions(&message, &["out/data is a mount point", "--out"]);
    assert_eq!(scene.list("out"), ["data"]);
}

#[test]
fn a_link_that_leads_out_is_kept_with_the_flag_that_the_warning_names() {
    let scene = Scene::new();
    scene.file("env/config", 100);
    symlink("/usr/bin/python3", scene.path("env/python")).unwrap();
    let _sender = scene.send("env --rate 5mbit");
    let mut receiver = scene.recv("--out out");
    receiver.completes();
    assert_mentions(&receiver.text, &["skipped env/python", "--unsafe-links"]);
    assert_eq!(scene.list("out/env"), ["config"]);

    for already_there in [false, true] {
        let mut receiver = scene.recv("--out out --unsafe-links");
        assert_eq!(receiver.completes()["already_there"], already_there);
        assert!(!receiver.text.contains("skipped"), "{}", receiver.text);
        let target = fs::read_link(scene.path("out/env/python")).unwrap();
        assert_eq!(target, Path::new("/usr/bin/python3"));
    }
}
