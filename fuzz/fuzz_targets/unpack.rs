//! The unpacker. The input is tried as a packed block, and as a program that builds a block to pack.

#![no_main]
#![allow(dead_code)]

mod input;

use std::cell::RefCell;
use std::convert::Infallible;
use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use ripplecast_proto::pack::{MIN_REFERENCE, Packer, Reference, Source, Unpacker};

use input::Input;

const BLOCK_SIZE: usize = 4096;
/// Where the block starts in its transfer. The base is as long.
const START: usize = 8192;

/// The base, and then the transfer's bytes before the block.
static KNOWN: LazyLock<[u8; 2 * START]> = LazyLock::new(|| {
    let mut bytes = [0; 2 * START];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
});

thread_local! {
    /// It has seen every earlier input, as a receiver's has.
    static USED: RefCell<Unpacker> = RefCell::new(Unpacker::new(BLOCK_SIZE));
    static PACKER: RefCell<Packer> = RefCell::new(Packer::new(1));
}

fuzz_target!(|input: &[u8]| {
    if let Some(block) = USED.with_borrow_mut(|used| unpack(used, input)) {
        let fresh = unpack(&mut Unpacker::new(BLOCK_SIZE), input);
        assert!(fresh == Some(block), "an earlier block shows through");
    }
    let (block, references) = build(Input(input));
    let packed = PACKER.with_borrow_mut(|it| it.pack(&block, &references).map(<[u8]>::to_vec));
    if let Some(packed) = packed {
        assert!(packed.len() < block.len());
        assert!(USED.with_borrow_mut(|used| unpack(used, &packed)) == Some(block));
    }
});

fn unpack(unpacker: &mut Unpacker, packed: &[u8]) -> Option<Vec<u8>> {
    let (mut reads, mut bytes_read) = (0, 0);
    let Ok(block) = unpacker.unpack(packed, START as u64, |source, offset, bytes| {
        (reads, bytes_read) = (reads + 1, bytes_read + bytes.len());
        let end = offset + bytes.len() as u64;
        assert!(source == Source::Base || end <= START as u64);
        let found = known(source).get(offset as usize..end as usize);
        Ok::<_, Infallible>(found.map(|found| bytes.copy_from_slice(found)).is_some())
    });
    assert!(reads <= BLOCK_SIZE / MIN_REFERENCE && bytes_read <= BLOCK_SIZE);
    assert!(block.is_none_or(|block| block.len() <= BLOCK_SIZE));
    block.map(<[u8]>::to_vec)
}

/// A block of literals and true references by turns.
fn build(mut input: Input<'_>) -> (Vec<u8>, Vec<Reference>) {
    let (mut transfer, mut references) = (known(Source::Earlier).to_vec(), Vec::new());
    while !input.0.is_empty() && transfer.len() + 3 * MIN_REFERENCE <= START + BLOCK_SIZE {
        transfer.extend(input.bytes());
        let (source, bytes) = match input.byte() % 4 {
            0 => (Source::Base, known(Source::Base)),
            1 => (Source::Earlier, &transfer[..]),
            _ => continue,
        };
        let len = MIN_REFERENCE + usize::from(input.byte());
        let offset = bytes.len() - len - 13 * usize::from(input.byte());
        references.push(Reference {
            at: transfer.len() - START,
            len,
            source,
            offset: offset as u64,
        });
        let copied = bytes[offset..][..len].to_vec();
        transfer.extend(copied);
    }
    (transfer.split_off(START), references)
}

fn known(source: Source) -> &'static [u8] {
    &KNOWN[source as usize * START..][..START]
}
