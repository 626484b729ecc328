//! Seeded histories of senders that start, stop and repeat, of versions that overlap, of files that
//! change behind a receiver, and of receivers that are killed and return.
//!
//! The receivers are real programs that follow. The senders are state machines in the test, so that
//! it decides whose data gets through, and sees every report.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::net::UdpSocket;
use std::time::{Duration, Instant};

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};
use ripplecast_proto::FailReason;
use ripplecast_proto::send::{Config, Rate, Sender};
use ripplecast_proto::wire::{Opener, Packet, Report, Stage, SymbolKind};

use crate::support::{Process, Relay, Scene, noise};

const NAMES: [&str; 3] = ["a", "b", "c"];
/// Each release's files, with the edition of each. Releases share names, and some share content.
const RELEASES: [&[(&str, u8)]; 6] = [
    &[("a", 0), ("b", 0)],
    &[("a", 1)],
    &[("b", 1), ("c", 0)],
    &[("a", 2), ("b", 0), ("c", 0)],
    &[("c", 1)],
    &[("a", 0)],
];
const RECEIVERS: usize = 2;
const MAX_ON_AIR: usize = 4;
const STEPS: usize = 40;

/// `HISTORIES=100` tries more of them.
#[test]
fn confirmations_are_true_the_newest_version_stands_and_healthy_receivers_finish() {
    let count = std::env::var("HISTORIES").map_or(4, |count| count.parse().unwrap());
    let mut seen = HashSet::new();
    for seed in 0..count {
        let (scene, mut dice) = (Scene::bulky(), Xoshiro256PlusPlus::seed_from_u64(seed));
        let mut world = World::new(&scene, seed);
        for _ in 0..STEPS {
            world.step(|below| (dice.next_u64() % below as u64) as usize);
            world.settle();
            world.check();
        }
        seen.extend(world.seen);
    }
    let kinds = [
        "confirmed",
        "superseded",
        "restored",
        "returned",
        "left alone",
    ];
    assert_eq!(seen, kinds.into(), "the histories miss a case");
}

struct World<'a> {
    scene: &'a Scene,
    /// In the order in which they started.
    runs: Vec<Run>,
    machines: Vec<Machine>,
    /// The releases whose data the network holds back. Their other packets pass.
    choked: HashSet<usize>,
    /// Whether the file system keeps extended attributes, and so the order of versions.
    has_attributes: bool,
    clock: Instant,
    story: Vec<String>,
    seen: HashSet<&'static str>,
}

struct Run {
    release: usize,
    /// `None` once it has stopped.
    sender: Option<Sender>,
    socket: UdpSocket,
    /// The last report of each machine, since that was last started.
    reports: HashMap<usize, Report>,
    /// The machines whose outcome has been checked.
    checked: HashSet<usize>,
}

#[derive(Default)]
struct Machine {
    process: Option<Process>,
    /// For each name, the latest run with it that the machine has confirmed.
    newest: HashMap<&'static str, usize>,
    /// The files that were changed behind its back, and what they were left with.
    tampered: BTreeMap<&'static str, Option<Vec<u8>>>,
    /// The names in the runs that it had not yet dealt with, when the last step began to settle.
    open_names: HashSet<&'static str>,
}

impl<'a> World<'a> {
    fn new(scene: &'a Scene, seed: u64) -> Self {
        let flags = rustix::fs::XattrFlags::empty();
        let mut world = World {
            scene,
            runs: Vec::new(),
            machines: (0..RECEIVERS).map(|_| Machine::default()).collect(),
            choked: HashSet::new(),
            has_attributes: cfg!(all(target_os = "linux", not(feature = "portable")))
                && rustix::fs::setxattr(scene.path(""), "user.trial", b"1", flags).is_ok(),
            clock: Instant::now(),
            story: vec![format!("history {seed}")],
            seen: HashSet::new(),
        };
        (0..RECEIVERS).for_each(|machine| world.boot(machine));
        world
    }

