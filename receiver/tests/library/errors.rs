//! Each failure has its own type, so that a program can act on it.

use std::fs;
use std::io::{self, Cursor};
use std::time::Duration;

use ripplecast_receiver::{Builder, DiskError, DropReason, Error, NetError, SharedKey};
use ripplecast_sender::{self as sender, SigningKey};

use crate::support::{MIB, noise, on_air};

#[test]
fn bad_settings_fail_at_the_start() {
    on_air(|air| {
        let error = |builder: Builder| builder.start().unwrap_err();
        let low = error(air.receiver().memory(MIB));
        assert!(
            matches!(&low, Error::Invalid(text) if text.contains("at least")),
            "{low:?}"
        );
        let endless = error(air.receiver().writer(io::sink()).follow(true));
        assert!(matches!(endless, Error::Invalid(_)), "{endless:?}");
        let stateless = error(air.receiver().state("state"));
        assert!(matches!(stateless, Error::Invalid(_)), "{stateless:?}");
        let unknown = error(air.receiver().interface("no-such-link"));
        assert!(
            matches!(unknown, Error::Net(NetError::UnknownInterface { .. })),
            "{unknown:?}"
        );

        let file = tempfile::NamedTempFile::new().unwrap();
        let blocked = error(air.receiver().folder(file.path().join("out")));
        assert!(
            matches!(blocked, Error::Disk(DiskError::Io { .. })),
            "{blocked:?}"
        );
    });
}

#[test]
fn a_unicast_port_has_one_receiver() {
    on_air(|air| {
        let air = air.unicast();
        let _first = air.receiver().start().unwrap();
        let error = air.receiver().start().unwrap_err();
        assert!(
            matches!(error, Error::Net(NetError::PortInUse { .. })),
            "{error:?}"
        );
    });
}

#[test]
fn silence_is_a_timeout_and_then_the_end() {
    on_air(|air| {
        let limit = Duration::from_millis(50);
        let mut receiver = air.receiver().timeout(limit).start_blocking().unwrap();
        match receiver.receive() {
            Err(Error::Timeout { after, status, .. }) => {
                assert_eq!((after, status.datagrams, status.group), (limit, 0, air.0));
            }
            other => panic!("{other:?}"),
        }
        assert!(matches!(receiver.receive(), Err(Error::Ended)));
    });
}

#[test]
fn a_timeout_among_bad_keys_names_the_reason() {
    type Case = (
        fn(sender::Builder) -> sender::Builder,
        fn(Builder) -> Builder,
        DropReason,
    );
    fn shared(byte: u8) -> SharedKey {
        SharedKey::from_bytes([byte; 32])
    }
    fn signing(byte: u8) -> SigningKey {
        SigningKey::from_bytes([byte; 32])
    }
    let cases: [Case; 5] = [
        (|s| s.key(shared(1)), |r| r, DropReason::KeyMissing),
        (
            |s| s.key(shared(1)),
            |r| r.key(shared(2)),
            DropReason::KeyWrong,
        ),
        (|s| s, |r| r.key(shared(1)), DropReason::Unkeyed),
        (
            |s| s,
            |r| r.trust(signing(1).public_key()),
            DropReason::Unsigned,
        ),
        (
            |s| s.sign(signing(2)),
            |r| r.trust(signing(1).public_key()),
            DropReason::Untrusted,
        ),
    ];
    for (sender, receiver, expected) in cases {
        on_air(move |air| {
            let _sender = sender(air.sender().bytes("a", "secret")).start().unwrap();
            // On a busy machine the time may run out before the first announcement is heard.
            for millis in (0..).map(|attempt| 400 << attempt) {
                let builder = receiver(air.receiver()).timeout(Duration::from_millis(millis));
                match builder.start_blocking().unwrap().receive() {
                    Err(Error::Untrusted { reason, .. }) => return assert_eq!(reason, expected),
                    Err(Error::Timeout { status, .. }) if status.drops.get(expected) == 0 => {}
                    other => panic!("{expected:?}: {other:?}"),
                }
            }
        });
    }
}

#[test]
fn what_does_not_fit_is_refused() {
    on_air(|air| {
        let sender = air.sender().bytes("a", vec![0; 49 * MIB]).bytes("b", "");
        let _sender = sender.start().unwrap();
        for (builder, why) in [
            (air.receiver().max_size(1000), "limit"),
            (air.receiver().memory(96 * MIB), "half the memory"),
            (air.receiver().writer(io::sink()), "several files"),
        ] {
            match builder.start_blocking().unwrap().receive() {
                Err(Error::Refused(refusal)) => assert!(refusal.reason.contains(why), "{refusal}"),
                other => panic!("{why}: {other:?}"),
            }
        }
    });
}

#[test]
fn the_advice_on_memory_is_enough() {
    /// The number before "MiB".
    fn mebibytes(text: &str) -> usize {
        let (before, _) = text.split_once(" MiB").expect(text);
        before.rsplit(' ').next().unwrap().parse().expect(text)
    }

    let destinations: [fn(Builder) -> Builder; 2] = [Builder::in_memory, |b| b.writer(io::sink())];
    for destination in destinations {
        on_air(move |air| {
            let _sender = air
                .fast_sender()
                .bytes("a", noise(1, 5 * MIB))
                .start()
                .unwrap();
            let receive = |mebibytes| {
                let builder = destination(air.receiver()).memory(mebibytes * MIB);
                builder.start_blocking()?.receive()
            };
            let least = mebibytes(&receive(1).unwrap_err().to_string());
            let outcome = match receive(least) {
                Err(Error::Refused(refusal)) => receive(mebibytes(&refusal.reason)),
                outcome => outcome,
            };
            assert_eq!(outcome.unwrap().progress.verified, 5 * MIB as u64);
        });
    }
}

#[test]
fn a_stream_that_outgrows_the_limit_is_refused() {
    on_air(|air| {
        let mut receiver = air.receiver().max_size(1000).start_blocking().unwrap();
        let sender = air.fast_sender().stream("a", Cursor::new(noise(2, 50_000)));
        let _sender = sender.start().unwrap();
        let error = receiver.receive().unwrap_err();
        assert!(
            matches!(&error, Error::Refused(refusal) if refusal.size.is_none()),
            "{error:?}"
        );
    });
}

#[test]
fn a_different_file_is_replaced_only_with_overwrite() {
    on_air(|air| {
        let out = tempfile::tempdir().unwrap();
        let path = out.path().join("a");
        fs::write(&path, "mine").unwrap();
        let _sender = air.send("a", "theirs");
        let receive = |overwrite| {
            let builder = air.receiver().folder(out.path()).overwrite(overwrite);
            builder.start_blocking().unwrap().receive()
        };
        let error = receive(false).unwrap_err();
        assert!(
            matches!(error, Error::Disk(DiskError::Exists { .. })),
            "{error:?}"
        );
        assert_eq!(fs::read(&path).unwrap(), b"mine");
        receive(true).unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"theirs");
    });
}
