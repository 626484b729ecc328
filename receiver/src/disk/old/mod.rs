//! Old copies of a transfer's files, which spare it packets. They are only ever read.

mod copy;
mod overlap;

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ripplecast_proto::manifest::{Entry, Manifest, escape};

use super::error::{DiskError, bytes, show};
use copy::{OldCopy, only_name, open_named, open_tree};

/// Fails unless `base` can be read, and shares no byte with the `device` that will be written.
pub(crate) fn check_base_path(base: &Path, device: Option<&Path>) -> Result<(), DiskError> {
    let failed = |cause| DiskError::Base {
        path: base.into(),
        cause,
    };
    open_named(base).map_err(failed)?;
    match device.is_some_and(|device| overlap::overlaps(base, device)) {
        true => Err(failed(io::Error::other(OVERLAPS))),
        false => Ok(()),
    }
}

/// The places that may hold a transfer's blocks, or for an update the base that it refers to.
pub(crate) struct OldCopies {
    manifest: Arc<Manifest>,
    copies: Vec<OldCopy>,
    /// The one that has passed as the base.
    base: AtomicUsize,
    /// What to say if there is no copy to try.
    why_none: String,
}

impl OldCopies {
    /// `base` is the path that the user has named, and `output` a folder to look in as well.
    pub(crate) fn find(
        manifest: Arc<Manifest>,
        base: Option<&Path>,
        output: Option<&Path>,
    ) -> Self {
        let listing = manifest.base().unwrap_or(&manifest);
        let mut copies: Vec<_> = base
            .into_iter()
            .flat_map(|it| OldCopy::at(it, listing))
            .collect();
        // An update is often received under the name that it replaces, whatever the sender called
        // its old copy.
        let renamed = only_name(&manifest).filter(|new| {
            only_name(listing)
                .is_some_and(|old| old.kind() == new.kind() && old.path() != new.path())
        });
        for name in [None]
            .into_iter()
            .chain(renamed.map(|it| Some(it.path().to_vec())))
        {
            copies.extend(
                output
                    .and_then(open_tree)
                    .map(|it| OldCopy::Folder(it, name)),
            );
        }
        Self {
            manifest,
            copies,
            base: AtomicUsize::new(usize::MAX),
            why_none: match base {
                Some(base) => format!("{} is not a folder", show(base)),
                None => "none was named".into(),
            },
        }
    }

    /// For an output that is a device, whose owner may expect it to serve as its own base.
    pub(crate) fn for_device(mut self) -> Self {
        self.why_none += NOT_FROM_ITSELF;
        self
    }

    /// Whether blocks may be found whole. An update's refer to its base instead.
    pub(crate) fn may_have_blocks(&self) -> bool {
        !self.copies.is_empty() && self.manifest.base().is_none()
    }

    /// Fills `bytes` with a block, if a copy has bytes that pass its hash.
    pub(crate) fn read_block(&self, block: u32, bytes: &mut [u8]) -> bool {
        let (manifest, start) = (&*self.manifest, self.manifest.block_range(block).start);
        self.copies.iter().any(|copy| {
            copy.reader(manifest).read(start, bytes).is_ok() && manifest.verify_block(block, bytes)
        })
    }

    /// Finds the copy whose files are the base, or says what is missing.
    pub(crate) fn check_base(&self) -> Result<(), DiskError> {
        let Some(listing) = self.manifest.base() else {
            return Ok(());
        };
        let mut nearest: Option<(&OldCopy, Fault)> = None;
        for (index, copy) in self.copies.iter().enumerate() {
            let Err(fault) = check(copy, listing) else {
                self.base.store(index, Ordering::Relaxed);
                return Ok(());
            };
            if nearest
                .as_ref()
                .is_none_or(|(_, best)| fault.nearness() > best.nearness())
            {
                nearest = Some((copy, fault));
            }
        }
        let entry = nearest.as_ref().map_or(0, |(_, fault)| fault.entry);
        let entry = &listing.entries()[entry];
        Err(DiskError::NoBase {
            needed: describe(listing, entry),
            found: match nearest {
                Some((copy, fault)) => format!("{} {}", show(&copy.shown(entry)), fault.words()),
                None => self.why_none.clone(),
            },
        })
    }

    /// Gives a function that fills bytes from an offset in the base, and returns whether it could.
    pub(crate) fn base_reader(&self) -> impl FnMut(u64, &mut [u8]) -> bool {
        let copy = self.copies.get(self.base.load(Ordering::Relaxed));
        let mut reader = copy
            .zip(self.manifest.base())
            .map(|(it, base)| it.reader(base));
        move |offset, bytes| {
            reader
                .as_mut()
                .is_some_and(|it| it.read(offset, bytes).is_ok())
        }
    }
}

const OVERLAPS: &str = "it is, or overlaps, the device that is to be written, so a crash would \
                        leave neither version";
const NOT_FROM_ITSELF: &str =
    " (a device is never patched from itself, since a crash would leave neither version)";
/// Small enough to stay in a core's cache from the read to the hash.
const PIECE: usize = 256 << 10;

/// Why a copy is not the base.
struct Fault {
    entry: usize,
    /// All its files were there, with their sizes.
    has_sizes: bool,
    /// `None` if the file only differs.
    cause: Option<io::Error>,
}

impl Fault {
    /// Orders copies by how likely the user meant them.
    fn nearness(&self) -> impl Ord {
        (self.has_sizes, self.entry, !self.is_missing())
    }

    fn is_missing(&self) -> bool {
        (self.cause.as_ref()).is_some_and(|cause| cause.kind() == ErrorKind::NotFound)
    }

    fn words(&self) -> String {
        match &self.cause {
            None => "is different".into(),
            Some(_) if self.is_missing() => "is missing".into(),
            Some(cause) => format!("cannot be read: {cause}"),
        }
    }
}

/// Sizes come first, since they rule out most wrong copies at once.
fn check(copy: &OldCopy, listing: &Manifest) -> Result<(), Fault> {
    let (mut reader, mut scratch) = (copy.reader(listing), vec![0; PIECE]);
    for has_sizes in [false, true] {
        for (entry, _) in (listing.entries().iter().enumerate()).filter(|it| it.1.size() > 0) {
            let passes = match has_sizes {
                false => reader.has_size(entry),
                true => reader.has_hash(entry, &mut scratch),
            };
            if !matches!(passes, Ok(true)) {
                let cause = passes.err();
                return Err(Fault {
                    entry,
                    has_sizes,
                    cause,
                });
            }
        }
    }
    Ok(())
}

/// The base, in words that let a user find it. `entry` is the file that was at fault.
fn describe(listing: &Manifest, entry: &Entry) -> String {
    let name = escape(listing.name());
    let Some(hash) = entry.hash().map(|&hash| blake3::Hash::from_bytes(hash)) else {
        return format!("the folder {name}");
    };
    let file = format!(
        "{} ({}, BLAKE3 {hash})",
        escape(entry.path()),
        bytes(entry.size())
    );
    match listing.entries() {
        [_] => file,
        _ => format!("the folder {name}, with {file}"),
    }
}
