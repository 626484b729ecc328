//! The senders that reports go back to.
//!
//! A sealed report does not show whom it is for, so it goes to every sender that has been heard
//! lately. All but one ignore it, since it lacks their session.

use std::net::SocketAddr;
use std::time::Duration;

use ripplecast_proto::wire::MAX_CONTROL_DATAGRAM;

#[derive(Default)]
pub(crate) struct Sources(Vec<Source>);

struct Source {
    address: SocketAddr,
    heard_at: Duration,
    /// How many more reports it may be sent. So one false packet cannot direct a flood at an address.
    credit: u32,
}

impl Sources {
    /// Notes a packet that has been passed on. Only a short one can be a poll.
    pub(crate) fn note(&mut self, now: Duration, address: SocketAddr, len: usize) {
        if len > MAX_CONTROL_DATAGRAM {
            return;
        }
        let known = self.0.iter().position(|it| it.address == address);
        let credit = known.map_or(0, |at| self.0.remove(at).credit);
        self.0.truncate(MAX_SOURCES - 1);
        let source = Source {
            address,
            heard_at: now,
            credit: (credit + REPORTS_PER_POLL).min(MAX_CREDIT),
        };
        self.0.insert(0, source);
    }

    /// The addresses that one report goes to.
    pub(crate) fn take_turn(&mut self, now: Duration) -> impl Iterator<Item = SocketAddr> + '_ {
        let recent = (self.0.iter_mut()).take_while(move |it| now < it.heard_at + PATIENCE);
        recent.filter_map(|source| {
            source.credit = source.credit.checked_sub(1)?;
            Some(source.address)
        })
    }
}

const MAX_SOURCES: usize = 16;
/// Senders aim at eight reports for each poll, and each gets the others' too.
const REPORTS_PER_POLL: u32 = 8 * MAX_SOURCES as u32;
const MAX_CREDIT: u32 = 1024;
/// Longer than a slow link's time between polls.
const PATIENCE: Duration = Duration::from_secs(5);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reports_go_to_few_recent_senders_in_proportion_to_their_polls() {
        let (mut sources, now) = (Sources::default(), Duration::ZERO);
        let address = |port| SocketAddr::from(([10, 0, 0, 1], port));
        sources.note(now, address(1), 1200);
        assert_eq!(sources.take_turn(now).count(), 0);
        sources.note(now, address(1), 40);
        let sent = (0..1000).map(|_| sources.take_turn(now).count());
        assert_eq!(sent.sum::<usize>(), REPORTS_PER_POLL as usize);
        (1..100).for_each(|port| sources.note(now, address(port), 40));
        assert_eq!(sources.take_turn(now).count(), MAX_SOURCES);
        assert_eq!(sources.take_turn(PATIENCE).count(), 0);
    }
}
