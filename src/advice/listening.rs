//! Says where a receiver listens, and what it waits for.

use ripplecast_net::list_names;
use ripplecast_receiver::Status;
use serde_json::json;

use crate::console::Console;

/// Says where a receiver listens. Returns false if that is nowhere yet.
pub(crate) fn announce(status: &Status, console: &Console) -> bool {
    if status.interfaces.is_empty() {
        return false;
    }
    console.say(format!(
        "listening to {} on {}",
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
