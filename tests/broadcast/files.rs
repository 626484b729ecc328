//! Anything, of any size.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::json;

use crate::support::{MB, Scene, assert_mentions, noise, skip};

#[test]
fn folders_and_several_paths_arrive_with_all_that_they_hold() {
    let scene = Scene::new();
    let mut names = vec!["with space", "日本語/é", "deep/er/est", "-dash"];
    names.extend(["new\nline", "script"]);
    let mut names: Vec<_> = names.into_iter().map(OsStr::new).collect();
    if cfg!(target_os = "linux") {
        names.push(OsStr::from_bytes(b"not\xff\xfeUTF-8"));
    }
    let tree = Path::new("tree");
    for name in &names {
        scene.write(tree.join(name), name.as_bytes());
    }
    let big = scene.file("elsewhere/big", 5 * MB);
    scene.write("tree/empty", "");
    fs::create_dir(scene.path("tree/hollow")).unwrap();
    symlink("deep/er", scene.path("tree/link")).unwrap();
    let script = File::open(scene.path("tree/script")).unwrap();
    let long_ago = UNIX_EPOCH + Duration::new(1_000_000_000, 123_456_789);
    script
        .set_permissions(Permissions::from_mode(0o750))
        .unwrap();
    script.set_modified(long_ago).unwrap();
    let _socket = UnixListener::bind(scene.path("tree/socket")).unwrap();

    let mut receiver = scene.recv("--out out --impair 'loss 10%'");
    let mut sender = scene.send("tree/ elsewhere/big");
    assert_eq!(
        receiver.completes()["paths"],
        json!(["out/tree", "out/big"])
    );
    for name in &names {
        scene.assert_holds(Path::new("out/tree").join(name), name.as_bytes());
    }
    scene.assert_holds("out/big", &big);
    scene.assert_holds("out/tree/empty", b"");
    assert!(scene.list("out/tree/hollow").is_empty());
    assert_eq!(
        fs::read_link(scene.path("out/tree/link")).unwrap(),
        Path::new("deep/er")
    );
    let script = fs::metadata(scene.path("out/tree/script")).unwrap();
    assert_eq!(
        (script.mode() & 0o7777, script.modified().unwrap()),
        (0o750, long_ago)
    );
    assert_eq!(scene.list("out"), ["big", "tree"]);
    assert_eq!(sender.stop().last("skipped")["path"], "tree/socket");
    assert_mentions(&sender.text, &["skipped", "tree/socket"]);
}

#[test]
fn an_empty_file_and_an_empty_folder_are_transfers_too() {
    let scene = Scene::new();
    scene.write("empty", "");
    fs::create_dir(scene.path("hollow")).unwrap();
    for (name, ending) in [("empty", "--overhead 30%"), ("hollow", "--receivers 1")] {
        let mut receiver = scene.recv("--out out");
        scene.send(&format!("{name} {ending}")).exits(0);
        assert_eq!(receiver.completes()["bytes"], 0);
    }
    scene.assert_holds("out/empty", b"");
    assert!(scene.list("out/hollow").is_empty());
}

#[test]
fn ten_thousand_small_files_cost_about_their_bytes_and_names() {
    let scene = Scene::bulky();
    let data = noise("small", 10_000 * 1000);
    let name = |n: usize| format!("many/{}/{n}", n / 500);
    for (n, piece) in data.chunks(1000).enumerate() {
        scene.write(name(n), piece);
    }
    let mut receiver = scene.recv("--out out");
    let mut sender = scene.send("many");
    let (done, start) = (receiver.completes(), sender.wait("started"));
    assert_eq!(done["files"], 10_000);
    assert!(
        done.number("packets") * start.number("symbol_size") < 1.01e7,
        "{done:?}"
    );
    for (n, piece) in data.chunks(1000).enumerate() {
        scene.assert_holds(format!("out/{}", name(n)), piece);
    }
    // With names, hashes and every header.
    let end = scene
        .send("many --overhead 0% --rate max")
        .exits(0)
        .last("finished");
    assert!(end.number("wire_bytes") < 1.25e7, "{end:?}");
}

#[test]
fn a_sparse_image_arrives_sparse() {
    let scene = Scene::new();
    let image = File::create(scene.path("image")).unwrap();
    image.set_len(20 << 20).unwrap();
    image.write_all_at(b"in the middle", 9_999_999).unwrap();
    let mut receiver = scene.recv("--out out");
    let _sender = scene.send("image --receivers 1");
    receiver.completes();
    scene.assert_holds("out/image", &fs::read(scene.path("image")).unwrap());
    let blocks = |name| fs::metadata(scene.path(name)).unwrap().blocks();
    assert!(blocks("out/image") <= blocks("image") + 2048);
}

