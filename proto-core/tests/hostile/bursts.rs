//! A small transfer outlasts a burst of loss, and pays for that only within bounds.

use std::time::Duration;

use ripplecast_proto::send::{Ending, Rate, Settings};

use crate::host;
use crate::source::{Source, bytes};

#[test]
fn a_small_file_or_stream_survives_a_burst_wherever_it_falls() {
    for (size, stream) in [0, 3000, 200_000]
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let packets = record(size, stream, RATE);
        assert!((512..1100).contains(&packets.len()), "{}", packets.len());
        assert!((1.0..1.2).contains(&seconds(&packets)));
        for start in (0..packets.len()).step_by(50) {
            let is_lost = |at, _| (start..start + 100).contains(&at);
            assert!(
                arrival(size, stream, is_lost).is_some(),
                "{size} {stream} {start}"
            );
        }
        for start in (0..1000).step_by(125) {
            let is_lost = |_, now: Duration| (start..start + 500).contains(&now.as_millis());
            assert!(
                arrival(size, stream, is_lost).is_some(),
                "{size} {stream} {start} ms"
            );
        }
        assert!(arrival(size, stream, |_, _| false).unwrap() < Duration::from_millis(20));
    }
}

#[test]
fn the_short_last_block_of_a_long_stream_survives_a_burst() {
    let size = (4 << 20) + 1000;
    // A stream's symbol has its block's index after the frame's 3 bytes and the header's 15.
    let is_of_last_block = |datagram: &[u8]| datagram.len() > 1000 && datagram[21] == 1;
    let (mut source, mut host) = (source(size, true, RATE), host(Default::default()));
    let mut lost = 0;
    while let Some(datagram) = source.next() {
        match lost < 100 && is_of_last_block(&datagram) {
            true => lost += 1,
            false => host.hear(source.now, &datagram),
        }
    }
    assert!(lost == 100 && host.has(source.id()));
}

#[test]
fn a_large_transfer_is_not_padded() {
    for stream in [false, true] {
        let mut source = source(2_000_000, stream, RATE);
        source.by_ref().for_each(drop);
        let symbols = 2_000_000 / source.engine.descriptor().symbol_size();
        let sent = source.engine.totals().data_packets as f64 / symbols as f64;
        assert!((1.3..1.31).contains(&sent), "{sent}");
        assert!(source.now < Duration::from_millis(300));
    }
}

#[test]
fn padding_does_not_hold_a_slow_link_past_ten_seconds() {
    for stream in [false, true] {
        let padded = seconds(&record(3000, stream, 256_000));
        assert!((10.0..11.5).contains(&padded), "{padded}");
        // Here the overhead alone takes longer than that.
        assert!(record(3000, stream, 9600).len() < 80);
    }
}

#[test]
fn padding_does_not_keep_a_sender_whose_receivers_have_confirmed() {
    for stream in [false, true] {
        let settings = Settings {
            receivers: Some(1),
            ..sending(RATE)
        };
        let mut source = Source::new(settings, stream, bytes(3000, 0), 1);
        let mut host = host(Default::default());
        while let Some(datagram) = source.next() {
            host.hear(source.now, &datagram);
            host.report().inspect(|report| source.hear(report));
        }
        assert_eq!(source.engine.ending(), Some(Ending::Confirmed));
        assert!(source.now < Duration::from_millis(150));
    }
}

const RATE: u64 = 100_000_000;

fn sending(rate: u64) -> Settings {
    Settings {
        rate: Rate::Fixed(rate),
        overhead: Some(0.3),
        ..Settings::default()
    }
}

fn source(size: usize, stream: bool, rate: u64) -> Source {
    Source::new(sending(rate), stream, bytes(size, 0), 1)
}

/// The time of each packet.
fn record(size: usize, stream: bool, rate: u64) -> Vec<Duration> {
    let mut source = source(size, stream, rate);
    std::iter::from_fn(|| source.next().map(|_| source.now)).collect()
}

fn seconds(packets: &[Duration]) -> f64 {
    packets.last().unwrap().as_secs_f64()
}

/// When a receiver has the transfer, if it ever has. `is_lost` gets a packet's number and time.
fn arrival(
    size: usize,
    stream: bool,
    is_lost: impl Fn(usize, Duration) -> bool,
) -> Option<Duration> {
    let (mut source, mut host) = (source(size, stream, RATE), host(Default::default()));
    for at in 0.. {
        let datagram = source.next()?;
        if !is_lost(at, source.now) {
            host.hear(source.now, &datagram);
        }
        if host.has(source.id()) {
            break;
        }
    }
    assert!(host.copy(source.id()) == source.data);
    Some(source.now)
}
