//! What to send, and how.

use std::io::Read;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use ripplecast_net::SendOptions;
use ripplecast_proto::send::Settings;

use crate::source::Input;
use crate::{
    Code, DEFAULT_GROUP, Degrees, Error, Listen, Rate, ReadAt, Schedule, Sender, SharedKey,
    SigningKey, Subnet, blocking,
};

/// Sets up a [`Sender`].
///
/// Unless [`overhead`](Self::overhead), [`duration`](Self::duration) or
/// [`receivers`](Self::receivers) ends it, a sender of files runs until it is stopped.
#[must_use]
pub struct Builder {
    pub(crate) inputs: Vec<Input>,
    pub(crate) streams: Vec<(Vec<u8>, Box<dyn Read + Send>)>,
    pub(crate) since: Option<PathBuf>,
    pub(crate) patterns: Vec<String>,
    pub(crate) socket: SendOptions,
    pub(crate) report_port: u16,
    pub(crate) listen: Option<Listen>,
    pub(crate) allowed: Vec<Subnet>,
    pub(crate) settings: Settings,
    pub(crate) rate: Option<Rate>,
    pub(crate) duration: Option<Duration>,
    pub(crate) skip_unreadable: bool,
    pub(crate) memory: Option<usize>,
    pub(crate) threads: usize,
    pub(crate) thread_priorities: bool,
}

impl Builder {
    /// The defaults: Raptor, one way, to [`DEFAULT_GROUP`] with a TTL of 1.
    pub fn new() -> Self {
        Builder {
            inputs: Vec::new(),
            streams: Vec::new(),
            since: None,
            patterns: Vec::new(),
            report_port: 0,
            listen: None,
            allowed: Vec::new(),
            socket: SendOptions {
                group: DEFAULT_GROUP,
                interface: None,
                ttl: 1,
                dscp: 0,
                mtu: None,
                batching: true,
            },
            settings: Settings::default(),
            rate: None,
            duration: None,
            skip_unreadable: false,
            memory: None,
            threads: std::thread::available_parallelism().map_or(1, usize::from),
            thread_priorities: true,
        }
    }

    /// Adds a file, a folder or a block device, under its base name.
    pub fn path(mut self, path: impl Into<PathBuf>) -> Self {
        self.inputs.push(Input::Path(path.into()));
        self
    }

    /// Adds a file from memory.
    pub fn bytes(mut self, name: impl Into<Vec<u8>>, data: impl Into<Bytes>) -> Self {
        self.inputs.push(Input::Bytes {
            name: name.into(),
            data: data.into(),
        });
        self
    }

    /// Adds a file that is read through `reader`, several times and from several threads.
    pub fn reader(mut self, name: impl Into<Vec<u8>>, reader: impl ReadAt + 'static) -> Self {
        self.inputs.push(Input::Reader {
            name: name.into(),
            reader: Box::new(reader),
        });
        self
    }

    /// Sends a stream of unknown length, and nothing else. It is read once, on a thread that ends
    /// only when a read returns. Without [`receivers`](Self::receivers), the overhead is 30% unless set.
    pub fn stream(mut self, name: impl Into<Vec<u8>>, stream: impl Read + Send + 'static) -> Self {
        self.streams.push((name.into(), Box::new(stream)));
        self
    }

    /// Leaves out what matches `pattern`, which is a line of a `.gitignore` file. Of several, the
    /// last that matches decides. They are relative to a folder that is sent alone, and otherwise
    /// to one that would hold all the inputs.
    pub fn exclude(mut self, pattern: impl Into<String>) -> Self {
        self.patterns.push(pattern.into());
        self
    }

    /// Compresses each block with zstd, at a level from 1 to 19 such as [`DEFAULT_LEVEL`]. Blocks of
    /// zeros are then not sent, and identical files are sent once. Receivers of the first release
    /// ignore such a transfer.
    ///
    /// [`DEFAULT_LEVEL`]: crate::DEFAULT_LEVEL
    pub fn compress(mut self, level: u8) -> Self {
        self.settings.compression = Some(level);
        self
    }