#[test]
fn a_block_device_is_a_source() {
    struct Loop(String);
    impl Drop for Loop {
        fn drop(&mut self) {
            let _ = Command::new("losetup").args(["--detach", &self.0]).status();
        }
    }
    let scene = Scene::new();
    let data = scene.file("backing", 1 << 20);
    let mut losetup = Command::new("losetup");
    losetup
        .args(["--find", "--show", "--read-only"])
        .arg(scene.path("backing"));
    let Some(made) = losetup.output().ok().filter(|made| made.status.success()) else {
        return skip("losetup and the right to attach a loop device");
    };
    let device = Loop(String::from_utf8(made.stdout).unwrap().trim().into());
    let _sender = scene.send(&device.0);
    let done = scene.recv("--out out").completes();
    scene.assert_holds(format!("out/{}", done.text("name")), &data);
}

#[test]
fn the_first_read_of_a_big_source_shows_progress_and_can_be_stopped() {
    let scene = Scene::new();
    let image = File::create(scene.path("image")).unwrap();
    image.set_len(200 << 30).unwrap();
    let mut sender = scene.send("image");
    let reading = sender.wait("reading");
    assert_eq!(reading["size"], 200u64 << 30);
    assert!(reading.number("bytes") > 0.0);
    assert!(sender.stop().all("started").is_empty());
}

#[test]
#[cfg(target_os = "linux")]
fn both_sides_keep_to_a_memory_limit_far_below_the_file() {
    const LIMIT: u64 = 48 << 20;
    /// Samples heap plus shared memory until the process has ended.
    fn peak(id: u32) -> std::thread::JoinHandle<u64> {
        let sample = move || {
            std::thread::sleep(Duration::from_millis(5));
            let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
            let field = |name| {
                let value = status.split_once(name)?.1.split_whitespace().next();
                value?.parse::<u64>().ok()
            };
            Some((field("RssAnon:")? + field("RssShmem:")?) << 10)
        };
        std::thread::spawn(move || std::iter::from_fn(sample).max().unwrap())
    }
    let scene = Scene::bulky();
    let data = scene.file("image", 100 * MB);
    for (out, how, flag, most) in [
        ("one-way", "--rate 1gbit", "--memory 16MiB", 16 << 20),
        ("feedback", "--feedback", "--memory 16MiB", 16 << 20),
        ("default", "--rate 1gbit", "", 64 << 20),
    ] {
        let mut receiver = scene.recv(&format!("--out {out} {flag}"));
        let mut sender = scene.send(&format!("image {how} --mtu 9000 --memory {LIMIT}"));
        let peaks = [peak(sender.id()), peak(receiver.id())];
        receiver.completes();
        sender.stop();
        scene.assert_holds(format!("{out}/image"), &data);
        let peaks = peaks.map(|peak| peak.join().unwrap());
        assert!(peaks[0] < LIMIT && peaks[1] < most, "{out}: {peaks:?}");
    }
}

#[test]
fn what_passes_max_size_is_refused() {
    let scene = Scene::new();
    scene.file("image", 2 * MB);
    let _sender = scene.send("image --rate 5mbit");
    assert_mentions(
        &scene.recv("--out out --max-size 1MB").fails(1),
        &["refused image"],
    );
    let refused = scene
        .recv("--out out --max-size 1MB --follow")
        .wait("refused");
    assert_eq!(refused["size"], 2 * MB);
    assert!(scene.list("out").is_empty());
}

#[test]
fn nothing_gets_past_the_output_folder_or_steers_the_terminal() {
    let scene = Scene::new();
    let name = "evil\x1b[2J";
    let data = scene.file(&format!("{name}/sub/tool"), 100);
    let set_id = Permissions::from_mode(0o6755);
    fs::set_permissions(scene.path(format!("{name}/sub/tool")), set_id).unwrap();
    symlink("../../outside", scene.path(format!("{name}/way-out"))).unwrap();
    fs::create_dir(scene.path("outside")).unwrap();
    fs::create_dir_all(scene.path(format!("out/{name}"))).unwrap();
    symlink("../../outside", scene.path(format!("out/{name}/sub"))).unwrap();

    let mut sender = scene.send(&format!("{name} --rate 1mbit"));
    let mut refuser = scene.recv("--out out");
    refuser.fails(1);
    let mut receiver = scene.recv("--out out --overwrite");
    assert_eq!(receiver.completes()["name"], r"evil\x1b[2J");
    assert!(scene.list("outside").is_empty());
    assert_eq!(scene.list(format!("out/{name}")), ["sub"]);
    let tool = format!("out/{name}/sub/tool");
    scene.assert_holds(&tool, &data);
    assert_eq!(
        fs::metadata(scene.path(tool)).unwrap().mode() & 0o7777,
        0o755
    );
    assert_mentions(&receiver.text, &["skipped", "way-out"]);
    for text in [&sender.stop().text, &refuser.text, &receiver.text] {
        assert!(
            text.contains(r"evil\x1b[2J") && !text.contains('\x1b'),
            "{text}"
        );
    }
}
