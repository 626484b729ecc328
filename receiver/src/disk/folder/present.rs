//! A transfer of which the output folder needs nothing.

use std::collections::BTreeSet;
use std::sync::Arc;

use ripplecast_proto::manifest::{EntryKind, Manifest};

use super::existing::{Inspector, Presence};
use super::links;
use super::publish::{self, LeftOut, Published};
use super::versions::{Latest, Outdated, Versions};
use crate::disk::error::DiskError;
use crate::disk::state::State;

#[derive(Debug)]
pub(crate) struct Present {
    pub(super) state: State,
    pub(super) manifest: Arc<Manifest>,
    pub(super) presence: Vec<Presence>,
    pub(super) versions: Versions,
}

impl Present {
    /// Checks that it is all still there, and brings modes and times up to date. An earlier run may
    /// have been killed just after its last rename, so this also syncs it and removes that state.
    pub(crate) fn publish(&self, latest: &Latest) -> Result<Published, DiskError> {
        let (state, root) = (&self.state, &self.state.root);
        let manifest = &**latest.manifest.as_ref().unwrap_or(&self.manifest);
        let inspector = Inspector { root, manifest };
        let presence = inspector.all(&self.presence)?;
        let outdated = self.versions.outdated(root, manifest, latest.sent);
        let links = skipped_links(inspector, &presence, &outdated).map_err(|index| {
            let path = root.tree.join(manifest.entries()[index].path());
            DiskError::Changed { path }
        })?;
        let left_out = LeftOut { links, outdated };
        left_out.check(inspector, &presence)?;
        let published = publish::conclude(state, manifest, &presence, &left_out)?;
        (self.versions).record(root, manifest, &left_out.outdated, latest.sent);
        state.remove();
        state.sweep_superseded();
        Ok(published)
    }
}

/// The links that would be left out, if nothing else is missing. Otherwise an entry that is.
pub(super) fn skipped_links(
    inspector: Inspector,
    presence: &[Presence],
    outdated: &Outdated,
) -> Result<BTreeSet<usize>, usize> {
    let is_missing =
        |index: &usize| !presence[*index].is_there() && !outdated.content.contains(index);
    let is_link = |index: usize| inspector.manifest.entries()[index].kind() == EntryKind::Link;
    let mut missing = (0..presence.len()).filter(is_missing);
    if let Some(index) = missing.clone().find(|&index| !is_link(index)) {
        return Err(index);
    }
    let skipped = links::skipped(inspector, presence, None);
    missing
        .find(|index| !skipped.contains(index))
        .map_or(Ok(skipped), Err)
}
