//! The receiver's socket.

use std::mem::{self, MaybeUninit};
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::{future, io};

use socket2::Socket;
use tokio::io::{Interest, unix::AsyncFd};
use tokio::time::{Instant, timeout_at};

use crate::batch::Batch;
use crate::drops::DropCounter;
use crate::error::{NetError, failed_to};
use crate::interface::Interface;
use crate::listening::{Listening, POLL, Update};
use crate::membership::LinkChange;
use crate::reply::{Arrivals, ReplySocket};
use crate::{group, lock, memory, sys};

/// The socket buffer to ask for: a quarter of a second at a gigabit. Memory is taken only while packets wait.
pub(crate) const WANTED_BUFFER: usize = 32 << 20;
/// A flood of unwanted packets never fills the batch, so a call stops after this many.
pub(crate) const MAX_MESSAGES: usize = 4096;

/// Where to listen.
#[derive(Clone, Debug)]
pub struct RecvOptions {
    /// A multicast group, an address of this host, or the wildcard for all of its addresses.
    pub group: SocketAddr,
    /// Names or addresses. If empty: loopback, and all that can multicast.
    pub interfaces: Vec<String>,
    /// Take packets from this sender only.
    pub source: Option<IpAddr>,
}

/// Listens to a group. Any number of them can share a multicast group on one host.
#[derive(Debug)]
pub struct RecvSocket {
    socket: AsyncFd<Socket>,
    group: SocketAddr,
    source: Option<IpAddr>,
    buffer_bytes: usize,
    watch: Option<AsyncFd<Socket>>,
    /// Kept for unicast to a socket that is bound to every address.
    arrivals: Option<Arc<Arrivals>>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    listening: Listening,
    drops: DropCounter,
    read_at: Instant,
}

impl Default for RecvOptions {
    fn default() -> Self {
        Self {
            group: group::DEFAULT_GROUP,
            interfaces: Vec::new(),
            source: None,
        }
    }
}

impl RecvSocket {
    /// Checks the options and starts listening. Call it inside a tokio runtime.
    pub fn open(options: &RecvOptions) -> Result<Self, NetError> {
        Self::start(options, false)
    }

    /// The same, but an interface or an address that is not there yet is waited for.
    pub fn open_or_wait(options: &RecvOptions) -> Result<Self, NetError> {
        Self::start(options, true)
    }

    /// The interfaces joined.
    pub fn interfaces(&self) -> Vec<Interface> {
        lock(&self.state).listening.interfaces()
    }

    /// A socket for reports. Those to a unicast sender leave from the address and port that it
    /// sends to, so that its firewall's connection tracking takes them for replies.
    pub fn reply_socket(&self) -> Result<ReplySocket, NetError> {
        match self.group.ip().is_multicast() {
            true => ReplySocket::open(self.group),
            false => ReplySocket::sharing(self.socket.get_ref(), self.arrivals.clone()),
        }
    }

    /// Makes [`Batch::stamped`] give the time at which each datagram came.
    pub fn stamp_arrivals(&self) {
        sys::stamp_arrivals(self.socket.get_ref());
    }

    /// The receive buffer granted, in the units of the request and of `net.core.rmem_max`.
    pub fn buffer_bytes(&self) -> usize {
        self.buffer_bytes
    }

    /// Leaves a multicast group for a while, or returns to it. Unlike packets that go unread, those
    /// that are missed meanwhile cost this host nothing, and count as no overrun.
    pub fn set_joined(&self, joined: bool) {
        lock(&self.state)
            .listening
            .membership
            .set_joined(self.socket.get_ref(), joined);
    }

    /// Waits for a datagram, then appends all that are there and fit. It returns at once if the
    /// batch is full, and is safe to cancel.
    pub async fn recv(&self, batch: &mut Batch) -> io::Result<()> {
        let before = batch.len();
        while batch.len() == before && !batch.is_full() {
            self.read(batch).await?;
        }
        Ok(())
    }

    /// Like [`recv`](Self::recv), but it also returns if all that came was dropped.
    pub async fn read(&self, batch: &mut Batch) -> io::Result<()> {
        // A socket that is always ready must not keep the runtime from its timers.
        tokio::task::coop::consume_budget().await;
        let mut ready = self.socket.readable().await?;
        if self.drain(batch)? {
            ready.clear_ready();
        }
        Ok(())
    }

    /// Appends what the kernel has, without waiting, and returns the number of datagrams added.
    pub fn try_recv(&self, batch: &mut Batch) -> io::Result<usize> {
        let before = batch.len();
        self.drain(batch)?;
        Ok(batch.len() - before)
    }

    /// Like [`update`](Self::update), but waits until an interface stops or starts working.
    pub async fn changed(&self) -> Vec<LinkChange> {
        loop {
            let links = self.update().await.links;
            if !links.is_empty() {
                return links;
            }
        }
    }

