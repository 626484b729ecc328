//! A program that runs on one of the LAN's hosts, and never outlives the lab.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::words;
use crate::Watch;
use crate::error::{Context, Result};

/// Far longer than a receiver needs to join, even on a loaded machine.
pub(super) const START_LIMIT: Duration = Duration::from_secs(30);
/// The resolution of every time that is taken from outside a program.
const POLL: Duration = Duration::from_millis(2);
/// Only the end of a program's output is read back.
const TAIL: u64 = 64 << 10;

/// Calls `done` until it says yes. Returns false if `limit` passes first.
pub(super) fn wait_until(
    limit: Duration,
    watch: &Watch,
    mut done: impl FnMut() -> Result<bool>,
) -> Result<bool> {
    let began = Instant::now();
    while !done()? {
        watch.check()?;
        if began.elapsed() > limit {
            return Ok(false);
        }
        std::thread::sleep(POLL);
    }
    Ok(true)
}

pub(super) struct Process {
    child: Child,
    /// Output goes to unnamed temporary files, since a pipe that nobody reads would stall the
    /// program.
    stdout: File,
    stderr: File,
}

impl Process {
    /// Wraps `command` so that it is killed if the lab dies, and so that it waits inside its
    /// namespace until [`Process::release`]. The time to enter the namespace is then not measured.
    pub(super) fn gated(command: &[String]) -> Vec<String> {
        let mut line = words("setpriv --pdeathsig KILL sh -c");
        line.push(r#"echo; read -r _ && exec "$@" </dev/null"#.into());
        line.push("sh".into());
        [&line, command].concat()
    }

    pub(super) fn spawn(mut command: Command) -> io::Result<Self> {
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command.stdin(Stdio::piped());
        command.stdout(stdout.try_clone()?);
        command.stderr(stderr.try_clone()?);
        let mut process = Self {
            child: command.spawn()?,
            stdout,
            stderr,
        };
        while process.stdout.metadata()?.len() == 0 {
            if process.has_ended() {
                return Err(io::Error::other(process.last_error()));
            }
            std::thread::sleep(POLL);
        }
        Ok(process)
    }

    pub(super) fn release(&mut self) -> Result<Instant> {
        let now = Instant::now();
        if let Some(mut gate) = self.child.stdin.take() {
            gate.write_all(b"\n").cannot("start a program")?;
        }
        Ok(now)
    }

    pub(super) fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    pub(super) fn has_failed(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(Some(status)) if !status.success())
    }

    /// Whether anything on this program's host has bound a UDP port.
    pub(super) fn has_socket(&self) -> bool {
        let mut table = String::new();
        File::open(format!("/proc/{}/net/udp", self.child.id()))
            .and_then(|mut file| file.read_to_string(&mut table))
            .is_ok_and(|_| table.lines().count() > 1)
    }

    /// The most memory that it has had resident, unless it has ended.
    pub(super) fn peak_bytes(&self) -> Option<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id())).ok()?;
        let kibibytes = status.split_once("VmHWM:")?.1.split_whitespace().next()?;
        Some(kibibytes.parse::<u64>().ok()? << 10)
    }

    /// The last line of JSON on its standard output with this `event`.
    pub(super) fn event(&self, name: &str) -> Option<Value> {
        self.last_event(|event| event["event"] == name)
    }

    /// The message of its last advice of this kind.
    pub(super) fn advice(&self, kind: &str) -> Option<String> {
        let event = self.last_event(|event| event["event"] == "advice" && event["kind"] == kind)?;
        event["message"].as_str().map(String::from)
    }

    fn last_event(&self, is_wanted: impl FnMut(&Value) -> bool) -> Option<Value> {
        let text = tail(&self.stdout);
        let mut events = text.lines().rev().flat_map(serde_json::from_str::<Value>);
        events.find(is_wanted)
    }

    /// Its last error message, or else its last line.
    pub(super) fn last_error(&self) -> String {
        let text = tail(&self.stderr);
        let lines = || text.lines().rev().map(str::trim);
        let error = lines().find_map(|line| line.strip_prefix("error: "));
        let last = error.or_else(|| lines().find(|line| !line.is_empty()));
        last.unwrap_or("it printed nothing").into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// Reads by position, since the file's own offset is the one that the program writes at.
fn tail(file: &File) -> String {
    let len = file.metadata().map_or(0, |metadata| metadata.len());
    let mut bytes = vec![0; len.min(TAIL) as usize];
    let read = file.read_at(&mut bytes, len.saturating_sub(TAIL));
    String::from_utf8_lossy(&bytes[..read.unwrap_or(0)]).into()
}
