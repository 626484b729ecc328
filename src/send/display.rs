//! What a sender shows.

use std::time::Duration;

use ripplecast_receiver::escape;
use ripplecast_sender::{Ending, Event, PeerState, Progress, Rate, Route, Transfer};
use serde_json::{Value, json};

use super::omissions::{self, Missing};
use super::receivers::{self, ReceiverTable};
use super::waiting::{self, WaitingNotice};
use super::{Args, compression, recv_command};
use crate::console::{Console, Row, merge};
use crate::meter::{Meter, time_left};
use crate::subscribers::{self, SubscriberLog};
use crate::{advice, units, words};

pub(super) struct Display<'a> {
    args: &'a Args,
    route: Route,
    console: &'a mut Console,
    transfer: Option<Transfer>,
    receivers: ReceiverTable,
    subscribers: SubscriberLog,
    waiting: WaitingNotice,
    pub(super) missing: Missing,
    /// Measures the reading of the source at first, and then the bytes sent.
    meter: Meter,
    /// Measures the receiver that is furthest behind.
    slowest: Meter,
    warned_no_reports: bool,
    advised_compression: bool,
}

/// How long a sender that asks for reports waits for the first one before it warns.
const NO_REPORTS_WARNING: Duration = Duration::from_secs(10);

impl<'a> Display<'a> {
    pub(super) fn new(args: &'a Args, route: Route, console: &'a mut Console) -> Self {
        Self {
            args,
            route,
            console,
            transfer: None,
            receivers: ReceiverTable::default(),
            subscribers: SubscriberLog::default(),
            waiting: WaitingNotice::default(),
            missing: Missing::default(),
            meter: Meter::default(),
            slowest: Meter::default(),
            warned_no_reports: false,
            advised_compression: false,
        }
    }

    pub(super) fn show(&mut self, event: Event) {
        match event {
            Event::Skipped(all) => self.missing.note(&all, self.console),
            Event::Outdated(paths) => omissions::warn_outdated(&paths, self.console),
            Event::Reading { bytes, size, .. } => self.reading(bytes, size),
            Event::Started(transfer) => self.started(transfer),
            Event::Progress(progress) => self.progress(&progress),
            Event::Link { up, .. } => advice::link(&self.route.interface, up, self.console),
            Event::Blocked { reason, .. } => {
                self.console.warn(format!("sending is held up: {reason}"))
            }
            Event::Subscriber(event) => self.subscribers.note(event, self.console),
            Event::Warning { message, .. } => self.console.warn(message),
            Event::Finished(progress) => self.finished(&progress),
            _ => {}
        }
    }

    pub(super) fn incomplete(&mut self, progress: &Progress) {
        self.summary(progress);
        self.console.detail_error(ending_json(progress));
    }

    fn reading(&mut self, bytes: u64, size: u64) {
        self.meter.note(bytes);
        if self.console.event_is_due() {
            let event = json!({"event": "reading", "bytes": bytes, "size": size});
            self.console.event(event);
        }
        let left = time_left(self.meter.time_for(size.saturating_sub(bytes)));
        self.console.progress(&[Row::Bar {
            label: "reading".into(),
            fraction: bytes as f64 / size as f64,
            text: format!("{} of {}{left}", units::size(bytes), units::size(size)),
        }]);
    }

