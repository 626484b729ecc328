//! One packet of every type. Each fixture holds it in hex: plain, and then sealed.

use std::sync::Arc;
use std::time::Duration;

use ripplecast_proto::code::{Code, Seed};
use ripplecast_proto::wire::{
    Announcement, Content, Descriptor, FailReason, Framer, Header, Need, Opener, Packet, Poll,
    Report, Run, STREAM_TRAILER, Stage, StopReason, StreamBlock, Symbol, SymbolKind,
};

use crate::{key, read, signer, write_if_missing};

#[test]
fn every_type_is_written_as_pinned() {
    for (name, packet) in samples() {
        assert_eq!(datagrams(&packet).to_vec(), pinned(name), "{name}");
    }
}

#[test]
fn every_type_is_read_as_pinned() {
    for (name, packet) in samples() {
        let [plain, sealed] = pinned(name).try_into().unwrap();
        for (key, mut datagram) in [(None, plain), (Some(key()), sealed)] {
            let parsed = Opener::new(key).open(&mut datagram).and_then(Packet::parse);
            assert_eq!(parsed.as_ref(), Ok(&packet), "{name}");
        }
    }
}

#[test]
fn a_streams_block_is_written_and_read_as_pinned() {
    let blocks = pinned("stream-block");
    assert_eq!(stream_blocks().to_vec(), blocks);
    let trusted = signer().public_key();
    let verify = |at: usize, key| StreamBlock::verify(&stream(), 5, key, &blocks[at]);
    assert_eq!(
        [verify(0, None), verify(1, None), verify(1, Some(&trusted))],
        [Some(BLOCK); 3]
    );
    assert_eq!(verify(0, Some(&trusted)), None);
}

#[test]
#[ignore = "writes fixtures"]
fn write_missing_packets() {
    let framed = samples()
        .into_iter()
        .map(|(name, packet)| (name, datagrams(&packet)));
    for (name, lines) in framed.chain([("stream-block", stream_blocks())]) {
        pin_if_missing(name, &lines);
    }
}

pub(crate) fn pin_if_missing(name: &str, lines: &[Vec<u8>]) {
    let hex = |line: &Vec<u8>| String::from_iter(line.iter().map(|it| format!("{it:02x}"))) + "\n";
    write_if_missing(&format!("{name}.hex"), || {
        lines.iter().map(hex).collect::<String>().into()
    });
}