    /// Sends only what is not in `old`, a file, folder or block device of which every receiver has
    /// a copy. Data is found there at any offset. The rest is [compressed](Self::compress), and
    /// what is [excluded](Self::exclude) is left out of `old` too.
    pub fn since(mut self, old: impl Into<PathBuf>) -> Self {
        self.since = Some(old.into());
        self.settings
            .compression
            .get_or_insert(crate::DEFAULT_LEVEL);
        self
    }

    /// Whether to send the rest when a [`path`](Self::path) cannot be read, or a file vanishes or
    /// fails while it is hashed. By default that is an error. What cannot be opened inside a folder
    /// is skipped either way.
    ///
    /// [`Event::Skipped`](crate::Event::Skipped) names what is left out, and
    /// [`Progress::missing`](crate::Progress::missing) counts it.
    pub fn skip_unreadable(mut self, skip: bool) -> Self {
        self.skip_unreadable = skip;
        self
    }

    /// The multicast group, or a unicast address.
    pub fn group(mut self, group: SocketAddr) -> Self {
        self.socket.group = group;
        self
    }

    /// Also serves subscribers by unicast, on a port or on an address and port. For port 0 the system
    /// picks one, which [`Route::listen`](crate::Route::listen) gives.
    ///
    /// That switches [`feedback`](Self::feedback) on, and each subscriber's path gets a
    /// [`rate`](Self::rate) of its own. Packets keep to an [`mtu`](Self::mtu) of 1,280 unless one is set.
    pub fn listen(mut self, listen: impl Into<Listen>) -> Self {
        self.listen = Some(listen.into());
        self.settings.listens = true;
        self
    }

    /// Whether to send to the [`group`](Self::group), as it does by default. If not, it serves only
    /// [subscribers](Self::listen).
    pub fn multicast(mut self, multicast: bool) -> Self {
        self.settings.has_group = multicast;
        self
    }

    /// Takes subscribers only from this range of addresses, and from any other that is given the
    /// same way. By default anyone who can reach the port may subscribe.
    pub fn allow(mut self, subnet: Subnet) -> Self {
        self.allowed.push(subnet);
        self
    }

    /// The interface, by name or address. By default that of the route to the group, or else of
    /// the default route.
    pub fn interface(mut self, interface: impl Into<String>) -> Self {
        self.socket.interface = Some(interface.into());
        self
    }

    /// The UDP port to send from. Reports come back to it, so a firewall has to admit it. It may be
    /// the group's port. By default, and for 0, the system picks one.
    pub fn report_port(mut self, port: u16) -> Self {
        self.report_port = port;
        self
    }

    /// How many hops multicast may go. Above 1, a [`rate`](Self::rate) has to be chosen.
    pub fn ttl(mut self, ttl: u8) -> Self {
        self.socket.ttl = ttl;
        self
    }

    /// The largest IP packet. By default the interface's, up to 9,000.
    pub fn mtu(mut self, mtu: u32) -> Self {
        self.socket.mtu = Some(mtu);
        self
    }

    /// The differentiated-services code point, from 0 to 63.
    pub fn dscp(mut self, dscp: u8) -> Self {
        self.socket.dscp = dscp;
        self
    }

    /// Whether the kernel may keep packets together in batches. Switch it off where netem or a
    /// firewall rule is to drop them one by one.
    pub fn batching(mut self, batching: bool) -> Self {
        self.socket.batching = batching;
        self
    }

    /// The rate, in whole Ethernet frames. By default [`Rate::Auto`] with feedback, and otherwise
    /// 100 Mbit/s, or 2 Mbit/s on a wireless interface.
    pub fn rate(mut self, rate: Rate) -> Self {
        self.rate = Some(rate);
        self
    }

    /// A cap on any rate, in bits a second.
    pub fn max_rate(mut self, bits_per_second: u64) -> Self {
        self.settings.max_rate = Some(bits_per_second);
        self
    }

    /// A cap on the group's and all subscribers' rates together, in bits a second. Paths that want
    /// more than it leaves share it equally.
    pub fn max_total_rate(mut self, bits_per_second: u64) -> Self {
        self.settings.max_total_rate = Some(bits_per_second);
        self
    }

