//! Senders with several paths, and receivers with several senders, on links of their own.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use ripplecast_proto::keys::SharedKey;
use ripplecast_proto::receive;
use ripplecast_proto::send::{Ending, Rate, Settings, To};
use ripplecast_proto::wire::{Interest, Opener, Packet, SymbolKind};

use crate::host::{Host, Style};
use crate::source::{self, Source};
use crate::{Dice, MIB};

#[test]
fn a_slow_subscriber_slows_nobody_and_is_not_flooded() {
    let run = |rates: &[u64]| {
        let mut world = World::new(listening(Rate::Auto), 1, 8 * MIB);
        for &rate in rates {
            world.join(Interest::Requested, Link { rate, ..LOSSY });
        }
        let fast = world.run_until(|world| world.has(0));
        world.run_until(|world| world.now > Duration::from_secs(3));
        let early = world.links.last().unwrap().offered;
        world.run_until(|world| world.now > Duration::from_secs(13));
        (fast, (world.links.last().unwrap().offered - early) * 8 / 10)
    };
    let (alone, _) = run(&[50_000_000]);
    let (beside, slow_rate) = run(&[50_000_000, 2_000_000]);
    assert!(beside < alone.mul_f64(1.1), "{beside:?} against {alone:?}");
    assert!((1_600_000..2_400_000).contains(&slow_rate), "{slow_rate}");
}

#[test]
fn the_rate_holds_for_each_path_and_the_total_is_shared_equally() {
    for (subscribers, expected) in [(2, 8e6), (6, 4e6)] {
        let settings = Settings {
            max_total_rate: Some(24_000_000),
            ..listening(Rate::Fixed(8_000_000))
        };
        let mut world = World::new(settings, 1, 4 * MIB);
        (0..subscribers).for_each(|_| world.join(Interest::Requested, CLEAN));
        world.run_until(|world| world.now > Duration::from_secs(3));
        for link in &world.links {
            let share = link.offered as f64 * 8.0 / 3.0 / expected;
            assert!((0.95..1.02).contains(&share), "{share} of {subscribers}");
        }
    }
}

#[test]
fn subscribers_share_their_rows_and_one_that_returns_gets_new_ones() {
    let mut world = World::new(listening(Rate::Fixed(20_000_000)), 1, 4 * MIB);
    (0..4).for_each(|_| world.join(Interest::Requested, LOSSY));
    world.run_until(|world| world.now > Duration::from_millis(900));
    for interest in [Interest::Leave, Interest::Requested] {
        world.sources[0].engine.subscribe(address(0), interest);
    }
    world.finish();
    let symbols = (4 * MIB / 448) as f64;
    assert!(
        (world.rows.len() as f64) < 1.4 * symbols,
        "{}",
        world.rows.len()
    );
    for link in &world.links {
        assert!((link.symbols as f64) < 1.12 * symbols, "{}", link.symbols);
    }
}

#[test]
fn no_two_paths_seal_under_one_key_even_for_one_address() {
    let settings = Settings {
        key: Some(SharedKey::from_bytes([1; 32])),
        seed: Some(1),
        has_group: true,
        ..listening(Rate::Max)
    };
    let (mut source, mut nonces) = (
        Source::new(settings, false, vec![0; 9000], 1),
        HashSet::new(),
    );
    for turn in 0..20 {
        source.engine.subscribe(address(turn % 2), Interest::Leave);
        source
            .engine
            .subscribe(address(turn % 2), Interest::Everything);
        for datagram in source.by_ref().take(300) {
            assert!(nonces.insert(datagram[4..22].to_vec()));
        }
    }
}

#[test]
fn as_many_subscribers_as_the_memory_allows_finish_from_wherever_they_are() {
    let settings = Settings {
        memory: 12 * MIB,
        has_group: true,
        block_log2: Some(19),
        ..listening(Rate::Fixed(100_000_000))
    };
    let mut world = World::new(settings, 1, 12 * MIB);
    let limit = world.sources[0].engine.max_subscribers();
    assert!((3..10).contains(&limit), "{limit}");
    world.join_group(LOSSY);
    for turn in 1..=limit as u32 {
        let interest = [Interest::Requested, Interest::Everything][turn as usize % 2];
        world.join(interest, LOSSY);
        world.run_until(|world| world.now > turn * Duration::from_millis(150));
    }
    assert!(world.finish() < Duration::from_secs(3));
}

