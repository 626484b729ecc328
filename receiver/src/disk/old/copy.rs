//! One place that may hold a manifest's files.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use ripplecast_net::files::{may_have_holes, read_exact_at};
use ripplecast_proto::manifest::{Entry, EntryKind, Manifest};
use rustix::fs::{Mode, OFlags};

use crate::disk::fs::sys;
use crate::disk::fs::tree::{Cursor, Tree};

/// Below a folder, no link is followed.
pub(super) enum OldCopy {
    /// Stands for the only file. The user has named it, so it may be a block device.
    File(PathBuf),
    /// Holds the top-level names, or has the only one under this other name.
    Folder(Tree, Option<Vec<u8>>),
    /// Stands for the only top-level folder.
    Inside(Tree),
}

/// Reads one old copy, and keeps the last file open.
pub(super) struct Reader<'a> {
    copy: &'a OldCopy,
    manifest: &'a Manifest,
    cursor: Option<Cursor<'a>>,
    /// The entry's index, its file, and whether that may have holes.
    open: Option<(usize, File, bool)>,
}

impl OldCopy {
    /// What a path that the user has named may be to `manifest`, the likeliest first.
    pub(super) fn at(path: &Path, manifest: &Manifest) -> Vec<Self> {
        let only = only_name(manifest).map(Entry::kind);
        let inside = (only == Some(EntryKind::Folder)).then(|| open_tree(path));
        let file = only == Some(EntryKind::File) && !path.is_dir();
        let copies = [
            inside.flatten().map(Self::Inside),
            open_tree(path).map(|tree| Self::Folder(tree, None)),
            file.then(|| Self::File(path.into())),
        ];
        copies.into_iter().flatten().collect()
    }

    pub(super) fn reader<'a>(&'a self, manifest: &'a Manifest) -> Reader<'a> {
        let cursor = match self {
            Self::File(_) => None,
            Self::Folder(tree, _) | Self::Inside(tree) => Some(tree.cursor()),
        };
        Reader {
            copy: self,
            manifest,
            cursor,
            open: None,
        }
    }

    /// Where it would have an entry, for messages.
    pub(super) fn shown(&self, entry: &Entry) -> PathBuf {
        match self {
            Self::File(path) => path.clone(),
            Self::Folder(tree, _) | Self::Inside(tree) => tree.join(&self.path_of(entry)),
        }
    }

    fn path_of(&self, entry: &Entry) -> Vec<u8> {
        let path = entry.path();
        let below = &path[path.iter().take_while(|&&byte| byte != b'/').count()..];
        match self {
            Self::Folder(_, Some(name)) => [name, below].concat(),
            Self::Inside(_) => below.get(1..).unwrap_or_default().to_vec(),
            _ => path.to_vec(),
        }
    }
}

impl Reader<'_> {
    /// Fills `bytes` from the files laid end to end.
    pub(super) fn read(&mut self, start: u64, mut bytes: &mut [u8]) -> io::Result<()> {
        for (entry, offset, len) in self.manifest.extents(start..start + bytes.len() as u64) {
            let piece;
            (piece, bytes) = bytes.split_at_mut(len);
            let (_, file, may_have_holes) = self.file(entry)?;
            read_exact_at(file, piece, offset, *may_have_holes)?;
        }
        match bytes {
            [] => Ok(()),
            _ => Err(ErrorKind::UnexpectedEof.into()),
        }
    }

    /// Whether an entry's file has its size. A device may be longer.
    pub(super) fn has_size(&mut self, entry: usize) -> io::Result<bool> {
        let size = self.manifest.entries()[entry].size();
        let file = &mut self.file(entry)?.1;
        let len = file.seek(SeekFrom::End(0))?;
        Ok(len == size || len > size && !file.metadata()?.is_file())
    }

    /// Whether an entry's file has its hash.
    pub(super) fn has_hash(&mut self, entry: usize, scratch: &mut [u8]) -> io::Result<bool> {
        let (entry, mut hasher) = (&self.manifest.entries()[entry], blake3::Hasher::new());
        let step = scratch.len();
        for at in (0..entry.size()).step_by(step) {
            let piece = &mut scratch[..(entry.size() - at).min(step as u64) as usize];
            self.read(entry.offset() + at, piece)?;
            hasher.update(piece);
        }
        Ok(entry.hash() == Some(hasher.finalize().as_bytes()))
    }

    fn file(&mut self, entry: usize) -> io::Result<&mut (usize, File, bool)> {
        if let Some(open) = self.open.take().filter(|open| open.0 == entry) {
            return Ok(self.open.insert(open));
        }
        let file = match (self.copy, &mut self.cursor) {
            (OldCopy::File(path), _) => open_named(path)?,
            (copy, cursor) => {
                let path = copy.path_of(&self.manifest.entries()[entry]);
                let cursor = cursor.as_mut().expect("a folder has a cursor");
                // Opening a device can have effects of its own.
                if cursor.look(&path)?.is_some_and(|found| !found.is_file()) {
                    return Err(io::Error::other("it is not a regular file"));
                }
                cursor.open(&path, OFlags::RDONLY)?
            }
        };
        let may_have_holes = may_have_holes(&file.metadata()?);
        Ok(self.open.insert((entry, file, may_have_holes)))
    }
}

/// The top-level entry, if there is just one.
pub(super) fn only_name(manifest: &Manifest) -> Option<&Entry> {
    let mut names = manifest.top_level();
    names.next().filter(|_| names.next().is_none())
}

pub(super) fn open_tree(path: &Path) -> Option<Tree> {
    let dir = sys::open_path(path).ok()?;
    let path = path.into();
    Some(Tree { dir, path })
}

/// Opens a file, folder or block device that the user has named.
pub(super) fn open_named(path: &Path) -> io::Result<File> {
    let kind = path.metadata()?.file_type();
    if !(kind.is_file() || kind.is_dir() || kind.is_block_device()) {
        return Err(io::Error::other(
            "it is not a file, a folder or a block device",
        ));
    }
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    Ok(rustix::fs::open(path, flags, Mode::empty())?.into())
}
