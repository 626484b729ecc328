//! Null pointers, bad values and panics all come back as errors.

use std::ptr::{null, null_mut};

use super::*;
use crate::boundary::{attempt, value};
use crate::offer::*;
use crate::status::*;

const STRING_SETTERS: [StringSetter; 11] = [
    ripplecast_builder_folder,
    ripplecast_builder_group,
    ripplecast_builder_interface,
    ripplecast_builder_subscribe,
    ripplecast_builder_source,
    ripplecast_builder_name,
    ripplecast_builder_key,
    ripplecast_builder_key_file,
    ripplecast_builder_trust,
    ripplecast_builder_trust_file,
    ripplecast_builder_label,
];

#[test]
fn null_is_an_error_that_names_the_argument() {
    #[track_caller]
    fn names(code: Code, argument: &str) {
        assert_eq!(code, Code::Invalid);
        assert_eq!(message(), format!("`{argument}` must not be NULL"));
    }

    let (mut builder, _) = pair();
    for setter in STRING_SETTERS {
        // SAFETY: it is a C string.
        names(unsafe { setter(None, c"x".as_ptr()) }, "builder");
        // SAFETY: null is allowed.
        assert_eq!(unsafe { setter(Some(&mut builder), null()) }, Code::Invalid);
    }
    for code in [
        ripplecast_builder_in_memory(None),
        ripplecast_builder_descriptor(None, 1),
        ripplecast_builder_sink(None, None, None, None, true, null_mut()),
        ripplecast_builder_accept(None, None, null_mut()),
        ripplecast_builder_overwrite(None, true),
        ripplecast_builder_unsafe_links(None, true),
        ripplecast_builder_follow(None, true),
        ripplecast_builder_timeout(None, 1),
        ripplecast_builder_max_size(None, 1),
        ripplecast_builder_memory(None, 1),
        ripplecast_builder_silent(None, true),
        ripplecast_builder_inactivation(None, true),
        ripplecast_builder_thread_priorities(None, true),
        ripplecast_builder_observe(None),
    ] {
        names(code, "builder");
    }
    names(
        ripplecast_builder_sink(Some(&mut builder), None, None, None, true, null_mut()),
        "write",
    );
    names(
        ripplecast_builder_accept(Some(&mut builder), None, null_mut()),
        "accept",
    );
    names(ripplecast_receiver_start(Some(&builder), None), "receiver");
    names(
        take(|out| ripplecast_receiver_start(None, out))
            .err()
            .unwrap(),
        "builder",
    );
    names(
        take(|out| ripplecast_receiver_receive(None, 0, out))
            .err()
            .unwrap(),
        "receiver",
    );
    names(
        take(|out| ripplecast_receiver_next(None, 0, out))
            .err()
            .unwrap(),
        "receiver",
    );
    names(
        take(|out| ripplecast_receiver_status(None, out))
            .err()
            .unwrap(),
        "receiver",
    );
    names(ripplecast_receiver_stop(None), "receiver");
    names(ripplecast_event_code(None), "event");

    let receiver = start(&builder);
    names(
        ripplecast_receiver_receive(Some(&receiver), -1, None),
        "event",
    );
    names(ripplecast_receiver_next(Some(&receiver), -1, None), "event");
    names(ripplecast_receiver_status(Some(&receiver), None), "status");
}

#[test]
fn getters_give_nothing_for_null() {
    let strings = [
        ripplecast_event_message(None),
        ripplecast_event_path(None, 0),
        ripplecast_event_skipped(None, 0),
        ripplecast_offer_name(None),
        ripplecast_offer_printable_name(None),
        ripplecast_offer_signer(None),
        ripplecast_offer_sender(None),
    ];
    assert_eq!(strings, [null(); 7]);
    assert_eq!(ripplecast_event_type(None), EventKind::Other);
    assert_eq!(ripplecast_event_id(None) + ripplecast_offer_id(None), 0);
    assert_eq!(
        (
            ripplecast_offer_size(None),
            ripplecast_offer_entry_count(None)
        ),
        (0, 0)
    );
    assert!(ripplecast_event_offer(None).is_none() && ripplecast_event_progress(None).is_none());
    assert!(ripplecast_event_data(None, None).is_null() && !ripplecast_event_already_there(None));
    assert!(ripplecast_offer_entry(None, 0).is_none());
    assert!(
        ripplecast_status_counters(None).is_none() && ripplecast_status_on_air(None, 0).is_none()
    );
    // SAFETY: null is allowed.
    assert_eq!(unsafe { ripplecast_status_dropped(None, null()) }, 0);

    ripplecast_builder_free(None);
    // SAFETY: null is allowed.
    unsafe { ripplecast_receiver_free(null_mut()) };
    ripplecast_event_free(None);
    ripplecast_status_free(None);
}

