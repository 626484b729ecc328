//! Maps offsets in the transfer's byte stream to files, and reads from them.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata, OpenOptions};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use ripplecast_net::files::read_exact_at;
use ripplecast_proto::manifest::Entry;

use super::renames::Renames;
use super::{PIECE, ReadAt, SourceError};

/// The files of a transfer, in stream order.
#[derive(Default)]
pub(super) struct Files {
    pub(super) roots: Vec<Root>,
    pub(super) list: Vec<SourceFile>,
    /// `None` until the files are hashed. An inode's number is reused, so only the hashes can show
    /// that a file under another name is the same.
    pub(super) renames: Option<Renames>,
}

/// One input.
pub(super) struct Root {
    /// As the user wrote it, for messages.
    pub(super) shown: PathBuf,
    pub(super) location: Location,
}

pub(super) enum Location {
    /// Absolute, so that the program may change its working directory.
    Path(PathBuf),
    Reader(Box<dyn ReadAt>),
}

/// One file, and where it lies in the byte stream.
pub(super) struct SourceFile {
    pub(super) entry: u32,
    pub(super) root: u32,
    pub(super) offset: u64,
    pub(super) size: u64,
    /// The [`stamp`] last seen.
    pub(super) stamp: AtomicU64,
    pub(super) inode: u64,
    pub(super) may_have_holes: bool,
    /// It has grown or been renamed, so its path no longer holds just what is sent.
    pub(super) is_outdated: AtomicBool,
}

impl Files {
    pub(super) fn size(&self) -> u64 {
        self.list.last().map_or(0, SourceFile::end)
    }

    /// The files that have bytes in a range of the stream, by their place in the list.
    pub(super) fn within(&self, range: Range<u64>) -> impl Iterator<Item = (usize, &SourceFile)> {
        let first = self.list.partition_point(|file| file.end() <= range.start);
        (first..)
            .zip(&self.list[first..])
            .take_while(move |(_, file)| file.offset < range.end)
            .filter(|(_, file)| file.size > 0)
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let root_bytes = |root: &Root| match &root.location {
            Location::Path(path) => root.shown.capacity() + path.capacity(),
            Location::Reader(_) => root.shown.capacity(),
        };
        self.roots.iter().map(root_bytes).sum::<usize>()
            + self.roots.capacity() * size_of::<Root>()
            + self.list.capacity() * size_of::<SourceFile>()
    }
}

impl SourceFile {
    pub(super) fn end(&self) -> u64 {
        self.offset + self.size
    }
}

