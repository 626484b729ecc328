//! Turning a file into shards.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::error::{Context, Error};
use crate::format::{self, Description, Geometry, Header, MAX_LEN, ShardWriter, shard_name};
use crate::layout::MAX_SHARDS;
use crate::progress::Observer;
use crate::staged::{NewFolders, folder_of, same_file, sync_folder};
use crate::{Layout, Progress, Stage};

/// Writes a file's shards. Their bytes depend only on the layout and on the file's name and
/// content, so shards written at different times or on different machines form one set.
#[derive(Clone, Debug, Default)]
pub struct Sharder {
    layout: Layout,
    name: Option<String>,
    only: Option<usize>,
    overwrite: bool,
}

/// What [`Sharder::write`] made.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sharded {
    /// The original's name, as the shards record it.
    pub name: String,
    /// The original's length.
    pub len: u64,
    /// The original's BLAKE3 hash.
    pub hash: [u8; 32],
    /// The length of each shard file.
    pub shard_len: u64,
    /// Each shard's number and path.
    pub shards: Vec<(usize, PathBuf)>,
}

impl Sharder {
    /// Writes every shard of `layout`, and replaces nothing of another set.
    pub fn new(layout: Layout) -> Self {
        Self {
            layout,
            name: None,
            only: None,
            overwrite: false,
        }
    }

    /// Records this base name for the original, in place of the file's own.
    #[must_use]
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Writes only this shard, and leaves all other names in the folder alone.
    #[must_use]
    pub fn only(mut self, shard: usize) -> Self {
        self.only = Some(shard);
        self
    }

    /// Replaces or removes the `shard-NN` files of another set instead of refusing the folder.
    #[must_use]
    pub fn overwrite(mut self, overwrite: bool) -> Self {
        self.overwrite = overwrite;
        self
    }

    /// Deals the shards to `folders` in turn, which are created if need be. No shard appears
    /// until all are on disk, and when it returns, they and their names are synced.
    pub fn write(
        &self,
        file: impl AsRef<Path>,
        folders: &[impl AsRef<Path>],
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Sharded, Error> {
        let folders: Vec<_> = folders.iter().map(AsRef::as_ref).collect();
        self.run(file.as_ref(), &folders, &mut progress)
    }

    /// The length of each shard file that [`Self::write`] would make from a file with this base
    /// name and length.
    #[doc(hidden)]
    pub fn shard_len(&self, name: &str, len: u64) -> u64 {
        // The length may be a stranger's claim. No disk holds even the longest that a set can have.
        let set = self.describe(name, len.min(MAX_LEN));
        Geometry::new(&set, &self.layout).shard_len()
    }

    /// All but the hash, which is known only once the file has been read.
    fn describe(&self, own_name: &str, len: u64) -> Description {
        Description {
            spec: self.layout.spec(),
            draw: self.layout.draw(),
            piece: Geometry::piece_for(&self.layout),
            len,
            hash: [0; 32],
            name: self.name.clone().unwrap_or_else(|| own_name.into()),
        }
    }

    fn run(&self, path: &Path, folders: &[&Path], progress: Observer) -> Result<Sharded, Error> {
        let targets = self.targets(folders)?;
        let (mut file, before) = open(path)?;
        let own_name = path.file_name().unwrap_or_default().to_string_lossy();
        let mut set = self.describe(&own_name, before.len());
        format::check_name(&set.name)?;
        // Most conflicts show before the work. Those in content alone show after it.
        self.others(path, folders, &targets, |mut found| {
            found.hash = set.hash;
            found.id() == set.id()
        })?;

        let geometry = Geometry::new(&set, &self.layout);
        let mut new_folders = NewFolders::default();
        let mut writers = Vec::new();
        for (shard, target) in &targets {
            new_folders.ensure(folders[shard % folders.len()])?;
            writers.push(ShardWriter::create(target, before.mode(), geometry)?);
        }
        let rows = |&(shard, _): &(usize, PathBuf)| self.layout.rows_of(shard);
        let wanted: Vec<_> = targets.iter().flat_map(rows).collect();
        let encoder = self.layout.encoder(&wanted);
        let mut pieces = vec![Vec::new(); self.layout.rows().len()];
        let mut hasher = blake3::Hasher::new();
        for stripe in 0..geometry.stripes() {
            let len = geometry.piece_len(stripe);
            for (source, &row) in self.layout.sources().iter().enumerate() {
                let extent = geometry.source_extent(stripe, source);
                pieces[row].resize(len, 0);
                let (data, padding) = pieces[row].split_at_mut((extent.end - extent.start) as _);
                match file.read_exact(data) {
                    Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                        return Err(Error::Changed(path.to_owned()));
                    }
                    other => other.context("read", path)?,
                }
                hasher.update(data);
                padding.fill(0);
            }
            encoder.apply(&mut pieces, len);
            for (target, writer) in targets.iter().zip(&mut writers) {
                rows(target).try_for_each(|row| writer.push(&pieces[row]))?;
            }
            Stage::Encoding.report(geometry.extent(stripe).end, set.len, progress)?;
        }
        let after = file.metadata().context("read", path)?;
        let has_more = file.read(&mut [0]).context("read", path)? > 0;
        if has_more || after.modified().ok() != before.modified().ok() {
            return Err(Error::Changed(path.to_owned()));
        }
        set.hash = hasher.finalize().into();

        let mut staged = Vec::new();
        for (&(shard, _), writer) in targets.iter().zip(writers) {
            let set = set.clone();
            staged.push(writer.finish(&Header { shard, set })?);
        }
        // Left in place, the rest of an old set could outnumber the new one.
        let others = self.others(path, folders, &targets, |found| found.id() == set.id())?;
        let stale = others.into_iter().filter(|other| {
            let is_other = |(_, target): &(_, PathBuf)| {
                same_file(fs::symlink_metadata(target), fs::symlink_metadata(other))
            };
            !targets.iter().any(is_other)
        });
        let stale: Vec<_> = stale.collect();
        staged.into_iter().try_for_each(|shard| shard.commit())?;
        for other in stale {
            fs::remove_file(&other).context("remove", &other)?;
            sync_folder(folder_of(&other))?;
        }
        Ok(Sharded {
            name: set.name,
            len: set.len,
            hash: set.hash,
            shard_len: geometry.shard_len(),
            shards: targets,
        })
    }