#[test]
fn a_bad_value_is_explained_and_changes_nothing() {
    let (mut builder, sender) = pair();
    let cases: [(StringSetter, &[u8], Code, &str); 8] = [
        (
            ripplecast_builder_group,
            b"nowhere",
            Code::Invalid,
            "bad group",
        ),
        (
            ripplecast_builder_source,
            b"1.2.3",
            Code::Invalid,
            "bad source",
        ),
        (ripplecast_builder_name, b"\xff", Code::Invalid, "UTF-8"),
        (ripplecast_builder_folder, b"", Code::Invalid, "empty"),
        (ripplecast_builder_key, b"hunter2", Code::Key, "key"),
        (ripplecast_builder_trust, b"", Code::Key, "key"),
        (
            ripplecast_builder_key_file,
            b"/dev/null/key",
            Code::Key,
            "/dev/null/key",
        ),
        (
            ripplecast_builder_trust_file,
            b"/dev/zero",
            Code::Key,
            "too large",
        ),
    ];
    for (setter, value, code, words) in cases {
        assert_eq!(set(&mut builder, setter, value), code);
        assert!(message().contains(words), "{}", message());
    }
    assert_eq!(
        ripplecast_builder_descriptor(Some(&mut builder), -1),
        Code::Invalid
    );
    assert_eq!(
        ripplecast_builder_timeout(Some(&mut builder), 0),
        Code::Invalid
    );
    ok(ripplecast_builder_timeout(
        Some(&mut builder),
        crate::RIPPLECAST_FOREVER,
    ));

    let _sender = sender().bytes("a", "still works").start().unwrap();
    assert_eq!(data(&receive(&start(&builder)).unwrap()), b"still works");
}

#[test]
fn settings_that_cannot_work_fail_at_the_start() {
    let fails = |change: fn(&mut Builder) -> Code| {
        let (mut builder, _) = pair();
        ok(change(&mut builder));
        take(|out| ripplecast_receiver_start(Some(&builder), out)).err()
    };
    assert_eq!(
        fails(|b| ripplecast_builder_memory(Some(b), 1)),
        Some(Code::Invalid)
    );
    assert_eq!(
        fails(|b| set(b, ripplecast_builder_interface, "no-such-link")),
        Some(Code::Invalid)
    );
    assert_eq!(
        fails(|b| set(b, ripplecast_builder_folder, "/dev/null/out")),
        Some(Code::Disk)
    );
}

#[test]
fn a_device_needs_overwrite_and_must_be_one() {
    let (mut builder, _) = pair();
    let start = |builder: &Builder| take(|out| ripplecast_receiver_start(Some(builder), out)).err();
    let mut device = |path, state| {
        // SAFETY: they are C strings, or null.
        unsafe { ripplecast_builder_device(Some(&mut builder), path, state) }
    };
    assert_eq!(device(null(), null()), Code::Invalid);
    assert_eq!(device(c"/dev/null".as_ptr(), c"".as_ptr()), Code::Invalid);
    ok(device(c"/dev/null".as_ptr(), null()));
    assert_eq!(start(&builder), Some(Code::Invalid));
    ok(ripplecast_builder_overwrite(Some(&mut builder), true));
    assert_eq!(start(&builder), Some(Code::Disk));
    assert!(message().contains("/dev/null"), "{}", message());
}

#[test]
fn a_panic_stops_at_the_boundary() {
    assert_eq!(
        attempt(|| panic!("number {}\0", message().len())),
        Code::Internal
    );
    assert_eq!(message(), "a bug in libripplecast: number 0?");
    assert!(value::<*const u8>(|| panic!("plain")).is_null());
    assert_eq!(message(), "a bug in libripplecast: plain");
    assert_eq!(
        std::thread::spawn(message).join().unwrap(),
        "",
        "each thread has its own"
    );
}
