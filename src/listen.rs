//! `ripplecast listen`.

use std::collections::HashSet;
use std::time::Duration;

use ripplecast_receiver::{DropReason, Event, OnAir, Status, escape};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until};

use crate::advice::HostWatch;
use crate::capture::Capture;
use crate::console::{self, Console, OutputArgs, Row, merge};
use crate::exit::{Exit, Failure};
use crate::meter::Meter;
use crate::recv::{self, ADVICE_DELAY, NetworkArgs};
use crate::signals::Signals;
use crate::units::{self, parse_duration};
use crate::{advice, capture, words};

#[derive(clap::Args)]
#[command(after_help = "It sends nothing and writes no file.")]
pub(crate) struct Args {
    /// Stop after this long, such as 5s, and exit 0 only if a sender was heard
    #[arg(long, visible_alias = "timeout", value_name = "TIME", value_parser = parse_duration)]
    duration: Option<Duration>,
    #[command(flatten)]
    network: NetworkArgs,
    #[command(flatten)]
    output: OutputArgs,
}

/// The senders of the last ten seconds. The receiver bounds their number.
struct Air {
    senders: Vec<Heard>,
    /// Those that fell silent earlier in a capture, for its summary.
    earlier: Vec<Heard>,
    has_heard: bool,
    advised: HashSet<&'static str>,
    host: HostWatch,
}

struct Heard {
    on_air: OnAir,
    /// It runs in real time, so a capture has none.
    meter: Option<Meter>,
    is_told: bool,
}

const MAX_EARLIER: usize = 1024;
const REFRESH: Duration = Duration::from_millis(500);
/// Long enough to measure a rate and a loss.
const SETTLED: Duration = Duration::from_millis(900);

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    Console::new(args.output).run(async |console, signals| listen(&args, console, signals).await)
}

async fn listen(args: &Args, console: &mut Console, mut signals: Signals) -> Result<(), Failure> {
    let builder = args.network.builder()?.observe();
    let (builder, capture) = args.network.replay(builder, args.duration)?;
    let mut receiver = builder.start().map_err(|error| recv::failure(&error))?;
    let (started, mut air) = (Instant::now(), Air::new(&receiver.status()));
    advice::announce(&receiver.status(), console);
    // A capture has a clock of its own, by which the receiver sends snapshots.
    let is_live = capture.is_none();
    let end = args
        .duration
        .filter(|_| is_live)
        .map(|duration| started + duration);
    let mut refresh_at = started + REFRESH;
    while end.is_none_or(|end| Instant::now() < end) {
        tokio::select! {
            event = receiver.next_event() => match event {
                Some(Ok(Event::Link { interface, up, .. })) => {
                    advice::link(&interface, up, console);
                }
                Some(Ok(Event::Warning { message, .. })) => console.warn(message),
                Some(Ok(Event::Snapshot(status))) => air.refresh(&status, console),
                Some(Ok(_)) => {}
                Some(Err(_)) if capture::has_ended(&receiver.status()) => break,
                Some(Err(error)) => return Err(recv::failure(&error)),
                None => break,
            },
            () = signals.first() => break,
            () = sleep_until(refresh_at.min(end.unwrap_or(refresh_at))), if is_live => {
                refresh_at = Instant::now() + REFRESH;
                let status = receiver.status();
                air.refresh(&status, console);
                if started.elapsed() >= ADVICE_DELAY {
                    air.advise(&status, console);
                }
            }
        }
    }
    // It brings the status up to date as it ends.
    receiver.stop();
    while receiver.next_event().await.is_some() {}
    let status = receiver.status();
    (air.advised).extend(capture.as_ref().and_then(Capture::false_advice));
    air.sum_up(&status, console);
    capture.iter().for_each(|it| it.sum_up(console));
    air.tell_summary(&status, console);
    signals.check()?;
    match air.has_heard {
        true => Ok(()),
        false => Err((capture.and_then(|it| it.emptiness(&status)))
            .unwrap_or_else(|| nothing_heard(&status))),
    }
}

impl Air {
    fn new(status: &Status) -> Self {
        Self {
            senders: Vec::new(),
            earlier: Vec::new(),
            has_heard: false,
            advised: HashSet::new(),
            host: HostWatch::new(status),
        }
    }

    fn refresh(&mut self, status: &Status, console: &mut Console) {
        let is_gone = |heard: &mut Heard| !status.on_air.iter().any(|now| same(now, &heard.on_air));
        for gone in self.senders.extract_if(.., is_gone) {
            console.event(merge(json!({"event": "off_air"}), gone.describe()));
            if !console.is_live() {
                let (name, sender) = (escape(&gone.on_air.name), gone.sender());
                console.say(format!("off the air: {name} from {sender}"));
            }
            if status.replay.is_some() && self.earlier.len() < MAX_EARLIER {
                self.earlier.push(gone);
            }
        }
        for now in &status.on_air {
            self.has_heard = true;
            let at = self.senders.iter().position(|old| same(now, &old.on_air));
            let heard = match at {
                Some(at) => &mut self.senders[at],
                None => self.senders.push_mut(Heard {
                    on_air: now.clone(),
                    meter: status.replay.is_none().then(Meter::default),
                    is_told: false,
                }),
            };
            heard.on_air = now.clone();
            heard.meter.iter_mut().for_each(|it| it.note(now.bytes));
            if now.heard_for >= SETTLED {
                heard.tell(console);
            }
        }
        if console.is_live() {
            let rows: Vec<_> = self.table().into_iter().map(Row::Text).collect();
            console.progress(&rows);
        }
    }

