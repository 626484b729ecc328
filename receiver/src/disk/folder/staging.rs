//! A transfer on its way to the output folder.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use ripplecast_net::lock;
use ripplecast_proto::manifest::{EntryKind, Manifest};

use super::existing::{Inspector, Presence};
use super::files::{StagedFiles, is_in_output, place_of};
use super::publish::{LeftOut, Published};
use super::versions::{Latest, Versions};
use super::{finalize, layout, links, publish};
use crate::disk::error::DiskError;
use crate::disk::fs::sparse::Beneath;
use crate::disk::resume::Resume;
use crate::disk::space::Need;
use crate::disk::state::{Contents, Mark, State, Summary, names};
use crate::disk::symbols::{Place, SymbolStore};

/// A transfer's locked state. Dropping it keeps the state for a later run.
pub(crate) struct Staging {
    pub(crate) symbols: SymbolStore,
    state: State,
    files: Arc<StagedFiles>,
    done: Box<[AtomicBool]>,
    published: Mutex<Option<Published>>,
    versions: Versions,
}

impl Staging {
    /// Writes a block that has passed its hash to the staged files, and marks it done.
    pub(crate) fn write_block(&self, index: u32, data: &[u8]) -> Result<(), DiskError> {
        let range = self.files.manifest.block_range(index);
        let done = (self.done.get(index as usize))
            .filter(|_| data.len() as u64 == range.end - range.start)
            .ok_or_else(|| self.misuse("write a block to", "it has no such block"))?;
        if !done.load(Ordering::Acquire) {
            self.files.write_block(index, data)?;
            self.state.set(Mark::Done(index), true)?;
            done.store(true, Ordering::Release);
            self.state.written(data.len())?;
        }
        Ok(())
    }

    /// The same for a block of zeros, which is left as a hole.
    pub(crate) fn write_zeros(&self, index: u32) -> Result<(), DiskError> {
        self.files.clear_block(index)?;
        self.state.set(Mark::Done(index), true)?;
        self.done[index as usize].store(true, Ordering::Release);
        Ok(())
    }

    /// Reads bytes of blocks that are done.
    pub(crate) fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<(), DiskError> {
        self.files.read(offset, bytes)
    }

    /// Whether it replaces files, which may have some of its blocks.
    pub(crate) fn replaces_files(&self) -> bool {
        (self.files.presence.iter()).any(|it| matches!(it, Presence::Different(_)))
    }

    /// Checks and syncs the staged files, and then gives them their names. Every block must be
    /// done. After a failure, staging the transfer again carries on from where this stopped.
    pub(crate) fn publish(&self, latest: &Latest) -> Result<Published, DiskError> {
        let mut published = lock(&self.published);
        if let Some(published) = &*published {
            return Ok(published.clone());
        }
        if !self.done.iter().all(|done| done.load(Ordering::Acquire)) {
            return Err(self.misuse("publish in", "some blocks are missing"));
        }
        let (state, files) = (&self.state, &*self.files);
        let (root, staged) = (&state.root, &files.staged);
        let manifest = &**latest.manifest.as_ref().unwrap_or(&files.manifest);
        let inspector = Inspector { root, manifest };
        let mut presence = inspector.all(&files.presence)?;
        let left_out = LeftOut {
            links: links::skipped(inspector, &presence, Some(staged)),
            outdated: self.versions.outdated(root, manifest, latest.sent),
        };
        for (index, entry) in manifest.entries().iter().enumerate() {
            let relied_on = entry.kind() == EntryKind::File && files.presence[index].is_same();
            if relied_on && !presence[index].is_same() && !left_out.contains(index) {
                let path = root.tree.join(entry.path());
                return Err(DiskError::Changed { path });
            }
        }
        left_out.check(inspector, &presence)?;
        finalize::finalize(inspector, staged, &presence, &left_out)?;
        state.wait_for_flush()?;
        publish::move_all(state, manifest, staged, &mut presence, &left_out)?;
        let done = publish::conclude(state, manifest, &presence, &left_out)?;
        (self.versions).record(root, manifest, &left_out.outdated, latest.sent);
        Ok(published.insert(done).clone())
    }

    /// Removes the state, and after publishing also that of older content under the same names.
    pub(crate) fn discard(&self) {
        let published = lock(&self.published);
        self.symbols.close();
        self.state.remove();
        if published.is_some() {
            self.state.sweep_superseded();
        }
    }

    pub(super) fn open(
        mut state: State,
        manifest: Arc<Manifest>,
        presence: Vec<Presence>,
        versions: Versions,
        extra_space: u64,
    ) -> Result<(Self, Resume), DiskError> {
        let is_there = |&block: &u32| is_in_output(&manifest, &presence, block);
        let contents = state.contents();
        let mut resume = Resume {
            done: (0..manifest.block_count()).filter(is_there).collect(),
            stored: Vec::new(),
            damaged: contents == Contents::Invalid,
        };
        let (files, symbols) = match contents {
            Contents::Progress => carry_on(&state, manifest, presence, &mut resume, extra_space)?,
            _ => begin(&mut state, manifest, presence, &resume, extra_space)
                .inspect_err(|_| state.remove())?,
        };
        state.describe(&Summary::new(&files.manifest, |block| files.storage(block)));
        let blocks = 0..files.manifest.block_count();
        let staging = Self {
            symbols,
            state,
            files,
            done: blocks.map(|block| resume.is_done(block).into()).collect(),
            published: Mutex::default(),
            versions,
        };
        Ok((staging, resume))
    }

