//! What can be tested on the loopback interface, without privilege.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicU8, Ordering};

use ripplecast_net::{NetError, ReplySocket, SendError};

use super::*;

const LO: &str = "127.0.0.1";

/// A group that no other test, in this process or another, is using.
fn fresh_group() -> SocketAddr {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    let [.., high, low] = std::process::id().to_be_bytes();
    let group = Ipv4Addr::new(239, NEXT.fetch_add(1, Ordering::Relaxed), high, low);
    (group, 17677).into()
}

#[test]
fn every_receiver_on_a_host_gets_every_datagram_whole() {
    run(async {
        for batching in [true, false] {
            let group = fresh_group();
            let receivers = [receiver(group, &[LO]), receiver(group, &[LO, LO])];
            let mut options = send_options(group, LO);
            options.batching = batching;
            let tx = SendSocket::open(&options).unwrap();
            // Past the limits of one offloaded message, in bytes and in datagrams.
            for (len, segment) in [(70_001, 1472), (13_000, 100), (5, 1472), (2944, 1472)] {
                let bytes = pattern(len);
                tx.send(&bytes, segment).await.unwrap();
                let expected: Vec<_> = bytes.chunks(segment).collect();
                for rx in &receivers {
                    assert!(collect(rx, expected.len()).await == expected);
                }
            }
        }
    });
}

#[test]
fn a_limited_queue_takes_a_burst_in_parts_and_the_interface_counts_it() {
    run(async {
        let tx = SendSocket::open(&send_options(fresh_group(), LO)).unwrap();
        let (bytes, before) = (pattern(40_000), tx.interface_bytes());
        tx.limit_queue(Some(1000));
        let part = tx.send_some(&bytes, 1000).await.unwrap();
        assert!((1000..=5000).contains(&part) && part % 1000 == 0, "{part}");
        tx.limit_queue(None);
        tx.send(&bytes, 1000).await.unwrap();
        if cfg!(target_os = "linux") {
            assert!(tx.interface_bytes().unwrap() >= before.unwrap() + 40_000);
        }
    });
}

#[test]
fn a_batch_takes_many_datagrams_and_loses_none_when_it_fills() {
    run(async {
        for batching in [true, false] {
            let group = fresh_group();
            let rx = receiver(group, &[LO]);
            let mut options = send_options(group, LO);
            options.batching = batching;
            let tx = SendSocket::open(&options).unwrap();
            let (burst, mut sent, mut batch) = (pattern(30 * 1400), 0, Batch::new());
            while !batch.is_full() {
                tx.send(&burst, 1400).await.unwrap();
                sent += 30;
                while batch.len() < sent && !batch.is_full() {
                    rx.recv(&mut batch).await.unwrap();
                }
            }
            assert!(batch.len() > 900, "{batch:?}");
            assert_eq!(rx.try_recv(&mut batch).unwrap(), 0);
            let rest = collect(&rx, sent - batch.len()).await;
            let held = batch.datagrams().map(|(bytes, _)| bytes.to_vec());
            let expected = burst.chunks(1400).cycle().take(sent);
            assert!(held.chain(rest).eq(expected));
        }
    });
}

#[test]
fn other_groups_on_the_port_stay_out() {
    run(async {
        let (ours, theirs) = (fresh_group(), fresh_group());
        let (rx, other) = (receiver(ours, &[LO]), receiver(theirs, &[LO]));
        sender(theirs, LO).send(b"theirs", 6).await.unwrap();
        assert_eq!(first(&other).await.0, b"theirs");
        sender(ours, LO).send(b"ours", 4).await.unwrap();
        assert_eq!(collect(&rx, 1).await, [b"ours"]);
    });
}

#[test]
fn reports_are_heard_with_and_without_the_runtime() {
    run(async {
        let group = fresh_group();
        let (rx, tx) = (receiver(group, &[LO]), sender(group, LO));
        tx.send(b"data", 4).await.unwrap();
        let (_, from) = first(&rx).await;
        assert_eq!(from.ip().to_string(), LO);
        let (reply, mut buffer) = (ReplySocket::open(group).unwrap(), [0; 16]);

        reply.send_to(b"awaited", from);
        tx.readable().await;
        assert_eq!(tx.try_recv(&mut buffer).unwrap().0, 7);
        let nothing_more = tokio::time::timeout(Duration::from_millis(10), tx.readable());
        assert!(nothing_more.await.is_err());

        reply.send_to(b"polled", from);
        let began = std::time::Instant::now();
        while tx.try_recv(&mut buffer).is_none() {
            assert!(began.elapsed() < PATIENCE);
        }
        assert!(buffer.starts_with(b"polled"));
    });
}

