//! Making shards from other shards.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use super::{Condition, ShardHealth, ShardSet, Stripe};
use crate::error::is_shortage;
use crate::format::{Header, ShardWriter, shard_name, shard_number};
use crate::layout::MAX_SHARDS;
use crate::progress::Observer;
use crate::staged::{NewFolders, Staged, folder_of};
use crate::{Error, Layout, Progress, Stage};

/// What [`ShardSet::repair`] is to do.
///
/// Rot shows only when a piece is read. So when the only faults in sight are missing shards, a
/// repair reads just what rebuilds them. When it sees no fault, or any other kind, it checks every
/// piece of the set.
#[derive(Clone, Debug, Default)]
pub struct Repair {
    shards: BTreeSet<usize>,
    scrub: bool,
    out: Option<PathBuf>,
}

/// What [`ShardSet::repair`] or [`ShardSet::extend`] did.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Repaired {
    /// The shards written, in order of number.
    pub rebuilt: Vec<Rebuilt>,
    /// The shards that were read to make them.
    pub read_from: Vec<usize>,
    /// Whether repair sets were enough, with no global decode.
    pub local: bool,
    /// All bytes of pieces and tags that were read.
    pub bytes_read: u64,
    /// The part of `bytes_read` that went into looking for rot.
    pub bytes_checked: u64,
    /// How many shard files were not read to the end, and so may hide rot.
    pub unchecked: usize,
    /// Faults that were seen in shards which were not asked for.
    pub remaining: Vec<ShardHealth>,
}

/// One shard that was written.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rebuilt {
    /// The shard as it was.
    pub was: ShardHealth,
    /// Where it is now.
    pub path: PathBuf,
    /// The new name of another file that had that path.
    pub set_aside: Option<PathBuf>,
    /// Why the damaged file is still there, if its disk took no writes and the shard went to
    /// [`Repair::out`].
    pub not_replaced: Option<String>,
}

impl Repair {
    /// Rebuilds every shard that is found missing or damaged.
    pub fn new() -> Self {
        Self::default()
    }

    /// Rebuilds this shard, if it is missing or damaged, and no others but those named likewise.
    /// One of its repair sets is then all that has to be present.
    #[must_use]
    pub fn shard(mut self, shard: usize) -> Self {
        self.shards.insert(shard);
        self
    }

    /// Checks every piece first, whatever faults are in sight.
    #[must_use]
    pub fn scrub(mut self, scrub: bool) -> Self {
        self.scrub = scrub;
        self
    }

    /// Puts missing shards in this folder. Damaged ones are replaced where they lie, or also go
    /// here if that disk is read-only, full or failing.
    #[must_use]
    pub fn out(mut self, folder: impl Into<PathBuf>) -> Self {
        self.out = Some(folder.into());
        self
    }

    fn covers(&self, shard: usize) -> bool {
        self.shards.is_empty() || self.shards.contains(&shard)
    }
}

