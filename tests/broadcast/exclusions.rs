//! `--exclude` and `--exclude-from`. The sender's own tests cover the patterns.

use crate::support::{Scene, assert_mentions};

#[test]
fn flags_outrank_files_of_patterns_in_any_usual_encoding() {
    let scene = Scene::new();
    for name in ["a.o", "keep.o", "café", "main.c", "# note"] {
        scene.write(format!("tree/{name}"), name);
    }
    scene.write("utf8", "\u{feff}*.o\r\n\r\n# note\r\n");
    let utf16 = "\u{feff}café\r\n".encode_utf16().flat_map(u16::to_le_bytes);
    scene.write("utf16", utf16.collect::<Vec<_>>());
    let _sender = scene.send("tree --exclude !keep.o --exclude-from utf8 --exclude-from utf16");
    scene.recv("--out out").completes();
    assert_eq!(scene.list("out/tree"), ["# note", "keep.o", "main.c"]);
}

#[test]
fn patterns_that_cannot_be_used_are_usage_errors() {
    let scene = Scene::new();
    scene.write("file", "data");
    for (line, reason) in [
        ("file --exclude-from absent", "cannot read absent"),
        ("file --exclude [z-a]", "[z-a]"),
        ("file --exclude f*", "leave out everything"),
        ("- --exclude *.o", "a stream has no files"),
    ] {
        assert_mentions(&scene.send(line).fails(2), &[reason]);
    }
}

#[test]
fn shards_are_matched_by_the_name_of_their_original() {
    let scene = Scene::new();
    scene.file("image", 10_000);
    scene.write("note", "data");
    scene.run("shard image --out set").exits(0);
    let _sender = scene.send("set note --exclude image");
    scene.recv("--out out").completes();
    assert_eq!(scene.list("out"), ["note"]);
}
