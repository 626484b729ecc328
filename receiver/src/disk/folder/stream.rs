//! A pipe of unknown length on its way to a file in the output folder.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::sync::Mutex;

use ripplecast_net::lock;
use ripplecast_proto::manifest::check_name;
use rustix::fs::OFlags;

use super::publish::{ATTEMPTS, Published, may_be_race};
use super::versions::{Latest, Versions};
use crate::disk::checkpoint::checkpoint;
use crate::disk::error::DiskError;
use crate::disk::fs::sparse::{self, Beneath};
use crate::disk::fs::tree::Tree;
use crate::disk::fs::{mounts, sync, sys};
use crate::disk::state::{Header, Root, State, names};
use crate::disk::symbols::SymbolStore;

/// What a shell's `>` asks for; the umask takes its share.
const NEW_FILE: u32 = 0o666;
/// Bytes compared at a time.
const CHUNK: usize = 64 << 10;

/// A stream's locked state. A stream cannot be resumed, so dropping this removes the state.
pub(crate) struct StreamStaging {
    state: State,
    name: OsString,
    staged: Tree,
    pub(crate) symbols: SymbolStore,
    progress: Mutex<Progress>,
    versions: Versions,
}

#[derive(Debug)]
struct Progress {
    /// `None` once published or discarded.
    file: Option<File>,
    len: u64,
    /// How much of the file is on its way to disk.
    flushed: u64,
    /// A file that has the name and may not be replaced. The stream fails as soon as it differs.
    existing: Option<File>,
    published: bool,
}

impl StreamStaging {
    /// Adds verified bytes to the end: all of them, or on failure none.
    pub(crate) fn append(&self, data: &[u8]) -> Result<(), DiskError> {
        let mut progress = lock(&self.progress);
        let failed = self.failed("write");
        let (file, len) = (progress.file().map_err(&failed)?, progress.len);
        if let Some(existing) = &progress.existing
            && !holds(existing, len, data).map_err(self.failed("read"))?
        {
            return Err(self.exists());
        }
        let end = len + data.len() as u64;
        sparse::write(file, data, len, Beneath::Holes)
            .inspect_err(|_| drop(file.set_len(len)))
            .map_err(&failed)?;
        if end - progress.flushed >= sys::WRITE_BACK as u64 {
            sys::write_back(file, progress.flushed, end - progress.flushed);
            progress.flushed = end;
        }
        progress.len = end;
        self.state.written(data.len())
    }

    /// Syncs what was appended, and then gives it its name.
    pub(crate) fn publish(&self, latest: &Latest) -> Result<Published, DiskError> {
        let mut progress = lock(&self.progress);
        let (root, name) = (&self.state.root.tree, self.name.as_bytes());
        if !progress.published {
            if (self.versions).is_stream_outdated(&self.state.root, name, latest.sent) {
                let path = root.join(name);
                return Err(DiskError::Superseded { path });
            }
            let failed = self.failed("finish");
            let file = progress.file().map_err(&failed)?;
            // The length covers a hole at the end.
            file.set_len(progress.len).map_err(&failed)?;
            sync::file(file).map_err(&failed)?;
            self.state.wait_for_flush()?;
            self.give_name(file, progress.len)?;
            (self.versions).record_stream(&self.state.root, name, latest.sent);
            (progress.file, progress.published) = (None, true);
        }
        sync::where_supported(&root.dir).map_err(root.failed("sync", b""))?;
        Ok(Published {
            paths: vec![root.join(name)],
            skipped: Vec::new(),
            superseded: false,
        })
    }

    /// Removes the state, and after publishing also that of older content under the same name.
    pub(crate) fn discard(&self) {
        let mut progress = lock(&self.progress);
        progress.file = None;
        self.symbols.close();
        self.state.remove();
        if std::mem::take(&mut progress.published) {
            self.state.sweep_superseded_by_stream(progress.len);
        }
    }

