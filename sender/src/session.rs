//! Starts a sender: its thread, its socket and its first event.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use ripplecast_net::memory::Limit;
use ripplecast_net::{ListenOptions, Listener, SendSocket};
use ripplecast_proto::send::Settings;

use crate::event_queue::EventQueue;
use crate::prepare::{Prepared, Sources};
use crate::transmit::{Sockets, Transmitter};
use crate::{
    Builder, Ending, Error, Event, Progress, Rate, Route, SetupError, SourceError, Transfer,
};

/// A sender on its own thread.
pub(crate) struct Session {
    pub(crate) settings: Settings,
    pub(crate) duration: Option<Duration>,
    pub(crate) threads: usize,
    pub(crate) thread_priorities: bool,
    pub(crate) event_queue: EventQueue,
    pub(crate) stop: Arc<StopRequest>,
    /// When it began to read its sources.
    pub(crate) began: Instant,
    pub(crate) memory: Limit,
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
        let sources = Sources::take(&mut builder)?;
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
                let sockets = match open(&mut builder, matches!(sources, Sources::Stream(..))) {
                    Ok((sockets, route)) => opened.send(Ok(route)).map(|()| sockets).ok(),
                    Err(error) => opened.send(Err(error)).ok().and(None),
                }?;
                let Builder {
                    settings,
                    duration,
                    memory,
                    threads,
                    thread_priorities,
                    ..
                } = builder;
                let session = Session {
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
                };
                let outcome = match session.run(sources, sockets).await {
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

    async fn run(&self, sources: Sources, sockets: Sockets) -> Result<Progress, Error> {
        let Prepared {
            engine,
            loader,
            manifest,
            missing,
        } = self.prepare(sources)?;
        let overhead = match manifest {
            Some(_) => self.settings.overhead,
            None => self.settings.stream_overhead(),
        };
        let descriptor = engine.descriptor();
        self.event_queue.push(Event::Started(Transfer {
            id: descriptor.transfer(),
            name: descriptor.content().name.clone(),
            manifest,
            code: descriptor.code(),
            symbol_size: descriptor.symbol_size(),
            block_size: descriptor.block_size(),
            source_symbols: engine.source_symbols(),
            overhead,
            compression: self.settings.compression,
        }));
        Transmitter::new(self, engine, loader, missing)
            .run(sockets, overhead)
            .await
    }
}

const DEFAULT_RATE: u64 = 100_000_000;
/// Access points send multicast at their lowest rate, which is often 6 Mbit/s or less.
const WIRELESS_RATE: u64 = 2_000_000;
/// Each thread has a stack and buffers, so a small container on a large host cannot use every core.
const MEMORY_PER_THREAD: usize = 8 << 20;

/// Opens the sockets, and fills in the settings that depend on them.
fn open(builder: &mut Builder, is_stream: bool) -> Result<(Sockets, Route), Error> {
    let (options, settings) = (&builder.socket, &mut builder.settings);
    let open_group = || SendSocket::open_on_port(options, builder.report_port);
    let socket = settings.has_group.then(open_group).transpose()?;
    let interface = socket.as_ref().map(SendSocket::interface);
    let is_wireless = interface.is_some_and(|it| it.is_wireless);
    settings.rate = match builder.rate {
        Some(rate) => rate,
        None if settings.listens => Rate::Auto,
        None if socket.as_ref().is_some_and(SendSocket::leaves_link) => {
            return Err(Error::RateRequired(options.group));
        }
        None if settings.wants_feedback() => Rate::Auto,
        None if is_wireless => Rate::Fixed(WIRELESS_RATE),
        None => Rate::Fixed(DEFAULT_RATE),
    };
    let cap = settings
        .max_rate
        .into_iter()
        .chain(settings.max_total_rate)
        .min();
    settings.rate = match (settings.rate, cap) {
        (Rate::Fixed(rate), Some(cap)) => Rate::Fixed(rate.min(cap)),
        (Rate::Max, Some(cap)) => Rate::Fixed(cap),
        (rate, _) => rate,
    };
    let for_subscribers = (builder.listen).map(|_| Listener::max_datagram(options.mtu));
    let sizes = socket.iter().map(SendSocket::max_datagram);
    let max_datagram = sizes.chain(for_subscribers.transpose()?).min();
    settings.max_datagram = max_datagram.unwrap_or(settings.max_datagram);
    if let Some(socket) = &socket {
        settings.frame_overhead = socket.frame_overhead();
    }
    settings.check(is_stream)?;
    let route = Route {
        group: options.group,
        multicast: socket.is_some(),
        listen: None,
        interface: interface.map(|it| it.name.clone()).unwrap_or_default(),
        wireless: is_wireless,
        loopback: interface.is_some_and(|it| it.is_loopback),
        rate: settings.rate,
        report_port: socket.as_ref().map_or(0, SendSocket::port),
    };
    match (builder.listen, socket) {
        (None, Some(socket)) if builder.allowed.is_empty() => Ok((Sockets::Group(socket), route)),
        (None, _) => Err(SetupError::Invalid(
            "it takes no subscribers (--listen), so there is nobody to allow (--allow)".into(),
        ))?,
        (Some(listen), group) => {
            let listener = Listener::open(&ListenOptions {
                listen,
                report_port: group.as_ref().map(SendSocket::port),
                allowed: std::mem::take(&mut builder.allowed),
                dscp: options.dscp,
                batching: options.batching,
            })?;
            let listen = Some(listener.listen());
            Ok((
                Sockets::Listening(Box::new(listener), group),
                Route { listen, ..route },
            ))
        }
    }
}
