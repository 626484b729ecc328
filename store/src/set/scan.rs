//! Finding shards among files, and telling one set from another.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Member, ShardSet};
use crate::error::{Context, Error, is_shortage};
use crate::format::{Description, Geometry, Header, HeaderError, SetId, shard_number};
use crate::{Layout, staged};

/// A path that was looked at and is no use to the set.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stray {
    /// The file or folder.
    pub path: PathBuf,
    /// What it is.
    pub kind: StrayKind,
    /// The particulars, as a clause that follows the path.
    pub detail: String,
}

/// Why a path is no use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum StrayKind {
    /// A shard of another file, layout or format, or no shard at all.
    Foreign,
    /// It is absent or cannot be read, as on a dead disk.
    Unreadable,
}

/// Whether `path` is a shard file, or a folder with at least one shard and nothing else.
///
/// Only headers are read, and the first other entry ends the search. A folder may also hold
/// what shards on a disk come with: a damaged `shard-NN`, unfinished writes and `lost+found`.
pub fn is_shard_set(path: impl AsRef<Path>) -> bool {
    let is_shard = |path: &Path| match Header::of(path) {
        Ok(_) | Err(HeaderError::Unsupported(_)) => true,
        // The name is all there is to go by. Opening the set will report the shortage.
        Err(HeaderError::Io(error)) if is_shortage(&error) => shard_number(path).is_some(),
        Err(_) => false,
    };
    let Ok(entries) = fs::read_dir(&path) else {
        return is_shard(path.as_ref());
    };
    let mut any = false;
    for entry in entries {
        let Ok(path) = entry.map(|entry| entry.path()) else {
            return false;
        };
        if is_shard(&path) {
            any |= !is_clutter(&path);
        } else if !is_clutter(&path) && (shard_number(&path).is_none() || path.is_dir()) {
            return false;
        }
    }
    any
}

/// Four copies of the largest layout. Each file of a set stays open.
const MAX_FILES: usize = 1020;

type Found = (PathBuf, Result<Header, HeaderError>);

pub(super) fn open(paths: &[&Path]) -> Result<ShardSet, Error> {
    let mut scan = Scan::default();
    for path in paths {
        scan.visit(path)?;
    }
    let Some((path, description)) = majority(&scan.found)? else {
        return Err(scan.nothing(paths));
    };
    let layout = Layout::build(description.spec, description.draw);
    let layout = layout.ok_or_else(|| Error::Unsupported {
        path,
        reason: "names a matrix that cannot be decoded".into(),
    })?;
    let mut set = ShardSet {
        id: description.id(),
        geometry: Geometry::new(&description, &layout),
        description,
        layout,
        members: Vec::new(),
        strays: Vec::new(),
        folders: scan.folders,
        idle: Default::default(),
    };
    for (path, header) in scan.found {
        match set.admit(&path, header) {
            Ok(member) => set.members.push(member),
            Err(Rejection::Foreign(detail)) => {
                let kind = StrayKind::Foreign;
                set.strays.push(Stray { path, kind, detail });
            }
            Err(Rejection::Io(error)) if is_shortage(&error) => {
                return Err(error).context("open", &path);
            }
            Err(Rejection::Io(error)) => {
                let (kind, detail) = (StrayKind::Unreadable, format!("cannot be read: {error}"));
                set.strays.push(Stray { path, kind, detail });
            }
        }
    }
    set.members.sort_by_key(|member| member.shard);
    Ok(set)
}

/// Why a file does not become a member of the set.
enum Rejection {
    Foreign(String),
    Io(io::Error),
}

#[derive(Default)]
struct Scan {
    found: Vec<Found>,
    folders: Vec<PathBuf>,
    /// Real paths, so that a file reached in two ways counts once.
    seen: BTreeSet<PathBuf>,
}

impl Scan {
    fn visit(&mut self, path: &Path) -> Result<(), Error> {
        match fs::read_dir(path) {
            Ok(entries) => {
                self.folders.push(path.to_owned());
                let first = self.found.len();
                for entry in entries {
                    let path = entry.context("list", path)?.path();
                    if is_clutter(&path) {
                        continue;
                    }
                    let header = unless_shortage(&path, Header::of(&path))?;
                    let is_shard = matches!(header, Ok(_) | Err(HeaderError::Unsupported(_)));
                    if is_shard || shard_number(&path).is_some() {
                        self.add(path, header)?;
                    }
                }
                self.found[first..].sort_by(|a, b| a.0.cmp(&b.0));
                Ok(())
            }
            Err(error) if error.kind() == ErrorKind::NotADirectory => {
                self.add(path.to_owned(), unless_shortage(path, Header::of(path))?)
            }
            Err(error) if is_shortage(&error) => Err(error).context("list", path),
            Err(error) => {
                if error.kind() == ErrorKind::NotFound && shard_number(path).is_none() {
                    self.folders.push(path.to_owned());
                }
                self.add(path.to_owned(), Err(HeaderError::Io(error)))
            }
        }
    }

