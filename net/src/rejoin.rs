//! When to join again on a quiet link, and who else on this host holds the group.
//!
//! A snooping switch forgets a member after some minutes unless a querier asks for reports. Without
//! privilege, the only way to have the kernel send one is for the whole host to leave the group
//! and join it again. So all receivers on a host act in the same round, timed by the host's clock.
//! Each but the last leaves and stays out for a moment, in which the others' memberships still
//! bring it the packets. The last one leaves and joins at once.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use tokio::time::Instant;

use crate::{procfs, sys};

/// The time between rounds: the most that a forgetful switch costs, and an idle receiver's sleep.
const PERIOD: Duration = Duration::from_secs(5);
/// A link is quiet after this long without a packet from another host.
pub(crate) const QUIET: Duration = Duration::from_secs(1);
/// How long a receiver stays out, so that the others on a busy host have time to leave too.
pub(crate) const STAY_OUT: Duration = Duration::from_millis(300);
/// Receivers are spread over this many milliseconds, so that each sees what the last has done.
const SPREAD: u32 = 50;

/// One of the moments at which the host's receivers join again.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Round {
    pub(crate) at: Instant,
    /// The same in every process.
    pub(crate) number: u64,
}

impl Round {
    /// The clock counts from boot, so that the hosts of a network do not all report at once.
    pub(crate) fn next() -> Self {
        let (now, uptime) = (Instant::now(), sys::uptime());
        let number = uptime.as_secs() / PERIOD.as_secs() + 1;
        let start = Duration::from_secs(number * PERIOD.as_secs());
        let offset = Duration::from_millis((std::process::id() % SPREAD).into());
        let at = now + (start - uptime) + offset;
        Self { at, number }
    }
}

/// For each interface's index, how many of the host's sockets have joined the group with the same
/// source filter. Those with another filter neither bring us our packets nor hold back our report.
/// It is empty where the system does not tell.
pub(crate) fn holders(group: IpAddr, source: Option<IpAddr>) -> HashMap<u32, u32> {
    let read = |name| procfs::read(name).unwrap_or_default();
    let (users, filters) = match group {
        IpAddr::V4(group) => (users_v4(&read("igmp"), group), read("mcfilter")),
        IpAddr::V6(group) => (users_v6(&read("igmp6"), group), read("mcfilter6")),
    };
    with_same_filter(users, &filters, group, source)
}

/// An interface's line is followed by an indented one for each group, in the machine's byte order.
fn users_v4(table: &str, group: Ipv4Addr) -> HashMap<u32, u32> {
    let group = format!("{:08X}", u32::from_ne_bytes(group.octets()));
    let (mut users, mut index) = (HashMap::new(), None);
    for line in table.lines() {
        let mut fields = line.split_whitespace();
        let first = fields.next().unwrap_or_default();
        if !line.starts_with('\t') {
            index = first.parse::<u32>().ok();
        } else if first == group {
            users.extend(index.zip(fields.next().and_then(|count| count.parse::<u32>().ok())));
        }
    }
    users
}

fn users_v6(table: &str, group: Ipv6Addr) -> HashMap<u32, u32> {
    let group = hex(group.into());
    let row = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [index, _, address, users, ..] if address == group => {
            Some((index.parse().ok()?, users.parse().ok()?))
        }
        _ => None,
    };
    table.lines().filter_map(row).collect()
}

/// `filters` has a line for each source that some sockets include or exclude.
fn with_same_filter(
    mut users: HashMap<u32, u32>,
    filters: &str,
    group: IpAddr,
    source: Option<IpAddr>,
) -> HashMap<u32, u32> {
    let (group, source, mut ours) = (hex(group), source.map(hex), HashMap::new());
    for line in filters.lines() {
        if let [index, _, address, from, included, _] = Vec::from_iter(line.split_whitespace())[..]
            && address == group
            && let (Ok(index), Ok(included)) = (index.parse(), included.parse())
        {
            if source.as_deref() == Some(from) {
                ours.insert(index, included);
            } else if let Some(users) = users.get_mut(&index) {
                *users = users.saturating_sub(included);
            }
        }
    }
    users.extend(ours);
    users
}

fn hex(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => format!("{:#010x}", address.to_bits()),
        IpAddr::V6(address) => format!("{:032x}", address.to_bits()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_sockets_with_the_same_source_count() {
        let group = Ipv4Addr::new(232, 1, 1, 232);
        let table = "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n\
                     1\tlo        :     1      V3\n\t\t\t\t010000E0     1 0:00000000\t\t0\n\
                     4\ta-long-name:     2      V3\n\t\t\t\tE80101E8     6 0:00000000\t\t0\n";
        let filters = "Idx Device        MCA        SRC    INC    EXC\n  \
                       4 a-long 0xe80101e8 0x0a000001      2      0\n  \
                       4 a-long 0xe80101e8 0x0a000002      1      0\n";
        for (source, count) in [("", 3), ("10.0.0.1", 2), ("10.0.0.2", 1)] {
            let users = users_v4(table, group);
            let holders = with_same_filter(users, filters, group.into(), source.parse().ok());
            assert_eq!(holders, HashMap::from([(4, count)]));
        }
    }
}
