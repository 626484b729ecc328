//! The output folder, where transfers begin.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ripplecast_proto::manifest::{EntryKind, Manifest};

use super::existing::Inspector;
use super::links;
use super::publish::{self, Published};
use super::staging::Staging;
use super::stream::StreamStaging;
use crate::disk::error::DiskError;
use crate::disk::resume::Resume;
use crate::disk::state::{Header, Root, State, prune};

/// Where transfers are published. It is opened anew for each, so a receiver that stays up for
/// months follows a folder that is removed, replaced or mounted over.
#[derive(Debug)]
pub(crate) struct Folder {
    path: PathBuf,
    overwrite: bool,
    unsafe_links: bool,
}

/// How a transfer begins.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "taken apart at once")]
pub(crate) enum Staged {
    /// The folder holds all of it.
    AlreadyThere(Published),
    /// It is ready for the blocks that are not done, of which there may be none.
    Open(Staging, Resume),
}

impl Folder {
    /// Creates the folder if it is missing, and fails if it is not writable.
    pub(crate) fn open(path: &Path, overwrite: bool) -> Result<Self, DiskError> {
        let path = path.to_owned();
        if path
            .metadata()
            .is_ok_and(|it| it.file_type().is_block_device())
        {
            return Err(DiskError::IsDevice { path });
        }
        Root::open(&path, overwrite)?;
        Ok(Self {
            path,
            overwrite,
            unsafe_links: false,
        })
    }

    /// Whether to publish links that may lead outside. They are never followed either way.
    pub(crate) fn unsafe_links(self, unsafe_links: bool) -> Self {
        Self {
            unsafe_links,
            ..self
        }
    }

    /// Begins or resumes a transfer. Fails now, rather than at its end, if it could not be
    /// published or would not fit. Reads whatever an earlier run or transfer left of it.
    pub(crate) fn stage(
        &self,
        id: u64,
        manifest: Arc<Manifest>,
        symbol_size: usize,
    ) -> Result<Staged, DiskError> {
        let header = Header::of_files(id, &manifest, symbol_size);
        let root = self.root()?;
        let inspector = Inspector {
            root: &root,
            manifest: &manifest,
        };
        let presence = inspector.all(&[])?;
        // A link's turn comes once it is known whether it will be skipped.
        let is_link = |index: usize| manifest.entries()[index].kind() == EntryKind::Link;
        inspector.check(&presence, |index| !is_link(index))?;

        let mut missing = (0..presence.len()).filter(|&index| !presence[index].is_there());
        let skipped = (missing.clone().all(is_link))
            .then(|| links::skipped(inspector, &presence, None))
            .filter(|skipped| missing.all(|index| skipped.contains(&index)));
        let state = State::find(root, header)?;
        prune(&state.root);
        if let Some(skipped) = skipped {
            let published = publish::already_there(&state, &manifest, &presence, &skipped)?;
            state.remove();
            state.sweep_superseded();
            return Ok(Staged::AlreadyThere(published));
        }
        let (staging, resume) = Staging::open(state, manifest, presence)?;
        Ok(Staged::Open(staging, resume))
    }

    /// Begins to receive a pipe as the file `name`.
    pub(crate) fn stage_stream(
        &self,
        id: u64,
        name: &[u8],
        symbol_size: usize,
    ) -> Result<StreamStaging, DiskError> {
        StreamStaging::open(self.root()?, id, name, symbol_size)
    }

    fn root(&self) -> Result<Root, DiskError> {
        let mut root = Root::open(&self.path, self.overwrite)?;
        root.unsafe_links = self.unsafe_links;
        Ok(root)
    }
}
