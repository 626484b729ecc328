//! `recv --pcap` and `listen --pcap`.

mod build;

use std::io::{Read, Write};
use std::net::UdpSocket;
use std::time::Duration;

use flate2::{Compression, write::GzEncoder};

use crate::support::{MB, Process, Scene, assert_mentions, noise};
use build::{ETHERNET, Format, PLAIN, ipv4, ipv6, packets, udp};

/// What the golden captures call their file.
const COPY: &str = "out/quarterly-figures.bin";

#[test]
fn every_link_type_and_file_format_gives_the_file_back() {
    let datagrams = golden("raptor");
    let ethernet = |types: &[u8]| [&[2; 12], types].concat();
    let links = [
        (ETHERNET, ethernet(&[8, 0]), false),
        (ETHERNET, ethernet(&[0x81, 0, 0, 5, 0x86, 0xdd]), true),
        (
            ETHERNET,
            ethernet(&[0x88, 0xa8, 0, 5, 0x81, 0, 0, 6, 8, 0]),
            false,
        ),
        (113, [&[0; 14][..], &[8, 0]].concat(), false),
        (276, [&[0x86, 0xdd][..], &[0; 18]].concat(), true),
        (101, Vec::new(), true),
        (0, vec![2, 0, 0, 0], false),
        (108, vec![0, 0, 0, 24], true),
    ];
    for (at, (link, header, is_ipv6)) in links.into_iter().enumerate() {
        let ip = |it: &Vec<u8>| match is_ipv6 {
            true => ipv6(17, &udp(it)),
            false => ipv4(&udp(it), 0, 0),
        };
        let frames = Vec::from_iter(datagrams.iter().map(|it| [header.clone(), ip(it)].concat()));
        let format = Format {
            link,
            is_big_endian: at & 1 > 0,
            has_nanoseconds: at & 2 > 0,
            ..PLAIN
        };
        let other = Format {
            is_big_endian: !format.is_big_endian,
            ..format
        };
        let (first, second) = frames.split_at(frames.len() / 2);
        assert_gives_the_file(&format.pcap(&frames));
        assert_gives_the_file(&[format.pcapng(first), other.pcapng(second)].concat());
    }
}

#[test]
fn a_gzipped_stream_goes_from_stdin_to_stdout() {
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(&PLAIN.pcapng(&packets(&golden("stream"))))
        .unwrap();
    let (scene, mut copy) = (Scene::new(), Vec::new());
    let (receiver, mut stdout) =
        Process::with_stdout(scene.command("recv --pcap - --stdout --json"));
    let mut receiver = receiver.fed(&gzip.finish().unwrap());
    stdout.read_to_end(&mut copy).unwrap();
    receiver.completes();
    assert!(copy == squares(5000));
}

#[test]
fn offloaded_datagrams_are_split_plain_or_sealed() {
    let scene = Scene::new();
    let data = scene.file("image", 300_000);
    scene.run("keygen --shared key").exits(0);
    for (out, key) in [("plain", ""), ("sealed", "--key key")] {
        let datagrams = record(&scene, &format!("image {key}"), 500);
        let runs = datagrams.chunk_by(|a, b| a.len() == b.len());
        let merged = Vec::from_iter(runs.flat_map(|run| run.chunks(40)).map(|it| it.concat()));
        assert!(merged.len() < datagrams.len() / 2);
        let capture = PLAIN.pcap(&packets(&merged));
        let complete = recv(&scene, &capture, &format!("--out {out} {key}")).completes();
        assert_eq!(complete.drops("checksum") + complete.drops("key_wrong"), 0);
        scene.assert_holds(format!("{out}/image"), &data);
    }
    let message = scene.run("recv --pcap capture --json").fails(4);
    assert_mentions(&message, &["--key"]);
}

