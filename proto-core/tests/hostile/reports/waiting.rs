//! No receiver holds up the others for good, and none is left behind without cause.

use std::time::Duration;

use ripplecast_proto::send::{
    Ending, Engine, Peer, PeerFault, PeerState, Rate, Settings, StreamCoder,
};
use ripplecast_proto::wire::{Need, Packet, Poll, Report, Stage, StreamBlock};
use ripplecast_proto::{FailReason, StopReason};

use super::answer;
use crate::forge::Forger;
use crate::host::Host;
use crate::source::{NAME, Source, bytes, settings};
use crate::{Dice, host};

const DROP_AFTER: Duration = Duration::from_secs(5);
/// The id of the receiver whose reports a test makes up.
const OTHER: u64 = 1;

#[test]
fn a_stream_leaves_a_failed_receiver_behind_at_once_and_keeps_its_reason() {
    let mut world = World::stream(Some(2), None);
    world.run(8, |poll, _| Some(failed(poll)));
    world.assert_left_behind(PeerFault::Failed);
    assert_eq!(world.other().fail_reason, Some(FailReason::DiskFull));
    assert!(world.other().to_string().ends_with("failed: disk full)"));
    assert_eq!(world.stop_reason, Some(StopReason::Confirmed));
}

#[test]
fn a_stream_ends_when_all_its_receivers_have_failed() {
    let mut world = World::stream(Some(1), None);
    world.host = None;
    world.run(2, |poll, _| Some(failed(poll)));
    assert_eq!(world.ending(), Some(Ending::LeftBehind));
}

#[test]
fn a_failure_beyond_the_awaited_number_costs_nothing_though_it_is_reported_first() {
    let mut world = World::stream(Some(1), Some(DROP_AFTER));
    world.run(8, |poll, _| Some(failed(poll)));
    assert_eq!(world.ending(), Some(Ending::Confirmed));
    world.assert_delivered();
}

#[test]
fn a_receiver_that_has_lost_the_start_of_a_stream_is_left_behind_at_once() {
    let mut world = World::stream(Some(2), None);
    let restarts = |poll: &Poll, now: f64| match now < 2.0 {
        true => Some(holding(poll, 30)),
        false => Some(asking(poll, 0, Need::ALL)),
    };
    world.run(8, restarts);
    world.assert_left_behind(PeerFault::CutOff);
}

#[test]
fn a_stream_says_whom_it_waits_for_until_it_may_drop_them() {
    let scripts: [(Script, _); 3] = [
        (
            |poll, now| (now < 1.0).then(|| holding(poll, 3)),
            PeerFault::Quiet,
        ),
        (|poll, _| Some(holding(poll, 3)), PeerFault::Stalled),
        // Its link passes polls, but no packet as large as a symbol.
        (
            |poll, _| Some(asking(poll, 0, Need::ALL)),
            PeerFault::Stalled,
        ),
    ];
    for (script, fault) in scripts {
        let mut world = World::stream(Some(2), None);
        world.run(20, script);
        let waiting = world.source.engine.waiting(world.source.now).unwrap();
        assert_eq!((waiting.absent, waiting.peers), (0, vec![world.other()]));
        assert_eq!(world.other().fault, Some(fault));
        assert!(world.ending().is_none() && !world.other().left_behind);

        let mut world = World::stream(Some(2), Some(DROP_AFTER));
        world.run(4, script);
        assert!(!world.other().left_behind);
        world.run(15, script);
        world.assert_left_behind(fault);

        let mut world = World::stream(None, Some(DROP_AFTER));
        world.run(20, script);
        assert_eq!(world.ending(), Some(Ending::LeftBehind), "{fault:?}");
        world.assert_delivered();
    }
}

#[test]
fn a_receiver_that_never_comes_is_counted_and_then_left_behind() {
    for start in [World::stream, World::files] {
        let mut world = start(Some(3), Some(2 * DROP_AFTER));
        world.run(9, |_, _| None);
        let waiting = world.source.engine.waiting(world.source.now).unwrap();
        assert_eq!((waiting.absent, waiting.peers), (2, Vec::new()));
        world.run(16, |_, _| None);
        assert_eq!(world.ending(), Some(Ending::LeftBehind));
        world.assert_delivered();
    }
}

