//! The ways to wait for a sender, and the ways that it ends.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use futures_core::Stream;
use ripplecast_sender::{Bytes, Ending, Error, Event, PeerState, Progress, Sender, blocking};

use crate::{noise, on_air, on_air_async, until};

#[test]
fn futures_can_be_spawned_and_name_the_receivers() {
    fn shareable<T: Send + Sync + 'static>() {}
    shareable::<(Sender, blocking::Sender, Event, Progress, Error)>();

    on_air_async(async |air| {
        let _receivers = ["left", "right"].map(|name| air.receiver().label(name).start().unwrap());
        let builder = air.sender().bytes("a", noise(1, 100_000)).receivers(2);
        // `spawn` takes only what is `Send`.
        let task = tokio::spawn(async move {
            let mut sender = builder.start()?;
            sender.next_event().await.transpose()?;
            sender.finish().await
        });
        let summary = task.await.unwrap().unwrap();
        assert_eq!(summary.ending, Some(Ending::Confirmed));
        let mut peers: Vec<_> = summary
            .peers
            .iter()
            .map(|it| (&*it.name, it.state))
            .collect();
        peers.sort_by_key(|peer| peer.0);
        assert_eq!(
            peers,
            [("left", PeerState::Done), ("right", PeerState::Done)]
        );
    });
}

#[test]
fn the_stream_tells_the_start_and_ends_at_the_overhead() {
    on_air_async(async |air| {
        let builder = air.sender().mtu(700);
        let builder = builder.bytes("a", noise(2, 500_000)).overhead(0.5);
        let mut sender = builder.start().unwrap();
        assert!(sender.route().loopback && sender.route().group == air.0);
        let mut events = Vec::new();
        while let Some(event) = poll_fn(|cx| Pin::new(&mut sender).poll_next(cx)).await {
            events.push(event.unwrap());
        }
        events.retain(|event| !matches!(event, Event::Reading { .. } | Event::Progress(_)));
        let [Event::Started(transfer), Event::Finished(summary)] = &events[..] else {
            panic!("{events:?}");
        };
        assert_eq!(
            transfer.source_symbols,
            500_000u64.div_ceil(transfer.symbol_size as u64)
        );
        assert_eq!(
            (summary.ending, summary.size),
            (Some(Ending::Sent), 500_000)
        );
        let sent = summary.data_packets as f64 / transfer.source_symbols as f64;
        assert!((1.5..1.6).contains(&sent), "{sent}");
    });
}

#[test]
fn a_cancelled_finish_leaves_it_sending() {
    on_air_async(async |air| {
        let mut sender = air.sender().bytes("a", "x").receivers(1).start().unwrap();
        for _ in 0..5 {
            let brief = tokio::time::timeout(Duration::from_millis(5), sender.finish());
            assert!(brief.await.is_err(), "it ended with no receiver");
        }
        let _receiver = air.receiver().start().unwrap();
        assert_eq!(
            sender.finish().await.unwrap().ending,
            Some(Ending::Confirmed)
        );
    });
}

#[test]
fn a_duration_ends_it() {
    on_air(|air| {
        let limit = Duration::from_millis(100);
        let builder = air.sender().bytes("a", "x").duration(limit);
        let summary = builder.start_blocking().unwrap().finish().unwrap();
        assert_eq!(summary.ending, Some(Ending::Stopped));
        assert!(summary.elapsed >= limit);
    });
}

#[test]
fn another_thread_can_stop_a_blocked_sender() {
    on_air(|air| {
        let mut sender = air.sender().bytes("a", "x").start_blocking().unwrap();
        let remote = sender.remote();
        let waiter = thread::spawn(move || sender.finish());
        air.receiver().start_blocking().unwrap().receive().unwrap();
        remote.stop();
        assert_eq!(
            waiter.join().unwrap().unwrap().ending,
            Some(Ending::Stopped)
        );
    });
}

#[test]
fn the_blocking_sender_works_inside_a_runtime() {
    on_air_async(async |air| {
        let received = air.deliver(air.sender().bytes("a", "inside"));
        assert_eq!(received.data.unwrap(), "inside");
    });
}

#[test]
fn dropping_it_tells_the_receivers_and_frees_the_data() {
    on_air(|air| {
        let data: Arc<[u8]> = noise(3, 10_000).to_vec().into();
        let observer = air.receiver().observe().start().unwrap();
        let builder = air.sender().bytes("a", Bytes::from_owner(data.clone()));
        let sender = builder.start().unwrap();
        until(|| !observer.status().on_air.is_empty());
        assert!(!observer.status().on_air[0].ended);
        drop(sender);
        until(|| observer.status().on_air.iter().any(|it| it.ended));
        until(|| Arc::strong_count(&data) == 1);
    });
}

#[test]
fn an_owner_that_reads_no_events_still_gets_the_first_and_last() {
    on_air(|air| {
        let observer = air.receiver().observe().start().unwrap();
        let sender = air.sender().bytes("a", "x").start_blocking().unwrap();
        let long = Duration::from_millis(1500);
        until(|| {
            observer
                .status()
                .on_air
                .iter()
                .any(|it| it.heard_for > long)
        });
        sender.stop();
        let events: Vec<_> = sender.map(Result::unwrap).collect();
        assert!(
            events
                .iter()
                .any(|event| matches!(event, Event::Started(_)))
        );
        assert!(matches!(events.last(), Some(Event::Finished(_))));
        // Progress can be large, so none piles up behind what is unread.
        let reports = events
            .iter()
            .filter(|event| matches!(event, Event::Progress(_)));
        assert!(reports.count() <= 1, "{events:?}");
    });
}
