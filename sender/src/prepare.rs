//! From the sources to an engine and its loader, within the memory limit.

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use ripplecast_proto::manifest::Manifest;
use ripplecast_proto::send::{Engine, Settings};

use crate::loader::{BlockLoader, catch_panic};
use crate::pack::{Base, FilePacker, PackerPool};
use crate::session::Session;
use crate::source::{Exclusions, Input, Scan, Source};
use crate::{Builder, Error, Event, SetupError, Skipped, SourceError, transmit};

/// What a builder was told to send.
pub(crate) enum Sources {
    Files(Files),
    Stream(Vec<u8>, Box<dyn io::Read + Send>),
}

pub(crate) struct Files {
    inputs: Vec<Input>,
    since: Option<PathBuf>,
    exclusions: Exclusions,
    skip_unreadable: bool,
}

pub(crate) struct Prepared {
    pub(crate) engine: Engine,
    pub(crate) loader: BlockLoader,
    /// `None` for a stream.
    pub(crate) manifest: Option<Arc<Manifest>>,
    /// See [`crate::Progress::missing`].
    pub(crate) missing: usize,
}

impl Sources {
    /// Refuses sources and settings that do not go together.
    pub(crate) fn take(builder: &mut Builder) -> Result<Self, SetupError> {
        let invalid = |text: &str| Err(SetupError::Invalid(text.into()));
        if builder.streams.len() + builder.inputs.len().min(1) != 1 {
            return invalid("a transfer is one or more files and folders, or else one stream");
        }
        match builder.streams.pop() {
            Some(_) if builder.since.is_some() => {
                invalid("a stream cannot be sent as an update (--since); save it to a file first")
            }
            Some(_) if !builder.patterns.is_empty() => {
                invalid("a stream has no files to leave out (--exclude)")
            }
            Some((name, stream)) => Ok(Sources::Stream(name, stream)),
            None => Ok(Sources::Files(Files {
                inputs: std::mem::take(&mut builder.inputs),
                since: builder.since.take(),
                exclusions: Exclusions::new(&builder.patterns)?,
                skip_unreadable: builder.skip_unreadable,
            })),
        }
    }
}

impl Session {
    pub(crate) fn prepare(&self, sources: Sources) -> Result<Prepared, Error> {
        let mut entropy = [0; 32];
        getrandom::fill(&mut entropy)
            .map_err(|error| Error::System(io::Error::other(error.to_string())))?;
        let pool = (self.settings.compression).map(PackerPool::new);
        match sources {
            Sources::Files(files) => catch_panic(|| self.prepare_files(files, pool, entropy)),
            Sources::Stream(name, stream) => {
                let block_size = 1 << self.settings.block_log2(None);
                // Even a single packer overlaps with the next, and one more block is being filled.
                let (packers, bytes) = self.packers(block_size);
                let held = bytes * if packers == 1 { 2 } else { 1 } + packers.min(1) * block_size;
                let (engine, coder) =
                    self.within_memory(held, packers, |it| Engine::stream(it, entropy, &name))?;
                let loader = BlockLoader::stream(stream, coder, pool.map(|it| (it, packers)));
                Ok(Prepared {
                    engine,
                    loader: loader.map_err(Error::System)?,
                    manifest: None,
                    missing: 0,
                })
            }
        }
    }

    fn prepare_files(
        &self,
        files: Files,
        pool: Option<PackerPool>,
        entropy: [u8; 32],
    ) -> Result<Prepared, Error> {
        let mut missing = 0;
        let (source, base) = self.read(files, &mut missing)?;
        let (packer, source) = match pool {
            Some(pool) => {
                FilePacker::new(pool, source, base).map(|(it, source)| (Some(it), source))?
            }
            None => (None, source),
        };
        let manifest = source.manifest().clone();
        let (packers, bytes) = self.packers(manifest.block_range(0).end as usize);
        let tables = (packer.as_ref()).map_or(0, |it| it.heap_bytes(manifest.block_count()));
        let engine = self.within_memory(source.heap_bytes() + tables + bytes, packers, |it| {
            Engine::files(it, entropy, &manifest)
        })?;
        let jobs = match packer {
            Some(_) => packers,
            None => (self.threads / 2).clamp(1, 8),
        };
        Ok(Prepared {
            engine,
            loader: BlockLoader::files(source, packer, jobs),
            manifest: Some(manifest),
            missing,
        })
    }

    /// Lists and hashes the inputs and the old copy. It adds to `missing` the inputs that have to
    /// be left out.
    fn read(
        &self,
        files: Files,
        missing: &mut usize,
    ) -> Result<(Source, Option<Base>), SourceError> {
        let mut report = |skipped: Vec<Skipped>| {
            *missing += skipped.iter().filter(|it| it.kind.is_missing()).count();
            if !skipped.is_empty() {
                self.event_queue.push(Event::Skipped(skipped));
            }
        };
        let (cancel, exclusions) = (&self.stop.is_made, &files.exclusions);
        let mut scan = Scan::new(files.inputs, exclusions, files.skip_unreadable, cancel)?;
        let scan_old = |path| Scan::old_copy(path, exclusions, cancel);
        let old = files.since.map(scan_old).transpose()?;
        report(std::mem::take(&mut scan.skipped));

        // The old copy is read twice: to hash it, and to index it.
        let (old_size, reported_at) = (
            old.as_ref().map_or(0, Scan::size),
            Mutex::new(Instant::now()),
        );
        let progress = |bytes, size| {
            if let Ok(mut reported_at) = reported_at.try_lock()
                && reported_at.elapsed() >= transmit::PROGRESS_PERIOD
            {
                *reported_at = Instant::now();
                let size = size + 2 * old_size;
                self.event_queue
                    .push_if_room(Event::Reading { bytes, size });
            }
        };
        let (block_log2, mut skipped) = (|size| self.settings.block_log2(Some(size)), Vec::new());
        let source = scan.hash(&block_log2, self.threads, &progress, cancel, &mut skipped);
        report(skipped);
        let source = source?;
        let Some(old) = old else {
            return Ok((source, None));
        };
        let size = source.manifest().size();
        let hashed = |bytes, _| progress(size + bytes, size);
        let old = old.hash(&block_log2, self.threads, &hashed, cancel, &mut Vec::new())?;
        let indexed = |bytes| progress(size + old_size + bytes, size);
        let base = Base::index(old, self.threads, &indexed, cancel)?;
        Ok((source, Some(base)))
    }

    /// How many blocks to pack at once, and the memory that this takes; none without compression.
    fn packers(&self, block_size: usize) -> (usize, usize) {
        let Some(level) = self.settings.compression else {
            return (0, 0);
        };
        let each = PackerPool::bytes_per_thread(level, block_size);
        let packers = (self.memory.bytes / 3 / each).clamp(1, self.threads.min(MAX_PACKERS));
        (packers, packers * each)
    }

    /// Builds the engine with the memory that is left of the limit after the threads, the buffers
    /// and `held` bytes.
    fn within_memory<T>(
        &self,
        held: usize,
        packers: usize,
        build: impl FnOnce(Settings) -> Result<T, SetupError>,
    ) -> Result<T, Error> {
        let own = OWN_MEMORY + held + transmit::buffer_bytes(self.threads);
        let settings = Settings {
            memory: self.memory.bytes.saturating_sub(own),
            packers,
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

/// Memory for stacks, tables and a stream's input queue.
const OWN_MEMORY: usize = 8 << 20;
/// At the default level, these fill some 8 Gbit/s.
const MAX_PACKERS: usize = 16;
