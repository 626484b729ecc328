//! A transfer on its way to disk.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use ripplecast_proto::manifest::{EntryKind, Manifest};
use rustix::fs::OFlags;

use super::space::{Need, has_room_to_spare};
use super::sparse::{self, Beneath};
use super::state::{Held, Mark, State};
use super::survey::{Standing, Survey};
use super::tree::Tree;
use super::{
    DiskError, Published, Resume, Spool, checkpoint, links, publish, resume, seal, skeleton, sys,
};
use crate::lock;

/// The folder in the state that mirrors what will be published.
pub(super) const TREE_FOLDER: &str = "tree";
/// Writes this long are sent to disk at once, so that the last sync has little left to do.
pub(super) const EARLY_WRITEBACK: usize = 1 << 20;

/// For fewer bytes, opening the file once more costs as much as is saved.
const WORTH_RESERVING: usize = 32 << 10;

/// A transfer's locked state. Dropping it keeps the state for a later run.
#[derive(Debug)]
pub(crate) struct Staging {
    state: State,
    manifest: Arc<Manifest>,
    /// As they were at the start. Files that were there then are not staged.
    standings: Vec<Standing>,
    staged: Tree,
    spool: Spool,
    done: Box<[AtomicBool]>,
    /// The part of each block whose pages may yet be reserved.
    unreserved: Box<[Mutex<Range<u64>>]>,
    beneath: Beneath,
    roomy: bool,
    published: Mutex<Option<Published>>,
}

impl Staging {
    /// Writes a block that has passed its hash to the staged files, and marks it done.
    pub(crate) fn write_block(&self, index: u32, data: &[u8]) -> Result<(), DiskError> {
        let range = self.manifest.block_range(index);
        let done = (self.done.get(index as usize))
            .filter(|_| data.len() as u64 == range.end - range.start)
            .ok_or_else(|| self.misuse("write a block to", "it has no such block"))?;
        if done.load(Ordering::Acquire) {
            return Ok(());
        }
        // Pages that were reserved after this write would fill its holes.
        *lock(&self.unreserved[index as usize]) = 0..0;
        let (mut cursor, mut rest) = (self.staged.cursor(), data);
        for (entry, offset, len) in self.manifest.extents(range) {
            let piece;
            (piece, rest) = rest.split_at(len);
            if self.standings[entry].is_same() {
                continue;
            }
            checkpoint();
            let path = self.manifest.entries()[entry].path();
            let failed = self.state.output.tree.failed("write", path);
            let file = cursor.open(path, OFlags::RDWR).map_err(&failed)?;
            sparse::write(&file, piece, offset, self.beneath).map_err(&failed)?;
            if len >= EARLY_WRITEBACK && self.done.len() > 1 {
                sys::evict(&file, offset, len as u64);
            }
        }
        self.state.set(Mark::Done(index), true)?;
        done.store(true, Ordering::Release);
        Ok(())
    }

    /// Prepares for a block of which `spooled` more bytes have gone to the spool. On a tmpfs, two
    /// thirds of a write go on finding pages, and one way every block is written at the very end.
    /// So they are found now, at twice the spool's pace, since the last packets never go there.
    pub(crate) fn expect(&self, index: u32, spooled: usize) {
        let worthwhile = self.roomy && self.beneath == Beneath::Reserved;
        let Some(unreserved) = self.unreserved.get(index as usize).filter(|_| worthwhile) else {
            return;
        };
        let (mut unreserved, mut cursor) = (lock(unreserved), self.staged.cursor());
        let now = unreserved.start..unreserved.end.min(unreserved.start + 2 * spooled as u64);
        unreserved.start = now.end;
        for (entry, offset, len) in self.manifest.extents(now) {
            let path = self.manifest.entries()[entry].path();
            if len >= WORTH_RESERVING
                && let Ok(file) = cursor.open(path, OFlags::RDWR)
            {
                sys::reserve(&file, offset, len as u64);
            }
        }
    }

    /// Where the symbols of unfinished blocks wait.
    pub(crate) fn spool(&self) -> &Spool {
        &self.spool
    }

    /// Removes a block's symbols. Where there is room to spare, those of a finished block wait for
    /// [`Staging::discard`], since removing them takes time from the last blocks.
    pub(crate) fn forget(&self, block: u32) {
        let done = self.done.get(block as usize);
        if !(self.roomy && done.is_some_and(|done| done.load(Ordering::Acquire))) {
            self.spool.remove(block);
        }
    }

