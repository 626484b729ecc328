//! From the options to running threads, within the memory limit.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use ripplecast_net::memory::Limit;
use ripplecast_net::{Upstream, thread};
use ripplecast_proto::manifest::escape;
use ripplecast_proto::receive::Engine;
use ripplecast_proto::wire::Interest;

use super::replay::Replay;
use super::state::{Service, names_and_mtus};
use crate::error::Error;
use crate::event_queue::{EventReceiver, EventSender};
use crate::identity::Identity;
use crate::input::Input;
use crate::options::Options;
use crate::output::Target;
use crate::recording::RecordingReader;
use crate::reporter::Reporter;
use crate::socket::{BATCHES, SocketReader};
use crate::status::{ReplayState, Status};
use crate::workers::Workers;

pub(crate) fn spawn(
    options: Options,
) -> Result<(mpsc::Sender<Input>, EventReceiver, JoinHandle<()>), Error> {
    check(&options).map_err(Error::Invalid)?;
    let (mut settings, target) = (options.settings, options.target);
    let mut entropy = [0; 32];
    getrandom::fill(&mut entropy)
        .map_err(|error| Error::System(io::Error::other(error.to_string())))?;

    settings.has_storage = !matches!(target, Target::Memory);
    let limit = match options.memory {
        // Only the owner knows how large the transfers are that it will keep in memory.
        Some(bytes) if !settings.has_storage => Limit {
            bytes,
            lowered_by: None,
        },
        requested => Limit::new(requested),
    };
    if let Some(headroom) = limit.lowered_by.filter(|_| limit.bytes < MIN_MEMORY) {
        return Err(Error::System(headroom.too_little(MIN_MEMORY)));
    }
    settings.memory = limit.bytes;
    settings.limit_cause = (limit.lowered_by).map(|headroom| {
        format!(
            "has a limit of {} MiB because {headroom}",
            limit.bytes >> 20
        )
    });
    let content_room = if settings.has_storage {
        0
    } else {
        settings.memory / 2
    };
    let memory = settings.memory - content_room;
    let batch_bytes = (memory / 48 / BATCHES).clamp(256 << 10, 1 << 20);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    settings.workers = cores.min(MAX_WORKERS);
    settings.limit = Some(settings.memory);
    settings.memory = memory - OWN_MEMORY - BATCHES * batch_bytes;

    let [urgent, background]: [fn(); 2] = match options.thread_priorities {
        true => [thread::urgent, thread::background],
        false => [|| {}, || {}],
    };
    let ((input, inputs), group) = (mpsc::channel(), options.socket.group);
    let (reader, reply, upstream, replay) = match options.recording {
        Some(recording) => {
            settings.silent = true;
            let reader = RecordingReader::spawn(recording, batch_bytes, input.clone());
            let replay = Replay::new(reader.map_err(Error::System)?, settings.observe);
            (None, None, Upstream::open(&[])?, Some(replay))
        }
        None => {
            let upstream = Upstream::open(&options.from)?;
            let waits = options.policy.follow || !upstream.is_empty();
            let (reader, reply, upstream) = SocketReader::spawn(
                options.socket,
                upstream,
                waits,
                options.taps.impair.is_some(),
                batch_bytes,
                urgent,
                input.clone(),
            )?;
            (Some(reader), Some(reply), upstream, None)
        }
    };
    let reports = !settings.silent && !settings.observe;
    let identity = reports
        .then(|| Identity::claim(group, &settings.name))
        .transpose()?;
    settings.id = identity.as_ref().map(Identity::id);
    settings.checks_resends = matches!(target, Target::Folder(_) | Target::Device(_));
    (options.base.iter()).try_for_each(|base| target.check_base(base))?;
    let destination = Arc::new(target.open(options.storing, options.policy.follow)?);
    let had_partials = !options.policy.follow && destination.has_partials();
    if settings.name.is_empty() {
        settings.name = rustix::system::uname()
            .nodename()
            .to_string_lossy()
            .into_owned();
    }

    let status = Status {
        group,
        interfaces: (reader.as_ref()).map_or_else(Vec::new, |it| names_and_mtus(&it.interfaces)),
        subscriptions: upstream.statuses(),
        buffer_bytes: reader.as_ref().map_or(0, |it| it.buffer_bytes),
        datagrams: 0,
        overruns: 0,
        checksum_errors: 0,
        drops: Default::default(),
        on_air: Vec::new(),
        transfers: Vec::new(),
        idle_for: Duration::ZERO,
        replay: replay.as_ref().map(|_| ReplayState::Playing),
        only_announced: None,
    };
    let (events, queue) = EventSender::new(status.clone());
    let workers = |name, count, on_start: fn()| {
        Workers::spawn(name, count, on_start, &input).map_err(Error::System)
    };
    let service = Service {
        reply: reply.filter(|_| reports).map(Reporter::new),
        upstream,
        interest: match settings.observe {
            true => Interest::Rest,
            false if settings.silent => Interest::Everything,
            false => Interest::Requested,
        },
        missing: Vec::new(),
        _identity: identity,
        decoders: workers("ripplecast-code", settings.workers, background)?,
        // Packets are dropped when this one is late, so it does not give way as the decoders do.
        disk: workers("ripplecast-disk", 1, || {})?,
        max_size: settings.max_size,
        unread_room: content_room.max(memory / 16),
        engine: Engine::new(settings, entropy),
        reader,
        replay,
        batches: Default::default(),
        congested_since: None,
        destination,
        base: options.base.map(Arc::from),
        policy: options.policy,
        taps: options.taps,
        events,
        status,
        started: Instant::now(),
        tasks: 0,
        after_release: Default::default(),
        chosen: None,
        had_partials,
        held: Vec::new(),
        finishing: Vec::new(),
        failure: None,
        ending: None,
        next_status: None,
        heard_at: None,
    };
    let thread = std::thread::Builder::new()
        .name("ripplecast-recv".into())
        .spawn(|| service.run(inputs))
        .map_err(Error::System)?;
    Ok((input, queue, thread))
}

/// What a transfer with blocks of 4 MiB needs on its way to a disk.
const MIN_MEMORY: usize = 16 << 20;
/// Stacks, small tables, and the buffers through which symbols are stored.
const OWN_MEMORY: usize = 1536 << 10;
/// More blocks at once would crowd the write buffer out of the 64 MiB that a file may take.
const MAX_WORKERS: usize = 4;

/// Refuses settings that cannot work together.
fn check(options: &Options) -> Result<(), String> {
    let follows = options.policy.follow;
    Err(match &options.target {
        _ if options.memory.is_some_and(|bytes| bytes < MIN_MEMORY) => {
            format!("the memory limit must be at least {} MiB", MIN_MEMORY >> 20)
        }
        Target::Writer(_) | Target::Device(_) if follows => {
            "a writer or a device takes one transfer, so it cannot follow; use a folder or a sink"
                .into()
        }
        Target::Device(path) if !options.storing.overwrite => format!(
            "writing an image destroys what is on {}; pass --overwrite to allow that",
            escape(path.as_os_str().as_bytes())
        ),
        Target::Device(_) => return Ok(()),
        _ if options.storing.state.is_some() => "only a device takes a folder for its state".into(),
        _ => return Ok(()),
    })
}
