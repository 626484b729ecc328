//! Threads, descriptors and memory, each counted in a process that runs that one test.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use ripplecast_receiver::Event;
use ripplecast_sender::{self as sender, Rate, ReadAt};

use crate::support::{MIB, OnWrite, alone, event, noise, noise_at, on_air, until};

/// The receiver's limit, and the sender's, which shares the process.
const RECEIVER_MEMORY: usize = 48 * MIB;
const SENDER_MEMORY: usize = 56 * MIB;
/// More than both together, so that holding it would show.
const SIZE: u64 = 128 << 20;

#[test]
fn threads_and_descriptors_go_however_it_ends() {
    alone(|air| {
        let out = tempfile::tempdir().unwrap();
        let counts =
            || ["task", "fd"].map(|dir| fs::read_dir(format!("/proc/self/{dir}")).unwrap().count());
        // Where tokio is built with signals, the first runtime opens a pipe that stays.
        drop(
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build(),
        );
        let before = counts();
        let settle = || until(|| counts() == before);

        let idle = air.receiver().start().unwrap();
        assert!(counts()[0] > before[0] && counts()[1] > before[1]);
        drop(idle);
        settle();

        assert!(air.receiver().folder("/dev/null/out").start().is_err());
        settle();

        let slow = air.sender().rate(Rate::Fixed(200_000));
        let sender = slow.bytes("a", noise(1, 4 * MIB)).start().unwrap();
        let mut half_way = air.receiver().folder(out.path()).start_blocking().unwrap();
        event(&mut half_way, |event| {
            matches!(event, Event::Progress(_)).then_some(())
        });
        drop((half_way, sender));
        settle();

        let sender = air.send("b", "whole");
        let mut done = air.receiver().folder(out.path()).start_blocking().unwrap();
        done.receive().unwrap();
        drop(sender);
        // One that has ended holds nothing, even before it is dropped.
        settle();
    });
}

#[test]
fn threads_change_their_priority_only_if_allowed() {
    alone(|air| {
        let nice = |task: fs::DirEntry| {
            let stat = fs::read_to_string(task.path().join("stat")).ok()?;
            stat.rsplit_once(')')?
                .1
                .split_whitespace()
                .nth(16)
                .map(str::to_owned)
        };
        let tasks = || fs::read_dir("/proc/self/task").unwrap().flatten();
        let priorities = || BTreeSet::from_iter(tasks().filter_map(nice));
        let ours = priorities();
        for adjust in [false, true] {
            let _sender = air.send("a", "b");
            let builder = air.receiver().follow(true).thread_priorities(adjust);
            let mut receiver = builder.start_blocking().unwrap();
            receiver.receive().unwrap();
            let can_adjust = !cfg!(feature = "portable") && !ours.contains("19");
            assert_eq!(priorities() != ours, adjust && can_adjust);
        }
    });
}

#[test]
fn a_stalled_sink_costs_no_memory_and_no_data() {
    alone(|air| {
        let before = peak_memory();
        let (release, released) = mpsc::channel::<()>();
        let mut sink = Some(checking_sink(move || assert!(released.recv().is_err())));
        // It follows, and so goes on listening when it has all that it needs.
        let builder = air.receiver().memory(RECEIVER_MEMORY).follow(true);
        let builder = builder.sink(move |_| Ok(sink.take().unwrap()));
        let mut receiver = builder.start_blocking().unwrap();

        // One way, so nothing tells the sender to wait.
        let sender = frugal(air.sender()).reader("a", Noise { at: 0 });
        let _sender = sender.start().unwrap();
        event(&mut receiver, |event| {
            matches!(event, Event::Started { .. }).then_some(())
        });
        until(|| {
            receiver
                .status()
                .on_air
                .iter()
                .any(|it| it.bytes > SIZE * 3 / 2)
        });
        drop(release);

        assert_eq!(receiver.receive().unwrap().progress.verified, SIZE);
        assert_bounded(before);
    });
}

#[test]
fn a_slow_sink_slows_a_stream_and_loses_none_of_it() {
    alone(|air| {
        let before = peak_memory();
        let slow = || checking_sink(|| thread::sleep(Duration::from_millis(60)));
        let builder = air.receiver().memory(RECEIVER_MEMORY);
        let mut receiver = builder.sink(move |_| Ok(slow())).start_blocking().unwrap();
        let sender = frugal(air.fast_sender()).stream("a", Noise { at: 0 });
        sender.start_blocking().unwrap().finish().unwrap();
        assert_eq!(receiver.receive().unwrap().progress.verified, SIZE);
        assert_bounded(before);
    });
}

