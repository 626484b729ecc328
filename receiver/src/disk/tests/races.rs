//! Other programs, and other receivers, at work in the output folder.

use super::*;

#[test]
fn a_second_receiver_takes_numbered_state_and_can_resume_it() {
    let (site, transfer) = (Site::new(), Transfer::sample());
    let (first, _) = transfer.open(&site.folder());
    drop(transfer.filled(&site.folder()));
    assert_eq!(list(&site.out), [STATE, &format!("{STATE}-2")]);
    first.discard();
    assert_eq!(transfer.open(&site.folder()).1.done.len(), 4);
}

#[test]
fn a_second_receiver_may_finish_at_any_step_of_the_first() {
    without_root(|| {
        let transfer = Transfer::sample();
        for (overwrite, merge) in [(false, false), (false, true), (true, false), (true, true)] {
            for step in 0.. {
                let site = Site::in_memory();
                if merge {
                    let top = Transfer::of([with(0o555, 1, folder("top"))]);
                    top.receive(&site.folder()).unwrap();
                }
                let open = || Folder::open(&site.out, overwrite).unwrap();
                let (rival, out) = (transfer.clone(), open());
                let finish = move || drop(rival.receive(&out).unwrap());
                let (first, raced) = at_step(step, finish, || transfer.receive(&open()));
                assert_eq!(first.unwrap().paths.len(), 2, "step {step}");
                transfer.assert_exact(&site.out);
                if !raced {
                    break;
                }
            }
        }
    });
}

#[test]
fn receivers_on_many_threads_all_end_well() {
    without_root(|| {
        let transfer = Transfer::sample();
        for round in 0..100 {
            let site = Site::in_memory();
            if round % 4 >= 2 {
                let top = Transfer::of([with(0o555, 1, folder("top"))]);
                top.receive(&site.folder()).unwrap();
            }
            let out = Folder::open(&site.out, round % 2 == 1).unwrap();
            let start = std::sync::Barrier::new(4);
            std::thread::scope(|scope| {
                for _ in 0..4 {
                    scope.spawn(|| {
                        start.wait();
                        transfer.receive(&out).unwrap()
                    });
                }
            });
            transfer.assert_content(&site.out);
        }
    });
}

#[test]
fn a_file_that_appears_at_any_step_is_not_replaced() {
    let transfer = Transfer::sample();
    for name in ["top", "second"] {
        for step in 0.. {
            let site = Site::in_memory();
            let staging = transfer.filled(&site.folder());
            let path = site.at(name);
            let appear = move || {
                if !path.exists() {
                    fs::write(path, "mine").unwrap();
                }
            };
            let (published, raced) = at_step(step, appear, || staging.publish(&latest()));
            if let Err(error) = published {
                assert!(matches!(error, DiskError::Exists { .. }), "{error}");
                assert_eq!(site.read(name), b"mine");
                // Nothing is lost: once the way is clear, the same state publishes.
                fs::remove_file(site.at(name)).unwrap();
                staging.publish(&latest()).unwrap();
            } else {
                assert!(step > 8, "step {step} replaced {name}");
            }
            staging.discard();
            transfer.assert_exact(&site.out);
            if !raced {
                break;
            }
        }
    }
}

#[test]
fn a_folder_swapped_for_a_link_at_any_step_leads_nowhere() {
    let transfer = Transfer::of([
        with(0o700, 1, folder("d")),
        file("d/secret", "new"),
        file("d/other", "new"),
    ]);
    for step in 0.. {
        let site = Site::in_memory();
        site.put("d/secret", "old");
        let (place, away, outside) = (site.at("d"), site.at("away"), site.outside.clone());
        let swap = move || {
            fs::rename(&place, away).unwrap();
            std::os::unix::fs::symlink(outside, place).unwrap();
        };
        let (_, raced) = at_step(step, swap, || transfer.receive(&site.overwriting()));
        assert_ne!(fs::metadata(&site.outside).unwrap().mtime(), 1);
        if !raced {
            break;
        }
    }
}