    pub(super) fn open(
        root: Root,
        id: u64,
        name: &[u8],
        symbol_size: usize,
        versions: Versions,
    ) -> Result<Self, DiskError> {
        if check_name(name).is_err() || names::is_reserved(name) {
            return Err(DiskError::BadName { name: name.into() });
        }
        let header = Header::of_stream(id, name, symbol_size);
        let name = OsStr::from_bytes(name);
        let existing = existing(&root, name)?;
        let mut state = State::find(root, header)?;
        state.sweep_streams();
        let mut begin = || {
            state.start()?;
            let staged = state.folder(names::TREE)?;
            let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
            let file = sys::open_with_mode(&staged.dir, name, flags, NEW_FILE)
                .map_err(state.root.tree.failed("create", name.as_bytes()))?;
            Ok((staged, file, SymbolStore::open(&state, None)?))
        };
        let begun: Result<_, DiskError> = begin();
        let (staged, file, symbols) = begun.inspect_err(|_| state.remove())?;
        let progress = Progress {
            file: Some(file),
            len: 0,
            flushed: 0,
            existing,
            published: false,
        };
        Ok(Self {
            state,
            name: name.to_owned(),
            staged,
            symbols,
            progress: Mutex::new(progress),
            versions,
        })
    }

    fn give_name(&self, file: &File, len: u64) -> Result<(), DiskError> {
        let (root, name) = (&self.state.root, self.name.as_os_str());
        let (from, to) = (&self.staged.dir, &root.tree.dir);
        let mut attempts = 1..ATTEMPTS;
        loop {
            if let Some(existing) = existing(root, name)? {
                let same = is_copy(&existing, file, len).map_err(self.failed("read"))?;
                return match same {
                    true => sync::where_supported(existing).map_err(self.failed("sync")),
                    false => Err(self.exists()),
                };
            }
            checkpoint();
            let moved = match root.overwrite {
                true => rustix::fs::renameat(from, name, to, name).map_err(io::Error::from),
                false => sys::rename_new(from, name, to, name),
            };
            match moved {
                Err(error) if may_be_race(&error) && attempts.next().is_some() => {}
                moved => return moved.map_err(self.failed("publish")),
            }
        }
    }

    fn failed(&self, action: &'static str) -> impl Fn(io::Error) -> DiskError {
        self.state.root.tree.failed(action, self.name.as_bytes())
    }

    fn exists(&self) -> DiskError {
        in_the_way(&self.state.root.tree, &self.name)
    }
}

impl Drop for StreamStaging {
    fn drop(&mut self) {
        self.discard();
    }
}

impl Progress {
    fn file(&self) -> io::Result<&File> {
        let ended = || io::Error::new(ErrorKind::InvalidInput, "the stream has ended");
        self.file.as_ref().ok_or_else(ended)
    }
}

/// The file that the stream has to equal, if there is one. Fails if it could equal nothing there.
fn existing(root: &Root, name: &OsStr) -> Result<Option<File>, DiskError> {
    let (tree, path) = (&root.tree, root.tree.join(name.as_bytes()));
    let failed = tree.failed("examine", name.as_bytes());
    match sys::look(&tree.dir, name).map_err(&failed)? {
        Some(found) if found.is_dir() => Err(DiskError::FolderInTheWay { path }),
        Some(_) if root.overwrite && !mounts::is_mount_point(&tree.dir, name) => Ok(None),
        Some(found) if !found.is_file() => Err(in_the_way(tree, name)),
        Some(_) => sys::optional(sys::open(&tree.dir, name, OFlags::RDONLY)).map_err(failed),
        None => Ok(None),
    }
}

/// The error for a different file that may not, or cannot, be replaced.
fn in_the_way(tree: &Tree, name: &OsStr) -> DiskError {
    let path = tree.join(name.as_bytes());
    match mounts::is_mount_point(&tree.dir, name) {
        true => DiskError::MountedFile { path },
        false => DiskError::Exists { path },
    }
}

/// Whether `file` has `data` at `offset`.
fn holds(file: &File, offset: u64, data: &[u8]) -> io::Result<bool> {
    let mut theirs = vec![0; CHUNK.min(data.len())];
    for (offset, ours) in (offset..).step_by(CHUNK).zip(data.chunks(CHUNK)) {
        match file.read_exact_at(&mut theirs[..ours.len()], offset) {
            Ok(()) if theirs[..ours.len()] == *ours => {}
            Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(error),
            _ => return Ok(false),
        }
    }
    Ok(true)
}

fn is_copy(existing: &File, file: &File, len: u64) -> io::Result<bool> {
    if existing.metadata()?.len() != len {
        return Ok(false);
    }
    let mut buffer = vec![0; CHUNK];
    for offset in (0..len).step_by(CHUNK) {
        let ours = &mut buffer[..(len - offset).min(CHUNK as u64) as usize];
        file.read_exact_at(ours, offset)?;
        if !holds(existing, offset, ours)? {
            return Ok(false);
        }
    }
    Ok(true)
}
