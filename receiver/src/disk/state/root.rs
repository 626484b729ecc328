//! The folder in which state folders are made, opened for one transfer. For a transfer into a
//! folder, it is the output folder itself.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use cap_std::fs::{Dir, Metadata, MetadataExt};

use super::names;
use crate::disk::error::DiskError;
use crate::disk::fs::tree::Tree;
use crate::disk::fs::{sync, sys};

/// Write permission for anyone but the owner.
const SHARED: u32 = 0o022;

#[derive(Debug)]
pub(crate) struct Root {
    pub(crate) tree: Arc<Tree>,
    pub(crate) overwrite: bool,
    /// Links are published wherever they lead.
    pub(crate) unsafe_links: bool,
    sample: Sample,
}

/// A private folder as this file system makes it for us. FAT and network file systems have their
/// own ideas of owner and mode.
#[derive(Debug)]
struct Sample {
    owner: u32,
    mode: u32,
    disk_bytes: u64,
}

impl Root {
    /// Opens `path`, creating it if need be, and proves that it is writable.
    pub(crate) fn open(path: &Path, overwrite: bool) -> Result<Self, DiskError> {
        create(path).map_err(|cause| DiskError::io("create the folder", path, cause))?;
        let dir =
            sys::open_path(path).map_err(|cause| DiskError::io("open the folder", path, cause))?;
        let sample =
            probe(&dir).map_err(|cause| DiskError::io("write to the folder", path, cause))?;
        let path = path.to_owned();
        Ok(Self {
            tree: Arc::new(Tree { dir, path }),
            overwrite,
            unsafe_links: false,
            sample,
        })
    }

    /// For removing state, which has to work on a disk that is too full for the probe.
    pub(crate) fn for_removal(tree: Arc<Tree>) -> io::Result<Self> {
        let sample = probe(&tree.dir).or_else(|error| match error.kind() {
            ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Ok(Sample {
                owner: rustix::process::geteuid().as_raw(),
                mode: sys::PRIVATE_FOLDER,
                disk_bytes: 0,
            }),
            _ => Err(error),
        })?;
        Ok(Self {
            tree,
            overwrite: false,
            unsafe_links: false,
            sample,
        })
    }

    /// The space that a file of `len` bytes takes. An empty folder shows the size of a cluster,
    /// where the block size that a network file system states is that of its requests.
    pub(crate) fn allocation(&self, len: u64) -> u64 {
        len.next_multiple_of(self.sample.disk_bytes.max(4096))
    }

    pub(crate) fn is_ours(&self, found: &Metadata) -> bool {
        found.uid() == self.sample.owner
    }

    /// Whether nobody else can change what is in this folder, as far as the file system allows.
    pub(crate) fn is_private(&self, found: &Metadata) -> bool {
        self.is_ours(found) && found.mode() & SHARED & !self.sample.mode == 0
    }
}

/// Makes the missing folders of `path`. Their names are synced, or a power cut could take the
/// published files with them.
fn create(path: &Path) -> io::Result<()> {
    let path = Path::new(".").join(path);
    let missing = path.ancestors().take_while(|it| !it.exists()).count();
    std::fs::create_dir_all(&path)?;
    // A parent that may be written but not read cannot be opened for a sync.
    let parents = path.ancestors().skip(1).take(missing);
    parents
        .flat_map(std::fs::File::open)
        .try_for_each(sync::where_supported)
}

/// Makes and removes a folder, named as state is so that pruning finds it after a kill.
fn probe(dir: &Dir) -> io::Result<Sample> {
    let name = names::folder_name(names::random_id()?, 1);
    sys::make_folder(dir, name.as_ref())?;
    let sample = dir.symlink_metadata(&name);
    sys::optional(dir.remove_dir(&name))?;
    sample.map(|found| Sample {
        owner: found.uid(),
        mode: found.mode(),
        disk_bytes: found.blocks() * 512,
    })
}