#[test]
fn unread_transfers_hold_up_later_ones_and_none_is_lost() {
    const EACH: usize = 18 * MIB;
    on_air(|air| {
        let builder = air.receiver().memory(5 * EACH + 6 * MIB).follow(true);
        let mut receiver = builder.start_blocking().unwrap();
        let send = |seed: u8| {
            let sender = air.fast_sender().bytes(seed.to_string(), noise(seed, EACH));
            sender.start_blocking().unwrap()
        };
        // Half of the memory is for transfers, so two fit and a third does not.
        for seed in [1, 2] {
            send(seed).finish().unwrap();
        }
        let _third = send(3);
        until(|| {
            let waited = |it: &ripplecast_receiver::OnAir| it.heard_for > Duration::from_secs(1);
            receiver
                .status()
                .on_air
                .iter()
                .any(|it| it.name == b"3" && waited(it))
        });
        let mut unread = Vec::new();
        let third = receiver
            .status()
            .on_air
            .into_iter()
            .find(|it| it.name == b"3");
        assert!(
            !third.unwrap().ended,
            "the third was taken with no room for it"
        );
        assert!(receiver.status().transfers.is_empty());

        for _ in 0..3 {
            unread.push(receiver.receive().unwrap().data.unwrap());
        }
        assert!(unread == [1, 2, 3].map(|seed| noise(seed, EACH)));
    });
}

#[test]
fn an_owner_that_reads_no_events_misses_no_transfer() {
    // Each makes two events that may not be missed, so these are more than the queue holds.
    const TRANSFERS: usize = 80;
    const AT_ONCE: usize = 4;
    on_air(|air| {
        let mut receiver = air.receiver().follow(true).start_blocking().unwrap();
        let (tell, confirmed) = mpsc::channel();
        for lane in 0..AT_ONCE {
            let tell = tell.clone();
            thread::spawn(move || {
                for number in (lane..TRANSFERS).step_by(AT_ONCE) {
                    let sender = air.sender().bytes("a", number.to_string()).receivers(1);
                    sender.start_blocking().unwrap().finish().unwrap();
                    tell.send(()).unwrap();
                }
            });
        }
        drop(tell);
        let mut taken = 0;
        while confirmed.recv_timeout(Duration::from_millis(1500)).is_ok() {
            taken += 1;
        }
        assert!(taken < TRANSFERS, "the queue of events has no bound");

        let all = (0..TRANSFERS).map(|_| receiver.receive().unwrap().data.unwrap());
        assert_eq!(all.collect::<BTreeSet<_>>().len(), TRANSFERS);
        assert_eq!(taken + confirmed.iter().count(), TRANSFERS);
    });
}

/// [`SIZE`] bytes that take no memory.
struct Noise {
    at: u64,
}

impl ReadAt for Noise {
    fn size(&self) -> u64 {
        SIZE
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        noise_at(0, offset, buf);
        Ok(())
    }
}

impl Read for Noise {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let len = buf.len().min((SIZE - self.at) as usize);
        noise_at(0, self.at, &mut buf[..len]);
        self.at += len as u64;
        Ok(len)
    }
}

/// Fails unless it gets [`Noise`] in order.
fn checking_sink(
    mut dawdle: impl FnMut() + Send,
) -> OnWrite<impl FnMut(u64, &[u8]) -> io::Result<()> + Send> {
    let mut expected = Noise { at: 0 };
    OnWrite(move |offset, data: &[u8]| {
        dawdle();
        assert_eq!(offset, expected.at);
        let mut buffer = [0; 1 << 16];
        for piece in data.chunks(buffer.len()) {
            expected.read_exact(&mut buffer[..piece.len()])?;
            assert!(*piece == buffer[..piece.len()]);
        }
        Ok(())
    })
}

fn frugal(sender: sender::Builder) -> sender::Builder {
    sender
        .memory(SENDER_MEMORY)
        .rate(Rate::Fixed(1_000_000_000))
}

fn assert_bounded(before: usize) {
    let grown = peak_memory() - before;
    assert!(
        grown <= RECEIVER_MEMORY + SENDER_MEMORY,
        "it grew by {} MiB",
        grown / MIB
    );
}

fn peak_memory() -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    let kib = line.unwrap().split_whitespace().next().unwrap();
    kib.parse::<usize>().unwrap() << 10
}
