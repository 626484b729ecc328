//! The `HOST:PORT` of a sender or relay, and the lookup of its addresses.

use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::mpsc::{Receiver, TryRecvError, sync_channel};
use std::time::Duration;

use crate::error::NetError;
use crate::group::{BAD_PORT, DEFAULT_GROUP};
use crate::interface::Interfaces;
use crate::parse_group;

/// The most addresses of one name that are tried.
const MAX_ADDRESSES: usize = 8;
/// How often a name is looked up again, for as long as none of its addresses answers.
const LOOKUP_PERIOD: Duration = Duration::from_secs(5);
/// How often a running lookup is checked.
const CHECK_PERIOD: Duration = Duration::from_millis(10);

type Found = Result<Vec<SocketAddr>, String>;

pub(crate) enum Origin {
    Address(SocketAddr),
    Name {
        host: String,
        port: u16,
        lookup: Option<Receiver<Found>>,
        next_lookup: Duration,
    },
}

impl Origin {
    /// The port defaults to that of [`DEFAULT_GROUP`].
    pub(crate) fn parse(given: &str) -> Result<Self, NetError> {
        let text = given.trim();
        let bad = |reason| NetError::BadAddress {
            text: given.into(),
            reason,
        };
        if let Ok(address) = parse_group(&with_numbered_zone(text)) {
            return match address.ip() {
                ip if ip.is_multicast() => {
                    Err(bad("a group is joined (--group), not subscribed to"))
                }
                ip if ip.is_unspecified() => Err(bad("give one of the sender's own addresses")),
                _ => Ok(Origin::Address(address)),
            };
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port != 0)),
            None => (text, Some(DEFAULT_GROUP.port())),
        };
        let is_label = |label: &str| {
            let is_allowed = |it: u8| it.is_ascii_alphanumeric() || b"-_".contains(&it);
            !label.is_empty() && label.bytes().all(is_allowed)
        };
        let name = host.strip_suffix('.').unwrap_or(host);
        let is_numeric = name.bytes().all(|it| it.is_ascii_digit() || it == b'.');
        match port {
            None if !text.contains('/') => Err(bad(BAD_PORT)),
            Some(port) if name.split('.').all(is_label) && !is_numeric => Ok(Origin::Name {
                host: host.into(),
                port,
                lookup: None,
                next_lookup: Duration::ZERO,
            }),
            _ => Err(bad(
                "write HOST:PORT, like files.example.org:7677, 10.0.0.1:7677 or [fd00::1]:7677",
            )),
        }
    }

    /// Looks the name up if that is due, and gives the result once a lookup has ended.
    pub(crate) fn poll_lookup(&mut self, now: Duration) -> Option<Found> {
        let Origin::Name {
            host,
            port,
            lookup,
            next_lookup,
        } = self
        else {
            return None;
        };
        if now < *next_lookup {
            return None;
        }
        let running = lookup.get_or_insert_with(|| look_up(host.clone(), *port));
        let found = match running.try_recv() {
            Err(TryRecvError::Empty) => None,
            found => Some(found.unwrap_or_else(|_| Err("no thread is free to look it up".into()))),
        };
        *next_lookup = now + found.as_ref().map_or(CHECK_PERIOD, |_| LOOKUP_PERIOD);
        lookup.take_if(|_| found.is_some());
        found
    }

    pub(crate) fn next_lookup(&self) -> Option<Duration> {
        match self {
            Origin::Address(_) => None,
            Origin::Name { next_lookup, .. } => Some(*next_lookup),
        }
    }
}

/// The system's resolver blocks and cannot be cancelled, so it gets a thread that nothing waits for.
fn look_up(host: String, port: u16) -> Receiver<Found> {
    let (result, lookup) = sync_channel(1);
    let run = move || {
        let found = (host.as_str(), port).to_socket_addrs().map(|addresses| {
            let mut usable = Vec::new();
            for mut address in addresses {
                address.set_ip(address.ip().to_canonical());
                let ip = address.ip();
                if !(ip.is_multicast() || ip.is_unspecified() || usable.contains(&address)) {
                    usable.push(address);
                }
            }
            usable.truncate(MAX_ADDRESSES);
            usable
        });
        drop(result.send(found.map_err(|error| error.to_string())));
    };
    drop(
        std::thread::Builder::new()
            .name("ripplecast-dns".into())
            .spawn(run),
    );
    lookup
}

/// Turns `[fe80::1%eth0]:9` into `[fe80::1%2]:9`, which the standard parser takes.
fn with_numbered_zone(text: &str) -> String {
    let numbered = text.split_once('%').and_then(|(address, rest)| {
        let (zone, port) = rest.split_once(']').unwrap_or((rest, ""));
        let index = Interfaces::scan().ok()?.named(zone)?.index;
        Some(format!(
            "[{}%{index}]{port}",
            address.trim_start_matches('[')
        ))
    });
    numbered.unwrap_or_else(|| text.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_addresses_parse_with_or_without_a_port() {
        for (text, expected) in [
            (" 10.0.0.1:9 ", "10.0.0.1:9"),
            ("fd00::1", "[fd00::1]:7677"),
            ("[fe80::1%lo]:9", "[fe80::1%1]:9"),
            ("files.example.org.:9", "files.example.org. 9"),
            ("lab_7", "lab_7 7677"),
        ] {
            let parsed = match Origin::parse(text).unwrap() {
                Origin::Address(address) => address.to_string(),
                Origin::Name { host, port, .. } => format!("{host} {port}"),
            };
            assert_eq!(parsed, expected);
        }
    }

    #[test]
    fn a_bad_address_says_what_is_wrong() {
        for (text, cause) in [
            ("", "HOST:PORT"),
            ("9000", "HOST:PORT"),
            ("10.0.1:9", "HOST:PORT"),
            ("udp://host:9", "HOST:PORT"),
            ("host:0", "port must be"),
            ("10.0.0.1:70000", "port must be"),
            ("239.1.2.3:9", "--group"),
            ("0.0.0.0:9", "own addresses"),
        ] {
            let error = Origin::parse(text).err().unwrap();
            assert!(
                error.is_usage() && error.to_string().contains(cause),
                "{text}: {error}"
            );
        }
    }
}
