//! Says where a receiver listens, and what it waits for.

use ripplecast_net::list_names;
use ripplecast_receiver::{Status, SubscriptionState, SubscriptionStatus};
use serde_json::json;

use crate::console::Console;

/// Says where a receiver listens. Returns false if that is nowhere yet.
pub(crate) fn announce(status: &Status, console: &Console) -> bool {
    if status.interfaces.is_empty() {
        return false;
    }
    let from = Vec::from_iter(status.subscriptions.iter().map(|it| &it.from[..]));
    let subscribing = match from.is_empty() {
        true => String::new(),
        false => format!("subscribing to {}, and ", from.join(", ")),
    };
    console.say(format!(
        "{subscribing}listening to {} on {}",
        status.group,
        interfaces(status)
    ));
    let names: Vec<_> = status.interfaces.iter().map(|(name, _)| name).collect();
    console.event(json!({
        "event": "listening", "group": status.group.to_string(), "interfaces": names,
        "buffer_bytes": status.buffer_bytes,
    }));
    true
}

/// `--quiet` does not hide it, since a misspelt name would be waited for in silence.
pub(crate) fn waiting(missing: &[String], console: &Console) {
    if !missing.is_empty() {
        let all = missing.join(" and ");
        let message = format!("waiting for {all}, which this host does not have yet");
        console.insist(format!("note: {message}"));
        console.event(json!({"event": "waiting", "message": message, "missing": missing}));
    }
}

/// Tells of a change. `--quiet` hides it only if all is well.
pub(crate) fn subscription(status: &SubscriptionStatus, console: &Console) {
    match (status.state, &status.problem) {
        (
            SubscriptionState::Subscribed | SubscriptionState::Resting | SubscriptionState::Waiting,
            None,
        ) => console.say(status),
        _ => console.insist(format!("warning: {status}")),
    }
    console.event(json!({
        "event": "subscription", "from": status.from, "state": status.state.name(),
        "address": status.address.map(|it| it.to_string()), "message": status.to_string(),
    }));
}

pub(crate) fn link(interface: &str, up: bool, console: &Console) {
    // A link that drops and returns costs one line.
    if !up {
        console.insist(format!(
            "warning: {interface} is down; carrying on when it returns"
        ));
    }
    console.event(json!({"event": "link", "interface": interface, "up": up}));
}

pub(super) fn interfaces(status: &Status) -> String {
    match status.interfaces.is_empty() {
        true => "no interface".into(),
        false => list_names(status.interfaces.iter().map(|(name, _)| &name[..])),
    }
}