pub(crate) fn samples() -> Vec<(&'static str, Packet<'static>)> {
    let header = |id| Header {
        id,
        sender: 0x5152,
        sequence: 0x6162_6364,
    };
    let symbol = |id, kind, block_len| {
        let seed = Seed {
            degree: 3,
            a: 0x0a0b,
            b: 0x0c0d,
        };
        Packet::Symbol(Symbol {
            header: header(id),
            kind,
            block: 0x0102,
            seed,
            block_len,
            payload: &[0xee; 64],
        })
    };
    let of_files = Announcement {
        header: header(files().transfer()),
        descriptor: files(),
        feedback: true,
        timed: false,
        closing: false,
        rate: 100_000_000,
        floor: 0,
        signature: None,
        run: None,
        stop_reason: None,
    };
    let mut of_stream = Announcement {
        header: header(stream().transfer()),
        descriptor: stream(),
        feedback: false,
        timed: false,
        closing: true,
        floor: 9,
        ..of_files.clone()
    };
    of_stream.sign(&signer());
    let packed = |descriptor: Arc<Descriptor>| {
        let content = Content {
            packed: true,
            ..descriptor.content().clone()
        };
        let descriptor = Arc::new(Descriptor::new(descriptor.code(), 18, 64, content).unwrap());
        Announcement {
            header: header(descriptor.transfer()),
            descriptor,
            ..of_files.clone()
        }
    };
    let (packed_files, packed_stream) = (packed(files()), packed(stream()));
    let interrupted = Announcement {
        run: Some(Run {
            id: 0x9192_9394_9596_9798,
            age: Duration::from_millis(0x0102_0304_0506),
        }),
        stop_reason: Some(StopReason::Interrupted),
        ..of_stream.clone()
    };
    let (session, receiver) = (0x7172_7374_7576_7778, 0x8182_8384_8586_8788);
    let poll = Poll {
        header: header(files().transfer()),
        session,
        share: 1 << 30,
        acks: vec![receiver, 2],
    };
    let report = Report {
        checking: false,
        session,
        receiver,
        echo: 0x6162_6364,
        received: 1000,
        overruns: 7,
        clock: 2_000_000,
        stage: Stage::Receiving,
        loss: 0x0ccc,
        bytes: 64_000,
        whole_below: 2,
        manifest_need: 1,
        name: b"pi".to_vec(),
        needs: vec![
            Need {
                block: 2,
                blocks: 1,
                packets: 30,
            },
            Need {
                block: 3,
                blocks: 4,
                packets: Need::ALL,
            },
        ],
        fail_reason: None,
    };
    let ended = |stage, fail_reason| {
        Packet::Report(Report {
            stage,
            fail_reason,
            needs: Vec::new(),
            ..report.clone()
        })
    };
    let checking = Report {
        checking: true,
        ..report.clone()
    };
    vec![
        (
            "file-symbol",
            symbol(files().transfer(), SymbolKind::File, 0),
        ),
        (
            "manifest-symbol",
            symbol(files().offer(), SymbolKind::Manifest, 0),
        ),
        (
            "stream-symbol",
            symbol(stream().transfer(), SymbolKind::Stream, 5000),
        ),
        ("announcement", Packet::Announcement(of_files)),
        ("announcement-signed", Packet::Announcement(of_stream)),
        (
            "announcement-interrupted",
            Packet::Announcement(interrupted),
        ),
        ("poll", Packet::Poll(poll)),
        ("report-done", ended(Stage::Done, None)),
        ("report-failed", ended(Stage::Failed, None)),
        (
            "report-disk-full",
            ended(Stage::Failed, Some(FailReason::DiskFull)),
        ),
        (
            "packed-symbol",
            symbol(packed_files.header.id, SymbolKind::Packed, 5000),
        ),
        ("announcement-packed", Packet::Announcement(packed_files)),
        (
            "announcement-packed-stream",
            Packet::Announcement(packed_stream),
        ),
        ("report-checking", Packet::Report(checking)),
        (
            "report-no-base",
            ended(Stage::Failed, Some(FailReason::NoBase)),
        ),
        ("report", Packet::Report(report)),
    ]
}

pub(crate) fn body(packet: &Packet<'_>) -> Vec<u8> {
    match packet {
        Packet::Symbol(symbol) => symbol.to_body(),
        Packet::Announcement(announcement) => announcement.to_body(),
        Packet::Poll(poll) => poll.to_body(),
        Packet::Report(report) => report.to_body(),
    }
}

const BLOCK: StreamBlock<'_> = StreamBlock {
    packed: false,
    data: b"the end\n",
    last: true,
};

fn datagrams(packet: &Packet<'_>) -> [Vec<u8>; 2] {
    [None, Some(key())]
        .map(|key| Framer::new(key.as_ref(), &[3; 32]).frame(&body(packet), 0x0102_6162_6364))
}

/// Unsigned, and then signed.
fn stream_blocks() -> [Vec<u8>; 2] {
    [None, Some(signer())].map(|key| {
        let mut block = vec![0; BLOCK.data.len() + STREAM_TRAILER];
        BLOCK.write(&stream(), 5, key.as_ref(), &mut block);
        block
    })
}

fn files() -> Arc<Descriptor> {
    let content = Content {
        packed: false,
        size: Some(100_000_000),
        hash: [0xaa; 32],
        manifest_len: 50_000_000,
        manifest_hash: [0xbb; 32],
        files: 3,
        name: b"photos".to_vec(),
    };
    Descriptor::new(Code::Raptor, 18, 64, content)
        .unwrap()
        .into()
}

fn stream() -> Arc<Descriptor> {
    Descriptor::new(Code::Lt, 18, 64, Content::of_stream(b"log", [0xcc; 32]))
        .unwrap()
        .into()
}

pub(crate) fn pinned(name: &str) -> Vec<Vec<u8>> {
    let text = String::from_utf8(read(&format!("{name}.hex"))).unwrap();
    let bytes = |line: &str| {
        (0..line.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&line[at..at + 2], 16).unwrap())
            .collect()
    };
    text.lines().map(bytes).collect()
}
