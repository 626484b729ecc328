//! The kernel's tables and counters in `/proc`. Other systems, and some sandboxes, have none.

use std::collections::HashMap;
use std::net::IpAddr;

/// A file of `/proc/net`, for the calling thread's network namespace.
pub(crate) fn read(name: &str) -> Option<String> {
    let bytes = std::fs::read(format!("/proc/thread-self/net/{name}")).ok()?;
    // An interface's name need not be UTF-8.
    Some(String::from_utf8_lossy(&bytes).into_owned())
}

/// The columns of `/proc/net/dev` that are of use.
#[derive(Clone, Copy)]
pub(crate) enum Traffic {
    PacketsReceived = 1,
    BytesSent = 8,
}

/// One counter of every interface, by the interface's name.
pub(crate) fn traffic(counter: Traffic) -> Option<HashMap<String, u64>> {
    let row = |line: &str| {
        let (name, figures) = line.split_once(':')?;
        let figure = figures.split_whitespace().nth(counter as usize)?;
        Some((name.trim().to_owned(), figure.parse().ok()?))
    };
    Some(read("dev")?.lines().filter_map(row).collect())
}

/// The SNMP counters of one IP version, under names like `UdpNoPorts` in both.
#[derive(Clone, Debug)]
pub(crate) struct Snmp(HashMap<String, u64>);

impl Snmp {
    /// The counters of IP and UDP.
    pub(crate) fn read(version: IpAddr) -> Option<Self> {
        Some(match version {
            IpAddr::V4(_) => Self::from_rows(&read("snmp")?),
            IpAddr::V6(_) => Self::from_pairs(&read("snmp6")?),
        })
    }

    /// With Linux's own additions, which IPv4 keeps in a second file.
    pub(crate) fn read_extended(version: IpAddr) -> Option<Self> {
        let mut counters = Self::read(version)?;
        if version.is_ipv4() {
            let more = Self::from_rows(&read("netstat").unwrap_or_default());
            counters.0.extend(more.0);
        }
        Some(counters)
    }

    /// How much a counter has grown. One that this kernel lacks has not.
    pub(crate) fn since(&self, earlier: &Self, name: &str) -> u64 {
        let value = |counters: &Self| counters.0.get(name).copied().unwrap_or(0);
        value(self).saturating_sub(value(earlier))
    }

    /// Each protocol has a row of names and then a row of values.
    fn from_rows(text: &str) -> Self {
        let mut rows = text.lines().filter_map(|line| line.split_once(':'));
        let mut counters = HashMap::new();
        while let (Some((protocol, names)), Some((_, values))) = (rows.next(), rows.next()) {
            for (name, value) in names.split_whitespace().zip(values.split_whitespace()) {
                counters.extend(value.parse().map(|n| (format!("{protocol}{name}"), n)));
            }
        }
        Self(counters)
    }

    /// Each line has a name like `Udp6NoPorts` and a value.
    fn from_pairs(text: &str) -> Self {
        let pair = |line: &str| {
            let (name, value) = line.split_once(char::is_whitespace)?;
            Some((name.replacen('6', "", 1), value.trim().parse().ok()?))
        };
        Self(text.lines().filter_map(pair).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_layouts_give_the_same_names() {
        let zero = Snmp::from_rows("");
        let rows = "Tcp: MaxConn\nTcp: -1\nUdp: InDatagrams NoPorts\nUdp: 35 7\nCut: Short";
        for counters in [
            Snmp::from_rows(rows),
            Snmp::from_pairs("Udp6NoPorts \t7\n?"),
        ] {
            assert_eq!(counters.since(&zero, "UdpNoPorts"), 7);
            assert_eq!(counters.since(&zero, "TcpMaxConn"), 0);
            assert_eq!(zero.since(&counters, "UdpNoPorts"), 0);
        }
    }
}
