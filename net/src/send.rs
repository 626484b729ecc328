//! The sender's socket.

use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use socket2::{SockAddr, SockRef, Socket};
use tokio::io::{Interest, unix::AsyncFd};

use crate::error::{NetError, failed_to};
use crate::interface::{Interface, Interfaces};
use crate::route::Route;
use crate::{group, lock, procfs, report_port, sys};

/// Every IPv4 host takes packets of this size.
pub(crate) const LEAST_MTU: u32 = 576;
/// The usual jumbo frame. Few switches carry more, whatever the interface says.
pub(crate) const JUMBO_MTU: u32 = 9000;
/// Loopback would carry 64 KiB, but a trial on it should look like a real network.
const LOOPBACK_MTU: u32 = 1500;
const ETHERNET_HEADER: usize = 14;
/// Linux doubles this, to 4 ms of a gigabit link. It is less than a usual interface queue holds,
/// so a sender that outruns its own link is made to wait and loses nothing.
const SEND_BUFFER: usize = 256 << 10;
/// The packets that a limited queue always holds, as that of a slow TCP flow does. With fewer, a
/// sender that once falls behind such a flow never catches up.
const LEAST_QUEUED: usize = 3;
/// Holds the reports of a few hundred receivers that all answer at once.
pub(crate) const REPORT_BUFFER: usize = 1 << 20;
/// How often a failing socket looks for its interface.
const LOOK_AGAIN: Duration = Duration::from_millis(50);

/// Where and how to send.
#[derive(Clone, Debug)]
pub struct SendOptions {
    /// A multicast group, or one receiver.
    pub group: SocketAddr,
    /// A name or an address. `None` takes the interface that the routing table picks.
    pub interface: Option<String>,
    /// The hop limit of multicast packets. Unicast keeps the system's.
    pub ttl: u8,
    /// The Differentiated Services code point, 0 to 63.
    pub dscp: u8,
    /// The largest IP packet to send. `None` follows the interface.
    pub mtu: Option<u32>,
    /// Whether datagrams may cross the kernel as one packet, which a filter then drops as one.
    pub batching: bool,
}

/// Why packets were not sent.
#[derive(Debug, thiserror::Error)]
pub enum SendError {
    /// The way out is closed for now. Sending works again once it opens.
    #[error("the link is down: {0}")]
    LinkDown(io::Error),
    /// Trying again will not help.
    #[error(transparent)]
    Fatal(NetError),
}

/// Sends to a group, and hears the reports that come back to its own address.
#[derive(Debug)]
pub struct SendSocket {
    socket: AsyncFd<std::net::UdpSocket>,
    route: Route,
    port: u16,
    mtu: usize,
    headers: usize,
    leaves_link: bool,
    batching: bool,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    to: SockAddr,
    /// The interface's present index.
    index: u32,
    offload: bool,
    /// The most bytes to hand to the system in one call.
    queue_limit: usize,
    looked: Option<Instant>,
}

impl Default for SendOptions {
    fn default() -> Self {
        Self {
            group: group::DEFAULT_GROUP,
            interface: None,
            ttl: 1,
            dscp: 0,
            mtu: None,
            batching: true,
        }
    }
}

impl SendSocket {
    /// Checks the options and opens the socket. Call it inside a tokio runtime.
    pub fn open(options: &SendOptions) -> Result<Self, NetError> {
        Self::open_on_port(options, 0)
    }

    /// Like [`open`](Self::open), with the port to send from. 0 leaves it to the system.
    pub fn open_on_port(options: &SendOptions, port: u16) -> Result<Self, NetError> {
        let group = group::usable(options.group)?;
        check_dscp(options.dscp)?;
        let all = Interfaces::scan()?;
        let route = Route::choose(group, options.interface.as_deref(), &all)?;
        let mtu = choose_mtu(&route.interface, options.mtu)?;

        let socket = group::socket_for(group)?;
        let refused = || failed_to(format!("send to {group} on {}", route.interface.name));
        configure(&socket, group, options).map_err(refused())?;
        report_port::bind(&socket, port, &route, &all)?;
        let local = socket.local_addr().map_err(refused())?.as_socket();
        let (port, index) = (local.map_or(port, |it| it.port()), route.interface.index);
        let to = route.aim(&socket, &route.interface).map_err(refused())?;
        let batching = options.batching && sys::can_offload(&socket);
        // Asking for writability too would wake the runtime for every packet that leaves.
        let socket = sys::register(socket.into(), Interest::READABLE);
        Ok(Self {
            socket: socket.map_err(refused())?,
            route,
            port,
            mtu: mtu as usize,
            headers: if group.is_ipv4() { 20 + 8 } else { 40 + 8 },
            leaves_link: match group.ip() {
                ip if ip.is_multicast() => options.ttl > 1,
                ip => !all.is_neighbour(ip),
            },
            batching,
            state: Mutex::new(State {
                to: to.into(),
                index,
                offload: batching,
                queue_limit: usize::MAX,
                looked: None,
            }),
        })
    }