#[test]
fn unicast_outlasts_refusals_and_is_not_shared() {
    run(async {
        let group = UdpSocket::bind((LO, 0)).unwrap().local_addr().unwrap();
        let mut options = send_options(group, LO);
        options.interface = None;
        let tx = SendSocket::open(&options).unwrap();
        assert!(tx.interface().is_loopback && !tx.leaves_link());
        for _ in 0..3 {
            tx.send(b"unheard", 7).await.unwrap();
        }
        let rx = receiver(group, &[]);
        tx.send(b"heard", 5).await.unwrap();
        while first(&rx).await.0 != b"heard" {}
        let second = RecvSocket::open(&recv_options(group, &[])).unwrap_err();
        assert!(matches!(second, NetError::PortInUse { .. }) && !second.is_usage());
    });
}

#[test]
#[cfg_attr(
    any(not(target_os = "linux"), feature = "portable"),
    ignore = "the portable calls count no overflows"
)]
fn overflow_is_counted() {
    run(async {
        let group = fresh_group();
        let rx = receiver(group, &[LO]);
        let (tx, big, mut batch) = (sender(group, LO), vec![0; 60_000], Batch::new());
        let sent = 2 * rx.buffer_bytes() / big.len() + 20;
        for _ in 0..sent {
            tx.send(&big, big.len()).await.unwrap();
        }
        let mut got = 0;
        while rx.try_recv(&mut batch).unwrap() > 0 {
            got += batch.len();
            batch.clear();
        }
        // The count comes with the next datagram.
        tx.send(b"last", 4).await.unwrap();
        rx.recv(&mut batch).await.unwrap();
        assert!(got < sent);
        assert_eq!(batch.kernel_drops(), (sent - got) as u64);
    });
}

#[test]
fn packets_fit_the_mtu() {
    run(async {
        let mut options = send_options(fresh_group(), LO);
        let tx = SendSocket::open(&options).unwrap();
        assert_eq!((tx.max_datagram(), tx.frame_overhead()), (1472, 42));
        assert!(!tx.leaves_link());
        assert!(matches!(tx.send(b"x", 0).await, Err(SendError::Fatal(_))));
        (options.mtu, options.ttl) = (Some(9000), 2);
        let tx = SendSocket::open(&options).unwrap();
        assert_eq!((tx.max_datagram(), tx.leaves_link()), (8972, true));
    });
}

#[test]
fn bad_settings_name_the_cause_and_the_cure() {
    let check = |error: NetError, words: &str| {
        assert!(error.is_usage(), "{error}");
        assert!(error.to_string().contains(words), "{error}");
    };
    let sending = |change: fn(&mut SendOptions), words| {
        let mut options = send_options(fresh_group(), LO);
        change(&mut options);
        check(SendSocket::open(&options).unwrap_err(), words);
    };
    let receiving = |change: fn(&mut RecvOptions), words| {
        let mut options = recv_options(fresh_group(), &[LO]);
        change(&mut options);
        check(RecvSocket::open(&options).unwrap_err(), words);
    };
    const ELSEWHERE: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 9);
    run(async {
        sending(|it| it.interface = Some("nope".into()), "(127.0.0.1)");
        sending(|it| it.mtu = Some(575), "576 or more");
        sending(|it| it.mtu = Some(70_000), "too big");
        sending(|it| it.dscp = 64, "0 to 63");
        sending(|it| it.group.set_port(0), "port");
        sending(|it| it.group.set_ip([0; 4].into()), "needs an address");
        sending(|it| it.group.set_ip(ELSEWHERE.into()), "only to this host");
        receiving(|it| it.interfaces.push("nope".into()), "choose one of");
        receiving(|it| it.source = "::1".parse().ok(), "same IP version");
        receiving(|it| it.group.set_ip(ELSEWHERE.into()), "address of this");
    });
}

#[test]
fn sockets_and_their_futures_can_change_threads() {
    fn shared(_: &(impl Send + Sync)) {}
    fn sent(_: impl Send) {}
    run(async {
        let group = fresh_group();
        let (rx, tx, mut batch) = (receiver(group, &[LO]), sender(group, LO), Batch::new());
        shared(&(&rx, &tx, &batch, ReplySocket::open(group).unwrap()));
        sent((rx.recv(&mut batch), rx.changed()));
        sent((tx.send(b"", 1), tx.readable()));
    });
}

#[test]
#[cfg_attr(
    any(not(target_os = "linux"), feature = "portable"),
    ignore = "the portable calls set no priorities"
)]
fn background_lowers_only_the_calling_thread() {
    let nice = || {
        let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
        let field = stat.rsplit(") ").next().unwrap().split(' ').nth(16);
        field.unwrap().parse::<i32>().unwrap()
    };
    let before = nice();
    let hinted = std::thread::spawn(move || {
        ripplecast_net::thread::urgent();
        let urgent = nice();
        ripplecast_net::thread::background();
        (urgent, nice())
    });
    assert_eq!(hinted.join().unwrap(), (before, (before + 10).min(19)));
    assert_eq!(nice(), before);
}
