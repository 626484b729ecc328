//! The manifest parser, and all that a receiver then asks of a manifest.

#![no_main]

use libfuzzer_sys::fuzz_target;
use ripplecast_proto::manifest::{Manifest, escape};
use ripplecast_proto::pack::{Originals, Repeats};

const MEMORY: usize = 1 << 20;

fuzz_target!(|input: &[u8]| {
    let manifest = match Manifest::decode_within(input, MEMORY) {
        Ok(manifest) => manifest,
        Err(error) => return assert!(!error.to_string().contains(char::is_control)),
    };
    assert!(manifest.heap_bytes() <= MEMORY + 1024);
    assert_eq!(Manifest::decode(&manifest.encode()).as_ref(), Ok(&manifest));
    for (index, entry) in manifest.entries().iter().enumerate() {
        let path = entry.path();
        let mut parts = path.split(|&byte| byte == b'/');
        assert!(parts.all(|part| !matches!(part, b"" | b"." | b"..") && !part.contains(&0)));
        assert!(!escape(path).contains(char::is_control));
        assert_eq!(manifest.find(path), Some(index));
        assert_eq!(entry.mode() & !0o777, 0);
        let _ = manifest.link_stays_inside(index);
    }
    assert!(manifest.zero_bytes() <= manifest.size());
    assert!(manifest.base().is_none_or(|base| base.packing().is_none()));
    assert!(Originals::of(&manifest).size() <= manifest.size() / 2);
    let repeats = Repeats::of(&manifest);
    for block in 0..manifest.block_count() {
        let range = manifest.block_range(block);
        for reference in repeats.references(range.clone()) {
            assert!(reference.offset + reference.len as u64 <= range.start + reference.at as u64);
        }
        let covered: usize = manifest.extents(range.clone()).map(|part| part.2).sum();
        assert_eq!(covered as u64, range.end - range.start);
    }
});
