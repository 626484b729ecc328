//! Starts a sender: opens the socket, hashes the sources and builds the engine.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use ripplecast_net::SendSocket;
use ripplecast_net::memory::Limit;
use ripplecast_proto::send::{Engine, Settings};

use crate::event_queue::EventQueue;
use crate::loader::{BlockLoader, catch_panic};
use crate::source::{Input, Scan, Source};
use crate::transmit::{self, Transmitter};
use crate::{
    Builder, Ending, Error, Event, Progress, Rate, Route, SetupError, Skipped, SourceError,
    Transfer,
};

/// A sender on its own thread.
pub(crate) struct Session {
    pub(crate) socket: SendSocket,
    pub(crate) settings: Settings,
    pub(crate) duration: Option<Duration>,
    pub(crate) threads: usize,
    pub(crate) thread_priorities: bool,
    pub(crate) event_queue: EventQueue,
    pub(crate) stop: Arc<StopRequest>,
    /// When it began to read its sources.
    pub(crate) began: Instant,
    memory: Limit,
    skip_unreadable: bool,
}

/// How the application asks a sender to end.
#[derive(Debug, Default)]
pub(crate) struct StopRequest {
    pub(crate) is_made: AtomicBool,
    /// Ends a sender that has started to transmit, as if it had found the fault itself.
    pub(crate) source_failed: AtomicBool,
}

impl Session {
    /// Starts the sender's thread, and returns once the socket is open.
    pub(crate) fn spawn(
        mut builder: Builder,
        event_queue: EventQueue,
        stop: Arc<StopRequest>,
    ) -> Result<Route, Error> {
        if builder.streams.len() + builder.inputs.len().min(1) != 1 {
            return Err(SetupError::Invalid(
                "a transfer is one or more files and folders, or else one stream".into(),
            )
            .into());
        }
        let (opened, route) = mpsc::sync_channel(1);
        let run = move || {
            let runtime = tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .thread_name("ripplecast-code")
                .build();
            let runtime = match runtime {
                Ok(runtime) => runtime,
                Err(error) => return drop(opened.send(Err(Error::System(error)))),
            };
            runtime.block_on(async {
                let socket = match open(&mut builder) {
                    Ok((socket, route)) => opened.send(Ok(route)).map(|()| socket).ok(),
                    Err(error) => opened.send(Err(error)).ok().and(None),
                }?;
                let Builder {
                    inputs,
                    mut streams,
                    settings,
                    duration,
                    memory,
                    threads,
                    thread_priorities,
                    skip_unreadable,
                    ..
                } = builder;
                let session = Session {
                    socket,
                    settings,
                    duration,
                    memory: Limit::new(memory),
                    threads: threads
                        .min(Limit::new(None).bytes / MEMORY_PER_THREAD)
                        .max(1),
                    thread_priorities,
                    event_queue,
                    stop,
                    began: Instant::now(),
                    skip_unreadable,
                };
                let outcome = match session.run(inputs, streams.pop()).await {
                    Err(Error::Source(SourceError::Cancelled)) => Ok(Progress {
                        ending: Some(Ending::Stopped),
                        ..Progress::default()
                    }),
                    outcome => outcome,
                };
                session.event_queue.finish(outcome);
                Some(())
            });
        };
        std::thread::Builder::new()
            .name("ripplecast-send".into())
            .spawn(run)
            .map_err(Error::System)?;
        route
            .recv()
            .map_err(|_| Error::System(io::Error::other("its thread ended")))?
    }

    async fn run(
        &self,
        inputs: Vec<Input>,
        stream: Option<(Vec<u8>, Box<dyn io::Read + Send>)>,
    ) -> Result<Progress, Error> {
        let mut entropy = [0; 32];
        getrandom::fill(&mut entropy)
            .map_err(|error| Error::System(io::Error::other(error.to_string())))?;
        let (mut overhead, mut missing) = (self.settings.overhead, 0);
        let (engine, loader, manifest) = match stream {
            Some((name, stream)) => {
                let (engine, coder) =
                    self.within_memory(0, |settings| Engine::stream(settings, entropy, &name))?;
                overhead = self.settings.stream_overhead();
                (
                    engine,
                    BlockLoader::stream(stream, coder).map_err(Error::System)?,
                    None,
                )
            }
            None => {
                let source = catch_panic(|| Ok(self.read(inputs, &mut missing)?))?;
                let manifest = source.manifest().clone();
                let engine = self.within_memory(source.heap_bytes(), |settings| {
                    Engine::files(settings, entropy, &manifest)
                })?;
                (
                    engine,
                    BlockLoader::files(source, self.threads),
                    Some(manifest),
                )
            }
        };
        let descriptor = engine.descriptor();
        self.event_queue.push(Event::Started(Transfer {
            id: descriptor.transfer(),
            name: descriptor.content().name.clone(),
            manifest,
            code: descriptor.code(),
            symbol_size: descriptor.symbol_size(),
            block_size: descriptor.block_size(),
            source_symbols: descriptor.source_symbols(),
            overhead,
        }));
        Transmitter::new(self, engine, loader, missing)
            .run(overhead)
            .await
    }