#[test]
fn a_receiver_that_creeps_through_a_block_is_not_dropped() {
    let mut world = World::stream(Some(2), Some(DROP_AFTER));
    world.run(20, |poll, now| Some(asking(poll, 0, 100 - now as u16)));
    assert_eq!((world.ending(), world.other().fault), (None, None));
}

#[test]
fn nobody_is_dropped_while_the_source_is_idle() {
    let mut world = World::files(Some(2), Some(DROP_AFTER));
    let mut coder;
    (world.source.engine, coder) =
        Engine::stream(sending(Some(2), Some(DROP_AFTER)), [1; 32], NAME).unwrap();
    let push = |world: &mut World, coder: &mut StreamCoder, last| {
        let block = coder.code(
            StreamBlock {
                packed: false,
                data: b"line",
                last,
            },
            None,
        );
        world.source.engine.handle_stream_block(block, 4, last);
    };
    world.run(10, |poll, _| Some(asking(poll, 0, Need::ALL)));
    push(&mut world, &mut coder, false);
    world.run(20, |poll, _| Some(asking(poll, 1, Need::ALL)));
    let peers = world.source.engine.peers(world.source.now);
    assert!(peers.iter().all(|peer| peer.fault.is_none()), "{peers:?}");
    assert_eq!(world.source.engine.waiting(world.source.now), None);
    push(&mut world, &mut coder, true);
    world.run(21, |poll, _| Some(done(poll)));
    assert_eq!(world.ending(), Some(Ending::Confirmed));
}

#[test]
fn files_wait_for_a_failed_receiver_to_run_again_unless_told_otherwise() {
    let mut world = World::files(Some(2), None);
    world.run(20, |poll, _| Some(failed(poll)));
    let waiting = world.source.engine.waiting(world.source.now).unwrap();
    assert_eq!(waiting.peers, [world.other()]);
    world.run(21, |poll, _| Some(answer(poll, OTHER)));
    let other = world.other();
    assert_eq!(
        (other.state, other.fail_reason),
        (PeerState::Receiving, None)
    );
    world.run(22, |poll, _| Some(done(poll)));
    assert_eq!(world.ending(), Some(Ending::Confirmed));

    let mut world = World::files(Some(2), Some(2 * DROP_AFTER));
    world.run(9, |poll, _| Some(failed(poll)));
    assert_eq!(world.ending(), None);
    world.run(11, |poll, _| Some(failed(poll)));
    world.assert_left_behind(PeerFault::Failed);
}

#[test]
fn a_receiver_of_files_that_answers_is_not_dropped_while_it_syncs() {
    let mut world = World::files(Some(2), Some(DROP_AFTER));
    world.run(20, |poll, _| Some(answer(poll, OTHER)));
    assert_eq!((world.ending(), world.other().fault), (None, None));
}

#[test]
fn a_sender_that_was_suspended_finds_nobody_quiet() {
    let mut world = World::files(Some(1), Some(DROP_AFTER));
    world.host = None;
    world.run(2, |poll, _| Some(answer(poll, OTHER)));
    world.source.now = Duration::from_secs(60);
    world.run(61, |_, _| None);
    assert_eq!((world.ending(), world.other().fault), (None, None));
}

#[test]
fn in_a_large_audience_a_receiver_is_quiet_only_after_it_has_missed_its_turns() {
    const AUDIENCE: u64 = 2000;
    let mut world = World::files(Some(AUDIENCE as usize), Some(Duration::from_secs(1)));
    world.host = None;
    let mut dice = Dice::new(1);
    let mut credits: Vec<_> = (0..AUDIENCE)
        .map(|_| dice.below(1000) as f64 / 1e3)
        .collect();
    // Each reports about every 2.5 s. One of them does so only once.
    let mut crowd = |poll: &Poll, now: f64| {
        let mut reports = Vec::new();
        for (id, credit) in (0..).zip(&mut credits) {
            *credit += f64::from(poll.share) / f64::from(u32::MAX);
            if *credit >= 1.0 && (id != OTHER || now < 0.1) {
                *credit -= 1.0;
                reports.push(answer(poll, id));
            }
        }
        reports
    };
    for second in 1..30 {
        world.run(second, &mut crowd);
        let peers = world.source.engine.peers(world.source.now);
        assert!(
            peers
                .iter()
                .all(|peer| peer.id == OTHER || !peer.left_behind)
        );
    }
    assert!(world.other().left_behind && world.ending().is_none());
}

