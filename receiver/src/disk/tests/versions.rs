//! Of two versions of a name, the one that was sent later stands.

use super::*;

fn following(site: &Site) -> Folder {
    site.overwriting().orders_versions(true)
}

/// Receives a transfer whose sender started at this many seconds after 1970.
fn receive(transfer: &Transfer, out: &Folder, seconds: u64) -> Result<Published, DiskError> {
    let (manifest, sent) = (None, time(seconds));
    let (latest, request) = (Latest { manifest, sent }, request(transfer.id, SYMBOL));
    match out.stage(transfer.manifest.clone(), Request { sent, ..request })? {
        Staged::AlreadyThere(present) => present.publish(&latest),
        Staged::Open(staging, resume) => {
            transfer.fill(&staging, &resume.done)?;
            staging.publish(&latest).inspect(|_| staging.discard())
        }
    }
}

fn text(site: &Site, path: &str) -> String {
    fs::read_to_string(site.at(path)).unwrap()
}

#[test]
fn an_older_transfer_brings_only_what_no_later_one_has_had() {
    let site = Site::in_memory();
    let out = following(&site);
    let later = [
        folder("d"),
        file("d/conf", "new"),
        with(0o700, 9, file("d/tool", "same")),
        file("was-a-folder", "new"),
    ];
    let older = [
        folder("d"),
        file("d/asset", "old"),
        file("d/conf", "old"),
        with(0o600, 5, file("d/tool", "same")),
        folder("was-a-folder"),
        file("was-a-folder/f", "old"),
    ];
    receive(&Transfer::of(later).with_id(2), &out, 200).unwrap();
    let published = receive(&Transfer::of(older), &out, 100).unwrap();
    assert!(published.superseded && published.skipped.len() == 3);
    assert_eq!(published.paths, [site.at("d")]);
    let texts = ["d/asset", "d/conf", "was-a-folder"].map(|path| text(&site, path));
    assert_eq!(texts, ["old", "new", "new"]);
    assert_eq!(site.at("d/tool").metadata().unwrap().mode() & 0o777, 0o700);
}

#[test]
fn a_file_that_was_taken_away_is_not_followed_by_an_older_one() {
    let site = Site::in_memory();
    let (out, old) = (following(&site), Transfer::of([file("f", "old")]));
    receive(&Transfer::of([file("f", "new")]), &out, 200).unwrap();
    fs::remove_file(site.at("f")).unwrap();
    let error = receive(&old, &out, 100).unwrap_err();
    assert!(matches!(error, DiskError::Superseded { .. }) && !site.at("f").exists());
    receive(&old, &out, 300).unwrap();
    assert_eq!(text(&site, "f"), "old");
}

#[test]
fn a_resend_of_what_is_there_makes_it_the_latest() {
    let site = Site::in_memory();
    let (out, first) = (following(&site), Transfer::of([file("f", "first")]));
    receive(&first, &out, 100).unwrap();
    receive(&first, &out, 300).unwrap();
    assert!(receive(&Transfer::of([file("f", "second")]), &out, 200).is_err());
    assert_eq!(text(&site, "f"), "first");
}

#[test]
fn a_clock_that_was_set_back_blocks_no_update() {
    let site = Site::in_memory();
    let out = following(&site);
    receive(&Transfer::of([file("f", "first")]), &out, 1 << 40).unwrap();
    receive(&Transfer::of([file("f", "second")]), &out, 100).unwrap();
    assert_eq!(text(&site, "f"), "second");
}

#[test]
#[cfg(all(target_os = "linux", not(feature = "portable")))]
fn a_file_that_an_earlier_sender_restores_stays_as_late_as_it_was() {
    let site = Site::new();
    let latest = Transfer::of([file("f", "latest")]);
    receive(&latest, &following(&site), 300).unwrap();
    fs::write(site.at("f"), "damaged").unwrap();
    receive(&latest, &following(&site), 100).unwrap();
    assert!(receive(&Transfer::of([file("f", "middle")]), &following(&site), 200).is_err());
    assert_eq!(text(&site, "f"), "latest");
}

/// The record of version 1, as users have it on disk. It never changes.
#[test]
#[cfg(all(target_os = "linux", not(feature = "portable")))]
fn the_record_in_a_file_is_written_and_read_as_pinned() {
    const PINNED: &[u8] = include_bytes!("../../../fixtures/sent-v1");
    const NAME: &str = "user.ripplecast.sent";
    let site = Site::new();
    site.put("pinned", "new");
    let flags = rustix::fs::XattrFlags::empty();
    if rustix::fs::setxattr(site.at("pinned"), NAME, PINNED, flags).is_err() {
        return skip("a temporary folder with extended attributes");
    }
    let old = Transfer::of([file("pinned", "old")]);
    assert!(receive(&old, &following(&site), 199).is_err());
    receive(&old, &following(&site), 201).unwrap();

    receive(&Transfer::of([file("f", "new")]), &following(&site), 200).unwrap();
    let mut value = [0; 64];
    let len = rustix::fs::getxattr(site.at("f"), NAME, &mut value[..]).unwrap();
    assert_eq!(
        value[..len].escape_ascii().to_string(),
        PINNED.escape_ascii().to_string()
    );
}