    /// The interface, as it was when the socket was opened.
    pub fn interface(&self) -> &Interface {
        &self.route.interface
    }

    /// The port that it sends from, and that reports come to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The largest UDP payload that fits the MTU.
    pub fn max_datagram(&self) -> usize {
        self.mtu - self.headers
    }

    /// What the Ethernet, IP and UDP headers add to each datagram.
    pub fn frame_overhead(&self) -> usize {
        ETHERNET_HEADER + self.headers
    }

    /// Whether the packets may cross a router.
    pub fn leaves_link(&self) -> bool {
        self.leaves_link
    }

    /// The bytes that all programs have sent on its interface, where the system tells.
    pub fn interface_bytes(&self) -> Option<u64> {
        procfs::traffic(procfs::Traffic::BytesSent)?.remove(&self.interface().name)
    }

    /// Makes sending wait once this many bytes and a few packets are queued on this host. Linux
    /// allows up to twice that. `None` lifts the limit.
    pub fn limit_queue(&self, bytes: Option<usize>) {
        let limit = bytes.map_or(usize::MAX, |bytes| bytes + LEAST_QUEUED * self.mtu);
        lock(&self.state).queue_limit = limit;
        // If the system refuses, the queue only stays longer.
        let _ = SockRef::from(self.socket.get_ref()).set_send_buffer_size(limit.min(SEND_BUFFER));
    }

    /// Sends datagrams of `segment` bytes that lie back to back; the last may be shorter.
    /// It waits while the socket is full. After an error or a cancellation some may have gone.
    pub async fn send(&self, mut packets: &[u8], segment: usize) -> Result<(), SendError> {
        while !packets.is_empty() {
            let bytes = match self.send_some(packets, segment).await {
                Ok(bytes) => bytes,
                Err(NetError::Dropped { .. }) => segment.min(packets.len()),
                Err(NetError::Refused { error, .. } | NetError::LinkDown { error, .. }) => {
                    return Err(SendError::LinkDown(error));
                }
                Err(error) => return Err(SendError::Fatal(error)),
            };
            packets = &packets[bytes..];
        }
        Ok(())
    }

    /// Like [`send`](Self::send), but returns the bytes of the datagrams that the system took in one
    /// call. After an error or a cancellation none have gone.
    ///
    /// [`NetError::Refused`], [`NetError::Dropped`] and [`NetError::LinkDown`] may pass.
    pub async fn send_some(&self, packets: &[u8], segment: usize) -> Result<usize, NetError> {
        self.when_writable(|| self.try_send(packets, segment)).await
    }

    /// Sends one datagram, and fails also for the drops that the system usually keeps quiet about.
    /// It costs several system calls.
    pub async fn send_checked(&self, datagram: &[u8]) -> Result<(), NetError> {
        let socket = SockRef::from(self.socket.get_ref());
        let send = || self.try_send(datagram, datagram.len());
        let send = || sys::reporting_drops(&socket, self.route.group.ip(), send);
        match self.when_writable(send).await {
            // Only a packet that needs a neighbour's address makes the system ask for it.
            Ok(_) => self.check_next_hop(),
            Err(error @ NetError::Dropped { .. }) => self.check_next_hop().and(Err(error)),
            Err(error) => Err(error),
        }
    }

    /// Fails if the link has no carrier, or the neighbour that packets go to has not answered.
    pub fn check_next_hop(&self) -> Result<(), NetError> {
        self.route.check_next_hop(lock(&self.state).index)
    }

    /// Waits until [`try_recv`](Self::try_recv) has something. It is safe to cancel.
    pub async fn readable(&self) {
        let peek = |socket: &std::net::UdpSocket| socket.peek_from(&mut [0]);
        // An error here comes again from the read that follows.
        let _ = self.socket.async_io(Interest::READABLE, peek).await;
    }

    /// Takes one report, cut to the buffer's size. It asks the kernel and not the runtime, which
    /// knows nothing new while the send loop is too busy to yield.
    pub fn try_recv(&self, buffer: &mut [u8]) -> Option<(usize, SocketAddr)> {
        self.socket.get_ref().recv_from(buffer).ok()
    }

    async fn when_writable(
        &self,
        try_send: impl Fn() -> Result<Option<usize>, NetError>,
    ) -> Result<usize, NetError> {
        loop {
            match try_send()? {
                Some(bytes) => return Ok(bytes),
                None => self.writable().await.map_err(|error| self.fatal(error))?,
            }
        }
    }