    fn step(&mut self, mut pick: impl FnMut(usize) -> usize) {
        let on_air: Vec<_> = self.on_air().collect();
        let (release, machine, name) = (pick(RELEASES.len()), pick(RECEIVERS), NAMES[pick(3)]);
        let line = match pick(12) {
            kind @ 0..5 if on_air.len() < MAX_ON_AIR => {
                let is_choked =
                    kind < 2 && !on_air.iter().any(|&it| self.runs[it].release == release);
                self.choked.extend(is_choked.then_some(release));
                self.start(release);
                let choked = self.choked.contains(&release);
                format!(
                    "run {} sends {:?}, choked: {choked}",
                    self.runs.len() - 1,
                    RELEASES[release]
                )
            }
            0..6 if !on_air.is_empty() => {
                let run = on_air[pick(on_air.len())];
                self.runs[run].sender = None;
                format!("run {run} stops")
            }
            0..8 => format!("{:?} get through", self.choked.drain().collect::<Vec<_>>()),
            kind @ 8..10 => {
                let path = self.scene.path(format!("out{machine}/{name}"));
                // Of the same length, so that only reading it shows the damage.
                let left = (kind == 8).then(|| content(name, 100 + self.story.len() as u8));
                match &left {
                    Some(damaged) => fs::write(path, damaged).unwrap(),
                    None => drop(fs::remove_file(path)),
                }
                let change = if left.is_some() { "damaged" } else { "deleted" };
                let line = format!("machine {machine}'s {name} is {change}");
                self.machines[machine].tampered.insert(name, left);
                line
            }
            _ if self.machines.iter().all(|it| it.process.is_some()) => {
                self.machines[machine].process = None;
                format!("machine {machine} is killed")
            }
            _ => {
                let down = self.machines.iter().position(|it| it.process.is_none());
                self.boot(down.unwrap());
                self.seen.insert("returned");
                format!("machine {} returns", down.unwrap())
            }
        };
        self.story.push(line);
    }

    fn boot(&mut self, index: usize) {
        for run in &mut self.runs {
            // Reports of its last life may still be on their way.
            while run.socket.recv(&mut [0; 1024]).is_ok() {}
            run.reports.remove(&index);
            run.checked.remove(&index);
        }
        let machine = &mut self.machines[index];
        // What it knew of a file's version is now only in the file.
        let tampered = &machine.tampered;
        (machine.newest).retain(|name, _| self.has_attributes && !tampered.contains_key(name));
        let line = format!("--out out{index} --label {index} --follow --overwrite");
        machine.process = Some(self.scene.recv(&line));
    }

    fn start(&mut self, release: usize) {
        let mut entropy = [0; 32];
        entropy[0] = self.runs.len() as u8;
        let files = RELEASES[release].iter();
        let files: Vec<_> = files
            .map(|&(name, edition)| (name, content(name, edition).into()))
            .collect();
        let config = Config::new(entropy).rate(Rate::Fixed(8_000_000));
        let mut sender = config.feedback(true).files(&files).unwrap();
        sender.poll_transmit(Duration::ZERO);
        let socket = Relay::socket();
        socket.set_nonblocking(true).unwrap();
        self.runs.push(Run {
            release,
            sender: Some(sender),
            socket,
            reports: HashMap::new(),
            checked: HashSet::new(),
        });
    }

