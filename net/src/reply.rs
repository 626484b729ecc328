//! The socket that a receiver's reports leave by.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use socket2::Socket;

use crate::error::{NetError, failed_to};
use crate::{group, lock, sys};

/// A report follows its poll at once, so only the latest senders need remembering.
const MAX_PEERS: usize = 256;

/// Sends unicast reports from any thread, with or without a runtime.
#[derive(Debug)]
pub struct ReplySocket {
    socket: Socket,
    arrivals: Option<Arc<Arrivals>>,
}

/// The interface and the address that each sender's packets last came to, the newest sender first.
#[derive(Debug, Default)]
pub(crate) struct Arrivals(Mutex<VecDeque<(SocketAddr, (u32, IpAddr))>>);

impl ReplySocket {
    /// Opens a socket of the group's IP version, on a port of the system's choice.
    pub fn open(group: SocketAddr) -> Result<Self, NetError> {
        let group = group::usable(group)?;
        let socket = group::socket_for(group)?;
        // Nothing reads it, so it should hold as little as the system allows.
        let _ = socket.set_recv_buffer_size(1);
        let bound = socket.bind(&group::wildcard(group, 0).into());
        bound.map_err(failed_to("open a socket for reports"))?;
        let arrivals = None;
        Ok(Self { socket, arrivals })
    }

    /// Answers from the socket that listens, which `arrivals` describes if it has many addresses.
    pub(crate) fn sharing(
        listener: &Socket,
        arrivals: Option<Arc<Arrivals>>,
    ) -> Result<Self, NetError> {
        let socket = listener.try_clone();
        let socket = socket.map_err(failed_to("open a socket for reports"))?;
        Ok(Self { socket, arrivals })
    }

    /// Sends a report without waiting. One that cannot go is lost, as it might be on the way.
    pub fn send_to(&self, report: &[u8], to: SocketAddr) {
        let _ = self.try_send_to(report, to);
    }

    /// The same, and says why a report could not go.
    pub fn try_send_to(&self, report: &[u8], to: SocketAddr) -> io::Result<()> {
        let arrival = self.arrivals.as_ref().and_then(|all| all.of(to));
        // The address may have gone since, or be one for broadcasts. The system then picks another.
        let sent = arrival
            .and_then(|arrival| {
                sys::send_from(&self.socket, report, &to.into(), Some(arrival)).ok()
            })
            .map_or_else(|| self.socket.send_to(report, &to.into()), Ok);
        sent.map(drop)
            .inspect_err(|error| tracing::trace!(%to, %error, "a report was not sent"))
    }
}

impl Arrivals {
    pub(crate) fn note(&self, from: SocketAddr, arrival: (u32, IpAddr)) {
        let mut peers = lock(&self.0);
        match peers.iter_mut().find(|(peer, _)| *peer == from) {
            Some((_, known)) => *known = arrival,
            None => {
                peers.truncate(MAX_PEERS - 1);
                peers.push_front((from, arrival));
            }
        }
    }

    fn of(&self, sender: SocketAddr) -> Option<(u32, IpAddr)> {
        let peers = lock(&self.0);
        Some(peers.iter().find(|(peer, _)| *peer == sender)?.1)
    }
}
