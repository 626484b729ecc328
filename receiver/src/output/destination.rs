//! The kinds of destination, and how each opens an output for a transfer.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use ripplecast_net::files::temporary_folder;
use ripplecast_net::lock;
use ripplecast_proto::manifest::{EntryKind, Manifest};
use ripplecast_proto::receive::{Job, Plan};

use super::delivery::Delivery;
use super::interface::{Output, Version};
use super::memory::Memory;
use super::sink::{OpenSink, SharedWriter, Sink, SinkOutput};
use crate::disk::{
    Device, Folder, Image, OldCopies, Partial, PartialKind, Present, Request, Resume, Staged,
    check_base_path, partials,
};
use crate::error::Error;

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
    Folder(Folder, Option<ExtraSpace>),
    Device(Arc<Device>),
    Memory,
    Writer(SharedWriter),
    Sink(Mutex<OpenSink>),
}

/// How the builder was told to use a folder or a device.
#[derive(Default)]
pub(crate) struct Storing {
    pub(crate) overwrite: bool,
    pub(crate) unsafe_links: bool,
    /// The folder for a device's resume state.
    pub(crate) state: Option<PathBuf>,
    pub(crate) extra_space: Option<ExtraSpace>,
}

/// Gives the space that the owner needs in the folder, for a transfer of files.
pub(crate) type ExtraSpace = Box<dyn Fn(&Manifest) -> u64 + Send + Sync>;

pub(crate) struct Opened {
    pub(crate) output: Delivery,
    pub(crate) plan: Plan,
    pub(crate) damaged: bool,
    pub(crate) already_there: bool,
}

impl Target {
    /// Fails unless `base` can serve as an old copy for this target.
    pub(crate) fn check_base(&self, base: &Path) -> Result<(), Error> {
        let device = match self {
            Target::Device(path) => Some(path.as_path()),
            _ => None,
        };
        Ok(check_base_path(base, device)?)
    }

    pub(crate) fn open(self, storing: Storing, follow: bool) -> Result<Destination, Error> {
        Ok(match self {
            Target::Folder(path) => {
                let folder = Folder::open(&path, storing.overwrite)?
                    .unsafe_links(storing.unsafe_links)
                    .orders_versions(follow && storing.overwrite);
                Destination::Folder(folder, storing.extra_space)
            }
            Target::Device(path) => {
                let state = storing.state.unwrap_or_else(temporary_folder);
                Destination::Device(Arc::new(Device::open(&path, state)?))
            }
            Target::Memory => Destination::Memory,
            Target::Writer(writer) => Destination::Writer(SharedWriter::new(writer)),
            Target::Sink(open) => Destination::Sink(Mutex::new(open)),
        })
    }
}

impl Destination {
    /// Whether only one transfer can write to it.
    pub(crate) fn is_exclusive(&self) -> bool {
        matches!(self, Destination::Device(_) | Destination::Writer(_))
    }

    /// Whether an earlier run has left a transfer that could be resumed here.
    pub(crate) fn has_partials(&self) -> bool {
        let (folder, kind, device) = match self {
            Destination::Folder(folder, _) => (&folder.path, PartialKind::Files, None),
            Destination::Device(device) => {
                let path = std::path::absolute(&device.path).ok();
                (&device.state, PartialKind::Device, path)
            }
            Destination::Memory | Destination::Writer(_) | Destination::Sink(_) => return false,
        };
        let resumes = |it: &Partial| it.kind == kind && it.device == device && !it.in_use;
        partials(folder).is_ok_and(|all| all.iter().any(resumes))
    }

    /// Whether `job` may write where only one transfer can, so that the others must be dropped.
    pub(crate) fn is_claimed_by(&self, job: &Job) -> bool {
        match self {
            Destination::Device(_) => true,
            Destination::Writer(_) => job.decodes(),
            Destination::Folder(..) | Destination::Memory | Destination::Sink(_) => false,
        }
    }