impl ShardSet {
    /// Rebuilds shards, all of those asked for or none. Open the set again to see them.
    pub fn repair(
        &self,
        request: &Repair,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Repaired, Error> {
        for &shard in &request.shards {
            self.layout.check_shard(shard)?;
        }
        let mut job = Job {
            set: self,
            request,
            checking: Stripe::new(self),
            rebuilding: Stripe::new(self),
            unwritable: BTreeMap::new(),
            staged: Vec::new(),
            new_folders: NewFolders::default(),
        };
        let in_sight = job.pending();
        self.check_possible(&self.rows_of(&in_sight))?;

        let whole_set = request.shards.is_empty();
        let usurped = |path: &Path| shard_number(path).is_some() && path.exists();
        let only_missing = !in_sight.is_empty()
            && in_sight.iter().all(|s| s.condition == Condition::Missing)
            && !self.strays.iter().any(|stray| usurped(&stray.path));
        let scrub = request.scrub || whole_set && !only_missing;
        let chosen = |shard| scrub || request.shards.contains(&shard);
        self.scrub(&mut job.checking, chosen, &mut progress)?;
        job.rebuild(&mut progress)?;

        if whole_set && !scrub && job.rebuilding.bad_pieces.iter().any(|&bad| bad > 0) {
            self.scrub(&mut job.checking, |_| true, &mut progress)?;
            job.rebuild(&mut progress)?;
        }
        job.commit()
    }

    /// Adds `count` parity shards to a `fountain` set, in `out` or beside the others. Each reads
    /// only its own few sources, and no existing shard is touched.
    pub fn extend(
        mut self,
        count: usize,
        out: Option<&Path>,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Repaired, Error> {
        let layout = &self.layout;
        let Some(old) = layout.spec().grown_to() else {
            return Err(Error::Invalid(format!(
                "{layout} has a fixed number of shards. Only fountain:k,n can be extended"
            )));
        };
        let room = MAX_SHARDS - old;
        if !(1..=room).contains(&count) {
            return Err(Error::Invalid(format!(
                "cannot add {count} shards to {layout}: add at least 1, \
                 and there is room for {room}"
            )));
        }
        self.description.spec = layout.spec().grow_to(old + count);
        self.layout = Layout::build(self.description.spec, 0).expect("a fountain is systematic");
        let request = Repair {
            shards: (old..old + count).collect(),
            scrub: false,
            out: out.map(Path::to_owned),
        };
        self.repair(&request, progress)
    }

    fn rows_of<'a>(&self, shards: impl IntoIterator<Item = &'a ShardHealth>) -> Vec<usize> {
        let rows = shards
            .into_iter()
            .flat_map(|s| self.layout.rows_of(s.shard));
        rows.collect::<BTreeSet<_>>().into_iter().collect()
    }

    /// A fountain's shards record how many there were when they were made. The smallest count
    /// that includes `shard` gives it back the very bytes that it had.
    fn header_for(&self, shard: usize) -> Header {
        let headers = self.members.iter().filter_map(|m| m.header.as_ref());
        let peers = headers.filter(|set| set.spec.grown_to() > Some(shard));
        let oldest = peers.min_by_key(|set| set.spec.grown_to());
        let set = oldest.unwrap_or(&self.description).clone();
        Header { shard, set }
    }
}

struct Job<'a> {
    set: &'a ShardSet,
    request: &'a Repair,
    checking: Stripe,
    rebuilding: Stripe,
    /// Folders in which a damaged shard could not be replaced, each with the system's reason.
    unwritable: BTreeMap<PathBuf, String>,
    /// Before `new_folders`, so that on failure the files go first and leave those empty.
    staged: Vec<(Rebuilt, Staged)>,
    new_folders: NewFolders,
}

