//! `ripplecast relay`.

mod args;

use std::net::SocketAddr;
use std::time::Duration;

use ripplecast_net::list_names;
use ripplecast_relay::{Error, Event, Relay, Status};
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until};

use crate::console::{Console, Row, merge};
use crate::exit::{Exit, Failure};
use crate::meter::Meter;
use crate::signals::Signals;
use crate::subscribers::{self, SubscriberLog};
use crate::{advice, units, words};
pub(crate) use args::Args;

const REFRESH: Duration = Duration::from_millis(500);

pub(crate) fn run(args: Args) -> Result<(), Failure> {
    Console::new(args.output).run(async |console, signals| relay(&args, console, signals).await)
}

async fn relay(args: &Args, console: &mut Console, mut signals: Signals) -> Result<(), Failure> {
    let mut relay = args.builder()?.start().map_err(failure)?;
    announce(&relay, args.input_group()?, console);
    let (mut log, mut meter) = (SubscriberLog::default(), Meter::default());
    let mut refresh_at = Instant::now();
    loop {
        let event = tokio::select! {
            event = relay.next_event() => event,
            () = signals.first() => {
                relay.stop();
                continue;
            }
            () = sleep_until(refresh_at) => {
                refresh_at = Instant::now() + REFRESH;
                show_progress(&relay.status(), &mut meter, console);
                continue;
            }
        };
        match event.transpose().map_err(failure)? {
            Some(Event::Subscription(status)) => advice::subscription(&status, console),
            Some(Event::Subscriber(event)) => log.note(event, console),
            Some(Event::Warning { message, .. }) => console.warn(message),
            Some(_) => {}
            None => break,
        }
    }
    let status = relay.status();
    console.clear();
    console.say(summary(&status));
    console.event(merge(json!({"event": "finished"}), counts(&status)));
    signals.check()?;
    Err(Exit::Failed.because("the relay ended unexpectedly"))
}

fn failure(error: Error) -> Failure {
    let exit = match &error {
        Error::Net(error) => error.into(),
        Error::Invalid(_) => Exit::Usage,
        _ => Exit::Failed,
    };
    exit.because(error)
}

fn announce(relay: &Relay, input_group: Option<SocketAddr>, console: &Console) {
    let route = relay.route();
    let from = Vec::from_iter(relay.status().subscriptions.into_iter().map(|it| it.from));
    let joined = list_names(route.input_interfaces.iter().map(String::as_str));
    let group = input_group.map(|group| format!("{group} on {joined}"));
    let inputs = Vec::from_iter(from.iter().cloned().chain(group));
    let group = route.group.zip(route.interface.as_ref());
    let group = group.map(|(group, interface)| format!("{group} on {interface}"));
    let outputs = Vec::from_iter(
        group
            .into_iter()
            .chain(route.listen.map(subscribers::place)),
    );
    console.say(format!(
        "relaying from {} to {}",
        inputs.join(" and "),
        outputs.join(" and to ")
    ));
    console.event(json!({
        "event": "relaying", "from": from, "input_group": input_group.map(|it| it.to_string()),
        "group": route.group.map(|it| it.to_string()), "interface": route.interface,
        "report_port": route.report_port, "listen": route.listen.map(|it| it.to_string()),
    }));
}

fn show_progress(status: &Status, meter: &mut Meter, console: &mut Console) {
    meter.note(status.bytes);
    let rate = meter.bits_per_second();
    if console.event_is_due() {
        console.event(merge(
            json!({"event": "progress", "rate": rate}),
            counts(status),
        ));
    }
    console.progress(&[Row::Text(format!(
        "{}; now {}",
        summary(status),
        units::rate(rate)
    ))]);
}

fn summary(status: &Status) -> String {
    let mut line = format!(
        "relayed {} in {}, and {} back",
        units::size(status.bytes),
        words::count(status.packets, "packet"),
        words::count(status.reports, "report")
    );
    if status.subscribers > 0 {
        line += &format!("; {}", words::count(status.subscribers, "subscriber"));
    }
    if status.duplicates > 0 {
        line += &format!("; {} came twice", status.duplicates);
    }
    if status.dropped > 0 {
        line += &format!("; {} dropped", status.dropped);
    }
    line
}

fn counts(status: &Status) -> Value {
    json!({
        "packets": status.packets, "bytes": status.bytes, "reports": status.reports,
        "duplicates": status.duplicates, "ignored": status.ignored, "dropped": status.dropped,
        "subscribers": status.subscribers,
    })
}
