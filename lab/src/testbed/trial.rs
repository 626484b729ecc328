//! One timed run of one set-up in a race.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::Race;
use super::files::{argument, copy_sparse, has_len, inode, same_bytes, scratch};
use super::lan::{self, Lan, SENDER};
use super::peers::{Setup, Tool};
use super::process::{Process, START_LIMIT, wait_until};
use crate::Watch;
use crate::error::{Context, Result};

pub(super) const PAYLOAD: &str = "payload";
/// The wait after the last receiver opens its first socket, by which time it has joined its group.
const JOIN_DELAY: Duration = Duration::from_millis(300);
/// A sender has stalled if, in this time, it sends less than both 100 kB and a tenth of what its
/// link can carry.
const STALL_TIME: Duration = Duration::from_secs(2);

/// How often peak memory is read. It can be read only while the program is running.
const MEMORY_SAMPLE_PERIOD: Duration = Duration::from_millis(20);

pub(super) enum Trial {
    Complete(Timing),
    /// Not every copy arrived, for this reason.
    Incomplete(String),
    /// A peer stalled before it had sent the file once. udpcast does that whenever the reply that
    /// admits its last receiver is lost.
    Stalled,
}

pub(super) struct Timing {
    pub(super) seconds: f64,
    pub(super) bytes_sent: u64,
    /// The peak resident memory of the sender, and of a receiver.
    pub(super) peaks: [Option<u64>; 2],
}

/// Where a receiver's copy will be.
struct Destination {
    path: PathBuf,
    /// That of the old file which it replaces.
    old_inode: Option<u64>,
}

impl Destination {
    fn has_come(&self, size: u64) -> bool {
        has_len(&self.path, size) && inode(&self.path) != self.old_inode
    }
}

/// Sends `folder/PAYLOAD` across a new LAN.
pub(super) fn run(
    race: &Race,
    setup: &Setup,
    layout: &[Vec<String>],
    folder: &Path,
    watch: &Watch,
) -> Result<Trial> {
    let (file, copies) = (folder.join(PAYLOAD), scratch(folder)?);
    let lan = Lan::build(layout, watch)?;
    let ours = argument(&race.program)?;
    let mut receivers = Vec::new();
    for host in (1..=race.receivers).map(lan::receiver) {
        let out = copies.path().join(&host);
        std::fs::create_dir(&out).cannot("make a receiver's folder")?;
        let path = out.join(PAYLOAD);
        race.old
            .iter()
            .try_for_each(|old| copy_sparse(old, &path))?;
        let old_inode = inode(&path);
        let mut process = lan.prepare(&host, &setup.recv(&ours, &argument(&out)?, PAYLOAD))?;
        process.release()?;
        wait_until(START_LIMIT, watch, || {
            Ok(process.has_socket() || process.has_ended())
        })?;
        receivers.push((process, Destination { path, old_inode }));
    }
    let sender = lan.prepare(SENDER, &setup.send(&ours, &argument(&file)?))?;
    std::thread::sleep(JOIN_DELAY);

    let trial = time(race, setup, &lan, sender, &mut receivers, watch)?;
    for (_, copy) in &receivers {
        if matches!(trial, Trial::Complete(_)) && !same_bytes(&file, &copy.path, watch)? {
            return Ok(Trial::Incomplete("a copy differs from the file".into()));
        }
    }
    Ok(trial)
}

fn time(
    race: &Race,
    setup: &Setup,
    lan: &Lan,
    mut sender: Process,
    receivers: &mut [(Process, Destination)],
    watch: &Watch,
) -> Result<Trial> {
    let stall_bytes = race
        .rate
        .map_or(u64::MAX, |rate| rate / 80 * STALL_TIME.as_secs());
    let began = sender.release()?;
    let mut last_check = (began, 0);
    let mut trial = Trial::Incomplete(format!("not done in {} s", race.timeout.as_secs_f64()));
    let (mut peaks, mut sampled_at) = ([None; 2], began);
    let mut waiting = receivers.iter_mut().peekable();
    wait_until(race.timeout, watch, || {
        while waiting.next_if(|it| it.1.has_come(race.size)).is_some() {}
        let Some((receiver, copy)) = waiting.peek_mut() else {
            trial = Trial::Complete(Timing {
                seconds: began.elapsed().as_secs_f64(),
                bytes_sent: lan.bytes_sent()?,
                peaks,
            });
            return Ok(true);
        };
        if sampled_at.elapsed() >= MEMORY_SAMPLE_PERIOD {
            peaks = [
                peaks[0].max(sender.peak_bytes()),
                peaks[1].max(receiver.peak_bytes()),
            ];
            sampled_at = Instant::now();
        }
        // Check the copy again, since the receiver may have finished it after the check above.
        if receiver.has_ended() && !copy.has_come(race.size) {
            trial = Trial::Incomplete(format!("a receiver gave up: {}", receiver.last_error()));
            return Ok(true);
        }
        if sender.has_failed() {
            trial = Trial::Incomplete(format!("the sender gave up: {}", sender.last_error()));
            return Ok(true);
        }
        if setup.tool != Tool::Ripplecast && last_check.0.elapsed() > STALL_TIME {
            let sent = lan.bytes_sent()?;
            // Compressed, the whole file may be far less than its size.
            let once = race.size / if race.compress { 1000 } else { 1 };
            if sent < once && sent - last_check.1 < stall_bytes.min(100_000) {
                trial = Trial::Stalled;
                return Ok(true);
            }
            last_check = (Instant::now(), sent);
        }
        Ok(false)
    })?;
    Ok(trial)
}