    fn add(&mut self, path: PathBuf, header: Result<Header, HeaderError>) -> Result<(), Error> {
        if self.found.len() == MAX_FILES {
            return Err(Error::Invalid(format!(
                "there are more than {MAX_FILES} shard files. Name those of one set"
            )));
        }
        let real = path.canonicalize().unwrap_or_else(|_| path.clone());
        if self.seen.insert(real) {
            self.found.push((path, header));
        }
        Ok(())
    }

    /// The most telling reason why no set was found.
    fn nothing(self, paths: &[&Path]) -> Error {
        for (path, header) in self.found {
            match header {
                Err(HeaderError::Unsupported(reason)) => {
                    return Error::Unsupported { path, reason };
                }
                Err(HeaderError::Io(source)) => {
                    let action = "read";
                    return Error::Io {
                        action,
                        path,
                        source,
                    };
                }
                _ => {}
            }
        }
        let paths: Vec<_> = paths.iter().map(|path| path.to_string_lossy()).collect();
        Error::NoShards(paths.join(", "))
    }
}

impl ShardSet {
    fn admit(&self, path: &Path, header: Result<Header, HeaderError>) -> Result<Member, Rejection> {
        let (shard, header) = match header {
            Ok(Header { shard, set }) if set.id() == self.id => (Some(shard), Some(set)),
            Ok(Header { shard, set }) => {
                let Description { name, spec, .. } = set;
                let other = if name == self.name() && set.hash != self.hash() {
                    "another version of "
                } else {
                    ""
                };
                return Err(Rejection::Foreign(format!(
                    "is shard {shard} of {other}{name:?} in layout {spec}"
                )));
            }
            Err(HeaderError::Absent) => (shard_number(path), None),
            Err(HeaderError::Unsupported(reason)) => return Err(Rejection::Foreign(reason)),
            Err(HeaderError::Io(error)) => return Err(Rejection::Io(error)),
        };
        let shard = shard.filter(|&shard| shard < self.layout.shards());
        let shard = shard.ok_or_else(|| Rejection::Foreign("is no shard of this set".into()))?;
        let file = File::open(path).map_err(Rejection::Io)?;
        let metadata = file.metadata().map_err(Rejection::Io)?;
        Ok(Member {
            shard,
            path: path.to_owned(),
            file,
            len: metadata.len(),
            mode: metadata.mode(),
            header,
        })
    }
}

/// One file of the set with the most different shards, and the set's description.
fn majority(found: &[Found]) -> Result<Option<(PathBuf, Description)>, Error> {
    let mut sets = BTreeMap::<SetId, (BTreeSet<usize>, &PathBuf, &Description)>::new();
    for (path, header) in found {
        let Ok(Header { shard, set }) = header else {
            continue;
        };
        let entry = sets.entry(set.id()).or_insert((BTreeSet::new(), path, set));
        entry.0.insert(*shard);
        if set.spec.grown_to() > entry.2.spec.grown_to() {
            entry.2 = set;
        }
    }
    let mut sets: Vec<_> = sets.into_values().collect();
    sets.sort_by_key(|set| set.0.len());
    match &sets[..] {
        [] => Ok(None),
        [.., a, b] if a.0.len() == b.0.len() => Err(Error::Ambiguous(a.1.clone(), b.1.clone())),
        [.., (_, path, set)] => Ok(Some(((*path).clone(), (*set).clone()))),
    }
}

/// Ends the scan at a shortage, which would otherwise hide a shard or swing the majority.
fn unless_shortage(
    path: &Path,
    header: Result<Header, HeaderError>,
) -> Result<Result<Header, HeaderError>, Error> {
    match header {
        Err(HeaderError::Io(error)) if is_shortage(&error) => Err(error).context("read", path),
        other => Ok(other),
    }
}

fn is_clutter(path: &Path) -> bool {
    let name = path.file_name().and_then(|name| name.to_str());
    name.is_some_and(|name| name == "lost+found" || staged::is_partial(name))
}
