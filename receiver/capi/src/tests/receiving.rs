//! Destinations, keys, events, waits and stopping.

use std::io::{self, Cursor, Read};
use std::os::fd::AsRawFd;
use std::{fs, thread};

use ripplecast_sender::{SharedKey, SigningKey};

use super::*;
use crate::offer::*;
use crate::status::*;

#[test]
fn memory_holds_each_file_at_its_offset_after_all_else_is_freed() {
    let (builder, sender) = pair();
    let _sender = sender()
        .bytes("a\n", "one")
        .bytes("b", "three")
        .start()
        .unwrap();
    let receiver = start(&builder);
    ripplecast_builder_free(Some(builder));
    let event = receive(&receiver).unwrap();
    assert_eq!(receive(&receiver).err(), Some(Code::Ended));
    free(receiver);

    let offer = ripplecast_event_offer(Some(&event));
    assert_eq!(
        ripplecast_offer_id(offer),
        ripplecast_event_id(Some(&event))
    );
    assert_eq!(string(ripplecast_offer_name(offer)).unwrap(), "a\n");
    assert!(
        !string(ripplecast_offer_printable_name(offer))
            .unwrap()
            .contains('\n')
    );
    assert!(
        string(ripplecast_offer_sender(offer))
            .unwrap()
            .starts_with("127.0.0.1:")
    );
    assert_eq!(
        (
            ripplecast_offer_size(offer),
            ripplecast_offer_entry_count(offer)
        ),
        (8, 2)
    );
    let second = ripplecast_offer_entry(offer, 1).unwrap();
    assert_eq!(
        (second.kind, string(second.path).unwrap()),
        (EntryKind::File, "b".into())
    );
    assert_eq!(
        &data(&event)[second.offset as usize..][..second.size as usize],
        b"three"
    );
    // SAFETY: a file's hash has 32 bytes.
    assert_eq!(blake3::hash(b"three"), unsafe {
        *second.hash.cast::<[u8; 32]>()
    });
    assert!(ripplecast_offer_entry(offer, 2).is_none());
    assert_eq!(ripplecast_event_progress(Some(&event)).unwrap().verified, 8);
    ripplecast_event_free(Some(event));
}

#[test]
fn one_builder_starts_receivers_into_a_folder() {
    let ((mut builder, sender), out) = (pair(), tempfile::tempdir().unwrap());
    let path = out.path().join("a");
    fs::write(&path, "mine").unwrap();
    ok(set(
        &mut builder,
        ripplecast_builder_folder,
        out.path().to_str().unwrap(),
    ));
    let _sender = sender().bytes("a", "theirs").start().unwrap();
    assert_eq!(receive(&start(&builder)).err(), Some(Code::Exists));
    assert!(message().contains("already exists"));

    ok(ripplecast_builder_overwrite(Some(&mut builder), true));
    for already_there in [false, true] {
        let event = receive(&start(&builder)).unwrap();
        assert_eq!(ripplecast_event_already_there(Some(&event)), already_there);
        assert_eq!(
            string(ripplecast_event_path(Some(&event), 0)).as_deref(),
            path.to_str()
        );
        assert!(ripplecast_event_path(Some(&event), 1).is_null());
        assert!(ripplecast_event_data(Some(&event), None).is_null());
        assert_eq!(fs::read(&path).unwrap(), b"theirs");
    }
}

#[test]
fn a_link_that_leads_out_is_kept_only_on_request() {
    let ((mut builder, sender), top) = (pair(), tempfile::tempdir().unwrap());
    let (tree, out) = (top.path().join("tree"), top.path().join("out"));
    fs::create_dir(&tree).unwrap();
    std::os::unix::fs::symlink("/nowhere", tree.join("link")).unwrap();
    ok(set(
        &mut builder,
        ripplecast_builder_folder,
        out.to_str().unwrap(),
    ));
    let _sender = sender().path(tree).start().unwrap();
    for keep in [false, true] {
        ok(ripplecast_builder_unsafe_links(Some(&mut builder), keep));
        receive(&start(&builder)).unwrap();
        assert_eq!(out.join("tree/link").is_symlink(), keep);
    }
}

#[test]
fn a_descriptor_gets_a_stream() {
    let ((mut builder, sender), (mut output, input)) = (pair(), io::pipe().unwrap());
    ok(ripplecast_builder_descriptor(
        Some(&mut builder),
        input.as_raw_fd(),
    ));
    let receiver = start(&builder);
    drop(input);
    let _sender = sender()
        .stream("a", Cursor::new("piped"))
        .receivers(1)
        .start()
        .unwrap();
    let event = receive(&receiver).unwrap();
    let size = ripplecast_offer_size(ripplecast_event_offer(Some(&event)));
    assert_eq!(size, crate::RIPPLECAST_UNKNOWN_SIZE);
    let mut written = String::new();
    output.read_to_string(&mut written).unwrap();
    assert_eq!(written, "piped");
}