    /// Waits until something changes about where it listens. New interfaces are joined, and quiet
    /// ones joined again, only while this is being awaited. It is safe to cancel.
    pub async fn update(&self) -> Update {
        let mut links = Vec::new();
        loop {
            let (next_look, rejoin_at) = {
                let listening = &mut lock(&self.state).listening;
                if let Some(update) = listening.take_update(mem::take(&mut links)) {
                    return update;
                }
                (listening.next_look, listening.membership.rejoin_at())
            };
            let is_prompted = match next_look.into_iter().chain(rejoin_at).min() {
                Some(due) => timeout_at(due, self.link_notice()).await.is_ok(),
                None => {
                    self.link_notice().await;
                    true
                }
            };
            let (state, now) = (&mut *lock(&self.state), Instant::now());
            if state
                .listening
                .membership
                .rejoin_at()
                .is_some_and(|at| at <= now)
            {
                self.rejoin(state, now);
            }
            if is_prompted || state.listening.next_look.is_some_and(|at| at <= now) {
                links = state.listening.look(self.socket.get_ref());
            }
        }
    }

    fn start(options: &RecvOptions, wait: bool) -> Result<Self, NetError> {
        let group = group::usable(options.group)?;
        let (ip, source) = (group.ip(), options.source.map(|it| it.to_canonical()));
        check_source(source, ip)?;
        // Watching starts before the first look, so that no change falls between them.
        let watch =
            sys::watch_links().and_then(|watch| sys::register(watch, Interest::READABLE).ok());
        let socket = group::socket_for(group)?;
        let refused = || failed_to(format!("listen to {group}"));
        sys::prepare_recv(&socket, ip).map_err(refused())?;
        let buffer_bytes = sys::grow_recv_buffer(&socket, memory::socket_buffer(WANTED_BUFFER))
            .map_err(refused())?;
        let drops = DropCounter::new(ip);
        let (names, is_notified) = (&options.interfaces, watch.is_some());
        let state = State {
            listening: Listening::start(&socket, group, source, names, is_notified, wait)?,
            drops,
            read_at: Instant::now(),
        };
        let has_many_addresses = ip.is_unspecified() || group::needs_scope(ip);
        Ok(Self {
            socket: sys::register(socket, Interest::READABLE).map_err(refused())?,
            group,
            source,
            buffer_bytes,
            watch,
            arrivals: (has_many_addresses && !ip.is_multicast()).then(Arc::default),
            state: Mutex::new(state),
        })
    }

    /// Waits until the system says that a link or an address has changed, if it ever does.
    async fn link_notice(&self) {
        let Some(watch) = &self.watch else {
            return future::pending().await;
        };
        let Ok(mut ready) = watch.readable().await else {
            return tokio::time::sleep(POLL).await;
        };
        // The notices are thrown away, as a fresh look also covers any that were lost.
        let discard = |watch: &AsyncFd<Socket>| io::Read::read(&mut watch.get_ref(), &mut [0]);
        let _ = (0..MAX_MESSAGES).find(|_| ready.try_io(discard).is_err());
    }

    fn rejoin(&self, state: &mut State, now: Instant) {
        let socket = self.socket.get_ref();
        // A link whose packets wait unread is not quiet.
        let is_empty = socket.peek(&mut [MaybeUninit::uninit()]).is_err();
        let read_at = if is_empty { now } else { state.read_at };
        state.listening.membership.rejoin(socket, read_at);
    }

    /// Returns whether it emptied the socket.
    fn drain(&self, batch: &mut Batch) -> io::Result<bool> {
        let (state, socket) = (&mut *lock(&self.state), self.socket.get_ref());
        state.read_at = Instant::now();
        let (mut messages, mut emptied) = (0, false);
        while !emptied && !batch.is_full() && messages < MAX_MESSAGES {
            match batch.read(socket, |message| self.note(state, message)) {
                Ok(read) => (messages, emptied) = (messages + read.messages, read.emptied_socket),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => emptied = true,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        state.drops.update(socket, state.read_at, messages == 0);
        batch.kernel_drops = state.drops.overruns;
        batch.checksum_errors = state.drops.checksum_errors;
        Ok(emptied)
    }

    /// Takes note of a message, and says whether it is for us. The kernel's own filters miss
    /// unicast, and may pass what another socket has joined for.
    fn note(&self, state: &mut State, message: &sys::Message) -> bool {
        if let Some(count) = message.drops {
            state.drops.note(count);
        }
        let (group, from, (index, to)) = (self.group.ip(), message.from, message.arrival.unzip());
        let is_ours = self.source.is_none_or(|source| source == from.ip())
            && to.is_none_or(|to| to == group || group.is_unspecified())
            && state
                .listening
                .membership
                .admit(index, from.ip(), state.read_at);
        if let (true, Some(arrivals), Some(arrival)) = (is_ours, &self.arrivals, message.arrival) {
            arrivals.note(from, arrival);
        }
        is_ours
    }
}

fn check_source(source: Option<IpAddr>, group: IpAddr) -> Result<(), NetError> {
    let impossible = |source: &IpAddr| {
        source.is_ipv4() != group.is_ipv4() || source.is_multicast() || source.is_unspecified()
    };
    match source.filter(impossible) {
        Some(address) => Err(NetError::BadSource { address, group }),
        None => Ok(()),
    }
}
