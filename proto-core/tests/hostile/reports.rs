//! Lost, stale, duplicated and lying reports cost time only.

mod waiting;

use std::time::Duration;

use ripplecast_proto::keys::SharedKey;
use ripplecast_proto::receive;
use ripplecast_proto::send::{self, Ending, Rate};
use ripplecast_proto::wire::{Need, Packet, Poll, Report, Stage};

use crate::forge::Forger;
use crate::host::{Host, Style};
use crate::source::{Source, bytes, settings};
use crate::{Dice, START, host};

const CAP: u64 = 20_000_000;
const SIZE: usize = 600_000;

#[test]
fn lost_stale_and_duplicated_reports_count_each_receiver_once() {
    for seed in 0..8 {
        let mut world = World::new(seed, seed % 2 == 1, |settings| settings.receivers = Some(2));
        let (mut dice, mut past) = (Dice::new(seed), Vec::new());
        world.run(
            |world| world.source.engine.ending().is_some(),
            |_, reports| {
                past.extend(reports.iter().cloned());
                reports.retain(|_| dice.one_in(2));
                if !past.is_empty() && dice.one_in(8) {
                    reports.push(past[dice.below(past.len())].clone());
                }
            },
        );
        assert_eq!(world.source.engine.ending(), Some(Ending::Confirmed));
        assert_eq!(world.source.engine.peers(world.source.now).len(), 2);
        assert!(world.all_have_it(), "seed {seed}");
    }
}

#[test]
fn liars_keep_no_honest_receiver_from_finishing_and_never_pass_the_cap() {
    let mut failures = Vec::new();
    for (lie, mode) in (0..LIES).flat_map(|lie| (0..4).map(move |mode| (lie, mode))) {
        let mut world = World::new(lie as u64, mode == 3, |settings| match mode {
            1 => (settings.rate, settings.max_rate) = (Rate::Auto, Some(CAP)),
            3 => settings.receivers = Some(2),
            _ => {}
        });
        if mode == 2 {
            world.hosts[1] = host(receive::Settings {
                silent: true,
                ..Default::default()
            });
        }
        let (mut dice, mut forger) = (Dice::new(lie as u64), Forger::new(None));
        world.run(World::all_have_it, |poll, reports| {
            for liar in 0..4 {
                reports.extend(
                    poll.map(|poll| forger.frame(&lying(lie, liar, poll, &mut dice).to_body())),
                );
            }
        });
        println!("lie {lie}, mode {mode}: {:?}", world.source.now);
        // By itself the transfer takes half a second.
        if !world.all_have_it() || world.source.now > Duration::from_secs(10) {
            failures.push((lie, mode));
        }
    }
    assert_eq!(failures, []);
}

#[test]
fn a_keyed_sender_hears_no_forged_report_and_none_from_an_earlier_run() {
    let key = SharedKey::from_bytes([1; 32]);
    let start = |entropy| {
        let settings = send::Settings {
            key: Some(key.clone()),
            receivers: Some(1),
            ..settings(14)
        };
        Source::new(settings, false, bytes(1000, 0), entropy)
    };
    let (mut earlier, mut source, mut holder) = (start(1), start(2), Forger::new(Some(&key)));
    let mut done = |source: &mut Source| {
        let poll = source
            .find_map(|datagram| poll_in(&holder.body_of(&datagram)))
            .unwrap();
        Report {
            stage: Stage::Done,
            ..answer(&poll, 1)
        }
    };
    let (old, new) = (done(&mut earlier), done(&mut source));
    source.hear(&Forger::new(None).frame(&new.to_body()));
    source.hear(&Forger::new(Some(&SharedKey::from_bytes([9; 32]))).frame(&new.to_body()));
    source.hear(
        &holder.frame(
            &Report {
                echo: new.echo,
                ..old
            }
            .to_body(),
        ),
    );
    assert!(source.engine.peers(START).is_empty());
    source.hear(&holder.frame(&new.to_body()));
    assert_eq!(source.engine.peers(START).len(), 1);
}

#[test]
fn false_polls_get_at_most_400_reports_a_second() {
    let mut source = Source::new(
        send::Settings {
            feedback: true,
            ..settings(14)
        },
        false,
        bytes(SIZE, 0),
        1,
    );
    let (mut host, mut forger) = (host(Default::default()), Forger::new(None));
    let poll = source.find_map(|datagram| {
        host.hear(START, &datagram);
        poll_in(&forger.body_of(&datagram))
    });
    let (mut poll, mut reports) = (poll.unwrap(), 0);
    for step in 0..10_000 {
        poll.header.sequence += 1;
        host.hear(
            Duration::from_micros(100) * step,
            &forger.frame(&poll.to_body()),
        );
        reports += std::iter::from_fn(|| host.report()).count();
    }
    assert!((390..=417).contains(&reports), "{reports}");
}