/// A sender, a real receiver, and whatever reports a test makes up.
struct World {
    source: Source,
    host: Option<Host>,
    stop_reason: Option<StopReason>,
}

/// What the made-up receiver says to a poll, at a time in seconds.
type Script = fn(&Poll, f64) -> Option<Report>;

impl World {
    fn stream(receivers: Option<usize>, drop_after: Option<Duration>) -> Self {
        Self::new(sending(receivers, drop_after), true)
    }

    fn files(receivers: Option<usize>, drop_after: Option<Duration>) -> Self {
        Self::new(sending(receivers, drop_after), false)
    }

    /// It has twice the blocks that a stream's sender keeps.
    fn new(settings: Settings, stream: bool) -> Self {
        World {
            source: Source::new(settings, stream, bytes(128 << 11, 0), 1),
            host: Some(host(Default::default())),
            stop_reason: None,
        }
    }

    /// Runs until the sender ends, or its clock reads `second`.
    fn run<R>(&mut self, second: u64, mut script: impl FnMut(&Poll, f64) -> R)
    where
        R: IntoIterator<Item = Report>,
    {
        let mut forger = Forger::new(None);
        while self.source.now.as_secs() < second
            && let Some(datagram) = self.source.next()
        {
            match Packet::parse(&forger.body_of(&datagram)) {
                Ok(Packet::Poll(poll)) => {
                    for report in script(&poll, self.source.now.as_secs_f64()) {
                        self.source.hear(&forger.frame(&report.to_body()));
                    }
                }
                Ok(Packet::Announcement(it)) => self.stop_reason = it.stop_reason,
                _ => {}
            }
            if let Some(host) = &mut self.host {
                host.hear(self.source.now, &datagram);
                host.report().inspect(|report| self.source.hear(report));
            }
        }
    }

    fn ending(&self) -> Option<Ending> {
        self.source.engine.ending()
    }

    fn other(&self) -> Peer {
        let mut peers = self.source.engine.peers(self.source.now).into_iter();
        peers.find(|peer| peer.id == OTHER).unwrap()
    }

    #[track_caller]
    fn assert_delivered(&self) {
        let (host, id) = (self.host.as_ref().unwrap(), self.source.id());
        assert!(host.has(id) && host.copy(id) == self.source.data);
    }

    #[track_caller]
    fn assert_left_behind(&self, fault: PeerFault) {
        assert_eq!(self.ending(), Some(Ending::LeftBehind), "{fault:?}");
        let other = self.other();
        assert_eq!((other.fault, other.left_behind), (Some(fault), true));
        self.assert_delivered();
    }
}

fn sending(receivers: Option<usize>, drop_after: Option<Duration>) -> Settings {
    Settings {
        feedback: true,
        rate: Rate::Fixed(8_000_000),
        receivers,
        drop_after,
        ..settings(11)
    }
}

fn holding(poll: &Poll, whole_below: u32) -> Report {
    Report {
        whole_below,
        ..answer(poll, OTHER)
    }
}

fn asking(poll: &Poll, block: u32, packets: u16) -> Report {
    let blocks = 1;
    Report {
        needs: vec![Need {
            block,
            blocks,
            packets,
        }],
        ..holding(poll, block)
    }
}

fn done(poll: &Poll) -> Report {
    Report {
        stage: Stage::Done,
        ..holding(poll, u32::MAX)
    }
}

fn failed(poll: &Poll) -> Report {
    Report {
        stage: Stage::Failed,
        fail_reason: Some(FailReason::DiskFull),
        ..answer(poll, OTHER)
    }
}
