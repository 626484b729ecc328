//! `--pcap`: a receiver's datagrams from a capture file.

mod file;
mod offload;
mod summary;
mod udp;

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use ripplecast_net::lock;
use ripplecast_proto::wire::FrameKind;
use ripplecast_receiver::{Recorded, ReplayState, Status};

use crate::console::Console;
use crate::exit::{Exit, Failure};
use crate::words;
use file::{CaptureFile, Fault, Frame};
use summary::Summary;
use udp::{Datagram, Lack, Reassembler};

/// A capture that the receiver is reading.
pub(crate) struct Capture {
    pub(crate) name: String,
    summary: Arc<Mutex<Summary>>,
}

/// Which datagrams to take.
pub(crate) struct Filter {
    pub(crate) group: Option<SocketAddr>,
    pub(crate) source: Option<IpAddr>,
    /// How much to read, from the first frame on.
    pub(crate) duration: Option<Duration>,
}

impl Capture {
    /// `-` is stdin.
    pub(crate) fn open(
        path: &Path,
        filter: Filter,
    ) -> Result<(Self, impl Iterator<Item = Recorded> + Send + use<>), Failure> {
        let (name, input): (_, io::Result<Box<dyn Read + Send>>) = match path == "-" {
            true if io::stdin().is_terminal() => {
                return Err(Exit::Usage.because("--pcap - needs a capture on stdin"));
            }
            true => ("stdin".into(), Ok(Box::new(io::stdin()))),
            false => (
                words::path(path),
                File::open(path).map(|it| Box::new(it) as _),
            ),
        };
        let file = input.map_err(Fault::Unreadable).and_then(CaptureFile::new);
        let file = file.map_err(|fault| match fault {
            Fault::NoCapture => Exit::Usage.because(fault.describe(&name)),
            Fault::Truncated => Exit::Incomplete.because(fault.describe(&name)),
            _ => Exit::Failed.because(fault.describe(&name)),
        })?;
        let summary = Arc::<Mutex<Summary>>::default();
        let datagrams = Datagrams {
            file: Some(file),
            reassembler: Reassembler::default(),
            selection: Selection {
                filter,
                ready: VecDeque::new(),
            },
            began: None,
            summary: summary.clone(),
        };
        Ok((Self { name, summary }, datagrams))
    }

    /// Says what was read, and what is wrong with the capture itself.
    pub(crate) fn sum_up(&self, console: &Console) {
        let summary = lock(&self.summary);
        for advice in summary.findings(&self.name) {
            advice.give(console);
        }
        console.event(summary.event());
    }

    /// The kind of advice that would mislead: large packets that the capture has spoiled look like
    /// those that a path drops for their size.
    pub(crate) fn false_advice(&self) -> Option<&'static str> {
        (lock(&self.summary).cut > 0).then_some("mtu")
    }

    /// Fails if a part of the file could not be read, since that may hold more transfers.
    pub(crate) fn check_all_read(&self) -> Result<(), Failure> {
        match &lock(&self.summary).fault {
            None | Some(Fault::Truncated) => Ok(()),
            Some(fault) => Err(Exit::Failed.because(fault.describe(&self.name))),
        }
    }

    /// Why the receiver got nothing, if the capture has ended so.
    pub(crate) fn emptiness(&self, status: &Status) -> Option<Failure> {
        has_ended(status).then(|| lock(&self.summary).emptiness(&self.name))?
    }
}

/// Whether a receiver has read a capture to its end.
pub(crate) fn has_ended(status: &Status) -> bool {
    status.replay == Some(ReplayState::Ended)
}

struct Datagrams {
    /// `None` once it has ended.
    file: Option<CaptureFile>,
    reassembler: Reassembler,
    selection: Selection,
    began: Option<SystemTime>,
    summary: Arc<Mutex<Summary>>,
}

struct Selection {
    filter: Filter,
    /// The frames of one datagram.
    ready: VecDeque<Recorded>,
}

impl Iterator for Datagrams {
    type Item = Recorded;

    fn next(&mut self) -> Option<Recorded> {
        while self.selection.ready.is_empty() {
            let (mut file, mut is_wanted) = (self.file.take()?, true);
            match file.next_record(|frame| is_wanted = self.handle_frame(&frame)) {
                Ok(true) if is_wanted => self.file = Some(file),
                end => {
                    let mut summary = lock(&self.summary);
                    summary.fault = end.err();
                    for datagram in self.reassembler.finish() {
                        (self.selection).push(SystemTime::UNIX_EPOCH, datagram, &mut summary);
                    }
                }
            }
        }
        self.selection.ready.pop_front()
    }
}

impl Datagrams {
    /// Returns false once the wanted time has passed.
    fn handle_frame(&mut self, frame: &Frame<'_>) -> bool {
        let began = *self.began.get_or_insert(frame.time);
        let age = frame.time.duration_since(began).unwrap_or_default();
        if self.selection.filter.duration.is_some_and(|it| age > it) {
            return false;
        }
        let mut summary = lock(&self.summary);
        summary.frames += 1;
        summary.span = summary.span.max(age);
        if frame.bytes.len() < frame.wire_length {
            summary.snap_length = summary.snap_length.max(Some(frame.bytes.len()));
        }
        let take = |datagram| self.selection.push(frame.time, datagram, &mut summary);
        if self.reassembler.push(frame, take).is_err() {
            summary.unsupported = Some(frame.link);
            summary.unsupported_frames += 1;
        }
        true
    }
}

impl Selection {
    fn push(&mut self, time: SystemTime, datagram: Datagram, summary: &mut Summary) {
        let (from, to, mut bytes) = (datagram.from, datagram.to, datagram.payload);
        let Filter { group, source, .. } = self.filter;
        let is_group = |it: SocketAddr| {
            it.port() == to.port() && (it.ip() == to.ip() || it.ip().is_unspecified())
        };
        let matches = group.is_none_or(is_group) && source.is_none_or(|it| it == from.ip());
        match FrameKind::of(&bytes) {
            FrameKind::Sealed | FrameKind::FromSender if matches => {}
            FrameKind::Sealed | FrameKind::FromSender => {
                summary.filtered.get_or_insert((from, to));
                return;
            }
            // A receiver would have heard another program that uses its group.
            FrameKind::Foreign if matches && group.is_some() => {}
            _ => return,
        }
        summary.cut += u64::from(datagram.lack == Some(Lack::SnapLength));
        summary.unassembled += u64::from(datagram.lack == Some(Lack::Fragments));
        let recorded = |bytes| Recorded { time, from, bytes };
        match (offload::frame_length(&mut bytes), datagram.lack) {
            (_, Some(Lack::Fragments)) | (None, Some(_)) => {}
            (None, None) => self.ready.push_back(recorded(bytes)),
            (Some(length), lack) => {
                let frames = bytes.chunks(length);
                let whole = frames.filter(|it| lack.is_none() || it.len() == length);
                self.ready.extend(whole.map(|it| recorded(it.to_vec())));
            }
        }
        summary.datagrams += self.ready.len() as u64;
    }
}
