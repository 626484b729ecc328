//! What a sender says about its run: how old it is, and why it stops.

use std::io::{self, ErrorKind, Read};
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use ripplecast_sender::proto::StopReason;
use ripplecast_sender::proto::wire::{Announcement, Opener, Packet};
use ripplecast_sender::{Builder, ReadAt, blocking};

use crate::on_air;

#[test]
fn every_ending_gives_its_reason() {
    struct Broken;

    impl Read for Broken {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(ErrorKind::ConnectionReset.into())
        }
    }

    on_air(|air| {
        let file = || air.sender().bytes("a", "x");
        let brief = Duration::from_millis(20);
        for (builder, reason) in [
            (file().overhead(0.0), StopReason::Sent),
            (
                air.sender().stream("a", io::empty()).overhead(0.0),
                StopReason::Sent,
            ),
            (file().duration(brief), StopReason::TimeUp),
            (
                file().receivers(1).drop_after(Duration::from_secs(1)),
                StopReason::Confirmed,
            ),
            (air.sender().stream("a", Broken), StopReason::SourceFailed),
        ] {
            assert_eq!(Tap::new(builder).0.stop_reason(), Some(reason));
        }

        let (tap, sender) = Tap::new(file());
        assert_eq!(tap.next().stop_reason, None);
        sender.stop();
        assert_eq!(tap.stop_reason(), Some(StopReason::Interrupted));

        let source = tempfile::NamedTempFile::new().unwrap();
        let (tap, _sender) = Tap::new(air.sender().path(source.path()));
        tap.next();
        drop(source);
        assert_eq!(tap.stop_reason(), Some(StopReason::SourceFailed));
    });
}

#[test]
fn the_age_counts_the_time_that_hashing_took() {
    const DELAY: Duration = Duration::from_millis(200);
    struct Slow;

    impl ReadAt for Slow {
        fn size(&self) -> u64 {
            1
        }

        fn read_at(&self, _: u64, buf: &mut [u8]) -> io::Result<()> {
            std::thread::sleep(DELAY);
            buf.fill(0);
            Ok(())
        }
    }

    on_air(|air| {
        let (tap, _sender) = Tap::new(air.sender().reader("a", Slow));
        assert!(tap.next().run.unwrap().age >= DELAY);
    });
}

/// A socket that a sender takes for its one receiver.
struct Tap(UdpSocket);

impl Tap {
    fn new(builder: Builder) -> (Self, blocking::Sender) {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        // Few and small packets, so that the socket's buffer drops none.
        let builder = builder.mtu(1000).max_rate(500_000);
        let sender = builder.group(socket.local_addr().unwrap()).start_blocking();
        (Tap(socket), sender.unwrap())
    }

    fn next(&self) -> Announcement {
        let mut datagram = [0; 1000];
        loop {
            let len = self.0.recv(&mut datagram).unwrap();
            let body = Opener::new(None).open(&mut datagram[..len]);
            if let Ok(Packet::Announcement(announcement)) = body.and_then(Packet::parse) {
                return announcement;
            }
        }
    }

    fn stop_reason(&self) -> Option<StopReason> {
        let mut announcements = std::iter::repeat_with(|| self.next());
        announcements.find(|it| it.closing)?.stop_reason
    }
}
