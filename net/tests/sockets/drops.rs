//! What the kernel drops before the socket is read.

use std::net::IpAddr;

use socket2::{Domain, Protocol, Socket, Type};

use super::hosts::{Host, in_namespace};
use super::*;

#[test]
fn bad_checksums_and_overruns_are_counted_apart() {
    in_namespace(async {
        let _host = Host::new();
        for ip in ["127.0.0.1", "::1"].map(|ip| ip.parse::<IpAddr>().unwrap()) {
            let group = SocketAddr::new(ip, 7677);
            let (rx, mut batch) = (receiver(group, &[]), Batch::new());
            // The kernel checks a short datagram before it looks for the socket.
            let mut damaged = [9, 7677, 1008, 1].map(u16::to_be_bytes).concat();
            damaged.resize(1008, 0);
            let raw = Socket::new(Domain::for_address(group), Type::RAW, Some(Protocol::UDP));
            let (raw, to) = (raw.unwrap(), SocketAddr::new(ip, 0).into());
            for _ in 0..20 {
                raw.send_to(&damaged, &to).unwrap();
            }
            rx.read(&mut batch).await.unwrap();
            let counts = |batch: &Batch| (batch.checksum_errors(), batch.kernel_drops());
            assert_eq!((batch.len(), counts(&batch)), (0, (20, 0)));

            let (tx, big) = (sender(group, "lo"), vec![0; 60_000]);
            raw.send_to(&damaged, &to).unwrap();
            let mut unread = 2 * rx.buffer_bytes() / big.len() + 20;
            for _ in 0..unread {
                tx.send(&big, big.len()).await.unwrap();
            }
            while counts(&batch) != (21, unread as u64) {
                batch.clear();
                unread -= rx.try_recv(&mut batch).unwrap();
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            assert!(unread > 0);
        }
    });
}
