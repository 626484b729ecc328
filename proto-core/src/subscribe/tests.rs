use std::net::SocketAddr;
use std::time::Duration;

use super::cookies::LIFETIME_SECONDS;
use super::*;
use crate::wire::{Answer, Interest, Reply, Request};

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn leases(allowed: &[&str], limit: usize) -> Leases<()> {
    let allowed = allowed.iter().map(|text| text.parse().unwrap());
    Leases::new(&[7; 32], allowed.collect(), limit)
}

/// Carries requests and replies for as long as any are due, and returns how many requests went.
fn exchange(now: f64, client: &mut Subscription, from: &str, server: &mut Leases<()>) -> usize {
    let now = seconds(now);
    let mut requests = 0;
    while let Some(mut request) = client.poll_request(now) {
        requests += 1;
        if let Some(mut reply) = server.handle_request(now, address(from), (), &mut request) {
            assert!(reply.len() <= request.len());
            assert!(client.handle_reply(now, &mut reply));
        }
    }
    requests
}

fn changes(server: &mut Leases<()>, now: f64) -> Vec<SubscriberChange> {
    let next = || Some(server.poll_change(seconds(now))?.1);
    std::iter::from_fn(next).collect()
}

fn ask(server: &mut Leases<()>, now: f64, from: &str, request: Request) -> Option<Reply> {
    let datagram = &mut request.to_datagram();
    let mut reply = server.handle_request(seconds(now), address(from), (), datagram)?;
    Some(Reply::parse(&mut reply).unwrap())
}

const FIRST: Request = Request {
    nonce: 5,
    cookie: [0; 16],
    interest: Interest::Everything,
};

#[test]
fn a_lease_lasts_while_it_is_renewed_and_ends_seconds_later() {
    let (mut server, mut client) = (leases(&[], 4), Subscription::new(1, Interest::Requested));
    assert_eq!(exchange(0.0, &mut client, "10.0.0.2:9", &mut server), 2);
    assert_eq!(client.state(), SubscriptionState::Subscribed);
    assert_eq!(changes(&mut server, 0.0), [SubscriberChange::Joined]);
    for second in 1..=100 {
        let now = f64::from(second);
        assert_eq!(exchange(now, &mut client, "10.0.0.2:9", &mut server), 1);
        assert_eq!(changes(&mut server, now), []);
    }
    assert_eq!(changes(&mut server, 103.9), []);
    assert_eq!(changes(&mut server, 104.0), [SubscriberChange::Expired]);
    client.poll_request(seconds(104.0));
    assert_eq!(client.state(), SubscriptionState::Waiting);
}

#[test]
fn a_cookie_holds_for_one_address_and_nonce_and_a_short_time() {
    let mut server = leases(&[], 4);
    let cookie = ask(&mut server, 0.0, "10.0.0.2:9", FIRST).unwrap().cookie;
    let late = f64::from(LIFETIME_SECONDS + 1);
    let mut cases = vec![
        (0.0, "10.0.0.3:9", 5, cookie),
        (0.0, "10.0.0.2:10", 5, cookie),
        (0.0, "[fd00::2]:9", 5, cookie),
        (0.0, "10.0.0.2:9", 6, cookie),
    ];
    cases.extend((0..128).map(|bit| {
        let changed = u128::from_be_bytes(cookie) ^ 1 << bit;
        (1.0, "10.0.0.2:9", 5, changed.to_be_bytes())
    }));
    cases.push((late, "10.0.0.2:9", 5, cookie));
    for (now, from, nonce, cookie) in cases {
        let request = Request {
            nonce,
            cookie,
            ..FIRST
        };
        let reply = ask(&mut server, now, from, request).unwrap();
        assert_eq!(reply.answer, Answer::Challenge);
        assert_eq!(server.iter().count(), 0);
    }
    let reply = ask(
        &mut server,
        late - 1.0,
        "10.0.0.2:9",
        Request { cookie, ..FIRST },
    );
    assert_eq!(reply.unwrap().answer, Answer::Accepted);
}

