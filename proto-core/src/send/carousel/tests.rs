use std::sync::Arc;

use super::*;
use crate::code::Code;
use crate::manifest::Manifest;
use crate::wire::{Content, Descriptor};

/// Ten blocks of 1,024 symbols.
fn blocks() -> BlockSizes {
    let manifest = Manifest::from_memory(&[(b"a", &[1; 10 << 16])], 16).unwrap();
    let content = Content::of_files(&manifest, &manifest.encode());
    let descriptor = Descriptor::new(Code::Raptor, 16, 64, content).unwrap();
    BlockSizes::new(&Arc::new(descriptor), &manifest)
}

/// The packets that each block gets among the first `limit`.
fn shares(overhead: Option<f64>, limit: u32) -> Vec<u32> {
    let blocks = blocks();
    let mut carousel = Carousel::lockstep(&blocks, overhead, 0.05);
    let (mut sent, mut random) = (vec![0; 10], Random::from_seed(1));
    while sent.iter().sum::<u32>() < limit
        && let Some((block, packets)) = carousel.next(64, Some(&blocks), |_| true, &mut random)
    {
        sent[block as usize] += packets;
    }
    sent
}

#[test]
fn staggering_favours_the_first_blocks_and_leaves_each_its_overhead() {
    let endless = shares(None, 100_000);
    assert!(endless.is_sorted_by(|a, b| a > b), "{endless:?}");
    assert!(endless[0] <= 10_500 && endless[9] >= 9_500, "{endless:?}");
    assert_eq!(shares(Some(0.5), u32::MAX), [1536; 10]);
}