#[test]
fn fragments_are_reassembled_in_any_order_and_missing_ones_are_named() {
    let (mut v4, mut v6, mut firsts) = (Vec::new(), Vec::new(), Vec::new());
    for (id, datagram) in (0u16..).zip(golden("raptor")) {
        let whole = udp(&datagram);
        let (head, tail) = whole.split_at(32);
        let fragment = |field: u16, part: &[u8]| {
            let header = [17 << 8, field, 0, id].map(u16::to_be_bytes);
            ipv6(44, &[header.as_flattened(), part].concat())
        };
        v4.extend([ipv4(tail, id, 32 / 8), ipv4(head, id, 0x2000)]);
        v6.extend([fragment(1, head), fragment(32, tail)]);
        firsts.push(ipv4(head, id, 0x2000));
    }
    assert_gives_the_file(&PLAIN.pcap(&v4));
    assert_gives_the_file(&PLAIN.pcap(&v6));
    let scene = Scene::new();
    let mut receiver = recv(&scene, &PLAIN.pcap(&firsts), "");
    assert_mentions(&receiver.wait_for_advice("fragments"), &["filter by host"]);
    assert_eq!(
        receiver.exits(3).last("capture")["unassembled"],
        firsts.len()
    );
}

#[test]
fn no_packet_is_lost_to_the_speed_of_reading() {
    let scene = Scene::bulky();
    let data = scene.file("image", 24 * MB);
    let frames = packets(&record(&scene, "image", 26_000));
    let capture = Format {
        gap: Duration::ZERO,
        ..PLAIN
    }
    .pcap(&frames);
    let complete = recv(&scene, &capture, "--out out --memory 16MiB").completes();
    assert_eq!(complete.drops("no_room") + complete.drops("unannounced"), 0);
    scene.assert_holds("out/image", &data);
}

#[test]
fn a_truncated_capture_is_named_and_another_continues_it() {
    let (scene, frames) = (Scene::new(), packets(&golden("raptor")));
    let half = PLAIN.pcap(&frames[..frames.len() / 2]);
    let mut first = recv(&scene, &half[..half.len() - 5], "--out out");
    assert_mentions(
        &first.fails(3),
        &["the capture ends before the transfer is whole"],
    );
    let kinds = Vec::from_iter(
        first
            .all("advice")
            .iter()
            .map(|it| it.text("kind").to_owned()),
    );
    assert_eq!(kinds, ["stalled", "tally", "truncated"]);
    // The announcement and the manifest, and then only what the first capture lacked.
    let is_new = |(at, it): &(usize, Vec<u8>)| it[3] != 1 || *at >= frames.len() / 2 - 1;
    let rest = golden("raptor").into_iter().enumerate().filter(is_new);
    let rest = packets(&Vec::from_iter(rest.map(|(_, it)| it)));
    let complete = recv(&scene, &PLAIN.pcap(&rest), "--out out").completes();
    assert!(complete.number("resumed") > 0.0);
    scene.assert_holds(COPY, &squares(33_000));
}

