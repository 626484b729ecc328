//! Links that lead out are kept on request, and still nothing is done through them.

use super::*;

fn keeping(site: &Site, overwrite: bool) -> Folder {
    Folder::open(&site.out, overwrite)
        .unwrap()
        .unsafe_links(true)
}

fn links_out_of(site: &Site) -> Transfer {
    Transfer::of([
        folder("d"),
        file("d/f", noise(1, 1500)),
        with(0o777, 1, link("d/folder", site.outside.to_str().unwrap())),
        with(0o777, 2, link("d/file", "../../outside/secret")),
        with(0o777, 3, link("d/dangling", "../../outside/new")),
        with(0o777, 4, link("pipe", "../outside/secret")),
    ])
}

/// Runs `test`, and asserts that no mode or time outside has changed. `Site` checks the content.
fn leaves_outside_alone(test: impl FnOnce(&Site)) {
    let site = Site::in_memory();
    let look = || {
        ["", "secret"].map(|name| {
            let found = fs::metadata(site.outside.join(name)).unwrap();
            (found.mode(), found.modified().unwrap())
        })
    };
    let before = look();
    test(&site);
    assert_eq!(look(), before);
}

#[test]
fn they_are_kept_and_then_count_as_already_there() {
    leaves_outside_alone(|site| {
        let transfer = links_out_of(site);
        let published = transfer.receive(&keeping(site, false)).unwrap();
        assert!(published.skipped.is_empty());
        for out in [keeping(site, false), keeping(site, true), site.folder()] {
            let again = transfer.stage(&out).unwrap();
            assert_eq!(already_there(again), published);
        }
        transfer.assert_exact(&site.out);
    });
}

#[test]
fn the_run_that_publishes_decides() {
    leaves_outside_alone(|site| {
        let transfer = links_out_of(site);
        drop(transfer.filled(&keeping(site, false)));
        assert_eq!(transfer.receive(&site.folder()).unwrap().skipped.len(), 4);
        assert_eq!(list(site.at("d")), ["f"]);
        transfer.receive(&keeping(site, false)).unwrap();
        transfer.assert_content(&site.out);

        fs::remove_dir_all(&site.out).unwrap();
        drop(transfer.filled(&site.folder()));
        transfer.receive(&keeping(site, false)).unwrap();
        transfer.assert_exact(&site.out);
    });
}

#[test]
fn no_entry_can_lie_beneath_a_link_of_its_own_transfer() {
    let entries = vec![folder("d").0, link("d/l", "/").0, folder("d/l/e").0];
    assert!(Manifest::new(entries, 10, Vec::new()).is_err());
}

#[test]
fn a_later_transfer_replaces_the_link_and_not_what_it_leads_to() {
    let through = |name: &str, data: &str| with(0o707, 9, file(name, data));
    let opened = || with(0o707, 9, folder("d/folder"));
    for items in [
        vec![opened(), through("d/folder/secret", "secret")],
        vec![opened(), through("d/folder/secret", "other")],
        vec![opened(), link("d/folder/secret", "/")],
        vec![through("d/file", "secret")],
        vec![through("d/file", "other")],
        vec![through("d/dangling", "new")],
        vec![folder("d/file")],
        vec![link("d/folder", "/")],
    ] {
        leaves_outside_alone(|site| {
            links_out_of(site).receive(&keeping(site, false)).unwrap();
            let later = Transfer::of([folder("d")].into_iter().chain(items));
            let refused = later.receive(&keeping(site, false));
            assert!(matches!(refused, Err(DiskError::Exists { .. })));
            later.receive(&keeping(site, true)).unwrap();
            let found = snapshot(&site.out);
            for entry in later.manifest.entries() {
                assert_eq!(found[&path_of(entry)], later.content(entry));
            }
        });
    }
}

#[test]
fn a_later_pipe_replaces_the_link_and_not_what_it_leads_to() {
    leaves_outside_alone(|site| {
        links_out_of(site).receive(&keeping(site, false)).unwrap();
        let stage = |overwrite| keeping(site, overwrite).stage_stream(ID, b"pipe", SYMBOL);
        assert!(matches!(stage(false), Err(DiskError::Exists { .. })));
        let stream = stage(true).unwrap();
        stream.append(b"other").unwrap();
        stream.publish(&latest()).unwrap();
        assert_eq!(site.read("pipe"), b"other");
    });
}

#[test]
fn nothing_follows_a_staged_link_after_a_kill_at_any_step() {
    for (step, resume) in (0..).flat_map(|step| [(step, false), (step, true)]) {
        let mut killed = false;
        leaves_outside_alone(|site| {
            let (transfer, out) = (links_out_of(site), keeping(site, true));
            killed = killed_at(step, || drop(transfer.receive(&out)));
            if resume {
                transfer.receive(&out).unwrap();
                transfer.assert_content(&site.out);
            } else if let Staged::Open(staging, _) = transfer.stage(&out).unwrap() {
                staging.discard();
            }
        });
        if !killed {
            return assert!(step > 10, "only {step} steps");
        }
    }
}
