//! The inputs that the user named.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, FileType, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use ripplecast_proto::manifest::{Entry, ManifestError, check_name};

use super::files::{Location, Root, open};
use super::{Input, ReadAt, Skipped, SourceError};

/// An input that exists and can be read.
pub(super) struct NamedInput {
    pub(super) root: Root,
    pub(super) entry: Entry,
    /// `None` for an input that has no path.
    pub(super) metadata: Option<Metadata>,
}

/// Checks all inputs before any folder is walked, so that a typo in the last one fails at once.
///
/// With `skipped`, a path that exists but cannot be read is added to that, unless nothing can be.
pub(super) fn resolve(
    mut inputs: Vec<Input>,
    is_excluded: impl Fn(&[u8], bool) -> bool,
    skipped: Option<&mut Vec<Skipped>>,
) -> Result<Vec<NamedInput>, SourceError> {
    let (mut all, mut unreadable, any_named) = (Vec::new(), Vec::new(), !inputs.is_empty());
    inputs.retain(|input| match input {
        Input::Path(path) => {
            let name = base_name(path).ok().flatten();
            !name.is_some_and(|name| is_excluded(&name, path.is_dir()))
        }
        Input::Bytes { name, .. } | Input::Reader { name, .. } => !is_excluded(name, false),
    });
    if any_named && inputs.is_empty() {
        return Err(SourceError::AllExcluded);
    }
    for input in inputs {
        let named = match input {
            Input::Path(path) => from_path(path),
            Input::Bytes { name, data } => from_reader(name, Box::new(Memory(data))),
            Input::Reader { name, reader } => from_reader(name, reader),
        };
        match named {
            Ok(named) => all.push(named),
            Err(error) if skipped.is_some() && is_unreadable(&error) => unreadable.push(error),
            Err(error) => return Err(error),
        }
    }
    if all.is_empty() {
        let first = unreadable.into_iter().next();
        return Err(first.unwrap_or(ManifestError::Empty.into()));
    }
    if let Some(skipped) = skipped {
        for error in unreadable {
            skipped.push(Skipped::after(error)?);
        }
    }
    let mut seen = HashMap::new();
    for named in &all {
        if let Some(first) = seen.insert(named.entry.path(), &named.root.shown) {
            let (first, second) = (first.clone(), named.root.shown.clone());
            return Err(SourceError::SameName { first, second });
        }
    }
    Ok(all)
}

/// Gives an entry the mode and the time of what it describes.
pub(super) fn with_metadata(entry: Entry, metadata: &Metadata) -> Entry {
    let entry = entry.with_mode(metadata.mode());
    match metadata.modified() {
        Ok(time) => entry.with_modified(time),
        Err(_) => entry,
    }
}

/// Words for something that is not a file, a folder or a link.
pub(super) fn describe(kind: FileType) -> &'static str {
    match kind {
        _ if kind.is_fifo() => "a pipe",
        _ if kind.is_socket() => "a socket",
        _ if kind.is_char_device() => "a character device",
        _ if kind.is_block_device() => "a block device",
        _ => "not a regular file",
    }
}

/// A path that leads nowhere is more likely mistyped than unreadable.
fn is_unreadable(error: &SourceError) -> bool {
    use io::ErrorKind::{NotADirectory, NotFound};
    let is_typo = |error: &io::Error| matches!(error.kind(), NotFound | NotADirectory);
    error.is_confined() && !matches!(error, SourceError::Read { error, .. } if is_typo(error))
}

fn from_reader(name: Vec<u8>, reader: Box<dyn ReadAt>) -> Result<NamedInput, SourceError> {
    check_name(&name)?;
    let shown = OsStr::from_bytes(&name).into();
    let entry = Entry::file(name, reader.size(), [0; 32]);
    let location = Location::Reader(reader);
    Ok(NamedInput {
        root: Root { shown, location },
        entry,
        metadata: None,
    })
}

fn from_path(shown: PathBuf) -> Result<NamedInput, SourceError> {
    let unreadable = |error| SourceError::Read {
        path: shown.clone(),
        error,
    };
    let not_a_file = |kind| SourceError::NotAFile {
        path: shown.clone(),
        kind,
    };
    let metadata = fs::metadata(&shown).map_err(unreadable)?;
    let Some(name) = base_name(&shown).map_err(unreadable)? else {
        return Err(SourceError::NoName { path: shown });
    };
    check_name(&name)?;
    let mut location = Location::Path(std::path::absolute(&shown).map_err(unreadable)?);
    let entry = if metadata.is_dir() {
        fs::read_dir(shown.join(".")).map_err(unreadable)?;
        with_metadata(Entry::folder(name), &metadata)
    } else if metadata.is_file() {
        let file = open(&shown, 0).map_err(unreadable)?;
        if has_false_size(&file, metadata.len()) {
            return Err(not_a_file("a file that does not know its size"));
        }
        with_metadata(Entry::file(name, metadata.len(), [0; 32]), &metadata)
    } else if metadata.file_type().is_block_device() {
        let device = Device::open(&shown).map_err(unreadable)?;
        let entry = Entry::file(name, device.size, [0; 32]);
        location = Location::Reader(Box::new(device));
        // A device node's time says nothing about its content.
        entry.with_mode(metadata.mode())
    } else {
        return Err(not_a_file(describe(metadata.file_type())));
    };
    Ok(NamedInput {
        root: Root { shown, location },
        entry,
        metadata: Some(metadata),
    })
}

/// The name that a path is sent under. A link keeps its own name; only `.` and `..` are resolved
/// through the file system.
fn base_name(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let name_of = |path: &Path| path.file_name().map(|name| name.as_bytes().to_vec());
    match name_of(path) {
        Some(name) => Ok(Some(name)),
        None => Ok(name_of(&path.canonicalize()?)),
    }
}

/// Whether a file's content disagrees with its size. Files in `/proc` claim to be empty, and those
/// in `/sys` claim to fill a page.
fn has_false_size(file: &File, size: u64) -> bool {
    let ends_elsewhere = file
        .read_at(&mut [0], size.saturating_sub(1))
        .is_ok_and(|read| read as u64 != size.min(1));
    // An ordinary file that is being written reports its new size.
    ends_elsewhere && file.metadata().is_ok_and(|now| now.len() == size)
}

struct Memory(Bytes);

impl ReadAt for Memory {
    fn size(&self) -> u64 {
        self.0.len() as u64
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        buf.copy_from_slice(&self.0[offset as usize..][..buf.len()]);
        Ok(())
    }
}

/// A block device. It stays open, because Linux drops a device's cached pages when its last user
/// closes it.
struct Device {
    file: File,
    size: u64,
}

impl Device {
    fn open(path: &Path) -> io::Result<Self> {
        let mut file = File::open(path)?;
        match file.seek(SeekFrom::End(0))? {
            0 => Err(io::Error::other(
                "the device reports no size; check that it holds a medium, \
                 or pipe it into `ripplecast send -`",
            )),
            size => Ok(Self { file, size }),
        }
    }
}

impl ReadAt for Device {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buf, offset)
    }
}
