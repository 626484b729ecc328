//! Where verified blocks go.

use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use ripplecast_proto::receive::Plan;

use crate::disk::{Folder, Published, Spool, Staged, Staging, StreamStaging};
use crate::{EntryKind, Error, Offer, lock};

mod memory;
mod sink;

pub use sink::Sink;

use memory::Memory;
use sink::{OpenSink, SharedWriter, Sunk};

/// What the builder was told.
pub(crate) enum Target {
    Folder(PathBuf),
    Memory,
    Writer(Box<dyn Write + Send>),
    Sink(OpenSink),
}

/// Opens an [`Output`] for each transfer.
pub(crate) enum Destination {
    Folder(Folder),
    Memory,
    Writer(SharedWriter),
    Sink(Mutex<OpenSink>),
}

/// Takes one transfer's blocks, from any thread.
pub(crate) trait Output: Send + Sync {
    fn write(&self, block: u32, offset: u64, data: &[u8]) -> Result<(), Error>;

    fn spool(&self) -> Option<&Spool>;

    /// The block is taking long enough to be spooled, so there is time to prepare for it.
    fn expect(&self, _block: u32, _spooled: usize) {}

    /// The block's spooled symbols are of no more use.
    fn forget(&self, block: u32) {
        if let Some(spool) = self.spool() {
            spool.remove(block);
        }
    }

    /// Every block has been written.
    fn finish(&self) -> Result<Stored, Error>;

    /// Whether a later run can go on from what this one leaves.
    fn resumes(&self) -> bool {
        false
    }

    /// Removes the spool, and whatever was kept for the sake of resuming.
    fn discard(&self) {}
}

pub(crate) enum Opened {
    AlreadyThere(Stored),
    Ready {
        output: Arc<dyn Output>,
        plan: Plan,
        damaged: bool,
    },
}

#[derive(Default)]
pub(crate) struct Stored {
    pub(crate) paths: Vec<PathBuf>,
    pub(crate) skipped: Vec<String>,
    pub(crate) data: Option<Bytes>,
}

impl Destination {
    pub(crate) fn new(target: Target, overwrite: bool) -> Result<Self, Error> {
        Ok(match target {
            Target::Folder(path) => Destination::Folder(Folder::open(&path, overwrite)?),
            Target::Memory => Destination::Memory,
            Target::Writer(writer) => Destination::Writer(SharedWriter::new(writer)),
            Target::Sink(open) => Destination::Sink(Mutex::new(open)),
        })
    }

    pub(crate) fn open(&self, offer: &Arc<Offer>) -> Result<Opened, Error> {
        let ready = |output, plan| Opened::Ready {
            output,
            plan,
            damaged: false,
        };
        let sink: Box<dyn Sink> = match self {
            Destination::Folder(folder) => return stage(folder, offer),
            Destination::Memory => {
                return Ok(ready(Arc::new(Memory::new(offer.clone())), Plan::default()));
            }
            Destination::Sink(open) => lock(open)(offer).map_err(Error::Sink)?,
            Destination::Writer(writer) => {
                match offer.manifest().map(|manifest| manifest.entries()) {
                    None => Box::new(writer.clone()),
                    Some([entry]) if entry.kind() == EntryKind::File => Box::new(writer.clone()),
                    Some(_) => {
                        let reason =
                            "it is a folder or several files, which only a folder can take";
                        return Err(Error::Refused(offer.refusal(reason.into())));
                    }
                }
            }
        };
        let plan = Plan {
            spool: true,
            ordered: sink.in_order(),
            ..Plan::default()
        };
        Ok(ready(
            Arc::new(Sunk::new(sink, Spool::temporary(offer.symbol_size())?)),
            plan,
        ))
    }
}

/// Runs code that calls the owner's, whose panic must cost one transfer and not a thread.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    let panicked = |_| Err(Error::Sink(io::Error::other("the destination panicked")));
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(panicked)
}

/// Resume state that nobody has come back to for this long is removed.
const KEEP_STATE: Duration = Duration::from_secs(30 * 24 * 3600);

fn stage(folder: &Folder, offer: &Offer) -> Result<Opened, Error> {
    let (id, symbol_size) = (offer.id().to_u64(), offer.symbol_size());
    let Some(manifest) = offer.manifest() else {
        let output = Arc::new(folder.stage_stream(id, offer.name(), symbol_size)?);
        return Ok(Opened::Ready {
            output,
            plan: Plan {
                spool: true,
                ..Plan::default()
            },
            damaged: false,
        });
    };
    let staged = folder.stage(id, manifest.clone(), symbol_size);
    folder.prune(KEEP_STATE);
    Ok(match staged? {
        Staged::AlreadyThere(published) => Opened::AlreadyThere(published.into()),
        Staged::Open(staging, resume) => {
            let plan = Plan {
                spool: true,
                durable: true,
                ordered: false,
                done: resume.done,
                spooled: resume.spooled,
            };
            Opened::Ready {
                output: Arc::new(staging),
                plan,
                damaged: resume.damaged,
            }
        }
    })
}

impl From<Published> for Stored {
    fn from(published: Published) -> Self {
        Stored {
            paths: published.paths,
            skipped: published.skipped,
            data: None,
        }
    }
}

impl Output for Staging {
    fn write(&self, block: u32, _: u64, data: &[u8]) -> Result<(), Error> {
        Ok(self.write_block(block, data)?)
    }

    fn spool(&self) -> Option<&Spool> {
        Some(Staging::spool(self))
    }

    fn expect(&self, block: u32, spooled: usize) {
        Staging::expect(self, block, spooled);
    }

    fn forget(&self, block: u32) {
        Staging::forget(self, block);
    }

    fn finish(&self) -> Result<Stored, Error> {
        Ok(self.publish()?.into())
    }

    fn resumes(&self) -> bool {
        true
    }

    fn discard(&self) {
        Staging::discard(self);
    }
}

impl Output for StreamStaging {
    fn write(&self, _: u32, _: u64, data: &[u8]) -> Result<(), Error> {
        Ok(self.append(data)?)
    }

    fn spool(&self) -> Option<&Spool> {
        Some(StreamStaging::spool(self))
    }

    fn finish(&self) -> Result<Stored, Error> {
        Ok(self.publish()?.into())
    }

    fn discard(&self) {
        StreamStaging::discard(self);
    }
}
