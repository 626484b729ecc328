//! What a receiver shows.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use ripplecast_receiver::{
    Error, Event, Offer, Progress, Received, Receiver, Status, StopReason, TransferId, escape,
};
use serde_json::{Value, json};

use super::args::Args;
use super::failure::failure;
use super::keep;
use super::transfer_view::TransferView;
use crate::advice::{self, Advice, HostWatch};
use crate::console::{Console, merge};
use crate::exit::Failure;
use crate::meter::Meter;
use crate::{units, words};

/// How long nothing useful may arrive before the receiver says what it knows.
pub(crate) const ADVICE_DELAY: Duration = Duration::from_secs(3);

pub(super) struct Display<'a> {
    pub(super) console: &'a mut Console,
    args: &'a Args,
    /// The receiver bounds their number.
    transfers: Vec<TransferView>,
    passed_over: VecDeque<TransferId>,
    /// The kinds of advice that have been given since the last transfer.
    pub(super) advised: HashSet<&'static str>,
    /// How many had come at the last review.
    datagrams: u64,
    pub(super) has_received: bool,
    is_listening: bool,
    host: HostWatch,
}

const MAX_DECLINED: usize = 64;

impl<'a> Display<'a> {
    /// Starts by saying where the receiver listens.
    pub(super) fn new(args: &'a Args, console: &'a mut Console, status: &Status) -> Self {
        Self {
            host: HostWatch::new(status),
            is_listening: advice::announce(status, console),
            console,
            args,
            transfers: Vec::new(),
            passed_over: VecDeque::new(),
            advised: HashSet::new(),
            datagrams: 0,
            has_received: false,
        }
    }

    pub(super) fn show(&mut self, event: Event, receiver: &Receiver) {
        match event {
            Event::Started {
                offer,
                resumed,
                damaged,
                ..
            } => self.started(offer, resumed, damaged),
            Event::Progress(progress) => self.progress(progress, &receiver.status()),
            Event::Failed { offer, error, .. } => {
                self.forget(offer.id());
                let (name, failure) = (escape(offer.name()), failure(&error));
                self.console
                    .insist(format!("warning: {name} failed: {}", failure.message));
                self.console.event(json!({
                    "event": "failed", "id": offer.id().to_string(), "name": name,
                    "exit": failure.exit as u8, "message": failure.message,
                }));
            }
            Event::Refused(refusal) => {
                self.console.insist(format!("warning: {refusal}"));
                self.console.event(json!({
                    "event": "refused", "id": refusal.id.to_string(),
                    "name": escape(&refusal.name), "size": refusal.size, "reason": refusal.reason,
                }));
            }
            Event::Declined(offer) => self.declined(&offer),
            Event::Spoiled { id, block, .. } => self.spoiled(id, block),
            Event::Link { interface, up, .. } => advice::link(&interface, up, self.console),
            Event::Waiting { missing, .. } => {
                if missing.is_empty() || !self.is_listening {
                    self.is_listening = advice::announce(&receiver.status(), self.console);
                }
                advice::waiting(&missing, self.console);
            }
            Event::Subscription(status) => advice::subscription(&status, self.console),
            Event::Warning { message, .. } => self.console.warn(message),
            _ => {}
        }
    }

    pub(super) fn complete(&mut self, received: &Received, status: &Status) {
        let (offer, progress) = (&received.offer, &received.progress);
        self.forget(offer.id());
        self.has_received = true;
        self.advised.remove("stalled");
        for skipped in &received.skipped {
            // Each line ends with its reason, which no name from the wire can pass for.
            let reason = skipped.rsplit(": ").next().unwrap_or_default();
            self.console.warn(match reason.starts_with("the link") {
                true => format!("skipped {skipped}; --unsafe-links keeps links that lead outside"),
                false => format!("skipped {skipped}"),
            });
        }
        let manifest = offer.manifest().map(|manifest| &**manifest);
        let bytes = offer.size().unwrap_or(progress.verified);
        let place = match &received.paths[..] {
            [shard] if self.args.keep_shard.is_some() => {
                format!(
                    "{}, a shard of {}",
                    words::path(shard),
                    escape(offer.name())
                )
            }
            [] => escape(offer.name()),
            [path] => words::path(path),
            [path, more @ ..] => format!("{} and {} more", words::path(path), more.len()),
        };
        let (size, time) = (units::size(bytes), units::duration(received.elapsed));
        let local = match progress.local {
            0 => String::new(),
            local => format!("; {} of it was zeros or already here", units::size(local)),
        };
        self.console.say(match received.already_there {
            true => format!("{place} ({size}) is already here, and verified"),
            false => format!(
                "received and verified {place} ({size}) in {time}, with {} loss{local}",
                words::percent(progress.loss)
            ),
        });
        if progress.loss > 0.01 {
            self.advise(advice::kernel_drops(status));
        }
        let paths = received.paths.iter().map(|path| words::exact_path(path));
        let event = json!({
            "event": "complete", "id": offer.id().to_string(), "name": escape(offer.name()),
            "bytes": bytes, "files": manifest.map(|all| all.file_count()),
            "hash": words::file_hash(manifest), "paths": paths.collect::<Vec<_>>(),
            "already_there": received.already_there,
            "signer": offer.signer().map(|key| key.fingerprint()),
        });
        self.console.event(merge(event, cost(received, status)));
    }

