//! The manifest's stream layout and hashes. Rules, links, packing and the encoding have their own files.

mod encoding;
mod links;
mod packing;
mod rules;

use std::time::{Duration, UNIX_EPOCH};

use rand_xoshiro::Xoshiro256PlusPlus;
use rand_xoshiro::rand_core::{Rng, SeedableRng};

use super::*;

fn rng(seed: u64) -> Xoshiro256PlusPlus {
    Xoshiro256PlusPlus::seed_from_u64(seed)
}

fn below(rng: &mut impl Rng, bound: usize) -> usize {
    (rng.next_u64() % bound as u64) as usize
}

fn noise(len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    rng(len as u64).fill_bytes(&mut data);
    data
}

fn empty_file(path: impl Into<Vec<u8>>) -> Entry {
    Entry::file(path, 0, blake3::hash(b"").into())
}

fn without_data(entries: Vec<Entry>) -> Result<Manifest, ManifestError> {
    Manifest::new(entries, 10, Vec::new())
}

#[test]
fn block_hashes_merge_into_the_ordinary_hash() {
    for size in (0..20 * 1024).step_by(512).flat_map(|n| [n, n + 1]) {
        for block_log2 in [10, 11, 13, 26] {
            let data = noise(size);
            let manifest = Manifest::from_memory(&[(b"f", &data)], block_log2).unwrap();
            assert_eq!(blake3::hash(&data), merge_root(&manifest.block_hashes));
            let blocks = size.div_ceil(1 << block_log2);
            assert_eq!(manifest.block_count() as usize, blocks);
        }
    }
}

#[test]
fn only_the_exact_block_verifies() {
    let data = vec![7; 2500];
    let manifest = Manifest::from_memory(&[(b"f", &data)], 10).unwrap();
    assert_eq!(manifest.block_range(2), 2048..2500);
    assert_eq!(manifest.block_range(u32::MAX), 2500..2500);
    assert!(manifest.verify_block(1, &data[..1024]));
    assert!(manifest.verify_block(2, &data[..452]));
    assert!(!manifest.verify_block(1, &[8; 1024]));
    for (index, len) in [(0, 0), (1, 1025), (2, 1024), (3, 0), (u32::MAX, 1024)] {
        assert!(!manifest.verify_block(index, &data[..len]));
    }
}

#[test]
fn block_hash_takes_any_arguments() {
    for (block_log2, len) in [(10, 0), (10, 5000), (0, 1), (255, 1)] {
        let data = noise(len);
        let hash = block_hash(u32::MAX, block_log2, u64::MAX, &data);
        assert_eq!(blake3::hash(&data), hash);
    }
}

#[test]
fn extents_cover_any_range_exactly() {
    let sizes = [0, 3, 0, 0, 1, 5, 0];
    let files = (0..).zip(sizes).map(|(i, n)| (format!("d/{i}"), noise(n)));
    let files: Vec<_> = files.collect();
    let borrowed: Vec<_> = files.iter().map(|(p, d)| (p.as_bytes(), &d[..])).collect();
    let manifest = Manifest::from_memory(&borrowed, 10).unwrap();
    let stream: Vec<u8> = files.iter().flat_map(|(_, data)| data.clone()).collect();
    for start in 0..12 {
        for end in 0..12 {
            let mut found = Vec::new();
            for (entry, offset, len) in manifest.extents(start as u64..end as u64) {
                assert!(len > 0);
                found.extend(&files[entry - 1].1[offset as usize..][..len]);
            }
            let expected = stream.iter().copied().take(end).skip(start);
            assert!(expected.eq(found), "{start}..{end}");
        }
    }
}

#[test]
fn from_memory_keeps_the_order_and_adds_folders() {
    let files: [(&[u8], &[u8]); 3] = [(b"z/y/f", b"12"), (b"a", b"345"), (b"z/g", b"6")];
    let manifest = Manifest::from_memory(&files, 10).unwrap();
    let listed = manifest.entries().iter();
    let listed: Vec<_> = listed.map(|e| (escape(e.path()), e.offset())).collect();
    let expected = [("z", 0), ("z/y", 0), ("z/y/f", 0), ("a", 2), ("z/g", 5)];
    assert_eq!(listed, expected.map(|(path, at)| (path.to_owned(), at)));
    assert!(manifest.top_level().map(Entry::path).eq([b"z", b"a"]));
    assert_eq!(manifest.name(), b"z");
    assert_eq!((manifest.size(), manifest.file_count()), (6, 3));
    assert_eq!((manifest.find(b"a"), manifest.find(b"y")), (Some(3), None));
    assert!(manifest.verify_block(0, b"123456"));
}

#[test]
fn the_content_hash_covers_content_and_not_metadata() {
    let of = |entry| without_data(vec![entry]).unwrap().content_hash();
    let dressed = empty_file("a").with_mode(0o600).with_modified(UNIX_EPOCH);
    assert_eq!(of(dressed), of(empty_file("a")));

    let split = |a: &[u8], b: &[u8]| Manifest::from_memory(&[(b"a", a), (b"b", b)], 10).unwrap();
    let base = split(b"1", b"23");
    let rebuilt =
        |entries: &[Entry], block| Manifest::new(entries.into(), 10, vec![block]).unwrap();
    let mut other_file_hash = base.entries().to_vec();
    other_file_hash[0].set_hash([1; 32]);
    let all = [
        of(empty_file("a")),
        of(empty_file("b")),
        of(Entry::folder("a")),
        of(Entry::link("a", "bc")),
        of(Entry::link("a", "bd")),
        of(Entry::link("ab", "c")),
        base.content_hash(),
        split(b"12", b"3").content_hash(),
        rebuilt(base.entries(), [1; 32]).content_hash(),
        rebuilt(&other_file_hash, base.block_hashes[0]).content_hash(),
    ];
    assert_eq!(BTreeSet::from(all).len(), all.len());
}

#[test]
fn times_and_modes_survive_encoding() {
    let spans = [(0, 0), (0, 1), (1, 0), (86_400, 999_999_999), (1 << 40, 5)];
    let spans = spans.map(|(seconds, nanos)| Duration::new(seconds, nanos));
    let times = spans.iter().flat_map(|&d| [UNIX_EPOCH - d, UNIX_EPOCH + d]);
    let entry = |(i, time)| empty_file(format!("{i}")).with_modified(time);
    let entries = (0..).zip(times.clone()).map(entry);
    let manifest = without_data(entries.map(|e| e.with_mode(0o107_751)).collect()).unwrap();
    let decoded = Manifest::decode(&manifest.encode()).unwrap();
    let found = decoded.entries().iter().map(Entry::modified);
    assert!(found.eq(times.map(Some)));
    assert!(decoded.entries().iter().all(|e| e.mode() == 0o751));
}

#[test]
fn escape_leaves_text_and_defuses_the_rest() {
    for text in ["plain name.txt", "日本語", "می\u{200c}خواهم", "it's \"so\""] {
        assert_eq!(escape(text.as_bytes()), text);
    }
    assert_eq!(escape(b"\0\t\r\x7f\\n"), r"\x00\t\r\x7f\\n");
    assert_eq!(escape("a\u{202e}b\u{9b}".as_bytes()), r"a\u{202e}b\u{9b}");
    assert_eq!(escape(b"\xe2\x80 \x9b"), r"\xe2\x80 \x9b");
}
