//! The three libraries together. No packet leaves the loopback interface.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use ripplecast_relay::{Builder, Error, Event, SubscriberChange};
use ripplecast_sender::Ending;

/// No passing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

#[test]
fn a_transfer_crosses_a_relay_on_ports_that_the_system_picks() {
    let (any_port, data) = (SocketAddr::from((Ipv4Addr::LOCALHOST, 0)), vec![7; 300_000]);
    let sender = ripplecast_sender::Builder::new().bytes("note", data.clone());
    let sender = sender.listen(any_port).multicast(false).receivers(1);
    let mut sender = sender.duration(PATIENCE).start_blocking().unwrap();
    let relay = Builder::new().subscribe(sender.route().listen.unwrap().to_string());
    let relay = relay.listen(any_port).allow("127.0.0.1".parse().unwrap());
    let mut relay = relay.start().unwrap();
    let receiver = ripplecast_receiver::Builder::new().interface("127.0.0.1");
    let receiver = receiver.subscribe(relay.route().listen.unwrap().to_string());
    let mut receiver = receiver.timeout(PATIENCE).start_blocking().unwrap();

    assert_eq!(receiver.receive().unwrap().data.unwrap(), data);
    assert_eq!(sender.finish().unwrap().ending, Some(Ending::Confirmed));
    relay.stop();
    let has_joined =
        |it: &Event| matches!(it, Event::Subscriber(it) if it.change == SubscriberChange::Joined);
    assert_eq!(
        relay
            .by_ref()
            .map(Result::unwrap)
            .filter(has_joined)
            .count(),
        1
    );
    assert!(relay.status().bytes > data.len() as u64);
}

#[test]
fn a_relay_needs_an_input_and_an_output() {
    for builder in [
        Builder::new().listen(0),
        Builder::new().subscribe("127.0.0.1:9"),
    ] {
        assert!(matches!(builder.start(), Err(Error::Invalid(_))));
    }
}
