//! Listing and removing the state of unfinished transfers.

use rustix::fs::{FlockOperation, flock};

use super::golden::site_with;
use super::state::half_received;
use super::*;
use crate::{Partial, PartialKind, partials};

#[track_caller]
fn only_partial(site: &Site) -> Partial {
    let [partial] = partials(&site.out).unwrap().try_into().unwrap();
    partial
}

fn received_of_size(partial: &Partial) -> (Option<u64>, Option<u64>) {
    let usage = partial.usage().unwrap().unwrap();
    (usage.received, usage.size)
}

#[test]
fn state_is_described_and_removed() {
    let site = Site::new();
    half_received(&site, &Transfer::sample());
    let before = snapshot(&site.out);
    let partial = only_partial(&site);
    assert_eq!((partial.id, &partial.path), (ID, &site.at(STATE)));
    assert_eq!((partial.kind, partial.in_use), (PartialKind::Files, false));
    assert_eq!(partial.names, [&b"top"[..], b"second"]);
    assert_eq!(
        received_of_size(&partial),
        (Some(2048 + 3 * 64), Some(3500))
    );
    let usage = partial.usage().unwrap().unwrap();
    assert!(usage.disk_bytes >= 2048);
    assert_eq!(
        usage.expires,
        usage.touched + Duration::from_secs(30 * 86400)
    );
    assert_eq!(snapshot(&site.out), before);

    partial.remove().unwrap();
    assert!(list(&site.out).is_empty());
    assert_eq!(partial.usage().unwrap(), None);
    partial.remove().unwrap();
}

#[test]
fn files_that_were_there_count_as_received() {
    let site = Site::new();
    site.put("a", noise(1, 1500));
    let transfer = Transfer::of([file("a", noise(1, 1500)), file("b", noise(2, 1500))]);
    let (staging, _) = transfer.open(&site.folder());
    Symbols::new(1, 2).write(&staging.symbols, 1, 0).unwrap();
    let partial = only_partial(&site);
    assert_eq!(partial.names, [b"a", b"b"]);
    assert_eq!(
        received_of_size(&partial),
        (Some(1024 + 2 * 64), Some(3000))
    );
}

#[test]
fn a_long_list_of_names_is_cut_short() {
    let site = Site::new();
    drop(Transfer::of((0..40).map(|n| file(n.to_string(), "x"))).open(&site.folder()));
    let partial = only_partial(&site);
    assert_eq!((partial.names.len(), partial.name_count), (16, 40));
}

#[test]
fn state_without_a_sound_summary_is_described_from_its_tree() {
    for (version, symbols) in [(1, 2), (2, 16)] {
        let site = site_with(version);
        for _ in 0..2 {
            let partial = only_partial(&site);
            assert_eq!(partial.names, [&b"b.bin"[..], b"docs"]);
            let received = 1024 + 452 + symbols * 64;
            assert_eq!(received_of_size(&partial), (Some(received), Some(2500)));
            fs::write(site.in_state("summary"), [0; 40]).unwrap();
        }
    }
}

#[test]
fn unreadable_state_is_told_apart_and_can_be_removed() {
    type Harm = fn(PathBuf);
    let harms: [(Harm, _); 4] = [
        (|state| flip(state, 8), PartialKind::LaterVersion),
        (|state| flip(state, 30), PartialKind::Damaged),
        (|state| fs::write(state, "").unwrap(), PartialKind::Damaged),
        (
            |state| fs::remove_file(state).unwrap(),
            PartialKind::Damaged,
        ),
    ];
    for (harm, kind) in harms {
        let site = Site::new();
        half_received(&site, &Transfer::sample());
        harm(site.in_state("state"));
        let partial = only_partial(&site);
        assert_eq!(
            (partial.kind, received_of_size(&partial)),
            (kind, (None, None))
        );
        partial.remove().unwrap();
        assert!(list(&site.out).is_empty());
    }
}

#[test]
fn a_pipe_shows_its_name_and_length_so_far() {
    let site = Site::new();
    let stream = site.folder().stage_stream(ID, b"pipe", SYMBOL).unwrap();
    stream.append(b"start").unwrap();
    let partial = only_partial(&site);
    assert_eq!((partial.kind, partial.in_use), (PartialKind::Stream, true));
    assert_eq!(partial.names, [b"pipe"]);
    assert_eq!(received_of_size(&partial), (Some(5), None));
}