    /// Lists and hashes the inputs, and adds to `missing` those that have to be left out.
    fn read(&self, inputs: Vec<Input>, missing: &mut usize) -> Result<Source, SourceError> {
        let mut report = |skipped: Vec<Skipped>| {
            *missing += skipped.iter().filter(|it| it.kind.is_missing()).count();
            if !skipped.is_empty() {
                self.event_queue.push(Event::Skipped(skipped));
            }
        };
        let cancel = &self.stop.is_made;
        let mut scan = Scan::new(inputs, self.skip_unreadable, cancel)?;
        report(std::mem::take(&mut scan.skipped));
        let reported_at = std::sync::Mutex::new(Instant::now());
        let progress = |bytes, size| {
            if let Ok(mut reported_at) = reported_at.try_lock()
                && reported_at.elapsed() >= transmit::PROGRESS_PERIOD
            {
                *reported_at = Instant::now();
                self.event_queue
                    .push_if_room(Event::Reading { bytes, size });
            }
        };
        let (block_log2, mut skipped) = (|size| self.settings.block_log2(Some(size)), Vec::new());
        let source = scan.hash(&block_log2, self.threads, &progress, cancel, &mut skipped);
        report(skipped);
        source
    }

    /// Builds the engine with the memory that is left of the limit after the threads, the buffers
    /// and `held` bytes.
    fn within_memory<T>(
        &self,
        held: usize,
        build: impl FnOnce(Settings) -> Result<T, SetupError>,
    ) -> Result<T, Error> {
        let own = OWN_MEMORY + held + transmit::buffer_bytes(self.threads);
        let settings = Settings {
            memory: self.memory.bytes.saturating_sub(own),
            ..self.settings.clone()
        };
        build(settings).map_err(
            |error| match (error.plus_memory(own), self.memory.lowered_by) {
                (SetupError::Memory { needed, .. }, Some(headroom)) => {
                    Error::System(headroom.too_little(needed))
                }
                (error, _) => error.into(),
            },
        )
    }
}

const DEFAULT_RATE: u64 = 100_000_000;
/// Access points send multicast at their lowest rate, which is often 6 Mbit/s or less.
const WIRELESS_RATE: u64 = 2_000_000;
/// Memory for stacks, tables and a stream's input queue.
const OWN_MEMORY: usize = 8 << 20;
/// Each thread has a stack and buffers, so a small container on a large host cannot use every core.
const MEMORY_PER_THREAD: usize = 8 << 20;

/// Opens the socket, and fills in the settings that depend on it.
fn open(builder: &mut Builder) -> Result<(SendSocket, Route), Error> {
    let socket = SendSocket::open_on_port(&builder.socket, builder.report_port)?;
    let group = builder.socket.group;
    let (interface, settings) = (socket.interface(), &mut builder.settings);
    settings.rate = match builder.rate {
        Some(rate) => rate,
        None if socket.leaves_link() => return Err(Error::RateRequired(group)),
        None if settings.wants_feedback() => Rate::Auto,
        None if interface.is_wireless => Rate::Fixed(WIRELESS_RATE),
        None => Rate::Fixed(DEFAULT_RATE),
    };
    settings.rate = match (settings.rate, settings.max_rate) {
        (Rate::Fixed(rate), Some(cap)) => Rate::Fixed(rate.min(cap)),
        (Rate::Max, Some(cap)) => Rate::Fixed(cap),
        (rate, _) => rate,
    };
    (settings.max_datagram, settings.frame_overhead) =
        (socket.max_datagram(), socket.frame_overhead());
    settings.check(!builder.streams.is_empty())?;
    let route = Route {
        group,
        interface: interface.name.clone(),
        wireless: interface.is_wireless,
        loopback: interface.is_loopback,
        rate: settings.rate,
        report_port: socket.port(),
    };
    Ok((socket, route))
}