#[test]
fn a_subscriber_gets_no_data_that_it_has_not_asked_for() {
    for interest in [Interest::Rest, Interest::Requested] {
        let mut source = Source::new(listening(Rate::Max), false, vec![1; MIB], 1);
        source.engine.subscribe(address(0), interest);
        while source.now < Duration::from_secs(20) {
            source.next();
        }
        let totals = source.engine.totals();
        assert_eq!(totals.data_packets, 0);
        assert!(totals.bytes * 8 / 20 < 40_000, "{totals:?}");
    }
}

#[test]
fn a_pipe_waits_for_its_subscribers_whenever_they_come() {
    for receivers in [Some(3), None] {
        let settings = Settings {
            receivers,
            ..listening(Rate::Auto)
        };
        let mut world = World::around(vec![Source::new(
            settings,
            true,
            source::bytes(3 * MIB, 1),
            1,
        )]);
        for rate in [20_000_000, 50_000_000, 5_000_000] {
            world.join(Interest::Requested, Link { rate, ..LOSSY });
            let later = world.now + Duration::from_millis(300);
            world.run_until(|world| world.now > later);
        }
        world.finish();
        world.run_until(|world| world.sources[0].engine.ending().is_some());
        let expected = receivers.map_or(Ending::Sent, |_| Ending::Confirmed);
        assert_eq!(world.sources[0].engine.ending(), Some(expected));
    }
}

#[test]
fn an_overhead_ends_a_sender_once_its_subscribers_are_served() {
    let settings = Settings {
        overhead: Some(1.0),
        ..listening(Rate::Auto)
    };
    let mut world = World::new(settings, 1, 2 * MIB);
    for rate in [50_000_000, 5_000_000] {
        world.join(Interest::Requested, Link { rate, ..LOSSY });
    }
    world.finish();
    world.run_until(|world| world.sources[0].engine.ending() == Some(Ending::Sent));
}

#[test]
fn distant_mirrors_add_up_and_one_that_dies_costs_only_its_share() {
    let run = |mirrors, dies_after: Duration| {
        let mut world = World::new(listening(Rate::Fixed(8_000_000)), mirrors, 8 * MIB);
        let delay = Duration::from_millis(50);
        world.join(Interest::Requested, Link { delay, ..LOSSY });
        world.run_until(|world| world.has(0) || world.now > dies_after);
        world.sources.truncate(1);
        (world.finish().as_secs_f64(), world.links[0].symbols as f64)
    };
    let (one, symbols) = run(1, Duration::MAX);
    let (two, shared_symbols) = run(2, Duration::MAX);
    assert!(two < 0.56 * one, "{two} against {one}");
    assert!(
        shared_symbols < 1.06 * symbols,
        "{shared_symbols} against {symbols}"
    );
    let (after_death, _) = run(2, Duration::from_secs(3));
    assert!(after_death < one - 2.4, "{after_death} against {one}");
}

fn listening(rate: Rate) -> Settings {
    Settings {
        rate,
        listens: true,
        has_group: false,
        ..source::settings(18)
    }
}

fn address(receiver: usize) -> SocketAddr {
    ([10, 0, 0, 2], 1000 + receiver as u16).into()
}

/// The way to one receiver. Its queue holds 50 ms.
#[derive(Clone, Copy)]
struct Link {
    to: To,
    rate: u64,
    delay: Duration,
    loss_percent: usize,
    busy_until: Duration,
    /// The bytes of all frames, and the symbols of data, that were sent into it.
    offered: u64,
    symbols: u64,
}

const CLEAN: Link = Link {
    to: To::Group,
    rate: 10_000_000_000,
    delay: Duration::from_millis(1),
    loss_percent: 0,
    busy_until: Duration::ZERO,
    offered: 0,
    symbols: 0,
};
const LOSSY: Link = Link {
    loss_percent: 5,
    ..CLEAN
};

/// Mirrors of one file, and receivers that subscribe to all of them.
struct World {
    now: Duration,
    sources: Vec<Source>,
    hosts: Vec<Host>,
    links: Vec<Link>,
    /// By time of arrival and then by number: the receiver, whether it is its report, and the bytes.
    in_flight: BTreeMap<(Duration, u64), (usize, bool, Vec<u8>)>,
    packets: u64,
    /// The distinct rows that have been sent, on any path.
    rows: HashSet<(u32, ripplecast_proto::code::Seed)>,
    dice: Dice,
}

