//! Tests of the disk side, on real folders.

mod full;
mod golden;
#[cfg(target_os = "linux")]
mod inheritance;
mod interrupt;
#[cfg(target_os = "linux")]
mod mounts;
mod partials;
mod publishing;
mod races;
mod state;
mod streams;
mod symbols;
mod unsafe_links;
mod versions;
mod wall;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use ripplecast_proto::manifest::{Entry, Manifest, block_hash};
use ripplecast_proto::receive::{Storage, WireSeed};

use super::checkpoint::HOOK;
use super::fs::sys;
use super::{DiskError, Folder, Latest, Published, Request, Resume, Staged, Staging, SymbolStore};

const ID: u64 = 0x0123_4567_89ab_cdef;
const STATE: &str = ".ripplecast-0123456789abcdef";
const SYMBOL: usize = 64;
/// A symbol's seed and checksum in its block's log.
const RECORD: usize = 10;

/// Runs `work`, and `event` at its `step`th checkpoint. Also returns whether there was one.
fn at_step<T>(step: usize, event: impl FnOnce() + 'static, work: impl FnOnce() -> T) -> (T, bool) {
    let event = std::rc::Rc::new(RefCell::new(Some(event)));
    let (pending, mut count) = (event.clone(), 0);
    HOOK.set(Some(Box::new(move || {
        if count == step {
            pending.take().unwrap()();
        }
        count += 1;
    })));
    let result = work();
    HOOK.set(None);
    (result, event.take().is_none())
}

/// Stops `work` dead at its `step`th checkpoint, and returns whether it got that far. Unwinding
/// runs no error path and only closes files, as a kill does.
fn killed_at(step: usize, work: impl FnOnce()) -> bool {
    struct Kill;
    let kill = || panic::resume_unwind(Box::new(Kill));
    match at_step(step, kill, || panic::catch_unwind(AssertUnwindSafe(work))).0 {
        Err(cause) if !cause.is::<Kill>() => panic::resume_unwind(cause),
        ended => ended.is_err(),
    }
}

/// Runs `test` bound by permission bits, which root is not.
fn without_root(test: impl FnOnce() + Send) {
    let run = || {
        // On Linux the user is a property of the thread.
        #[cfg(target_os = "linux")]
        if rustix::process::geteuid().is_root() {
            let nobody = rustix::process::Uid::from_raw(65534);
            let _ = rustix::thread::set_thread_res_uid(nobody, nobody, nobody);
        }
        if rustix::process::geteuid().is_root() || tempfile::tempfile().is_err() {
            return skip("cannot work as a user other than root");
        }
        test();
    };
    std::thread::scope(|scope| scope.spawn(run).join().unwrap());
}

/// Says why a test does nothing, past the harness's capture. In CI, every test has to run.
fn skip(why: &str) {
    use std::io::Write;
    writeln!(std::io::stderr(), "skipped a disk test: {why}").unwrap();
    let in_ci = std::env::var_os("CI").is_some_and(|value| !value.is_empty());
    assert!(!in_ci, "a test may not be skipped in CI: {why}");
}

/// `len` bytes that depend on `seed`.
fn noise(seed: u32, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    let mut hasher = blake3::Hasher::new();
    let mut stream = hasher.update(&seed.to_le_bytes()).finalize_xof();
    stream.fill(&mut bytes);
    bytes
}

fn time(seconds: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds)
}

fn set_mode(path: impl AsRef<Path>, mode: u32) {
    fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
}

/// An entry and its bytes.
type Item = (Entry, Vec<u8>);

fn file(path: impl AsRef<[u8]>, data: impl Into<Vec<u8>>) -> Item {
    let data = data.into();
    let hash = blake3::hash(&data).into();
    (Entry::file(path.as_ref(), data.len() as u64, hash), data)
}

fn folder(path: impl AsRef<[u8]>) -> Item {
    (Entry::folder(path.as_ref()), Vec::new())
}

fn link(path: &str, target: &str) -> Item {
    (Entry::link(path, target), Vec::new())
}

fn with(mode: u32, seconds: u64, (entry, data): Item) -> Item {
    (entry.with_mode(mode).with_modified(time(seconds)), data)
}

#[derive(Clone)]
struct Transfer {
    id: u64,
    manifest: Arc<Manifest>,
    stream: Vec<u8>,
}

impl Transfer {
    /// In blocks of 1 KiB.
    fn of(items: impl IntoIterator<Item = Item>) -> Self {
        Self::in_blocks(10, items)
    }

    fn in_blocks(log2: u8, items: impl IntoIterator<Item = Item>) -> Self {
        let (entries, data): (Vec<_>, Vec<_>) = items.into_iter().unzip();
        let stream = data.concat();
        let hashes = ((0..).zip(stream.chunks(1 << log2)))
            .map(|(index, block)| block_hash(index, log2, stream.len() as u64, block));
        let manifest = Manifest::new(entries, log2, hashes.collect()).unwrap();
        Self {
            id: ID,
            manifest: Arc::new(manifest),
            stream,
        }
    }

