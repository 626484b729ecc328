//! Small whole transfers, as a receiver that lost a third of the packets heard them.
//!
//! A capture is datagrams, each behind its length in two big-endian bytes.

use std::time::Duration;

use ripplecast_proto::code::Code;
use ripplecast_proto::receive::{self, Config, Event, Receiver};
use ripplecast_proto::send::Settings;

use crate::host::{Host, Style};
use crate::source::{NAME, Source, settings};
use crate::{key, read, signer, write_if_missing};

/// The words of its name say how each was sent.
const CAPTURES: [&str; 11] = [
    "raptor",
    "lt",
    "repairable",
    "signed",
    "keyed",
    "stream",
    "stream-keyed-signed",
    "zeros",
    "packed",
    "packed-stream",
    "packed-update",
];

#[test]
fn every_capture_decodes() {
    for name in CAPTURES {
        let mut listener = Listener::new(name);
        datagrams(name).iter().for_each(|it| listener.hear(it));
        assert!(listener.complete, "{name}: {:?}", listener.receiver.drops());
        assert!(listener.copy == content(name), "{name}");
    }
}

#[test]
fn a_receiver_in_memory_refuses_an_update() {
    let (mut receiver, mut events) = (Config::new([4; 32]).build(), Vec::new());
    for mut datagram in datagrams("packed-update") {
        receiver.handle_packet(Duration::ZERO, &mut datagram);
        events.extend(receiver.poll_event(Duration::ZERO));
    }
    assert!(matches!(events[..], [Event::Refused(_)]), "{events:?}");
}

#[test]
#[ignore = "writes fixtures"]
fn write_missing_captures() {
    for name in CAPTURES {
        write_if_missing(&format!("{name}.capture"), || record(name));
    }
}

fn datagrams(name: &str) -> Vec<Vec<u8>> {
    let (capture, mut datagrams) = (read(&format!("{name}.capture")), Vec::new());
    let mut rest = &capture[..];
    while let Some((len, tail)) = rest.split_first_chunk() {
        let datagram;
        (datagram, rest) = tail.split_at(u16::from_be_bytes(*len).into());
        datagrams.push(datagram.to_vec());
    }
    datagrams
}

fn record(name: &str) -> Vec<u8> {
    let settings = Settings {
        code: name.parse().unwrap_or(Code::Raptor),
        overhead: Some(if name == "packed-stream" { 0.8 } else { 3.0 }),
        compression: name.contains("packed").then_some(3),
        key: name.contains("keyed").then(key),
        signing_key: name.contains("signed").then(signer),
        ..settings(if name == "raptor" { 15 } else { 12 })
    };
    let data = content(name);
    let source = match name {
        "packed" => Source::files(
            settings,
            &[&data[..13_000], &data[13_000..16_000], &data[16_000..]],
            3,
        ),
        "packed-update" => Source::update(settings, &old_copy(), &data[..1000], 3),
        _ => Source::new(settings, name.contains("stream"), data, 3),
    };
    let (mut listener, mut capture) = (Listener::new(name), Vec::new());
    for (_, datagram) in source.enumerate().filter(|(at, _)| at % 3 != 1) {
        capture.extend((datagram.len() as u16).to_be_bytes());
        capture.extend(&datagram);
        listener.hear(&datagram);
        if listener.complete {
            return capture;
        }
    }
    panic!("{name} did not arrive");
}

fn content(name: &str) -> Vec<u8> {
    let mut noise = vec![0; 4096];
    blake3::Hasher::new().finalize_xof().fill(&mut noise);
    let text: Vec<u8> = (0..)
        .flat_map(|it| format!("line {it}\n").into_bytes())
        .take(4808)
        .collect();
    match name {
        "raptor" => squares(33_000),
        "zeros" => [vec![0; 8192], squares(900)].concat(),
        // A block that does not shrink, one of zeros, and text. Then two identical files.
        "packed" => [&noise[..], &[0; 4096], &text, &squares(3000).repeat(2)].concat(),
        "packed-stream" => [noise, text].concat(),
        "packed-update" => [&text[..1000], &old_copy()].concat(),
        // Two blocks, the second of them short.
        _ => squares(5000),
    }
}

fn old_copy() -> Vec<u8> {
    squares(9000)
}

fn squares(len: u64) -> Vec<u8> {
    (0..len).map(|at| (at * at % 65_521) as u8).collect()
}

struct Listener {
    receiver: Receiver,
    /// Takes an update, which a `Receiver` would refuse.
    with_base: Option<Host>,
    copy: Vec<u8>,
    complete: bool,
}

impl Listener {
    fn new(name: &str) -> Self {
        let mut config = Config::new([4; 32]);
        if name.contains("keyed") {
            config = config.key(key());
        }
        if name.contains("signed") {
            config = config.trust(signer().public_key());
        }
        let with_base = name.contains("update").then(|| {
            let mut host = Host::new(receive::Settings::default(), Style::from_bits(0), 4);
            host.old = Some(old_copy());
            host
        });
        Listener {
            with_base,
            receiver: config.build(),
            copy: Vec::new(),
            complete: false,
        }
    }

    fn hear(&mut self, datagram: &[u8]) {
        let now = Duration::ZERO;
        if let Some(host) = &mut self.with_base {
            host.hear(now, datagram);
            if let Some(&id) = host.log.whole.first() {
                (self.copy, self.complete) = (host.copy(id), true);
            }
            return;
        }
        self.receiver.handle_packet(now, &mut datagram.to_vec());
        while let Some(event) = self.receiver.poll_event(now) {
            match event {
                Event::Offered(offer) => {
                    assert_eq!(offer.name(), NAME);
                    self.receiver.accept(now, offer.id());
                }
                Event::Block { offset, data, .. } => {
                    let end = offset as usize + data.len();
                    self.copy.resize(self.copy.len().max(end), 0);
                    self.copy[offset as usize..end].copy_from_slice(&data);
                }
                Event::Complete(_) => self.complete = true,
                other => panic!("{other:?}"),
            }
        }
    }
}