impl World {
    fn new(settings: Settings, mirrors: u8, size: usize) -> Self {
        let mirror = |number| Source::new(settings.clone(), false, source::bytes(size, 1), number);
        Self::around((0..mirrors).map(mirror).collect())
    }

    fn around(sources: Vec<Source>) -> Self {
        World {
            now: Duration::ZERO,
            sources,
            hosts: Vec::new(),
            links: Vec::new(),
            in_flight: BTreeMap::new(),
            packets: 0,
            rows: HashSet::new(),
            dice: Dice::new(1),
        }
    }

    /// One that wants everything sends no reports.
    fn join(&mut self, interest: Interest, link: Link) {
        let address = address(self.hosts.len());
        (self.sources.iter_mut()).for_each(|it| it.engine.subscribe(address, interest));
        let to = To::Subscriber(address);
        self.add(interest == Interest::Everything, Link { to, ..link });
    }

    fn join_group(&mut self, link: Link) {
        self.add(true, link);
    }

    fn add(&mut self, silent: bool, link: Link) {
        let settings = receive::Settings {
            silent,
            ..receive::Settings::default()
        };
        (self.hosts).push(Host::new(
            settings,
            Style::from_bits(1),
            self.hosts.len() as u8,
        ));
        self.links.push(link);
    }

    fn has(&self, receiver: usize) -> bool {
        self.hosts[receiver].has(self.sources[0].id())
    }

    /// Runs until every receiver has the right bytes, and returns the time.
    #[track_caller]
    fn finish(&mut self) -> Duration {
        self.run_until(|world| (0..world.hosts.len()).all(|it| world.has(it)));
        let source = &self.sources[0];
        assert!(
            self.hosts
                .iter()
                .all(|it| it.copy(source.id()) == source.data)
        );
        self.now
    }

    #[track_caller]
    fn run_until(&mut self, is_over: impl Fn(&World) -> bool) -> Duration {
        while !is_over(self) {
            assert!(self.now < Duration::from_secs(60), "it is stuck");
            let source = self.sources.iter_mut().min_by_key(|it| it.now).unwrap();
            let datagram = source.next();
            let to = source.to;
            self.now = (self.now + Duration::from_nanos(1)).max(source.now);
            match datagram {
                Some(datagram) => self.transmit(to, datagram),
                None => source.now += Duration::from_millis(10),
            }
            while let Some(next) = self
                .in_flight
                .first_entry()
                .filter(|it| it.key().0 <= self.now)
            {
                let ((at, _), (receiver, is_report, datagram)) = next.remove_entry();
                self.deliver(at, receiver, is_report, datagram);
            }
        }
        self.now
    }

    fn transmit(&mut self, to: To, datagram: Vec<u8>) {
        let receiver = self.links.iter().position(|it| it.to == to).unwrap();
        let (link, frame) = (&mut self.links[receiver], datagram.len() as u64 + 42);
        link.offered += frame;
        let body = &mut datagram.clone();
        if let Ok(Packet::Symbol(symbol)) = Opener::new(None).open(body).and_then(Packet::parse)
            && symbol.kind != SymbolKind::Manifest
        {
            link.symbols += 1;
            self.rows.insert((symbol.block, symbol.seed));
        }
        if link.busy_until > self.now + Duration::from_millis(50) {
            return;
        }
        let airtime = Duration::from_nanos(frame * 8_000_000_000 / link.rate);
        link.busy_until = link.busy_until.max(self.now) + airtime;
        if self.dice.below(100) >= link.loss_percent {
            let at = link.busy_until + link.delay;
            self.schedule(at, receiver, false, datagram);
        }
    }

    fn schedule(&mut self, at: Duration, receiver: usize, is_report: bool, datagram: Vec<u8>) {
        self.packets += 1;
        (self.in_flight).insert((at, self.packets), (receiver, is_report, datagram));
    }

    fn deliver(&mut self, at: Duration, receiver: usize, is_report: bool, datagram: Vec<u8>) {
        let Link { to, delay, .. } = self.links[receiver];
        if is_report {
            for source in &mut self.sources {
                (source.engine).handle_report_on(to, at, None, &mut datagram.clone());
            }
            return;
        }
        self.hosts[receiver].hear(at, &datagram);
        while let Some(report) = self.hosts[receiver].report() {
            self.schedule(at + delay, receiver, true, report);
        }
    }
}
