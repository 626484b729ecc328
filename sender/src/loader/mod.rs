//! Loads blocks for the engine: other threads read and precode them.

use std::io::{self, Read};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::sync::{Arc, mpsc::SyncSender};
use std::time::Duration;

use ripplecast_proto::code::Encoder;
use ripplecast_proto::send::{Engine, Load, StreamCoder};
use ripplecast_proto::wire::Descriptor;
use tokio::sync::mpsc;

use crate::Error;
use crate::estimate::Estimate;
use crate::pack::{FilePacker, PackerPool};
use crate::source::Source;

mod chunker;
mod stream;

pub(crate) struct BlockLoader {
    origin: Origin,
    /// The channel is bounded in practice, since each pending job sends one result.
    results: mpsc::UnboundedReceiver<Result<Loaded, Error>>,
    /// A result that [`BlockLoader::ready`] has already taken from the channel.
    peeked: Option<Result<Loaded, Error>>,
    pending: usize,
    size: u64,
    pub(crate) estimate: Estimate,
}

impl BlockLoader {
    /// Loads up to `jobs` blocks at once.
    pub(crate) fn files(source: Source, packer: Option<FilePacker>, jobs: usize) -> Self {
        let (result_sender, results) = mpsc::unbounded_channel();
        let (size, estimate) = (source.manifest().size(), source.estimate);
        let files = FileJobs {
            files: Arc::new(Files { source, packer }),
            result_sender,
            max_pending: jobs,
            next_check: Some(CHECK_PERIOD),
        };
        BlockLoader {
            origin: Origin::Files(files),
            results,
            peeked: None,
            pending: 0,
            size,
            estimate,
        }
    }

    /// With `packers`, packs that many blocks at once.
    pub(crate) fn stream(
        input: Box<dyn Read + Send>,
        coder: StreamCoder,
        packers: Option<(PackerPool, usize)>,
    ) -> io::Result<Self> {
        let (result_sender, results) = mpsc::unbounded_channel();
        let origin = Origin::Stream {
            requests: stream::spawn(input, coder, packers, result_sender)?,
            spare: None,
        };
        Ok(BlockLoader {
            origin,
            results,
            peeked: None,
            pending: 0,
            size: 0,
            estimate: Estimate::default(),
        })
    }

    /// The size of the files, or what has been read of the stream.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    /// Gives the engine the blocks that have been loaded, and starts loading those that it wants
    /// next.
    pub(crate) fn poll_blocks(&mut self, now: Duration, engine: &mut Engine) -> Result<(), Error> {
        while let Some(result) = self.peeked.take().or_else(|| self.results.try_recv().ok()) {
            match (result?, &mut self.origin) {
                (Loaded::Block(block, encoder), _) => {
                    self.pending -= 1;
                    engine.handle_block(block, encoder);
                }
                (Loaded::Unchanged, Origin::Files(files)) => {
                    files.next_check = Some(now + CHECK_PERIOD)
                }
                (
                    Loaded::StreamBlock {
                        encoder,
                        len,
                        last,
                        estimate,
                    },
                    Origin::Stream { spare, .. },
                ) => {
                    (self.pending, self.size) = (0, self.size + len as u64);
                    self.estimate += estimate;
                    *spare = engine.handle_stream_block(encoder, len, last);
                }
                _ => {}
            }
        }
        match &mut self.origin {
            Origin::Files(files) => {
                while self.pending < files.max_pending
                    && let Some(load) = engine.poll_load()
                {
                    let (block, descriptor) = (load.block, engine.descriptor().clone());
                    self.pending += 1;
                    files
                        .run(move |files| Ok(Loaded::Block(block, files.load(&descriptor, load)?)));
                }
                if files.next_check.take_if(|due| now >= *due).is_some() {
                    files.run(|files| files.check().map(|()| Loaded::Unchanged));
                }
            }
            Origin::Stream { requests, spare } => {
                if self.pending == 0
                    && engine.wants_stream_block()
                    && requests.try_send(spare.take()).is_ok()
                {
                    self.pending = 1;
                }
            }
        }
        Ok(())
    }

    /// Fails if the files are no longer what was sent.
    pub(crate) fn check(&self) -> Result<(), Error> {
        match &self.origin {
            Origin::Files(jobs) => jobs.files.check(),
            Origin::Stream { .. } => Ok(()),
        }
    }

    /// The files that were seen to have grown or to have been renamed.
    pub(crate) fn outdated(&self) -> Vec<PathBuf> {
        match &self.origin {
            Origin::Files(jobs) => jobs.files.source.outdated(),
            Origin::Stream { .. } => Vec::new(),
        }
    }

    /// Waits until [`BlockLoader::poll_blocks`] has a result to handle. It is safe to cancel.
    pub(crate) async fn ready(&mut self) {
        if self.peeked.is_none() {
            self.peeked = self.results.recv().await;
        }
        if self.peeked.is_none() {
            std::future::pending().await
        }
    }
}

/// Turns a panic in `work` into an error. The application's own reader may panic, and the sender
/// must then end with an error.
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    let panicked = |_| Err(Error::System(io::Error::other("reading a source panicked")));
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(panicked)
}

const CHECK_PERIOD: Duration = Duration::from_secs(1);

enum Origin {
    Files(FileJobs),
    /// Each request is for one block, and may carry an encoder whose memory can be reused.
    Stream {
        requests: SyncSender<Option<Encoder>>,
        spare: Option<Encoder>,
    },
}

enum Loaded {
    Block(u32, Encoder),
    StreamBlock {
        encoder: Encoder,
        len: usize,
        last: bool,
        estimate: Estimate,
    },
    Unchanged,
}

type ResultSender = mpsc::UnboundedSender<Result<Loaded, Error>>;

struct FileJobs {
    files: Arc<Files>,
    result_sender: ResultSender,
    max_pending: usize,
    /// When to check next that the files are unchanged. `None` while a check runs.
    next_check: Option<Duration>,
}

struct Files {
    source: Source,
    packer: Option<FilePacker>,
}

impl FileJobs {
    fn run(&self, job: impl FnOnce(&Files) -> Result<Loaded, Error> + Send + 'static) {
        let (files, result_sender) = (self.files.clone(), self.result_sender.clone());
        tokio::task::spawn_blocking(move || {
            drop(result_sender.send(catch_panic(|| job(&files))));
        });
    }
}

impl Files {
    fn load(&self, descriptor: &Descriptor, load: Load) -> Result<Encoder, Error> {
        if let Some(packer) = &self.packer {
            return packer.load(&self.source, descriptor, load);
        }
        let shape = (descriptor.shape(load.block)).expect("only real blocks are asked for");
        let read = |bytes: &mut [u8]| self.source.read_block(load.block, bytes);
        let mut encoder = Encoder::fill_sources(shape, load.reuse, read)?;
        if load.needs_precode {
            encoder.precode();
        }
        Ok(encoder)
    }

    fn check(&self) -> Result<(), Error> {
        let base = self.packer.as_ref().and_then(|it| it.base.as_ref());
        base.map_or(Ok(()), |base| base.source.check())?;
        Ok(self.source.check()?)
    }
}