#[test]
fn a_stranger_can_neither_end_nor_renew_a_lease() {
    let (mut server, mut client) = (leases(&[], 4), Subscription::new(5, Interest::Requested));
    exchange(0.0, &mut client, "10.0.0.2:9", &mut server);
    for interest in [Interest::Leave, Interest::Everything] {
        ask(
            &mut server,
            3.0,
            "10.0.0.2:9",
            Request { interest, ..FIRST },
        );
    }
    let expected = [SubscriberChange::Joined, SubscriberChange::Expired];
    assert_eq!(changes(&mut server, 4.0), expected);
}

#[test]
fn refusals_say_why_and_a_freed_place_is_taken() {
    let mut server = leases(&["10.0.0.0/24", "fd00::2"], 2);
    let cases = [
        ("10.0.1.2:9", SubscriptionState::NotAllowed),
        ("[fd00::3]:9", SubscriptionState::NotAllowed),
        ("10.0.0.2:9", SubscriptionState::Subscribed),
        ("[fd00::2]:9", SubscriptionState::Subscribed),
        ("10.0.0.3:9", SubscriptionState::Full),
    ];
    let mut clients = Vec::from_iter((0..5).map(|it| Subscription::new(it, Interest::Requested)));
    for (client, (from, state)) in clients.iter_mut().zip(cases) {
        exchange(0.0, client, from, &mut server);
        assert_eq!(client.state(), state, "{from}");
    }
    server.handle_request(
        seconds(0.1),
        address("10.0.0.2:9"),
        (),
        &mut clients[2].leave(),
    );
    exchange(1.0, &mut clients[4], "10.0.0.3:9", &mut server);
    assert_eq!(clients[4].state(), SubscriptionState::Subscribed);
}

#[test]
fn a_subscriber_whose_port_changes_keeps_one_lease() {
    let (mut server, mut client) = (leases(&[], 1), Subscription::new(1, Interest::Requested));
    exchange(0.0, &mut client, "10.0.0.2:9", &mut server);
    exchange(1.0, &mut client, "10.0.0.2:10", &mut server);
    let expected = (address("10.0.0.2:10"), Interest::Requested);
    assert_eq!(Vec::from_iter(server.iter()), [expected]);
}

#[test]
fn a_flood_of_requests_gets_few_replies_and_renewals_go_on() {
    let (mut server, mut client) = (leases(&[], 4), Subscription::new(1, Interest::Requested));
    exchange(0.0, &mut client, "10.0.0.2:9", &mut server);
    let replies = (0..20_000).filter_map(|_| ask(&mut server, 3.0, "10.9.9.9:9", FIRST));
    assert_eq!(replies.count(), 2049);
    exchange(3.0, &mut client, "10.0.0.2:9", &mut server);
    assert_eq!(changes(&mut server, 5.0), [SubscriberChange::Joined]);
    assert!(ask(&mut server, 9.0, "239.1.1.1:9", FIRST).is_none());
}

#[test]
fn a_server_that_always_challenges_is_not_flooded() {
    let mut client = Subscription::new(1, Interest::Requested);
    let mut requests = 0;
    while requests < 10 && client.poll_request(Duration::ZERO).is_some() {
        requests += 1;
        let reply = Reply {
            nonce: 1,
            cookie: [requests; 16],
            answer: Answer::Challenge,
        };
        client.handle_reply(Duration::ZERO, &mut reply.to_datagram());
    }
    assert_eq!(requests, 2);
}

#[test]
fn subnets_parse_as_people_write_them() {
    for (text, range) in [
        (" 10.1.2.3/8 ", "10.0.0.0/8"),
        ("10.1.2.3", "10.1.2.3/32"),
        ("FD00::1/8", "fd00::/8"),
        ("::ffff:10.1.2.3/120", "10.1.2.0/24"),
    ] {
        assert_eq!(text.parse::<Subnet>().unwrap().to_string(), range);
    }
    for text in ["", "10.0.0.0/33", "10.0.0/8", "example.org"] {
        assert!(text.parse::<Subnet>().is_err(), "{text}");
    }
}