    fn started(&mut self, transfer: Transfer) {
        let (route, console) = (&self.route, &mut *self.console);
        let manifest = transfer.manifest.as_deref();
        let (pace, rate) = match route.rate {
            Rate::Fixed(rate) => (format!("at {}", units::rate(rate)), json!(rate)),
            Rate::Auto => ("at the rate that receivers can take".into(), json!("auto")),
            _ => ("at full speed".into(), json!("max")),
        };
        let command = recv_command::command(self.args, route);
        let group = (route.multicast).then(|| format!("{} on {}", route.group, route.interface));
        let places = Vec::from_iter(
            group
                .into_iter()
                .chain(route.listen.map(subscribers::place)),
        );
        let each = if route.listen.is_some() { ", each" } else { "" };
        console.clear();
        console.say(format!(
            "sending {}{} to {}{each} {pace}, {}",
            words::contents(&transfer.name, manifest),
            words::packing(manifest, transfer.compression.is_some()),
            places.join(" and to "),
            end_conditions(self.args, &transfer)
        ));
        let place = if route.loopback && route.listen.is_none() {
            " on this host"
        } else {
            ""
        };
        console.say(format!("receive it{place} with: {command}"));
        if route.wireless && route.group.ip().is_multicast() {
            console.warn(format!(
                "{} is wireless, where multicast is slow and crowds out other traffic; \
                 use a wired --interface, or --listen with --no-multicast",
                route.interface
            ));
        }
        console.event(json!({
            "event": "started", "id": transfer.id.to_string(), "name": escape(&transfer.name),
            "size": manifest.map(|all| all.size()), "files": manifest.map(|all| all.file_count()),
            "hash": words::file_hash(manifest),
            "group": route.multicast.then(|| route.group.to_string()),
            "interface": route.multicast.then_some(&route.interface),
            "listen": route.listen.map(|it| it.to_string()),
            "rate": rate, "code": transfer.code.to_string(),
            "symbol_size": transfer.symbol_size, "block_size": transfer.block_size,
            "source_symbols": transfer.source_symbols, "command": command,
            "report_port": route.multicast.then_some(route.report_port),
            "compression": transfer.compression,
            "since": manifest.and_then(|all| all.base()).map(|base| escape(base.name())),
        }));
        if let Some(manifest) = manifest {
            omissions::warn_unsafe_links(manifest, console);
        }
        console.restart_progress();
        (self.meter, self.transfer) = (Meter::default(), Some(transfer));
        self.meter.note(0);
    }

    fn progress(&mut self, progress: &Progress) {
        self.meter.note(progress.bytes);
        self.receivers.note(&progress.peers, self.console);
        self.waiting.note(progress, self.args, self.console);
        if self.console.event_is_due() {
            let event = json!({"event": "progress", "rate": self.meter.bits_per_second()});
            self.console.event(merge(event, progress_json(progress)));
        }
        self.advise_compression(progress);
        if progress.elapsed > NO_REPORTS_WARNING {
            self.advise_if_no_reports(progress);
        }
        let mut rows = vec![self.status_row(progress)];
        if self.console.is_live() {
            let table = receivers::table(&progress.peers, self.size());
            rows.extend(table.into_iter().map(Row::Text));
        }
        self.console.progress(&rows);
    }

    fn advise_compression(&mut self, progress: &Progress) {
        if let Some(transfer) = self.transfer.as_ref().filter(|_| !self.advised_compression)
            && let Some(advice) =
                compression::advice(progress, transfer, self.args.wants_feedback())
        {
            self.advised_compression = true;
            advice.offer(self.console);
        }
    }

    fn advise_if_no_reports(&mut self, progress: &Progress) {
        if !self.args.wants_feedback()
            || !progress.peers.is_empty()
            || std::mem::replace(&mut self.warned_no_reports, true)
        {
            return;
        }
        let port = self.route.report_port;
        let cure = match (self.route.listen, self.args.report_port) {
            (Some(listen), _) => format!("that firewalls admit UDP to port {}", listen.port()),
            (_, Some(_)) => format!("that this host's firewall admits UDP to port {port}"),
            _ => format!(
                "that this host's firewall admits its reports. They come to UDP port {port}, which \
                 changes at each start: choose one with --report-port, and open that"
            ),
        };
        let message = format!(
            "no receiver has reported. If one is running, see what it says, and check that it is \
             not --silent and {cure}"
        );
        advice::Advice::new("no_reports", message).give(self.console);
    }

    fn status_row(&mut self, progress: &Progress) -> Row {
        let rate = units::rate(self.meter.bits_per_second());
        let mut text = format!("{}, {rate}", units::size(progress.bytes));
        if self.args.wants_feedback() {
            let all = self.args.receivers.unwrap_or(0).max(progress.peers.len());
            text += &format!(", {} of {all} done", receivers::done(&progress.peers));
        }
        if let Some((fraction, left)) = self.estimate(progress) {
            return Row::Bar {
                label: "sending".into(),
                fraction,
                text: text + &time_left(left),
            };
        }
        let extent = match progress.source_symbols {
            symbols @ 1.. => {
                let times = progress.data_packets as f64 / symbols as f64;
                format!("{times:.1} times the data")
            }
            _ => format!("{} read", units::size(progress.size)),
        };
        Row::Text(format!("sending: {text}, {extent}"))
    }

