//! What to receive, and where to put it.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ripplecast_net::{DEFAULT_GROUP, RecvOptions};
use ripplecast_proto::keys::{PublicKey, SharedKey};
use ripplecast_proto::manifest::Manifest;
use ripplecast_proto::receive::{Offer, Settings};

use crate::blocking;
use crate::error::Error;
use crate::handle::Receiver;
use crate::options::{Options, Policy};
use crate::output::{Sink, Storing, Target};
use crate::recording::Recorded;
use crate::tap::{Impair, Taps};

/// Sets up a [`Receiver`].
///
/// It needs no code, size or packet settings: those come from the sender.
#[must_use]
pub struct Builder(Options);

impl Builder {
    /// The defaults: one transfer from [`DEFAULT_GROUP`] on every interface, into memory, with no
    /// keys and no timeout.
    pub fn new() -> Self {
        Builder(Options {
            socket: RecvOptions {
                group: DEFAULT_GROUP,
                interfaces: Vec::new(),
                source: None,
            },
            recording: None,
            from: Vec::new(),
            settings: Settings::default(),
            target: Target::Memory,
            memory: None,
            storing: Storing::default(),
            base: None,
            thread_priorities: true,
            policy: Policy::default(),
            taps: Taps::default(),
        })
    }

    /// Receives into this folder, which is made if it is missing. A file gets its name only when it
    /// is whole, verified and synced, and a transfer that is cut short resumes in a later run.
    pub fn folder(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.target = Target::Folder(path.into());
        self
    }

    /// Writes one stream, or one transfer of a single file, straight onto a block device. That
    /// destroys what is there, so it needs [`overwrite`](Self::overwrite). A file's blocks are
    /// written in any order, and one that is cut short resumes in a later run.
    ///
    /// Starting fails if the device is mounted or in use. The transfer is complete once it is
    /// verified and flushed, and the device has been closed.
    pub fn device(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.target = Target::Device(path.into());
        self
    }

    /// The folder for a [`device`](Self::device)'s resume state, which takes about 1% of the
    /// image. It is made if it is missing. By default the system's temporary folder.
    pub fn state(mut self, folder: impl Into<PathBuf>) -> Self {
        self.0.storing.state = Some(folder.into());
        self
    }

    /// Receives into [`Received::data`](crate::Received::data), and touches no disk. A transfer
    /// may take half of the [`memory`](Self::memory) limit, and a larger one is refused.
    pub fn in_memory(mut self) -> Self {
        self.0.target = Target::Memory;
        self
    }

    /// Writes one stream, or one transfer of a single file, in order and verified block by block.
    /// What has to wait its turn is kept in the system's temporary folder.
    pub fn writer(mut self, writer: impl Write + Send + 'static) -> Self {
        self.0.target = Target::Writer(Box::new(writer));
        self
    }

