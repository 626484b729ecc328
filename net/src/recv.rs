//! The receiver's socket.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;
use std::time::Duration;

use socket2::Socket;
use tokio::io::{Interest, unix::AsyncFd};
use tokio::time::Instant;

use crate::batch::Batch;
use crate::error::{NetError, failed_to};
use crate::interface::{Interface, Interfaces};
use crate::membership::{LinkChange, Membership};
use crate::{group, lock, memory, sys};

/// The socket buffer to ask for: a quarter of a second at a gigabit. Memory is taken only while packets wait.
const WANTED_BUFFER: usize = 32 << 20;
/// A flood of unwanted packets never fills the batch, so a call stops after this many.
const MAX_MESSAGES: usize = 4096;
/// How often to look at the interfaces where the system does not announce changes.
const POLL: Duration = Duration::from_secs(2);

/// Where to listen.
#[derive(Clone, Debug)]
pub struct RecvOptions {
    /// A multicast group, an address of this host, or the wildcard for all of its addresses.
    pub group: SocketAddr,
    /// Names or addresses. If empty: loopback, and all that can multicast and have an address.
    pub interfaces: Vec<String>,
    /// Take packets from this sender only.
    pub source: Option<IpAddr>,
}

/// Listens to a group. Any number of them can share a multicast group on one host.
#[derive(Debug)]
pub struct RecvSocket {
    socket: AsyncFd<Socket>,
    group: IpAddr,
    source: Option<IpAddr>,
    buffer_bytes: usize,
    watch: Option<AsyncFd<Socket>>,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    membership: Membership,
    kernel_drops: u64,
    /// When to look at the interfaces unprompted. It is kept here to outlast a cancelled wait.
    next_look: Option<Instant>,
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
        let group = group::usable(options.group)?;
        let source = options.source.map(|source| source.to_canonical());
        check_source(source, group.ip())?;
        // Watching starts before the first look, so that no change falls between them.
        let watch =
            sys::watch_links().and_then(|watch| sys::register(watch, Interest::READABLE).ok());
        let all = Interfaces::scan()?;
        let named = options.interfaces.iter().map(|name| all.find(name));
        let scoped = group::scope(group).map(|index| all.numbered(index));
        let named = named.chain(scoped).collect::<Result<Vec<_>, _>>()?;