#[test]
fn keys_come_from_text_or_files() {
    let (shared, signing) = (
        SharedKey::from_bytes([1; 32]),
        SigningKey::from_bytes([2; 32]),
    );
    let other = SigningKey::from_bytes([3; 32]).public_key();
    let trusted = other.to_text() + &signing.public_key().to_text();
    let scratch = tempfile::tempdir().unwrap();
    let file = |name, text: &str| {
        let path = scratch.path().join(name);
        fs::write(&path, text).unwrap();
        path.to_str().unwrap().to_owned()
    };
    for from_files in [false, true] {
        let (mut builder, sender) = pair();
        if from_files {
            ok(set(
                &mut builder,
                ripplecast_builder_key_file,
                file("key", &shared.to_text()),
            ));
            ok(set(
                &mut builder,
                ripplecast_builder_trust_file,
                file("trust", &trusted),
            ));
        } else {
            ok(set(&mut builder, ripplecast_builder_key, shared.to_text()));
            ok(set(&mut builder, ripplecast_builder_trust, &*trusted));
        }
        let receiver = start(&builder);
        let _unsigned = sender()
            .bytes("a", "false")
            .key(shared.clone())
            .start()
            .unwrap();
        // SAFETY: it is a C string.
        until(|| unsafe { ripplecast_status_dropped(Some(&status(&receiver)), c"unsigned".as_ptr()) } > 0);

        let signed = sender().bytes("a", "true").key(shared.clone());
        let _signed = signed.sign(signing.clone()).start().unwrap();
        let event = receive(&receiver).unwrap();
        let signer = ripplecast_offer_signer(ripplecast_event_offer(Some(&event)));
        assert_eq!(
            (data(&event), string(signer)),
            (&b"true"[..], Some(signing.fingerprint()))
        );
    }
}

#[test]
fn following_tells_of_refusals_starts_and_progress() {
    let (mut builder, sender) = pair();
    ok(ripplecast_builder_follow(Some(&mut builder), true));
    ok(ripplecast_builder_max_size(Some(&mut builder), 1 << 22));
    let receiver = start(&builder);

    let _large = sender().bytes("large", vec![0; 1 << 23]).start().unwrap();
    let refused = wait_for(&receiver, EventKind::Refused);
    assert_eq!(ripplecast_event_code(Some(&refused)), Code::Refused);
    assert!(
        string(ripplecast_event_message(Some(&refused)))
            .unwrap()
            .contains("large")
    );

    let slow = sender().rate(Rate::Fixed(200_000));
    let _slow = slow.bytes("slow", vec![1; 1 << 22]).start().unwrap();
    let started = wait_for(&receiver, EventKind::Started);
    until(|| {
        let event = wait_for(&receiver, EventKind::Progress);
        assert_eq!(
            ripplecast_event_id(Some(&event)),
            ripplecast_event_id(Some(&started))
        );
        let progress = ripplecast_event_progress(Some(&event)).unwrap();
        assert_eq!((progress.size, progress.verified), (1 << 22, 0));
        progress.bytes > 0
    });
}

#[test]
fn a_wait_that_runs_out_differs_from_a_timeout() {
    let (mut builder, _) = pair();
    let receiver = start(&builder);
    for wait_ms in [0, 20] {
        let outcome = take(|out| ripplecast_receiver_receive(Some(&receiver), wait_ms, out));
        assert_eq!(outcome.err(), Some(Code::Again));
    }
    ok(ripplecast_builder_timeout(Some(&mut builder), 20));
    let receiver = start(&builder);
    assert_eq!(receive(&receiver).err(), Some(Code::Timeout));
    assert!(message().contains("no progress"));
    assert_eq!(receive(&receiver).err(), Some(Code::Ended));
}

#[test]
fn another_thread_can_watch_and_stop_but_not_wait_as_well() {
    let (mut builder, sender) = pair();
    ok(ripplecast_builder_observe(Some(&mut builder)));
    let receiver = start(&builder);
    let _sender = sender().bytes("a", "seen").start().unwrap();
    thread::scope(|scope| {
        // Whichever comes second is turned away at once.
        let waiters = [(); 2].map(|()| scope.spawn(|| receive(&receiver).err().unwrap()));
        until(|| waiters.iter().any(|waiter| waiter.is_finished()));
        until(|| ripplecast_status_on_air(Some(&status(&receiver)), 0).is_some());
        let status = status(&receiver);
        let heard = ripplecast_status_on_air(Some(&status), 0).unwrap();
        assert_eq!(
            (string(heard.printable_name).unwrap(), heard.size),
            ("a".into(), 4)
        );
        assert!(ripplecast_status_counters(Some(&status)).unwrap().datagrams >= heard.packets);

        ok(ripplecast_receiver_stop(Some(&receiver)));
        let codes = waiters.map(|waiter| waiter.join().unwrap());
        assert!(
            codes.contains(&Code::Ended) && codes.contains(&Code::Invalid),
            "{codes:?}"
        );
    });
}

fn status(receiver: &Receiver) -> Box<Status> {
    take(|out| ripplecast_receiver_status(Some(receiver), out)).unwrap()
}