    /// One of everything, in four blocks.
    fn sample() -> Self {
        Self::of([
            with(0o555, 1000, folder("top")),
            with(0o444, 2000, file("top/a", noise(1, 1500))),
            with(0o500, 3000, folder("top/locked")),
            with(0o755, 4000, file("top/locked/b", noise(2, 1700))),
            with(0o640, 5000, file("top/empty", "")),
            with(0o750, 6000, folder("top/hollow")),
            with(0o777, 7000, link("top/link", "locked/b")),
            with(0o600, 8000, file("second", noise(3, 300))),
        ])
    }

    fn with_id(self, id: u64) -> Self {
        Self { id, ..self }
    }

    fn block(&self, index: u32) -> &[u8] {
        let range = self.manifest.block_range(index);
        &self.stream[range.start as usize..range.end as usize]
    }

    fn stage(&self, out: &Folder) -> Result<Staged, DiskError> {
        out.stage(self.manifest.clone(), request(self.id, SYMBOL))
    }

    fn open(&self, out: &Folder) -> (Staging, Resume) {
        match self.stage(out).unwrap() {
            Staged::Open(staging, resume) => (staging, resume),
            Staged::AlreadyThere(_) => panic!("already there"),
        }
    }

    /// Writes the blocks that are not `done`, last first.
    fn fill(&self, staging: &Staging, done: &[u32]) -> Result<(), DiskError> {
        let blocks = (0..self.manifest.block_count()).rev();
        (blocks.filter(|block| !done.contains(block)))
            .try_for_each(|block| staging.write_block(block, self.block(block)))
    }

    fn filled(&self, out: &Folder) -> Staging {
        let (staging, resume) = self.open(out);
        self.fill(&staging, &resume.done).unwrap();
        staging
    }

    fn receive(&self, out: &Folder) -> Result<Published, DiskError> {
        match self.stage(out)? {
            Staged::AlreadyThere(present) => present.publish(&latest()),
            Staged::Open(staging, resume) => {
                self.fill(&staging, &resume.done)?;
                let published = staging.publish(&latest())?;
                staging.discard();
                Ok(published)
            }
        }
    }

    fn content(&self, entry: &Entry) -> Content {
        let (start, len) = (entry.offset() as usize, entry.size() as usize);
        match (entry.hash(), entry.link_target()) {
            (Some(_), _) => Content::File(self.stream[start..][..len].to_vec()),
            (_, Some(target)) => Content::Link(target.to_vec()),
            _ => Content::Folder,
        }
    }

    /// Asserts that `root` holds this transfer's names and bytes, and nothing else.
    #[track_caller]
    fn assert_content(&self, root: &Path) {
        let entries = self.manifest.entries().iter();
        let expected: BTreeMap<_, _> = entries.map(|it| (path_of(it), self.content(it))).collect();
        let found = snapshot(root);
        assert!(found.keys().eq(expected.keys()), "{:?}", found.keys());
        assert!(found == expected, "the contents differ");
    }

    /// As [`Self::assert_content`], with the modes and times too.
    #[track_caller]
    fn assert_exact(&self, root: &Path) {
        self.assert_content(root);
        for entry in self.manifest.entries() {
            let found = fs::symlink_metadata(root.join(path_of(entry))).unwrap();
            if !found.is_symlink() {
                assert_eq!(found.mode() & 0o7777, entry.mode(), "{entry:?}");
            }
            if let Some(time) = entry.modified() {
                assert_eq!(found.modified().unwrap(), time, "{entry:?}");
            }
        }
    }
}

fn path_of(entry: &Entry) -> PathBuf {
    OsStr::from_bytes(entry.path()).into()
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Content {
    File(Vec<u8>),
    Link(Vec<u8>),
    Folder,
    Other,
}

/// Everything below `root`, by relative path.
fn snapshot(root: &Path) -> BTreeMap<PathBuf, Content> {
    let (mut all, mut pending) = (BTreeMap::new(), vec![root.to_owned()]);
    while let Some(dir) = pending.pop() {
        for item in fs::read_dir(dir).unwrap().map(Result::unwrap) {
            let (path, kind) = (item.path(), item.file_type().unwrap());
            let content = if kind.is_dir() {
                pending.push(path.clone());
                Content::Folder
            } else if kind.is_symlink() {
                Content::Link(fs::read_link(&path).unwrap().into_os_string().into_vec())
            } else if kind.is_file() {
                Content::File(fs::read(&path).unwrap())
            } else {
                Content::Other
            };
            all.insert(path.strip_prefix(root).unwrap().to_owned(), content);
        }
    }
    all
}

/// The sorted names in a folder.
fn list(dir: impl AsRef<Path>) -> Vec<String> {
    let items = fs::read_dir(dir).unwrap().map(Result::unwrap);
    let mut names: Vec<_> = (items.map(|it| it.file_name().to_string_lossy().into())).collect();
    names.sort();
    names
}

/// Symbols of one block, as a store takes them.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Symbols {
    seeds: Vec<WireSeed>,
    payloads: Vec<u8>,
}

