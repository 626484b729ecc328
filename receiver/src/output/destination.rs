//! The kinds of destination, and how each opens an output for a transfer.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use ripplecast_proto::manifest::EntryKind;
use ripplecast_proto::receive::{Job, Offer, Plan};

use super::interface::{Output, Stored};
use super::memory::Memory;
use super::sink::{OpenSink, SharedWriter, Sink, SinkOutput};
use crate::disk::{Device, Folder, Image, Resume, Staged, temporary_folder};
use crate::error::Error;
use crate::sync::lock;

/// What the builder was told.
pub(crate) enum Target {
    Folder(PathBuf),
    Device(PathBuf),
    Memory,
    Writer(Box<dyn Write + Send>),
    Sink(OpenSink),
}

/// A target that has been checked and opened.
pub(crate) enum Destination {
    Folder(Folder),
    Device(Arc<Device>),
    Memory,
    Writer(SharedWriter),
    Sink(Mutex<OpenSink>),
}

pub(crate) enum Opened {
    AlreadyThere(Stored),
    Ready {
        output: Arc<dyn Output>,
        plan: Plan,
        damaged: bool,
    },
}

impl Target {
    pub(crate) fn path(&self) -> Option<&Path> {
        match self {
            Target::Folder(path) | Target::Device(path) => Some(path),
            Target::Memory | Target::Writer(_) | Target::Sink(_) => None,
        }
    }

    /// `state` is the folder for a device's resume state.
    pub(crate) fn open(
        self,
        overwrite: bool,
        unsafe_links: bool,
        state: Option<PathBuf>,
    ) -> Result<Destination, Error> {
        Ok(match self {
            Target::Folder(path) => {
                Destination::Folder(Folder::open(&path, overwrite)?.unsafe_links(unsafe_links))
            }
            Target::Device(path) => {
                let state = state.unwrap_or_else(temporary_folder);
                Destination::Device(Arc::new(Device::open(&path, state)?))
            }
            Target::Memory => Destination::Memory,
            Target::Writer(writer) => Destination::Writer(SharedWriter::new(writer)),
            Target::Sink(open) => Destination::Sink(Mutex::new(open)),
        })
    }
}

impl Destination {
    /// Whether `job` may write where only one transfer can, so that the others must be dropped.
    pub(crate) fn is_claimed_by(&self, job: &Job) -> bool {
        match self {
            Destination::Device(_) => true,
            Destination::Writer(_) => job.decodes(),
            Destination::Folder(_) | Destination::Memory | Destination::Sink(_) => false,
        }
    }

    pub(crate) fn open(&self, offer: &Arc<Offer>) -> Result<Opened, Error> {
        let (id, symbol_size) = (offer.id().to_u64(), offer.symbol_size());
        let into_sink = |sink: Box<dyn Sink>| {
            let ordered = sink.in_order();
            Opened::new(
                SinkOutput::new(sink, symbol_size),
                ordered,
                Resume::default(),
            )
        };
        Ok(match (self, offer.manifest().cloned()) {
            (Destination::Device(_) | Destination::Writer(_), Some(manifest)) if !matches!(manifest.entries(), [entry] if entry.kind() == EntryKind::File) =>
            {
                let reason = "it is a folder or several files, which only a folder can take";
                return Err(Error::Refused(offer.refusal(reason.into())));
            }
            (Destination::Folder(folder), Some(manifest)) => {
                match folder.stage(id, manifest, symbol_size)? {
                    Staged::AlreadyThere(published) => Opened::AlreadyThere(published.into()),
                    Staged::Open(staging, resume) => Opened::new(staging, false, resume),
                }
            }
            (Destination::Folder(folder), None) => {
                let staging = folder.stage_stream(id, offer.name(), symbol_size)?;
                Opened::new(staging, true, Resume::default())
            }
            (Destination::Device(device), Some(manifest)) => {
                let (image, resume) = Image::of_file(device.clone(), id, manifest, symbol_size)?;
                Opened::new(image, false, resume)
            }
            (Destination::Device(device), None) => {
                let image = Image::of_stream(device.clone(), symbol_size);
                Opened::new(image, true, Resume::default())
            }
            (Destination::Memory, _) => {
                Opened::new(Memory::new(offer.clone()), false, Resume::default())
            }
            (Destination::Writer(writer), _) => into_sink(Box::new(writer.clone())),
            (Destination::Sink(open), _) => into_sink(lock(open)(offer).map_err(Error::Sink)?),
        })
    }
}

impl Opened {
    fn new(output: impl Output + 'static, ordered: bool, resume: Resume) -> Self {
        Opened::Ready {
            plan: Plan {
                durable: output.resumes(),
                ordered,
                done: resume.done,
                stored: resume.stored,
            },
            output: Arc::new(output),
            damaged: resume.damaged,
        }
    }
}
