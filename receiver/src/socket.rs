//! The thread that empties the socket. It does nothing else, so that it is never late.

use std::io;
use std::sync::mpsc::{Sender, sync_channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ripplecast_net::{
    Batch, Interface, RecvOptions, RecvSocket, ReplySocket, UnicastReader, Upstream,
};
use tokio::sync::mpsc;

use crate::error::Error;
use crate::input::Input;

/// How many batches of packets there are, between this thread and the service.
pub(crate) const BATCHES: usize = 4;

/// Dropping this ends the thread, and waits until the socket is closed.
pub(crate) struct SocketReader {
    /// The channel is bounded by the number of batches, which it carries back.
    commands: mpsc::UnboundedSender<Command>,
    pub(crate) interfaces: Vec<Interface>,
    pub(crate) buffer_bytes: usize,
    mode: Mode,
    /// Dropped after `commands`, whose closing is what ends the thread.
    _thread: Joined,
}

/// How the socket is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Packets may collect in the socket for some milliseconds.
    Coalescing,
    /// A sender times the reports, and would take such a delay for a queue on the link.
    LowLatency,
    /// No packet can be of use, so the group is left and the processor is free for decoding.
    Left,
}

impl SocketReader {
    /// Returns once the group is joined, with a socket for reports. It reads `upstream` too, and gives
    /// that back. If `waits`, an interface or an address may come later. With `stamps`, the kernel notes when each packet comes. `on_start` runs first on the thread.
    pub(crate) fn spawn(
        options: RecvOptions,
        upstream: Upstream,
        waits: bool,
        stamps: bool,
        batch_bytes: usize,
        on_start: fn(),
        service: Sender<Input>,
    ) -> Result<(Self, ReplySocket, Upstream), Error> {
        let ((commands, inbox), (opened, joined)) = (mpsc::unbounded_channel(), sync_channel(1));
        let run = move || {
            on_start();
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()
                .map_err(Error::System);
            let socket = runtime.and_then(|runtime| {
                let (socket, subscriptions) = runtime.block_on(async {
                    let socket = match waits {
                        true => RecvSocket::open_or_wait(&options),
                        false => RecvSocket::open(&options),
                    };
                    socket.and_then(|socket| Ok((socket, upstream.reader()?)))
                })?;
                if stamps {
                    socket.stamp_arrivals();
                    subscriptions.stamp_arrivals();
                }
                Ok((socket.reply_socket()?, socket, subscriptions, runtime))
            });
            match socket {
                Ok((reply, socket, subscriptions, runtime)) => {
                    let (interfaces, buffer_bytes) = (socket.interfaces(), socket.buffer_bytes());
                    drop(opened.send(Ok((interfaces, buffer_bytes, reply, upstream))));
                    let reading = read(socket, subscriptions, batch_bytes, inbox, &service);
                    if let Err(error) = runtime.block_on(reading) {
                        drop(service.send(Input::SocketFailed(error)));
                    }
                }
                Err(error) => drop(opened.send(Err(error))),
            }
        };
        let thread = std::thread::Builder::new()
            .name("ripplecast-sock".into())
            .spawn(run)
            .map_err(Error::System)?;
        let (interfaces, buffer_bytes, reply, upstream) = joined
            .recv()
            .map_err(|_| Error::System(io::Error::other("its thread ended")))??;
        let reader = SocketReader {
            commands,
            interfaces,
            buffer_bytes,
            mode: Mode::Coalescing,
            _thread: Joined(Some(thread)),
        };
        Ok((reader, reply, upstream))
    }

    pub(crate) fn give_back(&self, mut batch: Batch) {
        batch.clear();
        // Sending fails only after the thread has reported an error and ended.
        drop(self.commands.send(Command::Refill(batch)));
    }

    pub(crate) fn set_mode(&mut self, mode: Mode) {
        if mode != std::mem::replace(&mut self.mode, mode) {
            drop(self.commands.send(Command::Mode(mode)));
        }
    }
}