#[test]
fn state_that_is_in_use_stays_even_if_it_was_free_when_listed() {
    let (site, transfer) = (Site::new(), Transfer::sample());
    half_received(&site, &transfer);
    let earlier = only_partial(&site);
    let staging = transfer.filled(&site.folder());
    assert!(only_partial(&site).in_use);
    let error = earlier.remove().unwrap_err().to_string();
    assert!(error.contains("a receiver is using it"), "{error}");
    staging.publish(&latest()).unwrap();
}

#[test]
fn a_receiver_that_starts_during_a_listing_still_gets_its_state() {
    let (site, transfer) = (Site::new(), Transfer::sample());
    half_received(&site, &transfer);
    let listing = fs::File::open(site.in_state("state")).unwrap();
    flock(&listing, FlockOperation::LockShared).unwrap();
    let end_listing = move || flock(&listing, FlockOperation::Unlock).unwrap();
    let ((_staging, resume), _) = at_step(0, end_listing, || transfer.open(&site.folder()));
    assert_eq!(resume.done, [0, 2]);
}

#[test]
fn clearing_at_any_step_of_a_transfer_does_it_no_harm() {
    for step in 0.. {
        let (site, transfer) = (Site::in_memory(), Transfer::sample());
        let out = site.out.clone();
        let clear = move || {
            for partial in partials(out).unwrap() {
                partial.usage().unwrap();
                assert!(partial.in_use && partial.remove().is_err());
            }
        };
        let (received, reached) = at_step(step, clear, || transfer.receive(&site.folder()));
        received.unwrap();
        transfer.assert_exact(&site.out);
        if !reached {
            return assert!(step > 20, "only {step} steps");
        }
    }
}

#[test]
fn the_state_of_a_shard_is_found_in_its_hidden_folder() {
    let site = Site::new();
    for name in [".ripplecast-shard-03", "elsewhere"] {
        drop(Transfer::sample().open(&Folder::open(&site.at(name), true).unwrap()));
    }
    let partial = only_partial(&site);
    assert_eq!(partial.path, site.at(".ripplecast-shard-03").join(STATE));
    partial.remove().unwrap();
    assert!(!partial.path.exists());
}

#[test]
fn links_and_lookalikes_are_neither_listed_nor_followed() {
    let (site, other) = (Site::new(), Site::new());
    half_received(&other, &Transfer::sample());
    site.plant(".ripplecast-0000000000000001", other.at(STATE));
    site.plant(".ripplecast-shard-00", &other.out);
    site.put(".ripplecast-0000000000000002", "a file");
    site.put(".ripplecast-0000000000000003/notes", "not state");
    site.put(".ripplecast-notes/state", "not state");
    let before = (snapshot(&site.out), snapshot(&other.out));

    half_received(&site, &Transfer::sample());
    site.plant(&format!("{STATE}/tree/way-out"), &site.outside);
    only_partial(&site).remove().unwrap();
    assert_eq!((snapshot(&site.out), snapshot(&other.out)), before);
}

#[test]
fn state_that_others_may_write_is_not_removed() {
    let site = Site::new();
    half_received(&site, &Transfer::sample());
    set_mode(site.at(STATE), 0o777);
    let error = only_partial(&site).remove().unwrap_err().to_string();
    assert!(error.contains("others may write"), "{error}");
    assert!(site.in_state("tree/top/a").exists());
}

#[test]
fn a_read_only_folder_is_listed_and_a_missing_one_is_not_made() {
    without_root(|| {
        let site = Site::new();
        half_received(&site, &Transfer::sample());
        set_mode(site.in_state("state"), 0o400);
        set_mode(&site.out, 0o500);
        let partial = only_partial(&site);
        assert_eq!(received_of_size(&partial).1, Some(3500));
        assert!(partial.remove().is_err() && site.in_state("tree/top/a").exists());
        set_mode(&site.out, 0o700);
        assert!(partials(site.at("missing")).is_err());
        assert_eq!(list(&site.out), [STATE]);
    });
}