    /// The fraction done and the time left, if the transfer has an end that can be estimated.
    fn estimate(&mut self, progress: &Progress) -> Option<(f64, Option<Duration>)> {
        if self.args.receivers.is_some() {
            // Receivers count the zeros as held from the start.
            let zeros = self.transfer.as_ref()?.manifest.as_ref()?.zero_bytes();
            let size = self.size()? - zeros;
            let peers = progress.peers.iter();
            let receiving =
                peers.filter(|peer| peer.state == PeerState::Receiving && !peer.left_behind);
            let least = receiving
                .map(|peer| peer.bytes)
                .min()?
                .saturating_sub(zeros);
            self.slowest.note(least);
            let left = self.slowest.time_for(size.saturating_sub(least));
            return Some((least as f64 / size.max(1) as f64, left));
        }
        let transfer = self.transfer.as_ref()?;
        let by_packets = self
            .size()
            .and(transfer.overhead)
            .filter(|_| self.route.listen.is_none())
            .map(|overhead| {
                progress.data_packets as f64 / (progress.source_symbols as f64 * (1.0 + overhead))
            });
        let by_time = self
            .args
            .duration
            .map(|all| progress.elapsed.div_duration_f64(all));
        let fraction = by_packets.into_iter().chain(by_time).reduce(f64::max)?;
        let left = progress.elapsed.as_secs_f64() * (1.0 / fraction - 1.0);
        Some((fraction, Duration::try_from_secs_f64(left).ok()))
    }

    fn finished(&mut self, progress: &Progress) {
        self.summary(progress);
        waiting::warn_unfinished(progress, self.console);
        self.console
            .event(merge(json!({"event": "finished"}), ending_json(progress)));
    }

    fn summary(&mut self, progress: &Progress) {
        self.console.clear();
        self.receivers.note(&progress.peers, self.console);
        // A short run has not come to the advice yet.
        self.advise_if_no_reports(progress);
        self.advise_compression(progress);
        let mut line = format!(
            "sent {} in {} and {}",
            units::size(progress.bytes),
            words::count(progress.packets, "packet"),
            units::duration(progress.elapsed)
        );
        line.extend(compression::sizes(progress));
        if self.args.wants_feedback() {
            let done = receivers::done(&progress.peers);
            line += &format!("; verified by {}", words::count(done, "receiver"));
        }
        self.console.say(line);
        for line in receivers::table(&progress.peers, self.size()) {
            self.console.say(line);
        }
    }

    fn size(&self) -> Option<u64> {
        Some(self.transfer.as_ref()?.manifest.as_ref()?.size())
    }
}

fn end_conditions(args: &Args, transfer: &Transfer) -> String {
    let ends = [
        args.receivers
            .map(|n| format!("until verified by {}", words::count(n, "receiver"))),
        transfer
            .overhead
            .map(|more| format!("with {}% overhead", (more * 1e4).round() / 1e2)),
        args.duration
            .map(|time| format!("for up to {}", units::duration(time))),
    ];
    match ends.into_iter().flatten().collect::<Vec<_>>() {
        ends if ends.is_empty() => "until stopped".into(),
        ends => ends.join(", "),
    }
}

fn ending_json(progress: &Progress) -> Value {
    let ending = match progress.ending {
        Some(Ending::Sent) => "sent",
        Some(Ending::Confirmed) => "confirmed",
        Some(Ending::LeftBehind) => "left_behind",
        _ => "stopped",
    };
    let fields = json!({"ending": ending, "missing": progress.missing});
    merge(fields, progress_json(progress))
}

fn progress_json(progress: &Progress) -> Value {
    json!({
        "seconds": progress.elapsed.as_secs_f64(), "packets": progress.packets,
        "data_packets": progress.data_packets, "wire_bytes": progress.bytes, "size": progress.size,
        "source_symbols": progress.source_symbols, "subscribers": progress.subscribers,
        "packed_from": progress.packed.map(|it| it.from), "packed_to": progress.packed.map(|it| it.to),
        "receivers": progress.peers.iter().map(receivers::describe).collect::<Vec<_>>(),
    })
}
