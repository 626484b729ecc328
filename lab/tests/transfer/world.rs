//! Senders and receivers on a virtual clock.

use std::collections::HashMap;
use std::time::Duration;

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_lab::channel::Channel;
use ripplecast_proto::receive::{self, Event, Progress, Receiver};
use ripplecast_proto::send::{self, Sender};
use ripplecast_proto::{Bytes, TransferId};

use crate::bottleneck::Bottleneck;
use ripplecast_proto::wire::{Packet, SymbolKind};

/// Small symbols and blocks give many of both from little data.
pub(crate) const SYMBOL: usize = 512;
pub(crate) const BLOCK: usize = 1 << 19;
/// Datagrams of a symbol and its header go at 10,000 a second.
pub(crate) const RATE: u64 = (SYMBOL as u64 + 32) * 8 * 10_000;

pub(crate) struct World {
    pub(crate) now: Duration,
    pub(crate) senders: Vec<Sender>,
    pub(crate) hosts: Vec<Host>,
    pub(crate) data: Bytes,
    /// Datagrams from all senders that have passed the bottleneck.
    pub(crate) sent: u64,
    /// The data packets of each block whose row has degree 1, and the others.
    pub(crate) rows: HashMap<u32, (u32, u32)>,
    /// When each report reached the first sender.
    pub(crate) reports: Vec<Duration>,
    /// Sees each report first, and may change it.
    pub(crate) tamper: fn(usize, &mut Vec<u8>),
    /// A link that all packets cross before they reach the hosts' own channels.
    pub(crate) bottleneck: Option<Bottleneck>,
    /// Varies the channels of the hosts that are added next.
    pub(crate) seed: u64,
    files: Vec<(String, Bytes)>,
    back: Channel,
    started: u8,
}

pub(crate) struct Host {
    number: u64,
    receiver: Receiver,
    channel: Channel,
    verified: HashMap<TransferId, usize>,
    /// Whether it hears the packet of this number, sent at this time.
    pub(crate) hears: fn(u64, Duration) -> bool,
    pub(crate) silent: bool,
    /// Whether its owner takes the blocks that are ready.
    pub(crate) decodes: bool,
    pub(crate) done: Option<(Duration, Progress)>,
}

impl World {
    pub(crate) fn new(size: usize) -> Self {
        Self::of_files(&[&noise(size)])
    }

    pub(crate) fn of_files(files: &[&[u8]]) -> Self {
        let data = Bytes::from(files.concat());
        let mut rest = data.clone();
        let named = (files.iter().enumerate())
            .map(|(at, file)| (format!("file{}", "~".repeat(at)), rest.split_to(file.len())));
        World {
            now: Duration::ZERO,
            senders: Vec::new(),
            hosts: Vec::new(),
            files: named.collect(),
            data,
            sent: 0,
            rows: HashMap::new(),
            reports: Vec::new(),
            tamper: |_, _| {},
            bottleneck: None,
            seed: 0,
            back: channel("delay 1ms", 0),
            started: 0,
        }
    }

    pub(crate) fn way_back(&mut self, impairment: &str) {
        self.back = channel(impairment, 0);
    }

    pub(crate) fn add_sender(&mut self, change: impl FnOnce(send::Config) -> send::Config) {
        self.started += 1;
        let config = send::Config::new([self.started; 32])
            .max_datagram(SYMBOL + 63)
            .rate(send::Rate::Fixed(RATE));
        let config = config.settings(|settings| settings.block_log2 = Some(BLOCK.ilog2() as u8));
        self.senders
            .push(change(config).files(&self.files).unwrap());
    }

    pub(crate) fn add_host(&mut self, impairment: &str) -> &mut Host {
        self.add_host_with(impairment, |config| config)
    }

    pub(crate) fn add_host_with(
        &mut self,
        impairment: &str,
        change: impl FnOnce(receive::Config) -> receive::Config,
    ) -> &mut Host {
        let number = self.hosts.len() as u64 + 1;
        let mut entropy = [0; 32];
        entropy[..8].copy_from_slice(&number.to_be_bytes());
        let (receiver, channel) = (
            change(receive::Config::new(entropy).name(number.to_string())).build(),
            channel(impairment, number + (self.seed << 32)),
        );
        self.hosts.push(Host {
            number,
            receiver,
            channel,
            verified: HashMap::new(),
            hears: |_, _| true,
            silent: false,
            decodes: true,
            done: None,
        });
        self.hosts.last_mut().unwrap()
    }

    /// Runs until every host is done.
    pub(crate) fn run(&mut self) {
        self.run_until(|world| world.hosts.iter().all(|host| host.done.is_some()));
    }

    pub(crate) fn run_to_the_senders_end(&mut self) {
        self.run_until(|world| world.senders[0].ending().is_some());
    }

