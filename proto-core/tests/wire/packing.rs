//! The annotated examples of `docs/packing.md`. They are only read where they hold a zstd frame,
//! since a later zstd may compress differently.

use std::convert::Infallible;

use ripplecast_proto::manifest::{Manifest, Packing, runs_of};
use ripplecast_proto::pack::{Source, Unpacker};

use crate::read;

#[test]
fn a_manifest_with_zeros_packing_and_a_base_is_pinned() {
    let data = [&[b'x'; 1024][..], &[0; 2048], b"hi\n"].concat();
    let packing = Packing {
        packer: b"zstd".into(),
        repeats: true,
        base: Some(Manifest::from_memory(&[(b"a", b"hi\n")], 10).unwrap()),
    };
    let manifest = Manifest::from_memory(&[(b"a", &data)], 10).unwrap();
    let manifest = manifest.with_zeros(runs_of([false, true, true])).unwrap();
    let manifest = manifest.with_packing(packing).unwrap();
    assert_eq!(manifest.encode(), annotated("manifest-packed"));
    assert_eq!(
        blake3::Hash::from(manifest.identity()).to_string(),
        "73a0e3ff65db53a1493f1290bf7600b9e7625e6df25ba8e49a26da09b96c68f8"
    );
    assert_eq!(
        Manifest::decode(&annotated("manifest-packed")),
        Ok(manifest)
    );
}

#[test]
fn a_packed_block_is_read_as_pinned() {
    let base: Vec<u8> = (0..2000).map(|at| (at % 251) as u8).collect();
    let earlier: Vec<u8> = (0..4096).map(|at| (at % 241) as u8).collect();
    let mut unpacker = Unpacker::new(1024);
    let Ok(block) = unpacker.unpack(&annotated("packed-block"), 4096, |source, offset, bytes| {
        let from = if source == Source::Base {
            &base
        } else {
            &earlier
        };
        bytes.copy_from_slice(&from[offset as usize..][..bytes.len()]);
        Ok::<_, Infallible>(true)
    });
    let ripples = b"ripple ".repeat(10);
    let expected = [
        &ripples[..],
        &base[1000..1256],
        b"cast",
        &earlier[3860..],
        &ripples,
        b"\n",
    ];
    assert_eq!(block, Some(&expected.concat()[..]));
}

fn annotated(name: &str) -> Vec<u8> {
    let text = String::from_utf8(read(&format!("{name}.hex"))).unwrap();
    let code = text.lines().map(|line| line.split('#').next().unwrap());
    let digits: Vec<u8> = code.flat_map(str::bytes).filter(|&c| c != b' ').collect();
    let byte = |pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap();
    digits.chunks(2).map(byte).collect()
}