    /// The code.
    pub fn code(mut self, code: Code) -> Self {
        self.settings.code = code;
        self
    }

    /// The degree distribution, in place of the code's own.
    pub fn degrees(mut self, degrees: Degrees) -> Self {
        self.settings.degrees = degrees;
        self
    }

    /// The order of a file's blocks where no report decides it. A stream is always sequential.
    pub fn schedule(mut self, schedule: Schedule) -> Self {
        self.settings.schedule = schedule;
        self
    }

    /// Ends after sending this fraction more than the data: 0.3 for 30%. With feedback, that is a
    /// cap on all the packets together, whichever blocks they go to.
    ///
    /// Unless the fraction is 0, a transfer of fewer than 1,024 packets gets more of them over
    /// another second, so that one burst of loss cannot take them all.
    pub fn overhead(mut self, fraction: f64) -> Self {
        self.settings.overhead = Some(fraction);
        self
    }

    /// Ends this long after the first packet.
    pub fn duration(mut self, duration: Duration) -> Self {
        self.duration = Some(duration);
        self
    }

    /// Asks receivers for reports, and sends what they need.
    pub fn feedback(mut self, wanted: bool) -> Self {
        self.settings.feedback = wanted;
        self
    }

    /// Asks for reports, and ends once this many receivers have verified the transfer.
    pub fn receivers(mut self, count: usize) -> Self {
        self.settings.receivers = Some(count);
        self
    }

    /// Leaves behind a receiver that has been absent, quiet or failed for this long, or that has
    /// held up a stream for this long without progress. Once the others are done, the sender ends
    /// with [`Error::Incomplete`].
    ///
    /// It takes a second or more, and needs [`receivers`](Self::receivers), or for a stream
    /// [`feedback`](Self::feedback). A stream leaves a failed receiver behind at once in any case.
    pub fn drop_after(mut self, time: Duration) -> Self {
        self.settings.drop_after = Some(time);
        self
    }

    /// Encrypts and authenticates every packet.
    pub fn key(mut self, key: SharedKey) -> Self {
        self.settings.key = Some(key);
        self
    }

    /// Signs the manifest, or each block of a stream.
    pub fn sign(mut self, key: SigningKey) -> Self {
        self.settings.signing_key = Some(key);
        self
    }

    /// The most memory to use, apart from what was given to [`bytes`](Self::bytes). By default
    /// 1 GiB, or half of what is free. It is lowered to fit the cgroup's and the process's limits.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.memory = Some(bytes);
        self
    }

    /// Makes the packets repeatable, for experiments. Senders with the same seed send the same
    /// packets, so a receiver gains nothing from hearing more than one.
    pub fn seed(mut self, seed: u64) -> Self {
        self.settings.seed = Some(seed);
        self
    }

    /// How many cores to hash, compress and encode on. By default all.
    pub fn threads(mut self, threads: usize) -> Self {
        self.threads = threads.max(1);
        self
    }

    /// Whether the sender may change how its own threads are scheduled. By default it may: on
    /// Linux, the thread that paces packets asks for a short time slice and precise timers.
    ///
    /// With `false`, every thread keeps the scheduling that it inherits from the thread that calls
    /// [`start`](Self::start). Pacing may then be less even on a busy host.
    pub fn thread_priorities(mut self, adjust: bool) -> Self {
        self.thread_priorities = adjust;
        self
    }

    /// Opens the socket and starts. Faults in the sources come as the first event.
    pub fn start(self) -> Result<Sender, Error> {
        Sender::start(self)
    }

    /// Like [`start`](Self::start), for programs with no async runtime.
    pub fn start_blocking(self) -> Result<blocking::Sender, Error> {
        self.start().map(blocking::Sender)
    }
}

impl Default for Builder {
    fn default() -> Self {
        Self::new()
    }
}

impl std::fmt::Debug for Builder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Builder")
            .field("group", &self.socket.group)
            .finish_non_exhaustive()
    }
}
