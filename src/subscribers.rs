//! The flags and the lines about subscribers, which `send` and `relay` share.

use ripplecast_sender::{Listen, Subnet, SubscriberChange, SubscriberEvent};
use serde_json::json;

use crate::console::Console;
use crate::units::parse_rate;
use crate::words::quote;

#[derive(clap::Args)]
pub(crate) struct SubscriberArgs {
    /// Also serve subscribers (`recv --from`, `relay --from`) by unicast, on this UDP port
    #[arg(long, value_name = "[ADDR:]PORT", help_heading = HEADING)]
    pub(crate) listen: Option<Listen>,
    /// Serve only subscribers
    #[arg(long, requires = "listen", conflicts_with_all = ["ttl", "report_port"],
          help_heading = HEADING)]
    pub(crate) no_multicast: bool,
    /// Take subscribers only from this address or range, such as 10.0.0.0/8. May be repeated
    /// [default: anyone]
    #[arg(long, value_name = "CIDR", requires = "listen", value_delimiter = ',',
          help_heading = HEADING)]
    pub(crate) allow: Vec<Subnet>,
    /// A cap on the group's and all subscribers' rates together
    #[arg(long, value_name = "RATE", value_parser = parse_rate, help_heading = HEADING)]
    pub(crate) max_total_rate: Option<u64>,
}

/// Tells what happens to subscribers.
#[derive(Default)]
pub(crate) struct SubscriberLog {
    lines: usize,
}

const HEADING: &str = "Subscribers";
/// Anyone may come and go without end, so no more lines than this go to a log.
const MAX_LINES: usize = 1000;

impl SubscriberLog {
    pub(crate) fn note(&mut self, event: SubscriberEvent, console: &Console) {
        console.event(json!({
            "event": "subscriber", "address": event.address.to_string(),
            "change": event.change.name(),
        }));
        let is_refusal = match event.change {
            SubscriberChange::NotAllowed | SubscriberChange::Full { .. } => true,
            SubscriberChange::Expired => false,
            SubscriberChange::Joined if !console.is_live() => false,
            _ => return,
        };
        self.lines += 1;
        match self.lines {
            ..=MAX_LINES if is_refusal => console.insist(format!("warning: {event}")),
            ..=MAX_LINES => console.say(event),
            _ => {}
        }
    }
}

/// Where subscribers are served, in words.
pub(crate) fn place(listen: Listen) -> String {
    match listen.ip().filter(|ip| !ip.is_unspecified()) {
        Some(_) => format!("subscribers on {listen}"),
        None => format!("subscribers on UDP port {}", listen.port()),
    }
}

/// The flag that subscribes to this host. Others may know it by another name or address.
pub(crate) fn from_flag(listen: Listen) -> String {
    let from = match listen.ip().filter(|ip| !ip.is_unspecified()) {
        Some(_) => listen.to_string(),
        None => {
            let host = rustix::system::uname();
            format!("{}:{}", host.nodename().to_string_lossy(), listen.port())
        }
    };
    format!(" --from {}", quote(from.as_bytes()))
}