    fn on_air(&self) -> impl Iterator<Item = usize> + use<'_> {
        (0..self.runs.len()).filter(|&run| self.runs[run].sender.is_some())
    }

    fn up(&self) -> impl Iterator<Item = usize> + use<'_> {
        (0..RECEIVERS).filter(|&machine| self.machines[machine].process.is_some())
    }

    /// Runs the network until every receiver has come as far as it can with every run.
    fn settle(&mut self) {
        for machine in 0..RECEIVERS {
            let open = self
                .runs
                .iter()
                .filter(|run| !run.checked.contains(&machine));
            let open = open.filter(|run| run.sender.is_some());
            let names = open.flat_map(|run| RELEASES[run.release]).map(|it| it.0);
            self.machines[machine].open_names = names.collect();
        }
        let start = Instant::now();
        while self.waiting().is_some() || start.elapsed() < Duration::from_millis(30) {
            let (waiting, late) = (self.waiting(), start.elapsed() > Duration::from_secs(30));
            let report = waiting.and_then(|(run, machine)| self.runs[run].reports.get(&machine));
            assert!(
                !late,
                "{waiting:?} hangs with {report:?} in {:#?}",
                self.story
            );
            (0..self.runs.len()).for_each(|run| self.exchange(run));
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// A run and a machine that have not settled.
    fn waiting(&self) -> Option<(usize, usize)> {
        let mut pairs =
            (self.on_air()).flat_map(|run| self.up().map(move |machine| (run, machine)));
        pairs.find(|&(run, machine)| {
            let run = &self.runs[run];
            run.reports.get(&machine).is_none_or(|report| {
                let is_starved = self.choked.contains(&run.release) && !report.needs.is_empty();
                report.stage == Stage::Receiving && !is_starved
            })
        })
    }

    fn exchange(&mut self, index: usize) {
        // Runs seem to have started a minute apart, so that no delay on a busy machine swaps them.
        let now = self.clock.elapsed() + Duration::from_secs(60) * (STEPS - index) as u32;
        let (run, mut opener) = (&mut self.runs[index], Opener::new(None));
        let Some(sender) = &mut run.sender else {
            return;
        };
        while let Some(datagram) = sender.poll_transmit(now) {
            let mut copy = datagram.to_vec();
            let packet = opener.open(&mut copy).and_then(Packet::parse).unwrap();
            let is_data = matches!(packet, Packet::Symbol(it) if it.kind == SymbolKind::File);
            if !(is_data && self.choked.contains(&run.release)) {
                let _ = run.socket.send_to(datagram, self.scene.group);
            }
        }
        let mut buffer = [0; 1024];
        while let Ok(len) = run.socket.recv(&mut buffer) {
            let datagram = &mut buffer[..len];
            if let Ok(Packet::Report(report)) = opener.open(datagram).and_then(Packet::parse) {
                run.reports.insert((report.name[0] - b'0').into(), report);
            }
            sender.handle_report(now, datagram);
        }
    }

    fn check(&mut self) {
        for machine in self.up().collect::<Vec<_>>() {
            self.check_tampered_files(machine);
            for run in self.on_air().collect::<Vec<_>>() {
                let report = &self.runs[run].reports[&machine];
                let outcome = (report.stage, report.fail_reason);
                if outcome.0 != Stage::Receiving && self.runs[run].checked.insert(machine) {
                    self.check_outcome(machine, run, outcome);
                }
            }
            let Machine {
                newest, tampered, ..
            } = &self.machines[machine];
            for (name, &run) in newest.iter().filter(|it| !tampered.contains_key(it.0)) {
                assert!(
                    self.holds_from(machine, name, run),
                    "machine {machine}'s {name} is older than run {run}, in {:#?}",
                    self.story
                );
            }
        }
    }

    /// Only a run that the machine has not dealt with may restore a file.
    fn check_tampered_files(&mut self, machine: usize) {
        for (name, left) in self.machines[machine].tampered.clone() {
            if self.read(machine, name) == left {
                let has_name = |run: usize| {
                    RELEASES[self.runs[run].release]
                        .iter()
                        .any(|it| it.0 == name)
                };
                let is_on_air = self.on_air().any(has_name);
                self.seen.extend(is_on_air.then_some("left alone"));
                continue;
            }
            assert!(
                self.machines[machine].open_names.contains(name),
                "machine {machine}'s {name} came back without a resend, in {:#?}",
                self.story
            );
            self.machines[machine].tampered.remove(name);
            self.seen.insert("restored");
        }
    }

    fn check_outcome(&mut self, machine: usize, run: usize, outcome: (Stage, Option<FailReason>)) {
        let (files, story) = (RELEASES[self.runs[run].release], &self.story);
        if outcome.0 == Stage::Failed {
            let mut later = self.runs[run + 1..]
                .iter()
                .flat_map(|it| RELEASES[it.release]);
            let differs =
                |other: &(&str, u8)| files.iter().any(|it| it.0 == other.0 && it != other);
            assert!(
                outcome.1 == Some(FailReason::Superseded) && later.any(differs),
                "machine {machine} gave up on run {run} with {outcome:?}, in {story:#?}"
            );
            self.seen.insert("superseded");
            return;
        }
        for &(name, edition) in files {
            // A later run may have replaced it in the same step, but then only one that was open.
            let mut later = (run + 1..self.runs.len()).filter(|&it| self.is_open(it, machine));
            assert!(
                self.read(machine, name) == Some(content(name, edition))
                    || later.any(|it| self.holds_from(machine, name, it)),
                "machine {machine} confirmed run {run} without its {name}, in {story:#?}"
            );
            let newest = self.machines[machine].newest.entry(name).or_default();
            *newest = run.max(*newest);
        }
        self.seen.insert("confirmed");
    }

    /// Whether the machine may have taken the run's release in the last step.
    fn is_open(&self, run: usize, machine: usize) -> bool {
        let sends_it = |other: &Run| {
            other.release == self.runs[run].release
                && other.sender.is_some()
                && !other.checked.contains(&machine)
        };
        self.runs.iter().any(sends_it)
    }

    /// Whether the machine's file is that of `run`, or of a later one.
    fn holds_from(&self, machine: usize, name: &str, run: usize) -> bool {
        let files = self.runs[run..].iter().flat_map(|it| RELEASES[it.release]);
        let mut editions = files.filter(|it| it.0 == name);
        editions.any(|it| self.read(machine, name) == Some(content(name, it.1)))
    }

    fn read(&self, machine: usize, name: &str) -> Option<Vec<u8>> {
        fs::read(self.scene.path(format!("out{machine}/{name}"))).ok()
    }
}

fn content(name: &str, edition: u8) -> Vec<u8> {
    noise(&format!("{name} {edition}"), 9000)
}
