//! A running program and its events.

use std::io::{BufRead, BufReader, Read, Write};
use std::ops::Deref;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

/// Only a failing test comes near it.
pub(super) const DEADLINE: Duration = Duration::from_secs(90);

/// It is killed when dropped.
pub(crate) struct Process {
    child: Child,
    lines: mpsc::Receiver<String>,
    deadline: Instant,
    pub(crate) events: Vec<Event>,
    /// Every line that is no event.
    pub(crate) text: String,
}

#[derive(Clone, Debug)]
pub(crate) struct Event(Value);

impl Process {
    pub(crate) fn spawn(command: Command) -> Self {
        Self::start(command, false).0
    }

    /// Hands its stdout to the caller, and reads its events from stderr.
    pub(crate) fn with_stdout(command: Command) -> (Self, ChildStdout) {
        let (process, stdout) = Self::start(command, true);
        (process, stdout.unwrap())
    }

    #[track_caller]
    pub(crate) fn listening(mut self) -> Self {
        self.wait("listening");
        self
    }

    #[track_caller]
    pub(crate) fn relaying(mut self) -> Self {
        self.wait("relaying");
        self
    }

    /// Waits until a subscription is in this state, and returns its message.
    #[track_caller]
    pub(crate) fn wait_for_subscription(&mut self, state: &str) -> String {
        let event = self.wait_for("subscription", |event| event["state"] == state);
        event.text("message").to_owned()
    }

    #[track_caller]
    pub(crate) fn wait_for_subscriber(&mut self, change: &str) {
        self.wait_for("subscriber", |event| event["change"] == change);
    }

    pub(crate) fn stdin(&mut self) -> ChildStdin {
        self.child.stdin.take().unwrap()
    }

    /// Writes `data` to its stdin in the background, and then closes that.
    pub(crate) fn fed(mut self, data: &[u8]) -> Self {
        let (mut stdin, data) = (self.stdin(), data.to_vec());
        std::thread::spawn(move || stdin.write_all(&data));
        self
    }

    /// The next event of this kind.
    #[track_caller]
    pub(crate) fn wait(&mut self, kind: &str) -> Event {
        self.wait_for(kind, |_| true)
    }

    #[track_caller]
    pub(crate) fn wait_for(&mut self, kind: &str, wanted: impl Fn(&Event) -> bool) -> Event {
        loop {
            let seen = self.events.len();
            assert!(self.read_line(), "it ended before {kind:?}{}", self.story());
            if let Some(event) = self.events.get(seen)
                && event["event"] == kind
                && wanted(event)
            {
                return event.clone();
            }
        }
    }

    /// Waits until a receiver holds this much.
    #[track_caller]
    pub(crate) fn wait_for_bytes(&mut self, bytes: usize) -> f64 {
        let enough = |event: &Event| event.number("bytes") >= bytes as f64;
        self.wait_for("progress", enough).number("bytes")
    }

    #[track_caller]
    pub(crate) fn wait_for_advice(&mut self, kind: &str) -> String {
        let advice = self.wait_for("advice", |event| event["kind"] == kind);
        advice.text("message").to_owned()
    }

    #[track_caller]
    pub(crate) fn exits(&mut self, code: i32) -> &mut Self {
        while self.read_line() {}
        let status = self.child.wait().unwrap();
        assert_eq!(status.code(), Some(code), "{}", self.story());
        self
    }

    /// Waits for a receiver to succeed, and returns its `complete` event.
    #[track_caller]
    pub(crate) fn completes(&mut self) -> Event {
        self.exits(0).last("complete")
    }

    /// Waits for it to fail, and returns the message of its `error` event, which comes last.
    #[track_caller]
    pub(crate) fn fails(&mut self, code: i32) -> String {
        let event = self.exits(code).events.last().unwrap().clone();
        assert!(
            event["event"] == "error" && event["exit"] == code,
            "{event:?}"
        );
        event.text("message").to_owned()
    }

    pub(crate) fn all(&self, kind: &str) -> Vec<Event> {
        let of_kind = self.events.iter().filter(|event| event["event"] == kind);
        of_kind.cloned().collect()
    }

    #[track_caller]
    pub(crate) fn last(&self, kind: &str) -> Event {
        let last = self.all(kind).pop();
        last.unwrap_or_else(|| panic!("no {kind:?}{}", self.story()))
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&mut self, signal: Signal) -> &mut Self {
        // Once it has been waited for, its id may be another's.
        assert!(self.child.try_wait().unwrap().is_none(), "{}", self.story());
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        self
    }

    /// Two requests to stop at almost one moment, as timeout(1) makes. They are of two kinds, since
    /// the kernel may merge two of one.
    pub(crate) fn signal_twice(&mut self) -> &mut Self {
        self.signal(Signal::INT);
        // It has not been waited for since, so its id is still its own even if it has ended.
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        self
    }

    pub(crate) fn stop(&mut self) -> &mut Self {
        self.signal(Signal::TERM).exits(130)
    }

    fn start(mut command: Command, keep_stdout: bool) -> (Self, Option<ChildStdout>) {
        command.stdin(Stdio::piped());
        let child = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn();
        let mut child = child.unwrap();
        let (sender, lines) = mpsc::channel();
        let forward = |pipe: Box<dyn Read + Send>| {
            let sender = sender.clone();
            let mut lines = BufReader::new(pipe).lines().map_while(Result::ok);
            std::thread::spawn(move || lines.try_for_each(|line| sender.send(line)));
        };
        forward(Box::new(child.stderr.take().unwrap()));
        if !keep_stdout {
            forward(Box::new(child.stdout.take().unwrap()));
        }
        let stdout = child.stdout.take();
        let process = Self {
            child,
            lines,
            deadline: Instant::now() + DEADLINE,
            events: Vec::new(),
            text: String::new(),
        };
        (process, stdout)
    }

    /// Returns false at the end of its output.
    #[track_caller]
    fn read_line(&mut self) -> bool {
        let left = self.deadline.saturating_duration_since(Instant::now());
        match self.lines.recv_timeout(left) {
            Ok(line) => match serde_json::from_str(&line) {
                Ok(event @ Value::Object(_)) => self.events.push(Event(event)),
                _ => self.text += &(line + "\n"),
            },
            Err(RecvTimeoutError::Disconnected) => return false,
            Err(RecvTimeoutError::Timeout) => panic!("it took too long{}", self.story()),
        }
        true
    }

    fn story(&self) -> String {
        let latest = self.events.iter().rev().take(4).rev();
        let latest: Vec<_> = latest.map(|event| event.to_string()).collect();
        format!("\n{}{}", self.text, latest.join("\n"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Event {
    #[track_caller]
    pub(crate) fn number(&self, field: &str) -> f64 {
        let number = self[field].as_f64();
        number.unwrap_or_else(|| panic!("no number {field:?} in {}", self.0))
    }

    #[track_caller]
    pub(crate) fn text(&self, field: &str) -> &str {
        let text = self[field].as_str();
        text.unwrap_or_else(|| panic!("no text {field:?} in {}", self.0))
    }

    /// How many packets were dropped for a reason.
    pub(crate) fn drops(&self, reason: &str) -> u64 {
        self["drops"][reason].as_u64().unwrap_or(0)
    }
}

impl Deref for Event {
    type Target = Value;

    fn deref(&self) -> &Value {
        &self.0
    }
}
