//! Tells a socket's buffer overruns from its bad checksums, which Linux counts as one figure.
//!
//! The network namespace has a counter for each, so the socket's new drops are split by how those
//! have moved in the same short time.

use std::net::IpAddr;
use std::time::Duration;

use socket2::Socket;
use tokio::time::Instant;

use crate::procfs::Snmp;
use crate::sys;

/// Reading `/proc` after every batch would add to the overruns.
const MIN_GAP: Duration = Duration::from_millis(20);
/// Keeps the earlier sample fresh, so that other sockets' old drops are not taken for ours.
const MAX_GAP: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(crate) struct DropCounter {
    pub(crate) overruns: u64,
    pub(crate) checksum_errors: u64,
    group: IpAddr,
    /// The socket's count as last seen, and as far as it has been split. It wraps.
    seen: u32,
    split: u32,
    sample: Option<Snmp>,
    sampled_at: Instant,
}

impl DropCounter {
    pub(crate) fn new(group: IpAddr) -> Self {
        Self {
            overruns: 0,
            checksum_errors: 0,
            group,
            seen: 0,
            split: 0,
            sample: Snmp::read(group),
            sampled_at: Instant::now() - MIN_GAP,
        }
    }

    /// Takes the count that came with a message. Two cores may queue theirs out of order.
    pub(crate) fn note(&mut self, count: u32) {
        if count.wrapping_sub(self.seen) as i32 > 0 {
            self.seen = count;
        }
    }

    /// Call it after reading. A read that brought nothing may have met only bad checksums.
    pub(crate) fn update(&mut self, socket: &Socket, now: Instant, read_nothing: bool) {
        let age = now.saturating_duration_since(self.sampled_at);
        if age < MIN_GAP || (age < MAX_GAP && self.seen == self.split && !read_nothing) {
            return;
        }
        // A message's count is as old as the message, but the namespace's counters are not.
        if let Some(count) = sys::socket_drops(socket) {
            self.note(count);
        }
        let new = u64::from(self.seen.wrapping_sub(self.split));
        if new == 0 && age < MAX_GAP {
            return;
        }
        let sample = Snmp::read(self.group);
        let (overruns, checksum_errors) = match (&sample, &self.sample) {
            (Some(now), Some(before)) => split(
                new,
                now.since(before, "UdpRcvbufErrors") + now.since(before, "UdpMemErrors"),
                now.since(before, "UdpInCsumErrors"),
            ),
            _ => (new, 0),
        };
        self.overruns += overruns;
        self.checksum_errors += checksum_errors;
        (self.split, self.sample, self.sampled_at) = (self.seen, sample, now);
    }
}

/// Splits a socket's drops into overruns and bad checksums. In doubt a drop is no overrun, as a
/// sender slows down for those. Some are neither, such as those of a cgroup's filter.
fn split(drops: u64, host_overruns: u64, host_checksum_errors: u64) -> (u64, u64) {
    let checksum_errors = drops.min(host_checksum_errors);
    match host_overruns {
        0 => (0, checksum_errors),
        _ => (drops - checksum_errors, checksum_errors),
    }
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn other_sockets_drops_are_not_taken_for_ours() {
        assert_eq!(split(10, 7, 3), (7, 3));
        assert_eq!(split(10, 500, 10), (0, 10));
        assert_eq!(split(10, 0, 20), (0, 10));
        assert_eq!(split(10, 500, 0), (10, 0));
        assert_eq!(split(0, 500, 500), (0, 0));
        assert_eq!(split(10, 0, 0), (0, 0));
    }
}