    fn advise(&mut self, status: &Status, console: &Console) {
        for advice in advice::findings(status, &mut self.host) {
            if self.advised.insert(advice.kind) {
                advice.give(console);
            }
        }
    }

    fn sum_up(&mut self, status: &Status, console: &mut Console) {
        self.refresh(status, console);
        // A sender that came back is listed once, since its counts go on.
        for heard in std::mem::take(&mut self.earlier).into_iter().rev() {
            if !self
                .senders
                .iter()
                .any(|it| same(&it.on_air, &heard.on_air))
            {
                self.senders.insert(0, heard);
            }
        }
        console.clear();
        self.table().iter().for_each(|line| console.say(line));
        self.advise(status, console);
        if let Some(tally) = advice::tally(status) {
            console.say(tally.message);
        }
    }

    fn tell_summary(&self, status: &Status, console: &Console) {
        let senders: Vec<_> = self.senders.iter().map(Heard::describe).collect();
        let event = json!({"event": "summary", "senders": senders});
        console.event(merge(event, advice::counts(status)));
    }

    fn table(&self) -> Vec<String> {
        if self.senders.is_empty() {
            return Vec::new();
        }
        let mut rows = vec![["name", "sender", "size", "rate", "loss", "notes"].map(String::from)];
        rows.extend(self.senders.iter().map(Heard::row));
        console::table(2..5, &rows)
    }
}

impl Heard {
    /// An event each time, and a line once.
    fn tell(&mut self, console: &Console) {
        console.event(merge(json!({"event": "on_air"}), self.describe()));
        if !std::mem::replace(&mut self.is_told, true) && !console.is_live() {
            let [name, sender, size, rate, loss, notes] = self.row();
            console.say(format!(
                "on the air: {name} ({size}) from {sender} at {rate} with {loss} loss; {notes}"
            ));
        }
    }

    fn row(&self) -> [String; 6] {
        let on_air = &self.on_air;
        let notes = [
            Some(on_air.code.to_string()),
            (on_air.files > 1).then(|| words::count(on_air.files, "file")),
            on_air.signed.then(|| "signed".into()),
            on_air.feedback.then(|| "feedback".into()),
            on_air.ended.then(|| "ended".into()),
        ];
        [
            escape(&on_air.name),
            self.sender(),
            on_air.size.map_or("stream".into(), units::size),
            units::rate(self.rate()),
            words::percent(self.loss()),
            notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
        ]
    }

    fn describe(&self) -> Value {
        let on_air = &self.on_air;
        json!({
            "id": on_air.id.to_string(), "name": escape(&on_air.name), "size": on_air.size,
            "files": on_air.files, "sender": on_air.sender.map(|at| at.to_string()),
            "code": on_air.code.to_string(), "symbol_size": on_air.symbol_size,
            "rate": self.rate(), "stated_rate": on_air.rate, "loss": self.loss(),
            "packets": on_air.packets, "signed": on_air.signed, "feedback": on_air.feedback,
            "ended": on_air.ended,
        })
    }

    fn sender(&self) -> String {
        let sender = self.on_air.sender;
        sender.map_or("?".into(), |at| at.ip().to_string())
    }

    /// The recent rate, or the mean where it is too new for that, has ended or is in a capture.
    fn rate(&self) -> u64 {
        let on_air = &self.on_air;
        if let Some(meter) = self
            .meter
            .as_ref()
            .filter(|_| self.is_told && !on_air.ended)
        {
            return meter.bits_per_second();
        }
        let time = on_air.heard_for.saturating_sub(on_air.silent_for);
        (on_air.bytes as f64 * 8.0 / time.as_secs_f64().max(0.01)) as u64
    }

    fn loss(&self) -> f64 {
        let sent = self.on_air.packets + self.on_air.lost;
        self.on_air.lost as f64 / sent.max(1) as f64
    }
}

fn same(a: &OnAir, b: &OnAir) -> bool {
    (a.id, a.sender) == (b.id, b.sender)
}

fn nothing_heard(status: &Status) -> Failure {
    let keys = [
        DropReason::KeyMissing,
        DropReason::KeyWrong,
        DropReason::Unkeyed,
    ];
    match keys.into_iter().find(|&why| status.drops.get(why) > 0) {
        Some(why) => Exit::Untrusted.because(format!("the packets on the air {why}")),
        None => Exit::Incomplete.because("no sender was heard"),
    }
}