        let socket = group::socket_for(group)?;
        let refused = || failed_to(format!("listen to {group}"));
        sys::prepare_recv(&socket, group.ip()).map_err(refused())?;
        let buffer_bytes = sys::grow_recv_buffer(&socket, memory::socket_buffer(WANTED_BUFFER))
            .map_err(refused())?;
        bind(&socket, group, &all)?;
        let membership = Membership::join(&socket, group, source, &named, &all)?;
        let all_work = named.iter().all(|interface| interface.is_working());
        let next_look = (watch.is_none() || !all_work).then(Instant::now);
        Ok(Self {
            socket: sys::register(socket, Interest::READABLE).map_err(refused())?,
            group: group.ip(),
            source,
            buffer_bytes,
            watch,
            state: Mutex::new(State {
                membership,
                kernel_drops: 0,
                next_look,
            }),
        })
    }

    /// The interfaces joined.
    pub fn interfaces(&self) -> Vec<Interface> {
        lock(&self.state).membership.interfaces().to_vec()
    }

    /// The receive buffer granted, in the units of the request and of `net.core.rmem_max`.
    pub fn buffer_bytes(&self) -> usize {
        self.buffer_bytes
    }

    /// Leaves a multicast group for a while, or returns to it. Unlike packets that go unread, those
    /// that are missed meanwhile cost this host nothing, and count as no overrun.
    pub fn set_joined(&self, joined: bool) {
        lock(&self.state)
            .membership
            .set_joined(self.socket.get_ref(), joined);
    }

    /// Waits for a datagram, then appends all that are there and fit. It returns at once if the
    /// batch is full, and is safe to cancel.
    pub async fn recv(&self, batch: &mut Batch) -> io::Result<()> {
        let before = batch.len();
        loop {
            // A socket that is always ready must not keep the runtime from its timers.
            tokio::task::coop::consume_budget().await;
            if batch.is_full() {
                return Ok(());
            }
            let mut ready = self.socket.readable().await?;
            if self.drain(batch)? {
                ready.clear_ready();
            }
            if batch.len() > before {
                return Ok(());
            }
        }
    }

    /// Appends what the kernel has, without waiting, and returns the number of datagrams added.
    pub fn try_recv(&self, batch: &mut Batch) -> io::Result<usize> {
        let before = batch.len();
        self.drain(batch)?;
        Ok(batch.len() - before)
    }

    /// Waits until an interface stops or starts working. New and re-created interfaces are joined
    /// only while this is being awaited. It is safe to cancel.
    pub async fn changed(&self) -> Vec<LinkChange> {
        loop {
            self.reason_to_look().await;
            let all = Interfaces::scan();
            let mut state = lock(&self.state);
            let must_poll = self.watch.is_none() || all.is_err();
            state.next_look = must_poll.then(|| Instant::now() + POLL);
            let Ok(all) = all else { continue };
            let changes = state.membership.update(self.socket.get_ref(), &all);
            if !changes.is_empty() {
                return changes;
            }
        }
    }

    async fn reason_to_look(&self) {
        let next_look = lock(&self.state).next_look;
        if let (None, Some(watch)) = (next_look, &self.watch)
            && let Ok(mut ready) = watch.readable().await
        {
            // The notices are thrown away, as a fresh look also covers any that were lost.
            let discard = |watch: &AsyncFd<Socket>| io::Read::read(&mut watch.get_ref(), &mut [0]);
            let _ = (0..MAX_MESSAGES).find(|_| ready.try_io(discard).is_err());
        } else {
            tokio::time::sleep_until(next_look.unwrap_or_else(|| Instant::now() + POLL)).await;
        }
    }

    /// Returns whether it emptied the socket.
    fn drain(&self, batch: &mut Batch) -> io::Result<bool> {
        let state = &mut *lock(&self.state);
        let (mut messages, mut emptied) = (0, false);
        while !emptied && !batch.is_full() && messages < MAX_MESSAGES {
            match batch.read(self.socket.get_ref(), |message| self.note(state, message)) {
                Ok(read) => (messages, emptied) = (messages + read.messages, read.emptied_socket),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => emptied = true,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        batch.kernel_drops = state.kernel_drops;
        Ok(emptied)
    }

    /// Takes the drop count from a message, and says whether the message is for us. The kernel's
    /// own filters miss unicast, and IPv6 groups that another socket joined on another interface.
    fn note(&self, state: &mut State, message: &sys::Message) -> bool {
        if let Some(drops) = message.drops {
            // The kernel's count wraps at 32 bits, and two cores may queue theirs out of order.
            let more = drops.wrapping_sub(state.kernel_drops as u32) as i32;
            state.kernel_drops += more.max(0) as u64;
        }
        self.source.is_none_or(|source| source == message.from.ip())
            && message.arrival.is_none_or(|(index, to)| {
                (to == self.group || self.group.is_unspecified()) && state.membership.admits(index)
            })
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

/// Binding the group's address, not the wildcard, leaves the port free for other groups.
fn bind(socket: &Socket, group: SocketAddr, all: &Interfaces) -> Result<(), NetError> {
    let (address, port) = (group.ip(), group.port());
    let not_local = || NetError::NotLocal {
        address,
        known: all.describe(),
    };
    let mut local = group;
    if group::needs_scope(address) {
        // Binding such an address would tie the socket to one interface index.
        local = group::wildcard(group, port);
        if !address.is_multicast() && all.holding(address).is_none() {
            return Err(not_local());
        }
    }
    // Unicast is not shared: the newest socket would silently take every packet.
    socket
        .set_reuse_address(address.is_multicast())
        .and_then(|()| socket.bind(&local.into()))
        .map_err(|error| match error.kind() {
            io::ErrorKind::AddrInUse => NetError::PortInUse { group },
            io::ErrorKind::AddrNotAvailable => not_local(),
            io::ErrorKind::PermissionDenied if port < 1024 => NetError::PortForbidden { port },
            _ => failed_to(format!("listen to {group}"))(error),
        })
}
