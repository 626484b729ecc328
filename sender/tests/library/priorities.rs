//! Whether the sender changes how its threads are scheduled.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::{fs, io, thread};

use ripplecast_sender::{Builder, ReadAt};

use crate::on_air;

#[test]
fn the_send_loop_asks_for_prompt_wake_ups_by_default() {
    on_air(|air| {
        let ours = Scheduling::of_this_thread();
        let seen = scheduling_during(air.sender());
        let is_prompt = |it: &Scheduling| it.timer_slack_ns <= 1000;
        assert!(seen.iter().any(is_prompt), "{seen:?}");
        assert_eq!(Scheduling::of_this_thread(), ours);
    });
}

#[test]
fn without_thread_priorities_threads_keep_the_applications_scheduling() {
    on_air(|air| {
        let ours = Scheduling::of_this_thread();
        let seen = scheduling_during(air.sender().thread_priorities(false));
        assert_eq!(seen, BTreeSet::from([ours]));
    });
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Scheduling {
    nice: i32,
    timer_slack_ns: u64,
}

impl Scheduling {
    /// Linux shows a thread's timer slack only to that thread, unless the reader is privileged.
    fn of_this_thread() -> Self {
        let link = fs::read_link("/proc/thread-self").unwrap();
        let folder = Path::new("/proc").join(link.file_name().unwrap());
        let slack = fs::read_to_string(folder.join("timerslack_ns")).unwrap();
        let stat = fs::read_to_string("/proc/thread-self/stat").unwrap();
        let mut after_name = stat.rsplit_once(')').unwrap().1.split_whitespace();
        Scheduling {
            nice: after_name.nth(16).unwrap().parse().unwrap(),
            timer_slack_ns: slack.trim().parse().unwrap(),
        }
    }
}

/// A source that records the name and the scheduling of each thread that calls it.
#[derive(Clone, Default)]
struct Recorder(Arc<Mutex<Vec<(String, Scheduling)>>>);

impl Recorder {
    fn record(&self) {
        let name = thread::current().name().unwrap_or_default().to_owned();
        let call = (name, Scheduling::of_this_thread());
        self.0.lock().unwrap().push(call);
    }
}

impl ReadAt for Recorder {
    fn size(&self) -> u64 {
        self.record();
        100_000
    }

    fn read_at(&self, _: u64, buf: &mut [u8]) -> io::Result<()> {
        self.record();
        buf.fill(7);
        Ok(())
    }
}

/// Sends a file, and returns every scheduling that the sender's threads had.
fn scheduling_during(builder: Builder) -> BTreeSet<Scheduling> {
    let recorder = Recorder::default();
    let builder = builder.reader("a", recorder.clone()).overhead(0.1);
    builder.start_blocking().unwrap().finish().unwrap();
    let calls = recorder.0.lock().unwrap();
    // A worker loads the block, and the send loop checks the source after its last packet.
    assert!(calls.iter().any(|(name, _)| name == "ripplecast-code"));
    assert_eq!(calls.last().unwrap().0, "ripplecast-send");
    calls.iter().map(|(_, it)| it.clone()).collect()
}