impl Job<'_> {
    /// The known faults that are asked for and not yet rebuilt.
    fn pending(&self) -> Vec<ShardHealth> {
        let mut faults = self.set.faults(&self.checking);
        faults.retain(|fault| self.request.covers(fault.shard) && !self.is_staged(fault));
        faults
    }

    fn is_staged(&self, fault: &ShardHealth) -> bool {
        let mut staged = self.staged.iter().map(|staged| &staged.0.was);
        staged.any(|was| was.shard == fault.shard && was.path == fault.path)
    }

    /// Stages all pending shards. If a damaged shard's disk refuses, and there is another place
    /// for it, the pass starts again with that folder left out.
    fn rebuild(&mut self, progress: Observer) -> Result<(), Error> {
        loop {
            let (shards, bad_before) = (self.placed(), self.rebuilding.bad_pieces.clone());
            let Err(error) = self.stage(&shards, progress) else {
                return Ok(());
            };
            let is_in_place = |path: &Path| {
                let mut damaged = shards.iter().filter(|shard| shard.was.path.is_some());
                damaged.any(|shard| shard.not_replaced.is_none() && shard.path == path)
            };
            match error {
                Error::Io { path, source, .. }
                    if self.request.out.is_some()
                        && is_in_place(&path)
                        && !is_shortage(&source) =>
                {
                    self.unwritable
                        .insert(folder_of(&path).into(), source.to_string());
                    // The next pass meets the same bad pieces, which must not count twice.
                    self.rebuilding.bad_pieces = bad_before;
                }
                error => return Err(error),
            }
        }
    }

    /// The pending shards, each with the path that it is to have.
    fn placed(&self) -> Vec<Rebuilt> {
        let (faults, out) = (self.pending(), self.request.out.as_deref());
        let targets = self.set.targets(&faults, out);
        let (mut placed, mut displaced) = (Vec::new(), Vec::new());
        for (was, path) in faults.into_iter().zip(targets) {
            let not_replaced = was.path.as_ref().and(self.unwritable.get(folder_of(&path)));
            let (list, path) = match not_replaced.and(out) {
                Some(out) => (&mut displaced, out.join(shard_name(was.shard))),
                None => (&mut placed, path),
            };
            list.push(Rebuilt {
                was,
                path,
                set_aside: None,
                not_replaced: not_replaced.cloned(),
            });
        }
        // `out` has one name for a shard, however many of its copies cannot be replaced.
        for copy in displaced {
            let mut others = placed.iter().chain(self.staged.iter().map(|it| &it.0));
            if !others.any(|other| other.was.shard == copy.was.shard) {
                placed.push(copy);
            }
        }
        placed
    }

    /// Writes `shards` in one pass.
    fn stage(&mut self, shards: &[Rebuilt], progress: Observer) -> Result<(), Error> {
        if shards.is_empty() {
            return Ok(());
        }
        let set = self.set;
        let mut writers = Vec::new();
        for shard in shards {
            self.new_folders.ensure(folder_of(&shard.path))?;
            writers.push(ShardWriter::create(&shard.path, set.mode(), set.geometry)?);
        }
        let wanted = set.rows_of(shards.iter().map(|shard| &shard.was));
        for stripe in 0..set.geometry.stripes() {
            self.rebuilding.fetch(set, stripe, &wanted)?;
            for (shard, writer) in shards.iter().zip(&mut writers) {
                let mut rows = set.layout.rows_of(shard.was.shard);
                rows.try_for_each(|row| writer.push(&self.rebuilding.pieces[row]))?;
            }
            Stage::Rebuilding.report(set.geometry.extent(stripe).end, set.len(), progress)?;
        }
        for (shard, writer) in shards.iter().zip(writers) {
            let staged = writer.finish(&set.header_for(shard.was.shard))?;
            self.staged.push((shard.clone(), staged));
        }
        Ok(())
    }

    fn commit(mut self) -> Result<Repaired, Error> {
        let set = self.set;
        let mut report = Repaired {
            local: !self.rebuilding.decoded_globally,
            ..Repaired::default()
        };
        let whole = set.geometry.shard_len() - set.geometry.tag_offset(0);
        for (place, member) in set.members.iter().enumerate() {
            let checked = self.checking.bytes_read[place];
            let used = self.rebuilding.bytes_read[place];
            report.bytes_checked += checked;
            report.bytes_read += checked + used;
            report.unchecked += usize::from(checked == 0 && used < whole);
            if used > 0 && report.read_from.last() != Some(&member.shard) {
                report.read_from.push(member.shard);
            }
            let bad = &mut self.checking.bad_pieces[place];
            *bad = self.rebuilding.bad_pieces[place].max(*bad);
        }
        report.remaining = set.faults(&self.checking);
        report.remaining.retain(|fault| !self.is_staged(fault));

        // Damaged files first: one under the wrong name may then have to make way.
        let is_new = |shard: &Rebuilt| shard.was.path.is_none() || shard.not_replaced.is_some();
        self.staged.sort_by_key(|(shard, _)| is_new(shard));
        for (mut shard, staged) in self.staged.drain(..) {
            if is_new(&shard) {
                shard.set_aside = set.set_aside(&shard.path, shard.was.shard)?;
            }
            staged.commit()?;
            report.rebuilt.push(shard);
        }
        report.rebuilt.sort_by_key(|rebuilt| rebuilt.was.shard);
        Ok(report)
    }
}