impl Symbols {
    fn new(seed: u32, count: usize) -> Self {
        Self::sized(seed, count, SYMBOL)
    }

    fn sized(seed: u32, count: usize, size: usize) -> Self {
        Self {
            seeds: noise(!seed, 6 * count).as_chunks().0.to_vec(),
            payloads: noise(seed, size * count),
        }
    }

    fn part(&self, range: std::ops::Range<usize>) -> Self {
        let size = self.payloads.len() / self.seeds.len();
        Self {
            payloads: self.payloads[range.start * size..range.end * size].to_vec(),
            seeds: self.seeds[range].to_vec(),
        }
    }

    fn write(&self, store: &SymbolStore, block: u32, first: u32) -> Result<(), DiskError> {
        store.write(block, first, &self.seeds, &self.payloads)
    }

    /// All that a store has of a block, and the slots that are damaged.
    fn read(store: &SymbolStore, block: u32) -> (Self, Vec<u32>) {
        Self::read_sized(store, block, SYMBOL)
    }

    fn read_sized(store: &SymbolStore, block: u32, size: usize) -> (Self, Vec<u32>) {
        let seeds = store.seeds(block, u32::MAX).unwrap();
        let mut payloads = vec![0; seeds.len() * size];
        let damaged = store.read(block, 0, &mut payloads, true).unwrap();
        (Self { seeds, payloads }, damaged)
    }
}

fn flip(path: impl AsRef<Path>, offset: usize) {
    let mut bytes = fs::read(&path).unwrap();
    bytes[offset] ^= 0x40;
    fs::write(path, bytes).unwrap();
}

/// An output folder, and beside it a folder that nothing may touch.
struct Site {
    root: PathBuf,
    out: PathBuf,
    outside: PathBuf,
}

impl Site {
    fn new() -> Self {
        Self::within(&std::env::temp_dir())
    }

    /// For tests that sync hundreds of times, which takes minutes on a busy disk.
    fn in_memory() -> Self {
        let shared = Path::new("/dev/shm");
        match tempfile::tempfile_in(shared) {
            Ok(_) => Self::within(shared),
            Err(_) => Self::new(),
        }
    }

    fn within(parent: &Path) -> Self {
        let root = tempfile::tempdir_in(parent).unwrap().keep();
        let (out, outside) = (root.join("out"), root.join("outside"));
        fs::create_dir(&out).unwrap();
        fs::create_dir(&outside).unwrap();
        fs::write(outside.join("secret"), "secret").unwrap();
        Self { root, out, outside }
    }

    fn folder(&self) -> Folder {
        Folder::open(&self.out, false).unwrap()
    }

    fn overwriting(&self) -> Folder {
        Folder::open(&self.out, true).unwrap()
    }

    fn at(&self, path: &str) -> PathBuf {
        self.out.join(path)
    }

    fn in_state(&self, path: &str) -> PathBuf {
        self.at(STATE).join(path)
    }

    fn put(&self, path: &str, data: impl AsRef<[u8]>) {
        fs::create_dir_all(self.at(path).parent().unwrap()).unwrap();
        fs::write(self.at(path), data).unwrap();
    }

    fn plant(&self, path: &str, target: impl AsRef<Path>) {
        fs::create_dir_all(self.at(path).parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(target, self.at(path)).unwrap();
    }

    fn read(&self, path: &str) -> Vec<u8> {
        fs::read(self.at(path)).unwrap()
    }
}

impl Drop for Site {
    /// Every test also checks the wall.
    fn drop(&mut self) {
        let (beside, outside) = (list(&self.root), snapshot(&self.outside));
        let parent = fs::File::open(self.root.parent().unwrap()).unwrap();
        let parent = cap_std::fs::Dir::from_std_file(parent);
        sys::remove_all(&parent, self.root.file_name().unwrap()).unwrap();
        if !std::thread::panicking() {
            assert_eq!(beside, ["out", "outside"]);
            let secret = ("secret".into(), Content::File(b"secret".into()));
            assert_eq!(outside, BTreeMap::from([secret]));
        }
    }
}

fn latest() -> Latest {
    Latest {
        manifest: None,
        sent: SystemTime::now(),
    }
}

fn request(id: u64, symbol_size: usize) -> Request {
    Request {
        id,
        symbol_size,
        sent: latest().sent,
        extra_space: 0,
    }
}

#[track_caller]
fn already_there(staged: Staged) -> Published {
    match staged {
        Staged::AlreadyThere(present) => present.publish(&latest()).unwrap(),
        Staged::Open(..) => panic!("it is not all there"),
    }
}