/// One thread's access to the files. It keeps at most one of them open.
pub(crate) struct Reader<'a> {
    files: &'a Files,
    entries: &'a [Entry],
    open: Option<(usize, File)>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(files: &'a Files, entries: &'a [Entry]) -> Self {
        let open = None;
        Self {
            files,
            entries,
            open,
        }
    }

    /// Fills `buf` from the stream.
    pub(crate) fn read(&mut self, at: u64, buf: &mut [u8]) -> Result<(), SourceError> {
        let end = at + buf.len() as u64;
        for (index, file) in self.files.within(at..end) {
            let (from, to) = (file.offset.max(at), file.end().min(end));
            let part = &mut buf[(from - at) as usize..(to - at) as usize];
            self.read_file(index, from - file.offset, part)?;
        }
        Ok(())
    }

    /// Fills `buf` from one file.
    pub(super) fn read_file(
        &mut self,
        index: usize,
        offset: u64,
        buf: &mut [u8],
    ) -> Result<(), SourceError> {
        let may_have_holes = self.files.list[index].may_have_holes;
        let result = match &self.root(index).location {
            Location::Reader(reader) => reader.read_at(offset, buf),
            Location::Path(root) => self
                .file(index, root)
                .and_then(|file| read_exact_at(file, buf, offset, may_have_holes)),
        };
        result.map_err(|error| self.failed(index, error))
    }

    /// Hashes a whole file afresh, asking `proceed` before each piece.
    pub(super) fn hash_file(
        &mut self,
        index: usize,
        proceed: impl Fn() -> Result<(), SourceError>,
    ) -> Result<[u8; 32], SourceError> {
        let size = self.files.list[index].size;
        let mut buf = vec![0; size.min(PIECE as u64) as usize];
        let mut hasher = blake3::Hasher::new();
        for offset in (0..size).step_by(PIECE) {
            proceed()?;
            let piece = &mut buf[..(size - offset).min(PIECE as u64) as usize];
            self.read_file(index, offset, piece)?;
            hasher.update(piece);
        }
        Ok(hasher.finalize().into())
    }

    /// Fails if a file is gone or has shrunk. Otherwise returns the file's [`stamp`] if that has
    /// changed, in which case only comparing the content can tell whether the bytes to send did.
    pub(super) fn inspect(&self, index: usize) -> Result<Option<u64>, SourceError> {
        let file = &self.files.list[index];
        let metadata = match (&self.root(index).location, &self.open) {
            (Location::Reader(reader), _) if reader.size() == file.size => return Ok(None),
            (Location::Reader(_), _) => return Err(self.changed(index)),
            (_, Some((open, handle))) if *open == index => handle.metadata(),
            (Location::Path(root), _) => {
                let stat = |path: &Path, follow| match follow {
                    true => fs::metadata(path),
                    false => fs::symlink_metadata(path),
                };
                self.access(index, root, stat, |metadata| Some(metadata.ino()))
            }
        };
        let metadata = metadata.map_err(|error| self.failed(index, error))?;
        // The start of a longer file that has taken this one's place is no version of it.
        let has_grown = metadata.len() > file.size && metadata.ino() == file.inode;
        if !metadata.is_file() || !(metadata.len() == file.size || has_grown) {
            return Err(self.changed(index));
        }
        file.is_outdated.fetch_or(has_grown, Ordering::Relaxed);
        let now = stamp(&metadata);
        Ok((now != file.stamp.load(Ordering::Relaxed)).then_some(now))
    }

    /// Whether a file is read through a path, and not from a device or the caller's reader.
    pub(super) fn has_path(&self, index: usize) -> bool {
        matches!(self.root(index).location, Location::Path(_))
    }

    pub(super) fn changed(&self, index: usize) -> SourceError {
        let path = self.shown(index);
        SourceError::Changed { path }
    }

    fn file(&mut self, index: usize, root: &Path) -> io::Result<&File> {
        let file = match self.open.take().filter(|(open, _)| *open == index) {
            Some((_, file)) => file,
            None => {
                let open = |path: &Path, follow| match follow {
                    true => open(path, 0),
                    false => open(path, libc::O_NOFOLLOW),
                };
                self.access(index, root, open, |file| Some(file.metadata().ok()?.ino()))?
            }
        };
        Ok(&self.open.insert((index, file)).1)
    }

    /// Calls `action` on a file's path, or on its new path if it was renamed. `action` is told
    /// whether to follow a link there, and `inode` says which file it reached.
    fn access<T>(
        &self,
        index: usize,
        root: &Path,
        action: impl Fn(&Path, bool) -> io::Result<T>,
        inode: impl Fn(&T) -> Option<u64>,
    ) -> io::Result<T> {
        let (file, inner) = (&self.files.list[index], self.inner_path(index));
        let path = inner.map_or_else(|| root.into(), |inner| root.join(inner));
        let result = action(&path, inner.is_none());
        if let Some(renames) = &self.files.renames
            && result.as_ref().ok().and_then(inode) != Some(file.inode)
            && let Some(renamed) = renames.find(index, &path, file.inode)
        {
            file.is_outdated.store(true, Ordering::Relaxed);
            return action(&renamed, false);
        }
        result
    }

    fn root(&self, index: usize) -> &'a Root {
        &self.files.roots[self.files.list[index].root as usize]
    }

    /// The path below the input; none for the input itself.
    fn inner_path(&self, index: usize) -> Option<&'a OsStr> {
        let path = self.entries[self.files.list[index].entry as usize].path();
        let slash = path.iter().position(|&byte| byte == b'/')?;
        Some(OsStr::from_bytes(&path[slash + 1..]))
    }

    pub(super) fn shown(&self, index: usize) -> PathBuf {
        let mut path = self.root(index).shown.clone();
        path.extend(self.inner_path(index));
        path
    }

    /// Classifies a read error. A file that is now shorter, gone or of another type has changed;
    /// any other error is a failure to read.
    fn failed(&self, index: usize, error: io::Error) -> SourceError {
        use libc::{EISDIR, ELOOP, ENOENT, ENOTDIR, ESPIPE, ESTALE};
        match error.raw_os_error() {
            Some(ENOENT | ENOTDIR | EISDIR | ELOOP | ESPIPE | ESTALE) => self.changed(index),
            _ if error.kind() == io::ErrorKind::UnexpectedEof => self.changed(index),
            _ => SourceError::Read {
                path: self.shown(index),
                error,
            },
        }
    }
}

/// Opens for reading without hanging on a pipe that was put in a file's place.
pub(super) fn open(path: &Path, flags: i32) -> io::Result<File> {
    let open_with = |flags| {
        let mut options = OpenOptions::new();
        options.read(true).custom_flags(flags | libc::O_NOCTTY);
        options.open(path)
    };
    match open_with(flags | libc::O_NONBLOCK) {
        // A file server holds a lease on the file, and will give it up shortly.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => open_with(flags),
        result => result,
    }
}

/// A digest of a file's identity, size and times. The change time catches an edit whose author put
/// the modification time back.
pub(super) fn stamp(metadata: &Metadata) -> u64 {
    BuildHasherDefault::<DefaultHasher>::new().hash_one((
        (metadata.dev(), metadata.ino(), metadata.len()),
        (metadata.mtime(), metadata.mtime_nsec()),
        (metadata.ctime(), metadata.ctime_nsec()),
    ))
}
