//! When each name's content was sent, so that an older version never replaces a later one.
//!
//! The record is kept in memory, and in an extended attribute of the file for the next run.
//! `docs/resume.md` specifies that.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::fs::File;
use std::sync::{Arc, Mutex};
use std::time::{SystemTime, UNIX_EPOCH};

use cap_std::fs::Metadata;
use ripplecast_net::lock;
use ripplecast_proto::manifest::{Entry, Manifest};
use rustix::fs::OFlags;

use crate::disk::fs::sys;
use crate::disk::fs::tree::{self, Cursor};
use crate::disk::state::Root;

/// The latest sender of a transfer.
#[derive(Clone, Debug)]
pub(crate) struct Latest {
    /// Its manifest, which may differ from the first in modes and times.
    pub(crate) manifest: Option<Arc<Manifest>>,
    /// When it started.
    pub(crate) sent: SystemTime,
}

/// One folder's records, by a digest of the path. The default keeps none, so any version stands.
#[derive(Clone, Debug, Default)]
pub(super) struct Versions(Option<Arc<Mutex<HashMap<u64, Record>>>>);

/// The entries of a manifest that a later sender has had a say in.
#[derive(Debug, Default)]
pub(super) struct Outdated {
    /// The later sender had other content, so they are left out.
    pub(super) content: BTreeSet<usize>,
    /// It had the same content, so its mode and time stand, and so does its record.
    attributes: BTreeMap<usize, Record>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Record {
    /// Milliseconds since 1970.
    sent: u64,
    /// A digest of what was sent under the name.
    content: u64,
}

impl Versions {
    pub(super) fn new() -> Self {
        Self(Some(Arc::default()))
    }

    pub(super) fn outdated(&self, root: &Root, manifest: &Manifest, sent: SystemTime) -> Outdated {
        let (mut outdated, mut left_out) = (Outdated::default(), HashSet::new());
        let mut cursor = root.tree.cursor();
        for (index, entry) in manifest.entries().iter().enumerate() {
            let later = self.later(&mut cursor, entry.path(), sent);
            if left_out.contains(tree::split(entry.path()).0)
                || later.is_some_and(|record| record.content != content_of(entry))
            {
                left_out.insert(entry.path());
                outdated.content.insert(index);
            } else if let Some(record) = later {
                outdated.attributes.insert(index, record);
            }
        }
        outdated
    }

    /// Notes that the entries of a transfer that was `sent` are in the folder, but for the outdated
    /// ones. A file that was restored is a new file, so it needs even an old record anew.
    pub(super) fn record(
        &self,
        root: &Root,
        manifest: &Manifest,
        outdated: &Outdated,
        sent: SystemTime,
    ) {
        let mut cursor = root.tree.cursor();
        let entries = manifest.entries().iter().enumerate();
        for (index, entry) in entries.filter(|&(index, _)| !outdated.content.contains(&index)) {
            let later = outdated.attributes.get(&index).copied();
            let record = later.unwrap_or_else(|| Record::new(sent, content_of(entry)));
            self.store(root, &mut cursor, entry.path(), record);
        }
    }

    /// Whether something was sent under the name of a stream since that started.
    pub(super) fn is_stream_outdated(&self, root: &Root, name: &[u8], sent: SystemTime) -> bool {
        self.later(&mut root.tree.cursor(), name, sent).is_some()
    }

    pub(super) fn record_stream(&self, root: &Root, name: &[u8], sent: SystemTime) {
        let record = Record::new(sent, UNKNOWN_CONTENT);
        self.store(root, &mut root.tree.cursor(), name, record);
    }

    fn later(&self, cursor: &mut Cursor, path: &[u8], sent: SystemTime) -> Option<Record> {
        let remembered = lock(self.0.as_ref()?).get(&digest(path)).copied();
        let stored = open_file(cursor, path).and_then(|file| read(&file));
        // A record from the future shows that the clock was set back, and would block every update.
        let believable = millis(sent) + 1..=millis(SystemTime::now());
        let records = remembered.into_iter().chain(stored);
        records.filter(|it| believable.contains(&it.sent)).max()
    }

    fn store(&self, root: &Root, cursor: &mut Cursor, path: &[u8], record: Record) {
        let Some(table) = &self.0 else {
            return;
        };
        let is_ours = |found: Metadata| root.is_ours(&found) && sys::is_lone_file(&found);
        if let Some(file) = open_file(cursor, path)
            && Metadata::from_file(&file).is_ok_and(is_ours)
        {
            // Where the file system has no attributes, the record lasts as long as this run.
            sys::set_attribute(&file, ATTRIBUTE, record.to_text().as_bytes());
        }
        let mut table = lock(table);
        if table.len() >= MAX_RECORDS {
            let mut times: Vec<_> = table.values().map(|record| record.sent).collect();
            let median = *times.select_nth_unstable(MAX_RECORDS / 2).1;
            table.retain(|_, record| record.sent > median);
        }
        table.insert(digest(path), record);
    }
}

impl Outdated {
    pub(super) fn contains(&self, index: usize) -> bool {
        self.content.contains(&index) || self.attributes.contains_key(&index)
    }
}

impl Record {
    fn new(sent: SystemTime, content: u64) -> Self {
        let sent = millis(sent);
        Self { sent, content }
    }

    fn to_text(self) -> String {
        format!("1 {} {:016x}", self.sent, self.content)
    }

    fn from_text(text: &[u8]) -> Option<Self> {
        let fields = str::from_utf8(text).ok()?.strip_prefix("1 ")?;
        let (sent, content) = fields.split_once(' ')?;
        Some(Self {
            sent: sent.parse().ok()?,
            content: u64::from_str_radix(content, 16).ok()?,
        })
    }
}

const ATTRIBUTE: &str = "user.ripplecast.sent";
/// About 400 kB. Past it the older half is dropped, and is then known from the files alone.
const MAX_RECORDS: usize = 14_000;
const UNKNOWN_CONTENT: u64 = 0;

fn read(file: &File) -> Option<Record> {
    Record::from_text(sys::attribute(file, ATTRIBUTE, &mut [0; 64])?)
}

fn open_file(cursor: &mut Cursor, path: &[u8]) -> Option<File> {
    cursor.look(path).ok()?.filter(Metadata::is_file)?;
    cursor.open(path, OFlags::RDONLY).ok()
}

fn content_of(entry: &Entry) -> u64 {
    match entry.hash() {
        Some(hash) => first_bytes(hash),
        None => digest(entry.link_target().unwrap_or(b"\0a folder")),
    }
}

fn digest(bytes: &[u8]) -> u64 {
    first_bytes(blake3::hash(bytes).as_bytes())
}

fn first_bytes(hash: &[u8; 32]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| hash[at]))
}

fn millis(time: SystemTime) -> u64 {
    (time.duration_since(UNIX_EPOCH)).map_or(0, |since| since.as_millis() as u64)
}
