//! Received datagrams, in one reused buffer.

use std::net::SocketAddr;
use std::time::SystemTime;
use std::{fmt, io, mem};

use crate::sys::{self, Arrival, Message, SLOT};

/// Bounds the index when the datagrams are tiny.
const MAX_RUNS: usize = 2048;
/// Each read needs a whole slot, as it may bring 64 KiB of merged datagrams. Anything shorter than
/// this is then moved down against its predecessor, which is cheap while it is in the cache.
const PACK_BELOW: usize = 16 << 10;

/// Datagrams from the socket. Its memory is touched only as it is used.
pub struct Batch {
    bytes: Box<[u8]>,
    used: usize,
    runs: Vec<Run>,
    count: usize,
    pub(crate) kernel_drops: u64,
    /// The same count for the sockets of subscriptions.
    pub(crate) unicast_drops: u64,
    pub(crate) checksum_errors: u64,
}

/// Datagrams from one source that lie back to back, all but the last `stride` bytes long.
struct Run {
    start: usize,
    len: usize,
    stride: usize,
    from: SocketAddr,
    arrival: Option<Arrival>,
    stamp: Option<SystemTime>,
}

/// What one system call brought.
pub(crate) struct Read {
    pub(crate) messages: usize,
    pub(crate) emptied_socket: bool,
}

impl Batch {
    /// An empty batch of 1.5 MiB.
    pub fn new() -> Self {
        Self::with_capacity(1536 << 10)
    }

    /// An empty batch of `bytes`, or of the 66 KiB that one read may need.
    pub fn with_capacity(bytes: usize) -> Self {
        Self {
            bytes: vec![0; bytes.max(SLOT).next_multiple_of(64)].into_boxed_slice(),
            used: 0,
            runs: Vec::new(),
            count: 0,
            kernel_drops: 0,
            unicast_drops: 0,
            checksum_errors: 0,
        }
    }

    /// Forgets the datagrams and keeps the memory.
    pub fn clear(&mut self) {
        self.runs.clear();
        (self.used, self.count) = (0, 0);
    }

    /// The number of datagrams.
    pub fn len(&self) -> usize {
        self.count
    }

    /// Whether it holds no datagram.
    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// Whether a read would add nothing.
    pub fn is_full(&self) -> bool {
        // With less room than this, reads would be too small to be worth their cost.
        let least = (self.bytes.len() / 6).max(SLOT);
        self.bytes.len() - self.used < least || self.runs.len() >= MAX_RUNS
    }

    /// Each datagram with its source, in order of arrival.
    pub fn datagrams(&mut self) -> impl Iterator<Item = (&mut [u8], SocketAddr)> {
        self.each().map(|(datagram, run)| (datagram, run.from))
    }

    /// The same, with when each came, if its socket was asked to tell.
    pub fn stamped(&mut self) -> impl Iterator<Item = (&mut [u8], SocketAddr, Option<SystemTime>)> {
        self.each()
            .map(|(datagram, run)| (datagram, run.from, run.stamp))
    }

    /// The same, with where each came to.
    pub(crate) fn arrivals(
        &mut self,
    ) -> impl Iterator<Item = (&mut [u8], SocketAddr, Option<Arrival>)> {
        self.each()
            .map(|(datagram, run)| (datagram, run.from, run.arrival))
    }

    fn each(&mut self) -> impl Iterator<Item = (&mut [u8], &Run)> {
        let (mut rest, mut passed) = (&mut self.bytes[..], 0);
        self.runs.iter().flat_map(move |run| {
            let (bytes, tail) = mem::take(&mut rest)[run.start - passed..].split_at_mut(run.len);
            (rest, passed) = (tail, run.start + run.len);
            bytes.chunks_mut(run.stride).map(move |bytes| (bytes, run))
        })
    }

    /// How often the kernel had found the socket's buffer full, in all, at the last read into this
    /// batch. Datagrams that it had merged count as one. Only Linux tells.
    pub fn kernel_drops(&self) -> u64 {
        self.kernel_drops + self.unicast_drops
    }

    /// How many datagrams for the socket had failed their UDP checksum by then. Only Linux tells.
    pub fn checksum_errors(&self) -> u64 {
        self.checksum_errors
    }

    /// Reads once into the free space, and keeps the messages that `wanted` accepts.
    pub(crate) fn read(
        &mut self,
        socket: &socket2::Socket,
        mut wanted: impl FnMut(&Message) -> bool,
    ) -> io::Result<Read> {
        let base = self.used;
        let mut messages = [const { None }; sys::READ_BATCH];
        let asked = ((self.bytes.len() - base) / SLOT).min(messages.len());
        let got = sys::recv(socket, &mut self.bytes[base..], &mut messages[..asked])?;
        for (slot, message) in messages[..got].iter().enumerate() {
            if let Some(message) = message.as_ref().filter(|it| wanted(it) && it.len > 0) {
                self.keep(base + slot * SLOT, message);
            }
        }
        Ok(Read {
            messages: got,
            emptied_socket: got < asked,
        })
    }

    fn keep(&mut self, mut start: usize, message: &Message) {
        let Message { len, from, .. } = *message;
        if len < PACK_BELOW && start != self.used {
            self.bytes.copy_within(start..start + len, self.used);
            start = self.used;
        }
        let stride = message.stride.map_or(len, usize::from);
        self.runs.push(Run {
            start,
            len,
            stride,
            from,
            arrival: message.arrival,
            stamp: message.stamp,
        });
        self.count += len.div_ceil(stride);
        self.used = (start + len).next_multiple_of(64);
    }
}

impl Default for Batch {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Batch of {} datagrams", self.count)
    }
}