    pub(crate) fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        self.run_until(|world| world.now >= end);
    }

    /// The seconds that the data's bare symbols take at this loss.
    pub(crate) fn limit(&self, loss: f64) -> f64 {
        self.data.len().div_ceil(SYMBOL) as f64 / 10_000.0 / (1.0 - loss)
    }

    pub(crate) fn seconds(&self, host: usize) -> f64 {
        self.hosts[host]
            .done
            .as_ref()
            .expect("the host is done")
            .0
            .as_secs_f64()
    }

    /// Data packets that the host heard until it was done, for each source symbol.
    pub(crate) fn heard(&self, host: usize) -> f64 {
        let progress = &self.hosts[host].done.as_ref().expect("the host is done").1;
        progress.heard as f64 / progress.source_symbols as f64
    }

    fn run_until(&mut self, finished: impl Fn(&World) -> bool) {
        while !finished(self) {
            assert!(self.now < Duration::from_secs(3000), "it does not finish");
            self.step();
            let next = self
                .senders
                .iter()
                .filter_map(Sender::poll_timeout)
                .chain(self.back.next_due())
                .chain(self.bottleneck.as_ref().and_then(Bottleneck::next_due))
                .min();
            self.now = next
                .unwrap_or(self.now + Duration::from_millis(1))
                .max(self.now + Duration::from_micros(10));
        }
    }

    /// Lets the hosts that the sender knows to be done leave, as real ones do.
    pub(crate) fn dismiss(&mut self) {
        let peers = self.senders[0]
            .peers(self.now)
            .into_iter()
            .filter(|peer| peer.state == send::PeerState::Done);
        let done: std::collections::HashSet<u64> =
            peers.map(|peer| peer.name.parse().unwrap()).collect();
        self.hosts.retain(|host| !done.contains(&host.number));
    }

    fn step(&mut self) {
        // With a bottleneck the timing matters, so the hosts do not wait for the next packet.
        let (now, mut any) = (self.now, self.bottleneck.is_some());
        let mut deliver = |datagram: &[u8]| {
            if let Ok(Packet::Symbol(symbol)) = Packet::parse(&datagram[3..])
                && symbol.kind != SymbolKind::Manifest
            {
                let (sources, others) = self.rows.entry(symbol.block).or_default();
                *(if symbol.seed.degree == 1 {
                    sources
                } else {
                    others
                }) += 1;
            }
            for host in (self.hosts.iter_mut()).filter(|host| (host.hears)(self.sent, now)) {
                // A host that is done has no use for symbols, and skipping them keeps large audiences quick.
                if host.done.is_none() || datagram.len() < SYMBOL {
                    host.channel.push(now, datagram, ());
                }
            }
            (self.sent, any) = (self.sent + 1, true);
        };
        for sender in &mut self.senders {
            while let Some(datagram) = sender.poll_transmit(now) {
                match &mut self.bottleneck {
                    Some(bottleneck) => bottleneck.push(now, datagram),
                    None => deliver(datagram),
                }
            }
        }
        while let Some(datagram) = self.bottleneck.as_mut().and_then(|it| it.pop(now)) {
            deliver(&datagram);
        }
        for (number, host) in self
            .hosts
            .iter_mut()
            .enumerate()
            .filter(|(_, host)| any && host.channel.next_due().is_some())
        {
            host.step(now, &self.data);
            while let Some(mut report) = host.receiver.poll_report().filter(|_| !host.silent) {
                (self.tamper)(number, &mut report);
                self.back.push(now, &report, ());
            }
        }
        while let Some((mut report, ())) = self.back.pop(now) {
            self.reports.push(now);
            for sender in &mut self.senders {
                sender.handle_report(now, &mut report);
            }
        }
    }
}

impl Host {
    fn step(&mut self, now: Duration, expected: &[u8]) {
        while let Some((mut datagram, ())) = self.channel.pop(now) {
            self.receiver.handle_packet(now, &mut datagram);
        }
        while self.decodes
            && let Some(event) = self.receiver.poll_event(now)
        {
            match event {
                Event::Offered(offer) => self.receiver.accept(now, offer.id()),
                Event::Block {
                    id, offset, data, ..
                } => {
                    assert!(
                        data == expected[offset as usize..][..data.len()],
                        "wrong bytes at {offset}"
                    );
                    *self.verified.entry(id).or_default() += data.len();
                }
                Event::Complete(progress) => {
                    let verified = self.verified.remove(&progress.id);
                    assert_eq!(verified.unwrap_or(0), expected.len());
                    self.done = Some((now, progress));
                }
                other => panic!("{other:?}"),
            }
        }
    }
}

pub(crate) fn noise(size: usize) -> Vec<u8> {
    let mut data = vec![0; size];
    Xoshiro256PlusPlus::seed_from_u64(size as u64).fill_bytes(&mut data);
    data
}

fn channel(impairment: &str, seed: u64) -> Channel {
    Channel::new(&impairment.parse().unwrap(), seed)
}

#[track_caller]
pub(crate) fn at_most(value: f64, bound: f64) {
    println!(
        "{}: {value:.4} of at most {bound:.4}",
        std::panic::Location::caller()
    );
    assert!(value <= bound, "{value} is above {bound}");
}