    /// Says what is new about why nothing comes. Returns how soon to look again.
    pub(super) fn review(&mut self, status: &Status) -> Option<Duration> {
        let is_heard = std::mem::replace(&mut self.datagrams, status.datagrams) != status.datagrams;
        if status.idle_for < ADVICE_DELAY * 9 / 10 {
            return Some(ADVICE_DELAY / 3);
        }
        self.console.clear();
        self.diagnose(status);
        match is_heard {
            true => Some(ADVICE_DELAY / 3),
            false => self.host.is_of_use(status).then_some(advice::WINDOW),
        }
    }

    /// Says all that is known about the error that ends the receiver.
    pub(super) fn explain(&mut self, error: &Error, status: &Status) -> Failure {
        self.console.clear();
        let mut failure = failure(error);
        let mut details = advice::counts(status);
        match error {
            Error::Timeout { status, .. } => {
                self.diagnose(status);
                let mut transfers = status.transfers.iter();
                match transfers.find_map(|progress| progress.stop_reason) {
                    Some(reason) => {
                        failure.message += &format!("; the sender {reason}");
                        details["sender_stopped"] = reason.name().into();
                    }
                    None => self.advise(advice::tally(status)),
                }
                if let Some(stream) = status.transfers.iter().find(|p| p.size.is_none()) {
                    failure.message +=
                        &format!("; the stream was cut off at offset {}", stream.verified);
                    details["offset"] = stream.verified.into();
                }
            }
            Error::Untrusted { reason, status, .. } => {
                // The error itself names this one.
                self.advised.insert(reason.name());
                self.diagnose(status);
                self.advise(advice::tally(status));
                details["reason"] = reason.name().into();
            }
            Error::CutOff {
                offset,
                stop_reason,
                ..
            } => {
                if stop_reason.is_none_or(|reason| reason == StopReason::Sent) {
                    self.advise(advice::kernel_drops(status));
                }
                details["offset"] = (*offset).into();
                details["sender_stopped"] = stop_reason.map(StopReason::name).into();
            }
            _ => {}
        }
        self.console.detail_error(details);
        failure
    }

    pub(super) fn can_resume(&self) -> bool {
        let resumes =
            |shown: &TransferView| shown.offer.size().is_some() && shown.progress.is_some();
        !self.args.stdout && self.transfers.iter().any(resumes)
    }

    fn started(&mut self, offer: Arc<Offer>, resumed: u64, damaged: bool) {
        if damaged {
            self.console
                .warn("the resume state was damaged, and what it held is gathered again");
        }
        let manifest = offer.manifest().map(|manifest| &**manifest);
        let signer = offer.signer().map(|key| key.fingerprint());
        let mut line = format!("receiving {}", words::contents(offer.name(), manifest));
        line += &words::packing(manifest, offer.is_compressed());
        line.extend(offer.sender().map(|at| format!(" from {}", at.ip())));
        line.extend(signer.iter().map(|signer| format!(", signed by {signer}")));
        if resumed > 0 {
            line += &format!(", resuming with {}", units::size(resumed));
        }
        self.console.say(line);
        self.console.event(json!({
            "event": "started", "id": offer.id().to_string(), "name": escape(offer.name()),
            "size": offer.size(), "files": manifest.map(|all| all.file_count()),
            "code": offer.code().to_string(), "sender": offer.sender().map(|at| at.to_string()),
            "signer": signer, "resumed": resumed, "damaged": damaged,
            "compressed": offer.is_compressed(),
            "since": manifest.and_then(|all| all.base()).map(|base| escape(base.name())),
        }));
        self.console.restart_progress();
        let mut meter = Meter::default();
        meter.note(resumed);
        self.transfers.push(TransferView {
            offer,
            meter,
            progress: None,
            has_spoiled: false,
        });
    }

    fn progress(&mut self, progress: Progress, status: &Status) {
        let Some(shown) = self.find(progress.id) else {
            return;
        };
        shown.meter.note(progress.gathered());
        shown.progress = Some(progress);
        // The event that ends a transfer can be missed, so the status has the last word.
        let is_live =
            |shown: &TransferView| status.transfers.iter().any(|p| p.id == shown.offer.id());
        if self.transfers.len() > MAX_DECLINED {
            self.transfers.retain(is_live);
        }
        let live = || self.transfers.iter().filter(|shown| is_live(shown));
        if self.console.event_is_due() {
            live()
                .filter_map(TransferView::event)
                .for_each(|event| self.console.event(event));
        }
        let rows: Vec<_> = live().filter_map(TransferView::row).collect();
        self.console.progress(&rows);
    }