    fn misuse(&self, action: &'static str, why: &str) -> DiskError {
        self.files.staged.failed(action, b"")(io::Error::new(ErrorKind::InvalidInput, why))
    }
}

impl fmt::Debug for Staging {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.state.fmt(f)
    }
}

type Parts = (Arc<StagedFiles>, SymbolStore);

fn begin(
    state: &mut State,
    manifest: Arc<Manifest>,
    presence: Vec<Presence>,
    resume: &Resume,
    extra_space: u64,
) -> Result<Parts, DiskError> {
    // Whatever is here is of no use, and may hold the space that is needed.
    state.remove();
    let mut need = Need::of_logs(state, &manifest, resume, |it| {
        place_of(&manifest, &presence, it)
    });
    for (entry, presence) in manifest.entries().iter().zip(&presence) {
        need.bytes += state
            .root
            .allocation(layout::staged_len(entry, *presence).max(1));
        need.inodes += 1;
    }
    let zeros = manifest.zeros().iter().cloned().flatten();
    need.bytes -= zeros
        .map(|block| staged_bytes(&manifest, &presence, block))
        .sum::<u64>();
    // The state folder, its two folders and its two files, and some room for their names.
    need.bytes += 8 * state.root.allocation(1) + extra_space;
    need.check(state)?;
    state.start()?;
    let (files, symbols) = open_parts(state, manifest, presence, Beneath::Holes)?;
    layout::create(&state.root, &files)?;
    finish_tree(state, &files)?;
    state.set(Mark::Ready, true)?;
    Ok((files, symbols))
}

fn carry_on(
    state: &State,
    manifest: Arc<Manifest>,
    presence: Vec<Presence>,
    resume: &mut Resume,
    extra_space: u64,
) -> Result<Parts, DiskError> {
    let (files, symbols) = open_parts(state, manifest, presence, Beneath::OldData)?;
    resume.damaged |= layout::repair(&state.root, &files)?;
    finish_tree(state, &files)?;
    let (manifest, presence) = (&*files.manifest, &*files.presence);
    resume.recover(state, manifest, &*files, &symbols)?;

    let mut to_come = 0;
    for block in (0..manifest.block_count()).filter(|&block| !resume.is_done(block)) {
        let stored = symbols.slots(block).in_place(resume.stored(block));
        let filled = stored * state.header.symbol_size;
        files.filled[block as usize].store(filled, Ordering::Relaxed);
        if !manifest.is_zeros(block) {
            to_come += staged_bytes(manifest, presence, block) - u64::from(filled);
        }
    }
    let mut need = Need::of_logs(state, manifest, resume, |it| {
        place_of(manifest, presence, it)
    });
    // Where there are no holes, the files have had all their space from the start.
    need.bytes += to_come.min(layout::unallocated(&files)) + extra_space;
    need.check(state)?;
    Ok((files, symbols))
}

/// The bytes of a block that lie in staged files.
fn staged_bytes(manifest: &Manifest, presence: &[Presence], block: u32) -> u64 {
    let extents = manifest.extents(manifest.block_range(block));
    let staged = extents.filter(|&(entry, ..)| !presence[entry].is_same());
    staged.map(|(.., len)| len as u64).sum()
}

fn open_parts(
    state: &State,
    manifest: Arc<Manifest>,
    presence: Vec<Presence>,
    unfilled: Beneath,
) -> Result<Parts, DiskError> {
    let files = Arc::new(StagedFiles {
        filled: (0..manifest.block_count()).map(|_| 0.into()).collect(),
        unfilled,
        manifest,
        presence,
        staged: state.folder(names::TREE)?,
        output: state.root.tree.clone(),
    });
    Ok((files.clone(), SymbolStore::open(state, Some(files))?))
}

/// Takes out the files that are there already, and fails if a link could not be published.
fn finish_tree(state: &State, files: &StagedFiles) -> Result<(), DiskError> {
    let (root, manifest, staged) = (&state.root, &*files.manifest, &files.staged);
    let mut cursor = staged.cursor();
    for (entry, presence) in manifest.entries().iter().zip(&files.presence) {
        if entry.kind() == EntryKind::File && presence.is_same() {
            layout::remove(&mut cursor, entry).map_err(staged.failed("remove", entry.path()))?;
        }
    }
    let inspector = Inspector { root, manifest };
    let skipped = links::skipped(inspector, &files.presence, Some(staged));
    inspector.check(&files.presence, |index| !skipped.contains(&index))
}