    /// `base` is the old copy that the owner has named.
    pub(crate) fn open(&self, version: &Version, base: Option<&Path>) -> Result<Opened, Error> {
        let offer = &version.offer;
        // What is being replaced is compared only for a sender that listens. Any other sends every
        // block anyway, and a disk that is kept busy might miss them.
        let is_update = offer.manifest().is_some_and(|it| it.base().is_some());
        let compares = offer.has_feedback() && !is_update;
        let old = |output| (offer.manifest().cloned()).map(|it| OldCopies::find(it, base, output));
        let (id, symbol_size) = (offer.id().to_u64(), offer.symbol_size());
        let into_sink = |sink: Box<dyn Sink>| {
            let ordered = sink.in_order();
            let output = SinkOutput::new(sink, offer)?;
            Ok::<_, Error>(Opened::new(output, ordered, Resume::default()).with(old(None)))
        };
        Ok(match (self, offer.manifest().cloned()) {
            (Destination::Device(_) | Destination::Writer(_), Some(manifest)) if !matches!(manifest.entries(), [entry] if entry.kind() == EntryKind::File) =>
            {
                let reason = "it is a folder or several files, which only a folder can take";
                return Err(Error::Refused(offer.refusal(reason.into())));
            }
            (Destination::Folder(folder, extra_space), Some(manifest)) => {
                let blocks = manifest.block_count();
                let request = Request {
                    id,
                    symbol_size,
                    sent: version.sent,
                    extra_space: extra_space.as_ref().map_or(0, |of| of(&manifest)),
                };
                match folder.stage(manifest, request)? {
                    Staged::AlreadyThere(present) => Opened::already_there(present, blocks),
                    Staged::Open(staging, resume) => {
                        let looks = is_update || compares && staging.replaces_files();
                        Opened::new(staging, false, resume).with(old(looks.then_some(&folder.path)))
                    }
                }
            }
            (Destination::Folder(folder, _), None) => {
                let staging = folder.stage_stream(id, offer.name(), symbol_size)?;
                Opened::new(staging, true, Resume::default())
            }
            (Destination::Device(device), Some(manifest)) => {
                let (mut image, resume) =
                    Image::of_file(device.clone(), id, manifest.clone(), symbol_size)?;
                if compares {
                    image = image.comparing(manifest);
                }
                let old = old(None).map(OldCopies::for_device);
                let mut opened = Opened::new(image, false, resume).with(old);
                opened.plan.reuses |= compares;
                opened
            }
            (Destination::Device(device), None) => {
                let image = Image::of_stream(device.clone(), symbol_size);
                Opened::new(image, true, Resume::default())
            }
            (Destination::Memory, _) => {
                Opened::new(Memory::new(offer.clone()), false, Resume::default()).with(old(None))
            }
            (Destination::Writer(writer), _) => into_sink(Box::new(writer.clone()))?,
            (Destination::Sink(open), _) => into_sink(lock(open)(offer).map_err(Error::Sink)?)?,
        })
    }
}

impl Opened {
    /// Whether it starts with something that was there before.
    pub(crate) fn has_progress(&self) -> bool {
        !self.plan.done.is_empty() || !self.plan.stored.is_empty()
    }

    fn new(output: impl Output + 'static, ordered: bool, resume: Resume) -> Self {
        Opened {
            plan: Plan {
                durable: output.resumes(),
                ordered,
                reuses: false,
                done: resume.done,
                stored: resume.stored,
            },
            output: Delivery {
                output: Box::new(output),
                old: None,
            },
            damaged: resume.damaged,
            already_there: false,
        }
    }

    fn with(mut self, old: Option<OldCopies>) -> Self {
        self.plan.reuses = old.as_ref().is_some_and(OldCopies::may_have_blocks);
        self.output.old = old;
        self
    }

    fn already_there(present: Present, blocks: u32) -> Self {
        let resume = Resume {
            done: (0..blocks).collect(),
            ..Resume::default()
        };
        Opened {
            already_there: true,
            ..Opened::new(present, false, resume)
        }
    }
}