    /// Checks and syncs the staged files, and then gives them their names. Every block must be
    /// done. After a failure, staging the transfer again carries on from where this stopped.
    pub(crate) fn publish(&self) -> Result<Published, DiskError> {
        let mut published = lock(&self.published);
        if let Some(published) = &*published {
            return Ok(published.clone());
        }
        if !self.done.iter().all(|done| done.load(Ordering::Acquire)) {
            return Err(self.misuse("publish in", "some blocks are missing"));
        }
        let survey = Survey {
            output: &self.state.output,
            manifest: &self.manifest,
        };
        let mut standings = survey.all(&self.standings)?;
        for (index, entry) in self.manifest.entries().iter().enumerate() {
            let relied_on = entry.kind() == EntryKind::File && self.standings[index].is_same();
            if relied_on && !standings[index].is_same() {
                let path = survey.output.tree.join(entry.path());
                return Err(DiskError::Changed { path });
            }
        }
        let skipped = links::unsafe_links(survey, &standings, Some(&self.staged));
        survey.check(&standings, |index| !skipped.contains(&index))?;
        seal::seal(survey, &self.staged, &standings, &skipped)?;
        let (state, staged) = (&self.state, &self.staged);
        let done = publish::move_all(state, &self.manifest, staged, &mut standings, &skipped)?;
        Ok(published.insert(done).clone())
    }

    /// Removes the state, and after publishing also that of older content under the same names.
    pub(crate) fn discard(&self) {
        let published = lock(&self.published);
        self.spool.close();
        self.state.remove();
        if published.is_some() {
            self.state.sweep_superseded();
        }
    }

    pub(super) fn open(
        mut state: State,
        manifest: Arc<Manifest>,
        standings: Vec<Standing>,
    ) -> Result<(Self, Resume), DiskError> {
        let held = state.held();
        let resumed = held == Held::Progress;
        let mut done = resume::blocks_there(&manifest, &standings);
        let (staged, spool, mut resume) = if resumed {
            carry_on(&state, &manifest, &standings, &mut done)?
        } else {
            let begun = begin(&mut state, &manifest, &standings, &done);
            begun.inspect_err(|_| state.remove())?
        };
        resume.damaged |= held == Held::Rubbish;
        resume.done = (0..manifest.block_count())
            .filter(|&block| done[block as usize])
            .collect();
        let beneath = match (sys::is_in_memory(&staged.dir), resumed) {
            (true, _) => Beneath::Reserved,
            (false, true) => Beneath::OldData,
            (false, false) => Beneath::Holes,
        };
        let staging = Self {
            roomy: has_room_to_spare(&state.output.tree, manifest.size()),
            unreserved: (0..)
                .zip(&done)
                .map(|(block, &done)| {
                    Mutex::new(if done {
                        0..0
                    } else {
                        manifest.block_range(block)
                    })
                })
                .collect(),
            state,
            manifest,
            standings,
            staged,
            spool,
            done: done.into_iter().map(AtomicBool::new).collect(),
            beneath,
            published: Mutex::default(),
        };
        Ok((staging, resume))
    }

    fn misuse(&self, action: &'static str, why: &str) -> DiskError {
        self.staged.failed(action, b"")(io::Error::new(ErrorKind::InvalidInput, why))
    }
}

fn begin(
    state: &mut State,
    manifest: &Manifest,
    standings: &[Standing],
    done: &[bool],
) -> Result<(Tree, Spool, Resume), DiskError> {
    // Whatever is here is of no use, and may hold the space that is needed.
    state.remove();
    let symbol_size = state.header.symbol_size as usize;
    Need::of(manifest, symbol_size, done, 0, false).check(&state.output.tree)?;
    state.start()?;
    let (staged, spool) = (state.folder(TREE_FOLDER)?, Spool::open(state)?);
    let output = &state.output;
    let survey = Survey { output, manifest };
    skeleton::lay_out(survey, &staged)?;
    finish_tree(survey, standings, &staged)?;
    state.set(Mark::Ready, true)?;
    Ok((staged, spool, Resume::default()))
}

fn carry_on(
    state: &State,
    manifest: &Manifest,
    standings: &[Standing],
    done: &mut [bool],
) -> Result<(Tree, Spool, Resume), DiskError> {
    state.touch();
    let (staged, spool) = (state.folder(TREE_FOLDER)?, Spool::open(state)?);
    let output = &state.output;
    let damaged = skeleton::mend(manifest, &staged)?;
    finish_tree(Survey { output, manifest }, standings, &staged)?;
    let mut resume = resume::recover(state, manifest, standings, (&staged, &spool), done)?;
    resume.damaged |= damaged;
    let records = resume.spooled.iter().map(|&(_, n)| u64::from(n)).sum();
    let symbol_size = state.header.symbol_size as usize;
    Need::of(manifest, symbol_size, done, records, true).check(&output.tree)?;
    Ok((staged, spool, resume))
}

/// Takes out the files that are there already, and fails if a link could not be published.
fn finish_tree(survey: Survey, standings: &[Standing], staged: &Tree) -> Result<(), DiskError> {
    let mut cursor = staged.cursor();
    for (entry, standing) in survey.manifest.entries().iter().zip(standings) {
        if entry.kind() == EntryKind::File && standing.is_same() {
            skeleton::drop_file(&mut cursor, entry)
                .map_err(staged.failed("remove", entry.path()))?;
        }
    }
    let skipped = links::unsafe_links(survey, standings, Some(staged));
    survey.check(standings, |index| !skipped.contains(&index))
}
