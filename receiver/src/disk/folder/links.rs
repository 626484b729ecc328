//! Decides which links may be published, by following them through the output folder as it will be.
//!
//! The manifest's own check sees only names. This one asks the file system, so it also sees links
//! that are already there and names that differ only in case.

use std::collections::BTreeSet;
use std::io;

use ripplecast_proto::manifest::{Entry, EntryKind, MAX_DEPTH};

use super::existing::{Inspector, Presence};
use crate::disk::fs::sys;
use crate::disk::fs::tree::{self, Cursor, Tree};
use crate::disk::state::names;

/// Linux gives up on a path after this many links.
const MAX_HOPS: u32 = 40;
/// Enough to climb out of the deepest tree and down again, and a bound on the work per link.
const MAX_STEPS: usize = 2 * MAX_DEPTH;

/// The links that are not there yet and are to be left out: those that could not be made and, unless
/// unsafe links are wanted, those that cannot be shown to stay inside once `staged` is published.
pub(super) fn skipped(
    inspector: Inspector,
    presence: &[Presence],
    staged: Option<&Tree>,
) -> BTreeSet<usize> {
    let layers = staged.into_iter().chain([&*inspector.root.tree]);
    let mut layers: Vec<_> = layers.map(Tree::cursor).collect();
    let mut is_kept = |index, entry: &Entry| {
        // One that is missing from the staged tree could not be made there.
        let made = staged.is_none() || matches!(layers[0].look(entry.path()), Ok(Some(_)));
        let mut walk = Walk {
            layers: &mut layers,
            at: tree::split(entry.path()).0.to_vec(),
            in_folder: true,
            hops: MAX_HOPS,
            steps: MAX_STEPS,
        };
        let mut stays_inside = || {
            inspector.manifest.link_stays_inside(index)
                && entry.link_target().and_then(|to| walk.follow(to)).is_some()
        };
        made && (inspector.root.unsafe_links || stays_inside())
    };
    let entries = inspector.manifest.entries().iter().enumerate();
    entries
        .filter(|&(index, entry)| entry.kind() == EntryKind::Link && !presence[index].is_same())
        .filter(|&(index, entry)| !is_kept(index, entry))
        .map(|(index, _)| index)
        .collect()
}

struct Walk<'a, 'b> {
    /// Where to look for a name, in order.
    layers: &'a mut [Cursor<'b>],
    /// The folder reached, with no links in its path; empty for the output folder.
    at: Vec<u8>,
    /// False once the walk has reached a file or a missing name.
    in_folder: bool,
    hops: u32,
    steps: usize,
}

enum Node {
    Folder,
    Link(Vec<u8>),
    FileOrNothing,
}

impl Walk<'_, '_> {
    fn follow(&mut self, target: &[u8]) -> Option<()> {
        self.hops = self.hops.checked_sub(1)?;
        if target.starts_with(b"/") {
            return None;
        }
        for name in target.split(|&byte| byte == b'/') {
            self.steps = self.steps.checked_sub(1)?;
            match name {
                b"" | b"." => {}
                // Folders are never replaced, but a later transfer could make any other name a
                // link, and so change where `..` leads.
                b".." if self.at.is_empty() || !self.in_folder => return None,
                b".." => self.at.truncate(tree::split(&self.at).0.len()),
                _ if !self.in_folder => {}
                _ if self.at.is_empty() && names::is_reserved(name) => return None,
                _ => {
                    let path = tree::child(&self.at, name);
                    match self.node(&path).ok()? {
                        Node::Folder => self.at = path,
                        Node::Link(target) => self.follow(&target)?,
                        Node::FileOrNothing => self.in_folder = false,
                    }
                }
            }
        }
        Some(())
    }

    fn node(&mut self, path: &[u8]) -> io::Result<Node> {
        use rustix::io::Errno;
        for layer in self.layers.iter_mut() {
            let (dir, name) = match layer.locate(path) {
                Ok(place) => place,
                // The folder is in the other layer only.
                Err(error) => match Errno::from_io_error(&error) {
                    Some(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => continue,
                    _ => return Err(error),
                },
            };
            match sys::look(dir, name)? {
                Some(found) if found.is_dir() => return Ok(Node::Folder),
                Some(found) if found.is_symlink() => {
                    return sys::read_link(dir, name).map(Node::Link);
                }
                Some(_) => break,
                None => {}
            }
        }
        Ok(Node::FileOrNothing)
    }
}