    fn targets(&self, folders: &[&Path]) -> Result<Vec<(usize, PathBuf)>, Error> {
        if folders.is_empty() {
            return Err(Error::Invalid("name a folder for the shards".into()));
        }
        let shards = match self.only {
            Some(shard) => self.layout.check_shard(shard).map(|()| shard..shard + 1)?,
            None => 0..self.layout.shards(),
        };
        let target = |shard: usize| folders[shard % folders.len()].join(shard_name(shard));
        Ok(shards.map(|shard| (shard, target(shard))).collect())
    }

    /// The `shard-NN` files in the way that are not `ours`. Any is an error unless overwriting.
    fn others(
        &self,
        original: &Path,
        folders: &[&Path],
        targets: &[(usize, PathBuf)],
        ours: impl Fn(Description) -> bool,
    ) -> Result<Vec<PathBuf>, Error> {
        let mut paths: Vec<_> = targets.iter().map(|target| target.1.clone()).collect();
        if self.only.is_none() {
            let real = folders.iter().filter_map(|f| f.canonicalize().ok());
            let mut real: Vec<_> = real.collect();
            real.sort();
            real.dedup();
            let names = |folder: PathBuf| (0..MAX_SHARDS).map(move |n| folder.join(shard_name(n)));
            paths = real.into_iter().flat_map(names).collect();
        }
        let mut others = Vec::new();
        for path in paths {
            let Some(found) = fs::symlink_metadata(&path).if_usable("examine", &path)? else {
                continue;
            };
            if found.is_dir() || same_file(fs::metadata(&path), fs::metadata(original)) {
                return Err(Error::Invalid(format!(
                    "{} is in the way, and is a folder or the original itself. \
                     Choose another folder for the shards",
                    path.display()
                )));
            }
            if Header::if_shard(&path)?.is_some_and(|header| ours(header.set)) {
                continue;
            }
            if !self.overwrite {
                let holds = "is no shard of this file and layout";
                return Err(Error::Exists { path, holds });
            }
            others.push(path);
        }
        Ok(others)
    }
}

fn open(path: &Path) -> Result<(File, fs::Metadata), Error> {
    // Asked before opening, which would block on a pipe.
    if !fs::metadata(path).context("read", path)?.is_file() {
        return Err(Error::Invalid(format!(
            "{} is not a regular file. Put a folder or a stream in one first, with tar for example",
            path.display()
        )));
    }
    let file = File::open(path).context("read", path)?;
    let metadata = file.metadata().context("read", path)?;
    Ok((file, metadata))
}