#[test]
fn what_is_wrong_with_a_capture_is_named() {
    let (scene, frames) = (Scene::new(), packets(&golden("raptor")));
    for snap_length in [24, 80] {
        let mut receiver = recv(
            &scene,
            &Format {
                snap_length,
                ..PLAIN
            }
            .pcap(&frames),
            "",
        );
        let length = format!("snap length of {snap_length} bytes");
        assert_mentions(&receiver.wait_for_advice("snap_length"), &[&length, "-s 0"]);
        receiver.fails(3);
    }
    // Announcements fit and symbols do not, which is not the path's fault.
    scene.file("image", 100_000);
    let symbols = packets(&record(&scene, "image", 100));
    let mut receiver = recv(
        &scene,
        &Format {
            snap_length: 300,
            ..PLAIN
        }
        .pcap(&symbols),
        "",
    );
    let advice = receiver.exits(3).all("advice");
    assert_eq!(
        Vec::from_iter(advice.iter().map(|it| it.text("kind"))),
        ["tally", "snap_length"]
    );
    let (whole, other) = (PLAIN.pcap(&frames), packets(&[b"hello".to_vec()]));
    for (capture, flags, exit, words) in [
        (
            &b"plain text, and some more of it"[..],
            "",
            2,
            "is no pcap or pcapng capture",
        ),
        (b"", "", 2, "is no pcap or pcapng capture"),
        (&whole[..10], "", 3, "is truncated"),
        (
            &Format { link: 127, ..PLAIN }.pcap(&frames),
            "",
            2,
            "link type 127",
        ),
        (
            &PLAIN.pcap(&other),
            "",
            3,
            "1 packet, and none from a Ripplecast sender",
        ),
        (
            &whole,
            "--group 239.9.9.9",
            3,
            "from 10.0.0.1 to 239.1.2.3:9000",
        ),
        (
            &whole,
            "--source 10.0.0.2",
            3,
            "from 10.0.0.1 to 239.1.2.3:9000",
        ),
    ] {
        assert_mentions(&recv(&scene, capture, flags).fails(exit), &[words]);
        let line = format!("listen --pcap capture --json {flags}");
        assert_mentions(&scene.run(&line).fails(exit), &[words]);
    }
    recv(&scene, &whole, "--group 239.1.2.3:9000 --source 10.0.0.1").completes();
    assert_mentions(
        &scene.run("recv --pcap absent --json").fails(1),
        &["cannot read absent"],
    );
    for flag in ["--from 127.0.0.1", "--interface lo"] {
        assert_mentions(
            &recv(&scene, &whole, flag).exits(2).text,
            &["cannot be used with"],
        );
    }
}

#[test]
fn damage_anywhere_ends_with_a_message_and_no_panic() {
    let (scene, frames) = (Scene::new(), packets(&golden("lt")[..6]));
    let short_block = [
        PLAIN.pcapng(&frames),
        vec![1, 0, 0, 0x80, 8, 0, 0, 0, 0, 0, 0, 0],
    ]
    .concat();
    assert_mentions(
        &recv(&scene, &short_block, "").wait_for_advice("damaged"),
        &["the 6 packets"],
    );
    for capture in [PLAIN.pcap(&frames), PLAIN.pcapng(&frames)] {
        for round in 0..40 {
            let mut damaged = capture.clone();
            for draw in noise(&round.to_string(), 8).chunks(2) {
                damaged[4 + usize::from(draw[0])] = draw[1];
            }
            let mut receiver = recv(&scene, &damaged, "");
            let exit = receiver.wait("error").number("exit");
            assert!(!receiver.exits(exit as i32).text.contains("panicked"));
        }
    }
}

