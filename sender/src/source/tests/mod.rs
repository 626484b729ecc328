//! Sources on real files in temporary folders.

mod changes;
mod excluding;
mod hashing;
mod scanning;
mod skipping;

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;

use super::{Input, Scan, Source, SourceError};

static GO_ON: AtomicBool = AtomicBool::new(false);

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    let mut hasher = blake3::Hasher::new();
    hasher.update(&seed.to_le_bytes());
    hasher.finalize_xof().fill(&mut data);
    data
}

fn write(root: &Path, name: impl AsRef<Path>, data: &[u8]) -> PathBuf {
    let path = root.join(name);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, data).unwrap();
    path
}

fn scan(paths: &[&Path]) -> Result<Scan, SourceError> {
    let inputs = paths.iter().map(|&path| Input::Path(path.into()));
    Scan::new(inputs.collect(), &Default::default(), false, &GO_ON)
}

impl Scan {
    /// Hashes a scan that may leave no file out.
    fn hash_strictly(
        self,
        block_log2: u8,
        threads: usize,
        progress: &(dyn Fn(u64) + Sync),
        cancel: &AtomicBool,
    ) -> Result<Source, SourceError> {
        let progress = |bytes, _| progress(bytes);
        self.hash(&|_| block_log2, threads, &progress, cancel, &mut Vec::new())
    }
}

/// Says so past the harness, which hides what a passing test prints. In CI, every test has to run.
fn skip(needs: &str) {
    let test = std::thread::current();
    let note = format!("SKIPPED {}: it needs {needs}\n", test.name().unwrap());
    assert!(std::env::var_os("CI").is_none(), "{note}");
    std::io::stderr().write_all(note.as_bytes()).unwrap();
}

fn hash(scan: Scan, block_log2: u8) -> Source {
    scan.hash_strictly(block_log2, 3, &|_| {}, &GO_ON).unwrap()
}

/// The whole stream, each block checked as a receiver would.
fn stream(source: &Source) -> Result<Vec<u8>, SourceError> {
    let manifest = source.manifest();
    let mut stream = vec![0; manifest.size() as usize];
    for (index, block) in (0..).zip(stream.chunks_mut(1 << manifest.block_log2())) {
        source.read_block(index, block)?;
        assert!(manifest.verify_block(index, block), "block {index}");
    }
    Ok(stream)
}

#[track_caller]
fn assert_changed<T>(result: Result<T, SourceError>, expected: &Path) {
    match result.err() {
        Some(SourceError::Changed { path }) => assert_eq!(path, expected),
        other => panic!("expected a change of {expected:?}, got {other:?}"),
    }
}
