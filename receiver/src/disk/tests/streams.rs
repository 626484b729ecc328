//! Pipes received into the folder.

use super::*;

fn receive(out: &Folder, parts: &[&[u8]]) -> Result<Published, DiskError> {
    let stream = out.stage_stream(ID, b"pipe", SYMBOL)?;
    parts.iter().try_for_each(|part| stream.append(part))?;
    stream.publish(&latest())
}

#[test]
fn a_stream_gets_its_name_at_its_end() {
    let site = Site::new();
    let stream = site.folder().stage_stream(ID, b"pipe", SYMBOL).unwrap();
    let parts = [noise(1, 5000), vec![0; 2 << 20], noise(2, 7), vec![0; 9000]];
    for part in &parts {
        stream.append(part).unwrap();
    }
    Symbols::new(1, 1).write(&stream.symbols, 9, 0).unwrap();
    assert_eq!(Symbols::read(&stream.symbols, 9).0, Symbols::new(1, 1));
    assert_eq!(list(&site.out), [STATE]);

    assert_eq!(stream.publish(&latest()).unwrap().paths, [site.at("pipe")]);
    assert!(stream.append(b"late").is_err());
    stream.discard();
    assert_eq!(list(&site.out), ["pipe"]);
    assert!(site.read("pipe") == parts.concat());
    let found = fs::metadata(site.at("pipe")).unwrap();
    assert!(found.blocks() * 512 < 1 << 20);
    site.put("plain", "");
    assert_eq!(found.mode(), fs::metadata(site.at("plain")).unwrap().mode());
}

#[test]
fn an_empty_stream_is_an_empty_file() {
    let site = Site::new();
    receive(&site.folder(), &[]).unwrap();
    assert!(site.read("pipe").is_empty());
}

#[test]
fn a_dropped_stream_leaves_nothing() {
    let site = Site::new();
    let stream = site.folder().stage_stream(ID, b"pipe", SYMBOL).unwrap();
    stream.append(b"half").unwrap();
    drop(stream);
    assert!(list(&site.out).is_empty());
}

#[test]
fn a_killed_streams_leftovers_go_with_the_next_of_its_name() {
    let site = Site::new();
    let stream = site.folder().stage_stream(ID, b"pipe", SYMBOL).unwrap();
    let header = fs::read(site.in_state("state")).unwrap();
    drop(stream);
    for (id, name) in [(ID, "pipe"), (1, "pipe"), (1, "other")] {
        site.put(&format!("{STATE}/state"), &header);
        site.put(&format!("{STATE}/tree/pipe"), "half");
        set_mode(site.at(STATE), 0o700);
        let _next = site.folder().stage_stream(id, name.as_bytes(), SYMBOL);
        let left = fs::read(site.in_state("tree/pipe")).is_ok_and(|data| data == b"half");
        assert_eq!(left, name == "other");
    }
}

#[test]
fn an_existing_file_must_be_identical_or_be_overwritten() {
    let site = Site::new();
    site.put("pipe", "abcd");
    receive(&site.folder(), &[b"ab", b"cd"]).unwrap();
    for other in [&b"abc"[..], b"abcde", b"abXd", b""] {
        let received = receive(&site.folder(), &[other]);
        assert!(matches!(received, Err(DiskError::Exists { .. })));
        assert_eq!(site.read("pipe"), b"abcd");
    }
    let stream = site.folder().stage_stream(ID, b"pipe", SYMBOL).unwrap();
    assert!(
        stream.append(b"X").is_err(),
        "fails at the first difference"
    );
    drop(stream);
    receive(&site.overwriting(), &[b"new"]).unwrap();
    assert_eq!(site.read("pipe"), b"new");
    assert_eq!(list(&site.out), ["pipe"]);
}

#[test]
fn a_file_that_appears_just_before_the_rename_is_not_replaced() {
    for theirs in ["ours", "mine"] {
        let site = Site::new();
        let stream = site.folder().stage_stream(ID, b"pipe", SYMBOL).unwrap();
        stream.append(b"ours").unwrap();
        let path = site.at("pipe");
        let appear = move || fs::write(path, theirs).unwrap();
        let (published, _) = at_step(0, appear, || stream.publish(&latest()));
        assert_eq!(published.is_ok(), theirs == "ours");
        assert_eq!(site.read("pipe"), theirs.as_bytes());
    }
}

#[test]
fn a_link_is_not_followed_and_a_folder_is_not_replaced() {
    let site = Site::new();
    site.plant("pipe", site.outside.join("secret"));
    let staged = site.folder().stage_stream(ID, b"pipe", SYMBOL);
    assert!(matches!(staged, Err(DiskError::Exists { .. })));
    receive(&site.overwriting(), &[b"new"]).unwrap();
    assert_eq!(site.read("pipe"), b"new");

    site.put("folder/precious", "");
    let staged = site.overwriting().stage_stream(ID, b"folder", SYMBOL);
    assert!(matches!(staged, Err(DiskError::FolderInTheWay { .. })));
}
