use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::thread::{self, ThreadId};

use ripplecast_proto::manifest::{Manifest, ManifestError};

use super::*;
use crate::source::{PIECE, ReadAt};

/// Compares the threaded pass with hashing each file and block on its own.
fn agrees_with_plain_hashing(sizes: &[usize], block_log2: u8) {
    let files: Vec<_> = (0..)
        .zip(sizes)
        .map(|(i, &size)| (format!("f{i}").into_bytes(), noise(i, size)))
        .collect();
    let borrowed: Vec<_> = files.iter().map(|(n, d)| (&n[..], &d[..])).collect();
    let expected = Manifest::from_memory(&borrowed, block_log2).unwrap();
    let inputs = files.into_iter().map(|(name, data)| Input::Bytes {
        name,
        data: data.into(),
    });
    let source = hash(
        Scan::new(inputs.collect(), &Default::default(), false, &GO_ON).unwrap(),
        block_log2,
    );
    assert_eq!(**source.manifest(), expected, "{sizes:?}");
    stream(&source).unwrap();
}

#[test]
fn one_file_at_every_edge() {
    for edge in [1, 1024, 1 << 16, PIECE, 2 * PIECE, 3 * PIECE, 13 * PIECE] {
        for size in [edge - 1, edge, edge + 1] {
            for block_log2 in [10, 17, 18, 19, 20, 26] {
                agrees_with_plain_hashing(&[size], block_log2);
            }
            agrees_with_plain_hashing(&[0, size, 0], 19);
        }
    }
}

#[test]
fn several_files_at_any_alignment() {
    let edges = [
        0,
        1,
        1024,
        1 << 16,
        3 << 16,
        PIECE,
        PIECE + 70_000,
        7 * PIECE,
    ];
    for seed in 0..60 {
        let dice = noise(seed, 12);
        let size = |&die: &u8| (edges[die as usize % 8] + die as usize / 8 % 3).saturating_sub(1);
        let sizes: Vec<_> = dice[2..4 + dice[0] as usize % 9].iter().map(size).collect();
        agrees_with_plain_hashing(&sizes, 12 + dice[1] % 15);
    }
}

#[test]
fn a_folder_streams_in_sorted_order() {
    let dir = tempfile::tempdir().unwrap();
    let contents: Vec<_> = (0..400).map(|i| noise(i, i as usize * 9)).collect();
    for (i, data) in contents.iter().enumerate().rev() {
        write(dir.path(), format!("d/{}/{i:03}", i / 100), data);
    }
    let source = hash(scan(&[&dir.path().join("d")]).unwrap(), 16);
    assert!(stream(&source).unwrap() == contents.concat());
    let hashes = source.manifest().entries().iter().filter_map(|e| e.hash());
    let expected = contents.iter().map(|data| *blake3::hash(data).as_bytes());
    assert!(hashes.copied().eq(expected));
    assert!(source.heap_bytes() > source.manifest().heap_bytes());
}

#[test]
fn holes_read_as_zeros() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("sparse.img");
    let file = File::create(&path).unwrap();
    file.set_len(5 << 20).unwrap();
    file.write_all_at(b"island", 3 << 20).unwrap();
    let source = hash(scan(&[&path]).unwrap(), 20);
    assert!(stream(&source).unwrap() == fs::read(&path).unwrap());
}

/// Zeros that note who read how much, and fail from some offset on.
#[derive(Clone)]
struct Probe {
    size: u64,
    fails_from: u64,
    reads: Arc<Mutex<Vec<(ThreadId, usize)>>>,
}

impl Probe {
    fn new(size: u64, fails_from: u64) -> Self {
        Self {
            size,
            fails_from,
            reads: Arc::default(),
        }
    }

    fn scan(&self) -> Result<Scan, SourceError> {
        let (name, reader) = (b"probe".to_vec(), Box::new(self.clone()));
        Scan::new(
            vec![Input::Reader { name, reader }],
            &Default::default(),
            false,
            &GO_ON,
        )
    }

    fn bytes_read(&self) -> usize {
        self.reads.lock().unwrap().iter().map(|read| read.1).sum()
    }
}

impl ReadAt for Probe {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        if offset >= self.fails_from {
            return Err(io::Error::other("bad sector"));
        }
        buf.fill(0);
        let read = (thread::current().id(), buf.len());
        self.reads.lock().unwrap().push(read);
        Ok(())
    }
}

#[test]
fn one_file_is_read_once_and_progress_grows_to_its_size() {
    let probe = Probe::new(20_000_000, u64::MAX);
    let seen = Mutex::new(Vec::new());
    let progress = |bytes| seen.lock().unwrap().push(bytes);
    let scan = probe.scan().unwrap();
    scan.hash_strictly(22, 4, &progress, &GO_ON).unwrap();
    assert_eq!(probe.bytes_read(), 20_000_000);
    let seen = seen.into_inner().unwrap();
    assert!(seen.len() > 4 && seen.is_sorted());
    assert_eq!(seen.last(), Some(&20_000_000));
}

#[test]
fn a_tiny_input_stays_on_the_callers_thread() {
    let probe = Probe::new(1 << 20, u64::MAX);
    hash(probe.scan().unwrap(), 16);
    let reads = probe.reads.lock().unwrap();
    assert!(reads.iter().all(|read| read.0 == thread::current().id()));
}

#[test]
fn cancelling_stops_a_huge_read() {
    let cancel = AtomicBool::new(false);
    let scan = Probe::new(1 << 40, u64::MAX).scan().unwrap();
    let result = scan.hash_strictly(26, 2, &|_| cancel.store(true, Ordering::Relaxed), &cancel);
    assert!(matches!(result, Err(SourceError::Cancelled)));
}

#[test]
fn a_read_error_stops_all_threads_and_is_the_one_reported() {
    let scan = Probe::new(1 << 40, 3 << 20).scan().unwrap();
    let error = scan.hash_strictly(26, 3, &|_| {}, &GO_ON).err().unwrap();
    assert_eq!(error.to_string(), "cannot read \"probe\": bad sector");
}

#[test]
fn too_many_blocks_are_refused_before_reading() {
    let too_many = |error| {
        matches!(
            error,
            SourceError::Manifest(ManifestError::TooManyBlocks(_))
        )
    };
    let probe = Probe::new(1 << 40, u64::MAX);
    let result = probe.scan().unwrap().hash_strictly(10, 1, &|_| {}, &GO_ON);
    assert!(result.is_err_and(too_many));
    assert_eq!(probe.bytes_read(), 0);
    assert!(Probe::new(u64::MAX, 0).scan().is_err_and(too_many));
}