    /// Receives each transfer into a sink that `open` makes for it, on one of the receiver's threads.
    /// What does not fit in memory meanwhile is kept in the system's temporary folder.
    pub fn sink<S: Sink + 'static>(
        mut self,
        mut open: impl FnMut(&Offer) -> io::Result<S> + Send + 'static,
    ) -> Self {
        self.0.target = Target::Sink(Box::new(move |offer| Ok(Box::new(open(offer)?))));
        self
    }

    /// Whether a different file in the folder may be replaced, or a device written.
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.0.storing.overwrite = overwrite;
        self
    }

    /// An old copy of what will be sent: a file, a block device, or a folder that stands for the
    /// sent folder or holds the sent names. It is only read.
    ///
    /// Blocks that it has are not asked for, and an [update](crate::Manifest::base) looks there
    /// first for the files that it refers to. What is being [overwritten](Self::overwrite) serves as
    /// an old copy too, except that a device is never the base of its own update.
    pub fn base(mut self, path: impl Into<PathBuf>) -> Self {
        self.0.base = Some(path.into());
        self
    }

    /// Whether a [`folder`](Self::folder) gets the links that may lead outside it, such as those of
    /// a Python environment. By default they are left out, and listed in
    /// [`Received::skipped`](crate::Received::skipped). The receiver never follows a link, but
    /// other programs will, so use this only with senders that you trust.
    pub fn unsafe_links(mut self, keep: bool) -> Self {
        self.0.storing.unsafe_links = keep;
        self
    }

    /// The multicast group, or a unicast address of this host.
    pub fn group(mut self, group: SocketAddr) -> Self {
        self.0.socket.group = group;
        self
    }

    /// Subscribes to a sender or relay that listens at `HOST:PORT`, and to any other that is given
    /// the same way, up to 16. Those that offer the same transfer add up. One that is not up yet, or
    /// whose name is not found yet, is waited for.
    ///
    /// From the [`group`](Self::group) it then takes only what these offer too. While the group
    /// brings the same sender's packets, the subscription rests.
    pub fn subscribe(mut self, from: impl Into<String>) -> Self {
        self.0.from.push(from.into());
        self
    }

    /// Listens on this interface, by name or address, and on any other that is given the same way.
    pub fn interface(mut self, interface: impl Into<String>) -> Self {
        self.0.socket.interfaces.push(interface.into());
        self
    }

    /// Takes packets from this sender alone, with a source-specific join.
    pub fn source(mut self, source: IpAddr) -> Self {
        self.0.socket.source = Some(source);
        self
    }

    /// Takes only transfers with a top-level name that equals `pattern` or matches it as a glob,
    /// or matches another that is given the same way.
    pub fn name(mut self, pattern: impl Into<String>) -> Self {
        self.0.policy.names.push(pattern.into());
        self
    }

    /// Takes only transfers for which `accept` returns true. It runs on the thread that handles
    /// packets, so it should be quick. If it panics, the transfer is declined.
    pub fn accept(mut self, accept: impl FnMut(&Offer) -> bool + Send + 'static) -> Self {
        self.0.policy.accept = Some(Box::new(accept));
        self
    }

    /// Whether to go on after the first transfer. A [`writer`](Self::writer) or a
    /// [`device`](Self::device) cannot.
    ///
    /// Each transfer is taken once. When a sender starts on it anew, a folder is checked, and what
    /// it lacks is received again. With [`overwrite`](Self::overwrite), of two versions of a file
    /// the one whose sender started later stands.
    ///
    /// An interface or an address that is not there yet is waited for, and is no error.
    pub fn follow(mut self, follow: bool) -> Self {
        self.0.policy.follow = follow;
        self
    }

    /// Ends with an error after this long without progress.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.0.policy.timeout = Some(timeout);
        self
    }

    /// Refuses a transfer of more bytes than this, and ends a stream that grows past it.
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.0.settings.max_size = Some(bytes);
        self
    }

    /// The most memory to use, from 16 MiB: by default 1 GiB, or half of what is free. A file takes
    /// under 64 MiB whatever the limit, unless it is received into memory. Folders add their list
    /// of names.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.0.memory = Some(bytes);
        self
    }

    /// Takes only packets that were encrypted with this key.
    pub fn key(mut self, key: SharedKey) -> Self {
        self.0.settings.key = Some(key);
        self
    }

    /// Takes only transfers that this key has signed, or another that is given the same way.
    pub fn trust(mut self, key: PublicKey) -> Self {
        self.0.settings.trusted.push(key);
        self
    }

    /// Whether to send no reports, even to a sender that asks for them.
    pub fn silent(mut self, silent: bool) -> Self {
        self.0.settings.silent = silent;
        self
    }

    /// What senders show this receiver as. By default the host's name.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.0.settings.name = label.into();
        self
    }

    /// Whether the decoder may inactivate columns when its ripple runs dry, as it does by default.
    /// Peeling alone needs a few percent more packets.
    pub fn inactivation(mut self, inactivation: bool) -> Self {
        self.0.settings.inactivation = inactivation;
        self
    }

    /// Whether the receiver's threads may change their own priority, as they do by default: the one
    /// that reads the socket asks to be woken promptly, and those that decode and write give way.
    pub fn thread_priorities(mut self, adjust: bool) -> Self {
        self.0.thread_priorities = adjust;
        self
    }

    /// Receives nothing, and only keeps [`Receiver::status`] up to date.
    pub fn observe(mut self) -> Self {
        self.0.settings.observe = true;
        self
    }

    /// The owner stores each transfer further, and answers its `Complete` with `Receiver::confirm`.
    /// `space` gives the bytes that this takes in the folder.
    #[doc(hidden)]
    pub fn owner_confirms(
        mut self,
        space: impl Fn(&Manifest) -> u64 + Send + Sync + 'static,
    ) -> Self {
        self.0.policy.owner_confirms = true;
        self.0.storing.extra_space = Some(Box::new(space));
        self
    }

    #[doc(hidden)]
    pub fn impair(mut self, model: impl Impair + 'static) -> Self {
        self.0.taps.impair = Some(Box::new(model));
        self
    }

    #[doc(hidden)]
    pub fn on_arrival(mut self, record: impl FnMut(u32) + Send + 'static) -> Self {
        self.0.taps.arrival = Some(Box::new(record));
        self
    }

    /// Takes these datagrams, on their own clock, and opens no socket. None is dropped for coming
    /// too fast. After the last, a receiver that has not ended does so as if it had timed out.
    #[doc(hidden)]
    pub fn replay(mut self, datagrams: impl Iterator<Item = Recorded> + Send + 'static) -> Self {
        self.0.recording = Some(Box::new(datagrams));
        self
    }

    /// Joins the group and starts. A bad setting or an unusable destination fails here.
    pub fn start(self) -> Result<Receiver, Error> {
        Receiver::start(self.0)
    }

    /// Like [`start`](Self::start), for programs with no async runtime.
    pub fn start_blocking(self) -> Result<blocking::Receiver, Error> {
        self.start().map(blocking::Receiver)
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
            .field("group", &self.0.socket.group)
            .finish_non_exhaustive()
    }
}