#[test]
fn following_takes_every_transfer_and_succeeds_only_if_all_are_whole() {
    let scene = Scene::new();
    let data = ["one", "two"].map(|name| scene.file(name, 100_000));
    let [one, two] = ["one", "two"].map(|name| packets(&record(&scene, name, 200)));
    let later = Format {
        start: PLAIN.start + 3600,
        ..PLAIN
    };
    let both = [PLAIN.pcapng(&one), later.pcapng(&two)].concat();
    assert_eq!(
        recv(&scene, &both, "--follow --out a")
            .exits(0)
            .all("complete")
            .len(),
        2
    );
    scene.assert_holds("a/one", &data[0]);
    scene.assert_holds("a/two", &data[1]);
    let short = [PLAIN.pcapng(&one), later.pcapng(&two[..50])].concat();
    assert_eq!(
        recv(&scene, &short, "--follow --out b")
            .exits(3)
            .all("complete")
            .len(),
        1
    );
    let announced = [PLAIN.pcapng(&one), later.pcapng(&two[..1])].concat();
    assert_mentions(
        &recv(&scene, &announced, "--follow --out e").fails(3),
        &["ends before two"],
    );
    recv(&scene, &announced, "--follow --name one --out f").exits(0);
    let damaged = [PLAIN.pcap(&one), vec![0xff; 2 * MB]].concat();
    assert_mentions(
        &recv(&scene, &damaged, "--follow --out d").fails(1),
        &["is damaged"],
    );
    scene.write("c/one", "another file");
    recv(&scene, &both, "--follow --out c").fails(1);

    let mut listener = scene.run("listen --pcap capture --json");
    assert_eq!(listener.exits(0).last("off_air")["name"], "one");
    assert_eq!(
        listener.last("summary")["senders"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    let mut listener = scene.run("listen --pcap capture --duration 1min --json");
    assert_eq!(
        listener.exits(0).last("summary")["senders"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
}

#[test]
fn rates_and_losses_are_those_of_the_capture() {
    let (scene, datagrams) = (Scene::new(), golden("raptor"));
    let format = Format {
        gap: Duration::from_millis(50),
        has_nanoseconds: true,
        ..PLAIN
    };
    let capture = format.pcapng(&packets(&datagrams));
    recv(&scene, &capture, "--record-trace trace").completes();
    // The golden captures lack every third packet.
    let trace = scene.text("trace");
    assert!(
        trace.lines().filter(|it| *it == "1 2").count() >= datagrams.len() / 2 - 2,
        "{trace}"
    );
    let summary = scene
        .run("listen --pcap capture --json")
        .exits(0)
        .last("summary");
    let figure = |name: &str| summary["senders"][0][name].as_f64().unwrap();
    let rate = datagrams.concat().len() as f64 * 8.0 / (0.05 * (datagrams.len() - 1) as f64);
    assert!((figure("rate") - rate).abs() < 2.0, "{summary:?}");
    assert!((figure("loss") - 1.0 / 3.0).abs() < 0.02, "{summary:?}");
    // An hour of the capture's time takes none of ours.
    recv(&scene, &capture, "--out late --impair 'delay 3600s'").completes();
    recv(&scene, &capture, "--out lossy --impair 'loss 50%' --seed 1").fails(3);
}

fn recv(scene: &Scene, capture: &[u8], flags: &str) -> Process {
    scene.write("capture", capture);
    scene.run(&format!("recv --pcap capture --json {flags}"))
}

#[track_caller]
fn assert_gives_the_file(capture: &[u8]) {
    let scene = Scene::new();
    recv(&scene, capture, "--out out").completes();
    scene.assert_holds(COPY, &squares(33_000));
}

/// The first datagrams of a real sender, on the loopback interface.
fn record(scene: &Scene, line: &str, count: usize) -> Vec<Vec<u8>> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    socket2::SockRef::from(&socket)
        .set_recv_buffer_size(4 << 20)
        .unwrap();
    let (to, mut buffer) = (socket.local_addr().unwrap(), [0; 2000]);
    let rate = if count > 1000 { "200mbit" } else { "5mbit" };
    let _sender = scene.send(&format!("{line} --group {to} --mtu 1500 --rate {rate}"));
    let next = |_| {
        socket
            .recv(&mut buffer)
            .map(|len| buffer[..len].to_vec())
            .unwrap()
    };
    (0..count).map(next).collect()
}

fn golden(name: &str) -> Vec<Vec<u8>> {
    let folder = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/proto-core/tests/wire/fixtures"
    );
    let capture = std::fs::read(format!("{folder}/{name}.capture")).unwrap();
    let (mut rest, mut datagrams) = (&capture[..], Vec::new());
    while let Some((length, tail)) = rest.split_first_chunk() {
        let datagram;
        (datagram, rest) = tail.split_at(u16::from_be_bytes(*length).into());
        datagrams.push(datagram.to_vec());
    }
    datagrams
}

/// The content of the golden captures.
fn squares(length: u64) -> Vec<u8> {
    (0..length).map(|at| (at * at % 65_521) as u8).collect()
}
