//! One timed run of one set-up in a race.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::Race;
use super::files::{argument, has_len, same_bytes, scratch};
use super::lan::{self, Lan, SENDER};
use super::peers::{Setup, Tool};
use super::process::{Process, START_LIMIT, wait_until};
use crate::Watch;
use crate::error::{Context, Result};

pub(super) const PAYLOAD: &str = "payload";
/// From the last receiver's first socket until it has surely joined its group.
const SETTLE: Duration = Duration::from_millis(300);
/// A sender that uses under a tenth of its link, and under 100 kB, in this time has stalled.
const STALL: Duration = Duration::from_secs(2);

/// A program that has ended no longer tells its memory, so it is asked while it runs.
const WEIGH_EVERY: Duration = Duration::from_millis(20);

pub(super) enum Heat {
    Whole(Timing),
    /// Not every copy arrived, for this reason.
    Short(String),
    /// A peer stalled before it had sent the file once. udpcast does that whenever the reply that
    /// admits its last receiver is lost.
    FalseStart,
}

pub(super) struct Timing {
    pub(super) seconds: f64,
    pub(super) bytes_sent: u64,
    /// The most memory seen resident in the sender, and in a receiver.
    pub(super) peaks: [Option<u64>; 2],
}

/// Sends `folder/PAYLOAD` across a new LAN.
pub(super) fn run(
    race: &Race,
    setup: &Setup,
    layout: &[Vec<String>],
    folder: &Path,
    watch: &Watch,
) -> Result<Heat> {
    let (file, copies) = (folder.join(PAYLOAD), scratch(folder)?);
    let lan = Lan::build(layout, watch)?;
    let ours = argument(&race.program)?;
    let mut receivers = Vec::new();
    for host in (1..=race.receivers).map(lan::receiver) {
        let out = copies.path().join(&host);
        std::fs::create_dir(&out).cannot("make a receiver's folder")?;
        let mut process = lan.prepare(&host, &setup.recv(&ours, &argument(&out)?, PAYLOAD))?;
        process.release()?;
        wait_until(START_LIMIT, watch, || {
            Ok(process.has_socket() || process.has_ended())
        })?;
        receivers.push((process, out.join(PAYLOAD)));
    }
    let sender = lan.prepare(SENDER, &setup.send(&ours, &argument(&file)?))?;
    std::thread::sleep(SETTLE);

    let heat = time(race, setup, &lan, sender, &mut receivers, watch)?;
    for (_, copy) in &receivers {
        if matches!(heat, Heat::Whole(_)) && !same_bytes(&file, copy, watch)? {
            return Ok(Heat::Short("a copy differs from the file".into()));
        }
    }
    Ok(heat)
}

fn time(
    race: &Race,
    setup: &Setup,
    lan: &Lan,
    mut sender: Process,
    receivers: &mut [(Process, PathBuf)],
    watch: &Watch,
) -> Result<Heat> {
    let trickle = race
        .rate
        .map_or(u64::MAX, |rate| rate / 80 * STALL.as_secs());
    let began = sender.release()?;
    let mut last_look = (began, 0);
    let mut heat = Heat::Short(format!("not done in {} s", race.timeout.as_secs_f64()));
    let (mut peaks, mut weighed_at) = ([None; 2], began);
    let mut waiting = receivers.iter_mut().peekable();
    wait_until(race.timeout, watch, || {
        while waiting.next_if(|it| has_len(&it.1, race.size)).is_some() {}
        let Some((receiver, copy)) = waiting.peek_mut() else {
            heat = Heat::Whole(Timing {
                seconds: began.elapsed().as_secs_f64(),
                bytes_sent: lan.bytes_sent()?,
                peaks,
            });
            return Ok(true);
        };
        if weighed_at.elapsed() >= WEIGH_EVERY {
            peaks = [
                peaks[0].max(sender.peak_bytes()),
                peaks[1].max(receiver.peak_bytes()),
            ];
            weighed_at = Instant::now();
        }
        // The copy is looked at again, since it may have been finished since the look above.
        if receiver.has_ended() && !has_len(copy, race.size) {
            heat = Heat::Short(format!("a receiver gave up: {}", receiver.last_words()));
            return Ok(true);
        }
        if sender.has_failed() {
            heat = Heat::Short(format!("the sender gave up: {}", sender.last_words()));
            return Ok(true);
        }
        if setup.tool != Tool::Ripplecast && last_look.0.elapsed() > STALL {
            let sent = lan.bytes_sent()?;
            if sent < race.size && sent - last_look.1 < trickle.min(100_000) {
                heat = Heat::FalseStart;
                return Ok(true);
            }
            last_look = (Instant::now(), sent);
        }
        Ok(false)
    })?;
    Ok(heat)
}