    fn declined(&mut self, offer: &Offer) {
        self.forget(offer.id());
        if self.passed_over.contains(&offer.id()) {
            return;
        }
        self.passed_over.truncate(MAX_DECLINED);
        self.passed_over.push_front(offer.id());
        let name = escape(offer.name());
        if self.args.keep_shard.is_some() && !keep::suits(offer) {
            self.console.warn(format!(
                "passing over {name}: --keep-shard takes a single file"
            ));
        }
        let event = json!({"event": "declined", "id": offer.id().to_string(), "name": name});
        self.console.event(event);
    }

    fn spoiled(&mut self, id: TransferId, block: u32) {
        let event = json!({"event": "spoiled", "id": id.to_string(), "block": block});
        self.console.event(event);
        if let Some(shown) = self.find(id)
            && !std::mem::replace(&mut shown.has_spoiled, true)
        {
            let name = escape(shown.offer.name());
            self.console.insist(format!(
                "warning: a block of {name} failed its hash, and is gathered again; \
                 someone may be sending false packets, which --key would stop"
            ));
        }
    }

    fn diagnose(&mut self, status: &Status) {
        let mut found = advice::findings(status, &mut self.host);
        let senders = |id| status.on_air.iter().filter(move |sender| sender.id == id);
        // A stream whose sender has said goodbye is only waiting for its consumer.
        let is_short = |p: &&Progress| match p.size {
            Some(size) => p.bytes < size,
            None => senders(p.id).any(|sender| !sender.ended),
        };
        let is_sent = |p: &Progress| {
            senders(p.id).any(|sender| !sender.ended && sender.silent_for < ADVICE_DELAY / 2)
        };
        let stalled = status
            .transfers
            .iter()
            .filter(is_short)
            .find(|p| !is_sent(p));
        found.extend(stalled.map(|progress| {
            let held = units::size(progress.bytes);
            let stopped = progress.stop_reason.map(|reason| reason.to_string());
            let stopped = stopped.as_deref().unwrap_or(match status.replay {
                Some(_) => "is heard no more in the capture",
                None => "has stopped or cannot be heard",
            });
            let message = match progress.size.map(units::size) {
                Some(size) => format!(
                    "the sender {stopped}, with {held} of {size} here; \
                     any sender of the same content continues the transfer"
                ),
                None => format!(
                    "the sender {stopped}, {held} into a stream; \
                     unless it is heard again, the stream has to be sent anew"
                ),
            };
            Advice::new("stalled", message)
        }));
        let was_stopped = |p: &Progress| p.stop_reason.is_some_and(|it| it != StopReason::Sent);
        if stalled.is_some_and(was_stopped) {
            // Whatever was lost on the way, it is not why the transfer is short.
            found.retain(|advice| advice.kind == "stalled");
        } else if self.has_received && stalled.is_none() {
            // Between transfers, silence and other people's names are the normal state.
            found.retain(|advice| !matches!(advice.kind, "overruns" | "udp_checksum"));
        } else if !self.args.name.is_empty() {
            let on_air = status.on_air.iter();
            let others = on_air.filter(|sender| self.passed_over.contains(&sender.id));
            found.extend(advice::passed_over(others.map(|sender| &sender.name[..])));
        }
        self.advise(found);
    }

    fn advise(&mut self, all: impl IntoIterator<Item = Advice>) {
        for advice in all {
            if self.advised.insert(advice.kind) {
                advice.give(self.console);
            }
        }
    }

    fn find(&mut self, id: TransferId) -> Option<&mut TransferView> {
        self.transfers
            .iter_mut()
            .find(|shown| shown.offer.id() == id)
    }

    fn forget(&mut self, id: TransferId) {
        self.transfers.retain(|shown| shown.offer.id() != id);
        self.console.clear();
    }
}

/// What a transfer took, as the fields of an event.
pub(crate) fn cost(received: &Received, status: &Status) -> Value {
    let progress = &received.progress;
    let figures = json!({
        "seconds": received.elapsed.as_secs_f64(), "packets": progress.packets,
        "heard": progress.heard, "source_symbols": progress.source_symbols,
        "overhead": overhead(received), "loss": progress.loss, "resumed": progress.resumed,
        "spoiled": progress.spoiled, "local": progress.local,
    });
    merge(figures, advice::counts(status))
}

/// The fraction of packets above the fewest possible. Unknown if an earlier run did part.
pub(crate) fn overhead(received: &Received) -> Option<f64> {
    let progress = &received.progress;
    let extra = progress.packets.saturating_sub(progress.source_symbols);
    (progress.resumed == 0).then(|| extra as f64 / progress.source_symbols.max(1) as f64)
}
