//! Both ends of subscriptions, and a sender's paths, under a program that carries, delays, damages
//! and forges their packets.

#![no_main]
#![allow(dead_code)]

mod input;
#[path = "../../proto-core/tests/hostile/source.rs"]
mod source;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use ripplecast_proto::send::{Rate, Settings, To};
use ripplecast_proto::subscribe::{LEASE, Leases, SubscriberChange, Subscription};
use ripplecast_proto::wire::{FrameKind, Framer, Interest, Reply, Request};

use input::Input;
use source::Source;

const LIMIT: usize = 3;
const INTERESTS: [Interest; 4] = [
    Interest::Leave,
    Interest::Rest,
    Interest::Requested,
    Interest::Everything,
];

fuzz_target!(|input: &[u8]| {
    let mut input = Input(input);
    let settings = Settings {
        listens: true,
        rate: Rate::Fixed(200_000),
        ..source::settings(11)
    };
    let mut source = Source::new(settings, input.byte() & 1 != 0, vec![0; 200_000], 0);
    let mut leases = Leases::new(&[1; 32], vec!["10.0.0.0/30".parse().unwrap()], LIMIT);
    let mut clients = [1, 2, 3, 4].map(|nonce| Subscription::new(nonce, Interest::Requested));
    // The cookies that have gone to each address, and when an address last echoed one of its own.
    let (mut issued, mut proven_at) = (BTreeSet::new(), BTreeMap::new());
    let (framer, mut now) = (Framer::new(None, &[0; 32]), Duration::ZERO);
    while !input.0.is_empty() {
        let (action, who) = (input.byte(), input.byte());
        let from = SocketAddr::from(([10, 0, 0, who >> 2 & 7], 1 + u16::from(who >> 7)));
        let client = &mut clients[usize::from(who & 3)];
        let mut datagram = match action % 8 {
            0 => input.bytes().to_vec(),
            1 => framer.frame(input.bytes(), 0),
            2 => client.leave(),
            3 => {
                client.set_interest(INTERESTS[usize::from(action >> 6)]);
                continue;
            }
            4 => {
                now += Duration::from_millis(input.number().pow(2).into());
                Vec::new()
            }
            _ => client.poll_request(now).unwrap_or_default(),
        };
        if action % 8 == 5 && !datagram.is_empty() {
            let end = datagram.len() - 4;
            input.damage(&mut datagram[3..end]);
            datagram = framer.frame(&datagram[3..end], 0);
        }
        client.handle_reply(now, &mut datagram);
        if let Ok(request) = Request::parse(&mut datagram) {
            assert_eq!(FrameKind::of(&datagram), FrameKind::Subscription);
            if issued.contains(&(from, request.cookie)) {
                proven_at.insert(from, now);
            }
        }
        if let Some(mut reply) = leases.handle_request(now, from, (), &mut datagram) {
            assert!(reply.len() <= datagram.len());
            issued.insert((from, Reply::parse(&mut reply).unwrap().cookie));
            client.handle_reply(now, &mut reply);
        }
        while let Some((address, change)) = leases.poll_change(now) {
            let has_gone = matches!(change, SubscriberChange::Left | SubscriberChange::Expired);
            let lease = leases.get(address).filter(|_| !has_gone);
            (source.engine).subscribe(address, lease.map_or(Interest::Leave, |it| it.0));
        }
        assert!(leases.iter().count() <= LIMIT);
        assert_eq!(source.engine.subscribers(), leases.iter().count());
        source.now = now;
        source.load();
        while let Some(burst) = source.engine.poll_burst(now) {
            if let To::Subscriber(address) = burst.to {
                assert!(now < proven_at[&address] + LEASE);
                assert!(address.ip() <= std::net::IpAddr::from([10, 0, 0, 3]));
            }
        }
    }
});
