//! The output folder, where transfers begin.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use ripplecast_proto::manifest::{EntryKind, Manifest};

use super::existing::Inspector;
use super::present::{Present, skipped_links};
use super::staging::Staging;
use super::stream::StreamStaging;
use super::versions::Versions;
use crate::disk::error::DiskError;
use crate::disk::resume::Resume;
use crate::disk::state::{Header, Root, State, prune};

/// Where transfers are published. It is opened anew for each, so a receiver that stays up for
/// months follows a folder that is removed, replaced or mounted over.
#[derive(Debug)]
pub(crate) struct Folder {
    pub(crate) path: PathBuf,
    overwrite: bool,
    unsafe_links: bool,
    versions: Versions,
}

/// What a folder has to know of a transfer, beside its manifest.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Request {
    pub(crate) id: u64,
    pub(crate) symbol_size: usize,
    /// When its latest sender started.
    pub(crate) sent: SystemTime,
    /// Bytes that must be free as well, once it is received.
    pub(crate) extra_space: u64,
}

/// How a transfer begins.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "taken apart at once")]
pub(crate) enum Staged {
    /// The folder holds all of it, or later versions of what it does not.
    AlreadyThere(Present),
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
            versions: Versions::default(),
        })
    }

    /// Whether to publish links that may lead outside. They are never followed either way.
    pub(crate) fn unsafe_links(self, unsafe_links: bool) -> Self {
        Self {
            unsafe_links,
            ..self
        }
    }

    /// Whether a file that was sent later is kept from an older version that finishes after it.
    pub(crate) fn orders_versions(self, orders: bool) -> Self {
        let versions = orders.then(Versions::new).unwrap_or_default();
        Self { versions, ..self }
    }

    /// Begins or resumes a transfer. Fails now, rather than at its end, if it could not be
    /// published or would not fit. Reads whatever an earlier run or transfer left of it.
    pub(crate) fn stage(
        &self,
        manifest: Arc<Manifest>,
        request: Request,
    ) -> Result<Staged, DiskError> {
        let header = Header::of_files(request.id, &manifest, request.symbol_size);
        let root = self.root()?;
        let inspector = Inspector {
            root: &root,
            manifest: &manifest,
        };
        let presence = inspector.all(&[])?;
        // A link's turn comes once it is known whether it will be skipped.
        let is_link = |index: usize| manifest.entries()[index].kind() == EntryKind::Link;
        inspector.check(&presence, |index| !is_link(index))?;

        let versions = self.versions.clone();
        let outdated = versions.outdated(&root, &manifest, request.sent);
        let needs_nothing = skipped_links(inspector, &presence, &outdated).is_ok();
        let state = State::find(root, header)?;
        prune(&state.root);
        if needs_nothing {
            return Ok(Staged::AlreadyThere(Present {
                state,
                manifest,
                presence,
                versions,
            }));
        }
        let (staging, resume) =
            Staging::open(state, manifest, presence, versions, request.extra_space)?;
        Ok(Staged::Open(staging, resume))
    }

    /// Begins to receive a pipe as the file `name`.
    pub(crate) fn stage_stream(
        &self,
        id: u64,
        name: &[u8],
        symbol_size: usize,
    ) -> Result<StreamStaging, DiskError> {
        StreamStaging::open(self.root()?, id, name, symbol_size, self.versions.clone())
    }

    fn root(&self) -> Result<Root, DiskError> {
        let mut root = Root::open(&self.path, self.overwrite)?;
        root.unsafe_links = self.unsafe_links;
        Ok(root)
    }
}
