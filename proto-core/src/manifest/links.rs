//! Follows a link through the manifest as the kernel would through the finished tree.

use super::validate::parent;
use super::{EntryKind, Manifest};

/// Linux gives up on a path after this many links.
const MAX_HOPS: u32 = 40;
/// The most path parts followed for one link, which bounds the work. It is enough to climb out of
/// the deepest tree and down again.
const MAX_STEPS: u32 = 2 * super::MAX_DEPTH as u32;

impl Manifest {
    /// Whether the entry is a link that can be shown to resolve at or below one of the transfer's
    /// own top-level names. The output folder itself, and the rest of what it holds, is outside.
    #[doc(hidden)]
    pub fn link_stays_inside(&self, entry_index: usize) -> bool {
        let Some(entry) = self.entries.get(entry_index) else {
            return false;
        };
        let mut walk = Walk {
            manifest: self,
            at: parent(entry.path()).to_vec(),
            in_folder: true,
            hops: MAX_HOPS,
            steps: MAX_STEPS,
        };
        let target = entry.link_target();
        target.and_then(|target| walk.follow(target)).is_some()
    }
}

struct Walk<'a> {
    manifest: &'a Manifest,
    /// The path reached so far, with links resolved; empty for the output folder.
    at: Vec<u8>,
    /// False once the walk has reached a file or a name that the manifest lacks.
    in_folder: bool,
    hops: u32,
    steps: u32,
}

impl Walk<'_> {
    /// Resolves `target`. Every link on the way must also resolve inside the transfer, because a
    /// receiver never creates one that does not.
    fn follow(&mut self, target: &[u8]) -> Option<()> {
        self.hops = self.hops.checked_sub(1)?;
        if target.starts_with(b"/") {
            return None;
        }
        for part in target.split(|&byte| byte == b'/') {
            self.steps = self.steps.checked_sub(1)?;
            match part {
                b"" | b"." => {}
                // A name that the manifest lacks may be a link on the receiver, for instance under
                // another letter case, so there is no telling where `..` leads from it.
                b".." if self.at.is_empty() || !self.in_folder => return None,
                b".." => self.at.truncate(parent(&self.at).len()),
                _ if self.in_folder => self.enter(part)?,
                _ => {}
            }
        }
        (!self.at.is_empty()).then_some(())
    }

    fn enter(&mut self, part: &[u8]) -> Option<()> {
        let folder_len = self.at.len();
        if folder_len > 0 {
            self.at.push(b'/');
        }
        self.at.extend_from_slice(part);
        let Some(index) = self.manifest.find(&self.at) else {
            self.in_folder = false;
            return (folder_len > 0).then_some(());
        };
        let entry = &self.manifest.entries[index];
        if let Some(target) = entry.link_target() {
            self.at.truncate(folder_len);
            return self.follow(target);
        }
        self.in_folder = entry.kind() == EntryKind::Folder;
        Some(())
    }
}