/// The longest that packets are left to gather in the socket.
const MAX_DELAY: Duration = Duration::from_millis(10);
const LOW_LATENCY_DELAY: Duration = Duration::from_micros(400);
/// The packet rate is measured over this long.
const SPAN: Duration = Duration::from_millis(3);
/// A sender may start at any moment, so no delay is longer than 2 Gbit/s takes to fill the buffer.
const SUDDEN_RATE: f64 = 170_000.0;
/// A shorter sleep costs more than it saves.
const MIN_DELAY: Duration = Duration::from_micros(50);
/// What the kernel charges the socket buffer for an ordinary packet, in the units of its size.
const PACKET_COST: usize = 1152;

enum Command {
    Refill(Batch),
    Mode(Mode),
}

struct Joined(Option<JoinHandle<()>>);

impl Drop for Joined {
    fn drop(&mut self) {
        drop(self.0.take().map(JoinHandle::join));
    }
}

async fn read(
    socket: RecvSocket,
    mut subscriptions: UnicastReader,
    batch_bytes: usize,
    mut inbox: mpsc::UnboundedReceiver<Command>,
    service: &Sender<Input>,
) -> io::Result<()> {
    let (mut batch, mut spare, mut lent) = (Batch::with_capacity(batch_bytes), Vec::new(), 0);
    let (mut coalescer, mut mode) = (Coalescer::new(socket.buffer_bytes()), Mode::Coalescing);
    let mut checksum_errors = 0;
    loop {
        let before = batch.len();
        tokio::select! {
            biased;
            command = inbox.recv() => match command {
                Some(Command::Refill(emptied)) => {
                    spare.push(emptied);
                    lent -= 1;
                }
                Some(Command::Mode(new)) => {
                    if [mode, new].contains(&Mode::Left) {
                        socket.set_joined(new != Mode::Left);
                    }
                    mode = new;
                }
                None => return Ok(()),
            },
            update = socket.update() => drop(service.send(Input::Network(update))),
            // The runtime does not look at one socket while the other is always ready.
            received = socket.read(&mut batch), if !batch.is_full() => {
                received?;
                subscriptions.try_read(&mut batch);
            }
            () = subscriptions.readable(), if !batch.is_full() => {
                subscriptions.try_read(&mut batch);
                socket.try_recv(&mut batch)?;
            }
        }
        let (arrived, full) = (batch.len() - before, batch.is_full());
        // An empty batch still tells of packets that were all damaged.
        let has_news = !batch.is_empty() || batch.checksum_errors() > checksum_errors;
        // While the service is busy, packets gather in one batch rather than using up many.
        if has_news && lent < if full { BATCHES - 1 } else { 2 } {
            lent += 1;
            checksum_errors = checksum_errors.max(batch.checksum_errors());
            drop(
                service.send(Input::Packets(std::mem::replace(
                    &mut batch,
                    spare
                        .pop()
                        .unwrap_or_else(|| Batch::with_capacity(batch_bytes)),
                ))),
            );
        }
        if arrived > 0
            && let Some(delay) = coalescer.delay(arrived).filter(|_| !full)
        {
            std::thread::sleep(delay.min(match mode {
                Mode::LowLatency => LOW_LATENCY_DELAY,
                _ => MAX_DELAY,
            }));
        }
    }
}

/// Waking for every packet costs more than the packets do. So, as a network card coalesces its
/// interrupts, the thread sleeps between reads for as long as fills a small part of the socket buffer.
struct Coalescer {
    /// How many packets to let collect between reads.
    target: f64,
    /// The longest safe delay, in seconds.
    longest: f64,
    /// Packets a second. It rises at once, and falls slowly.
    rate: f64,
    since: Instant,
    packets: usize,
}

impl Coalescer {
    fn new(buffer_bytes: usize) -> Self {
        Coalescer {
            target: (buffer_bytes / PACKET_COST / 8).min(256) as f64,
            longest: (buffer_bytes / PACKET_COST) as f64 / SUDDEN_RATE,
            rate: f64::MAX,
            since: Instant::now(),
            packets: 0,
        }
    }

    fn delay(&mut self, arrived: usize) -> Option<Duration> {
        self.packets += arrived;
        let span = self.since.elapsed();
        if span >= SPAN {
            self.rate = (self.packets as f64 / span.as_secs_f64()).max(self.rate.min(1e6) * 0.8);
            (self.since, self.packets) = (Instant::now(), 0);
        }
        let delay = Duration::from_secs_f64((self.target / self.rate).min(self.longest));
        (delay >= MIN_DELAY).then_some(delay)
    }
}