#[test]
fn a_sender_tracks_at_most_65536_receivers() {
    let mut source = Source::new(
        send::Settings {
            feedback: true,
            ..settings(14)
        },
        false,
        bytes(1000, 0),
        1,
    );
    let mut forger = Forger::new(None);
    let poll = source
        .find_map(|datagram| poll_in(&forger.body_of(&datagram)))
        .unwrap();
    for receiver in 0..66_000 {
        source.hear(&forger.frame(&answer(&poll, receiver).to_body()));
    }
    assert_eq!(source.engine.peers(START).len(), 65_536);
}

/// A sender, and two honest receivers that lose 5% and 30%.
struct World {
    source: Source,
    hosts: [Host; 2],
    dice: Dice,
}

impl World {
    fn new(seed: u64, stream: bool, change: impl FnOnce(&mut send::Settings)) -> Self {
        let mut settings = send::Settings {
            feedback: true,
            rate: Rate::Fixed(CAP),
            ..settings(15)
        };
        change(&mut settings);
        World {
            source: Source::new(settings, stream, bytes(SIZE, seed), 1),
            hosts: [2, 3]
                .map(|entropy| Host::new(Default::default(), Style::from_bits(1), entropy)),
            dice: Dice::new(!seed),
        }
    }

    fn all_have_it(&self) -> bool {
        let id = self.source.id();
        self.hosts.iter().all(|host| host.has(id))
            && self
                .hosts
                .iter()
                .all(|host| host.copy(id) == self.source.data)
    }

    /// `meddle` sees each poll, and the reports on their way back.
    fn run(
        &mut self,
        is_over: impl Fn(&Self) -> bool,
        mut meddle: impl FnMut(Option<&Poll>, &mut Vec<Vec<u8>>),
    ) {
        let mut reader = Forger::new(None);
        // Sixty times what the transfer takes by itself.
        while !is_over(self)
            && self.source.engine.totals().packets < 120_000
            && let Some(datagram) = self.source.next()
        {
            let (now, totals) = (self.source.now, self.source.engine.totals());
            assert!(totals.rate <= CAP);
            assert!(totals.bytes as f64 * 8.0 <= CAP as f64 * (now.as_secs_f64() + 0.002));
            let mut reports = Vec::new();
            for (host, loss) in self.hosts.iter_mut().zip([5, 30]) {
                if self.dice.below(100) >= loss {
                    host.hear(now, &datagram);
                }
                reports.extend(host.report());
            }
            meddle(poll_in(&reader.body_of(&datagram)).as_ref(), &mut reports);
            reports.iter().for_each(|report| self.source.hear(report));
        }
    }
}

const LIES: usize = 9;

/// None claims to be done or to have a stream's blocks: a sender that counts receivers believes it.
fn lying(lie: usize, liar: u64, poll: &Poll, dice: &mut Dice) -> Report {
    let plain = answer(poll, liar);
    let all = |block, blocks| {
        vec![Need {
            block,
            blocks,
            packets: Need::ALL,
        }]
    };
    match lie {
        0 => plain,
        1 => Report {
            needs: all(0, 1),
            ..plain
        },
        2 => Report {
            needs: all(0, u16::MAX),
            loss: u16::MAX,
            ..plain
        },
        3 => Report {
            manifest_need: u32::MAX,
            ..plain
        },
        4 => Report {
            receiver: dice.wild(),
            needs: all(dice.below(20) as u32, 1),
            ..plain
        },
        5 => Report {
            received: 0,
            overruns: poll.header.sequence,
            ..plain
        },
        6 => Report {
            received: poll.header.sequence.wrapping_mul(1000),
            stage: [Stage::Receiving, Stage::Failed][dice.below(2)],
            ..plain
        },
        7 if dice.one_in(20) => Report {
            needs: vec![Need {
                block: 0,
                blocks: 1,
                packets: 1,
            }],
            ..plain
        },
        7 => plain,
        _ => Report {
            received: dice.wild() as u32,
            overruns: dice.wild() as u32,
            clock: dice.wild() as u32,
            loss: dice.wild() as u16,
            bytes: dice.wild(),
            manifest_need: dice.wild() as u32,
            name: dice.bytes(255),
            needs: (0..dice.below(256))
                .map(|_| Need {
                    block: dice.wild() as u32,
                    blocks: dice.wild() as u16,
                    packets: dice.wild() as u16,
                })
                .collect(),
            ..plain
        },
    }
}

/// From a receiver that gets every packet, asks for nothing, and never finishes.
fn answer(poll: &Poll, receiver: u64) -> Report {
    Report {
        checking: false,
        session: poll.session,
        receiver,
        echo: poll.header.sequence,
        received: poll.header.sequence + 1,
        overruns: 0,
        clock: 0,
        stage: Stage::Receiving,
        loss: 0,
        bytes: 0,
        whole_below: 0,
        manifest_need: 0,
        name: Vec::new(),
        needs: Vec::new(),
        fail_reason: None,
    }
}

fn poll_in(body: &[u8]) -> Option<Poll> {
    match Packet::parse(body) {
        Ok(Packet::Poll(poll)) => Some(poll),
        _ => None,
    }
}