    /// Like [`send_some`](Self::send_some), but gives `None` at once if the socket is full.
    pub fn try_send(&self, packets: &[u8], segment: usize) -> Result<Option<usize>, NetError> {
        if segment == 0 {
            return Err(self.fatal(io::ErrorKind::InvalidInput.into()));
        }
        let (socket, group) = (SockRef::from(self.socket.get_ref()), self.route.group);
        let state = &mut *lock(&self.state);
        let mut offload = state.offload;
        // The system takes a whole batch as long as its buffer has any room.
        let most = (state.queue_limit / segment).max(1) * segment;
        let packets = &packets[..packets.len().min(most)];
        loop {
            let error = match sys::send(&socket, &state.to, None, packets, segment, offload) {
                Ok(bytes) => {
                    state.offload = offload;
                    return Ok(Some(bytes));
                }
                Err(error) => error,
            };
            match error.raw_os_error().unwrap_or(0) {
                libc::EAGAIN => return Ok(None),
                libc::EINTR => {}
                // The device or the path takes no batches. That is proven, and remembered, only
                // when single datagrams then pass.
                libc::EIO | libc::EINVAL | libc::EMSGSIZE if offload => offload = false,
                libc::ENOBUFS | libc::ENOMEM | libc::ECONNREFUSED => {
                    return Err(NetError::Dropped { group, error });
                }
                libc::EPERM | libc::EACCES => return Err(NetError::Refused { group, error }),
                code if is_link_fault(code) => {
                    if !self.look_again(&socket, state) {
                        let name = self.interface().name.clone();
                        return Err(NetError::LinkDown { name, error });
                    }
                    offload = self.batching;
                }
                _ => return Err(self.fatal(error)),
            }
        }
    }

    /// Aims at the interface's present index and address. Returns whether to send again now.
    fn look_again(&self, socket: &Socket, state: &mut State) -> bool {
        if state.looked.is_some_and(|at| at.elapsed() < LOOK_AGAIN) {
            return false;
        }
        let to = Interfaces::scan().ok().and_then(|all| {
            let interface = all.named(&self.route.interface.name)?;
            state.index = interface.index;
            self.route.aim(socket, interface).ok()
        });
        state.looked = Some(Instant::now());
        to.map(|to| state.to = to.into()).is_some()
    }

    async fn writable(&self) -> io::Result<()> {
        let twin = self.socket.get_ref().try_clone()?;
        let twin = sys::register(twin, Interest::WRITABLE)?;
        twin.writable().await.map(drop)
    }

    fn fatal(&self, error: io::Error) -> NetError {
        failed_to(format!("send on {}", self.interface().name))(error)
    }
}

fn choose_mtu(interface: &Interface, asked: Option<u32>) -> Result<u32, NetError> {
    let link = interface.mtu.min(u16::MAX.into());
    let mtu = match asked {
        Some(asked) if asked > link => {
            let name = interface.name.clone();
            return Err(NetError::MtuTooBig { name, asked, link });
        }
        Some(asked) => asked,
        None if interface.is_loopback => link.min(LOOPBACK_MTU),
        None => link.min(JUMBO_MTU),
    };
    check_mtu(mtu, LEAST_MTU)
}

pub(crate) fn check_mtu(mtu: u32, least: u32) -> Result<u32, NetError> {
    (mtu >= least)
        .then_some(mtu)
        .ok_or(NetError::MtuTooSmall { mtu, least })
}

pub(crate) fn check_dscp(dscp: u8) -> Result<(), NetError> {
    (dscp <= 63).then_some(()).ok_or(NetError::BadDscp { dscp })
}

/// Sets what every socket for data needs, whether it sends to a group or to subscribers.
pub(crate) fn prepare_send(socket: &Socket, to: SocketAddr, dscp: u8) -> io::Result<()> {
    // The two low bits of the traffic class belong to ECN.
    let class = u32::from(dscp) << 2;
    if to.is_ipv6() {
        return socket.set_tclass_v6(class);
    }
    socket.set_tos_v4(class)?;
    sys::allow_fragments_v4(socket)
}

fn configure(socket: &Socket, group: SocketAddr, options: &SendOptions) -> io::Result<()> {
    prepare_send(socket, group, options.dscp)?;
    if group.is_ipv4() {
        socket.set_multicast_ttl_v4(options.ttl.into())?;
        socket.set_multicast_loop_v4(true)?;
    } else {
        socket.set_multicast_hops_v6(options.ttl.into())?;
        socket.set_multicast_loop_v6(true)?;
    }
    sys::grow_recv_buffer(socket, REPORT_BUFFER)?;
    socket.set_send_buffer_size(SEND_BUFFER)
}

/// What sends return while an interface, its address or its route is away.
fn is_link_fault(code: i32) -> bool {
    [
        libc::ENETDOWN,
        libc::ENETUNREACH,
        libc::EHOSTDOWN,
        libc::EHOSTUNREACH,
        libc::EADDRNOTAVAIL,
        libc::ENODEV,
        libc::ENXIO,
        libc::EINVAL,
    ]
    .contains(&code)
}
