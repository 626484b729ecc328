//! Moves the symbols of version 1 state, which lie in a spool beside the staged files, to the store.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read};

use ripplecast_proto::receive::Storage;
use rustix::fs::OFlags;

use super::store::SymbolStore;
use crate::disk::checkpoint::checkpoint;
use crate::disk::error::DiskError;
use crate::disk::fs::sys;
use crate::disk::state::{State, names};

/// Empties the spool, if there is one, a block at a time. So it needs room for one block, and after
/// a kill it carries on where it was. `most` says how many symbols to keep of each block.
pub(crate) fn spool(
    state: &State,
    store: &SymbolStore,
    most: impl Fn(u32) -> u32,
) -> Result<(), DiskError> {
    if !state.has(names::SPOOL)? {
        return Ok(());
    }
    let spool = state.folder(names::SPOOL)?;
    let failed = spool.failed("migrate", b"");
    for name in sys::names(&spool.dir).map_err(&failed)? {
        let found = spool.dir.symlink_metadata(&name).map_err(&failed)?;
        if let Some(block) = names::block_of(&name).filter(|&it| found.is_file() && most(it) > 0) {
            let file = sys::open(&spool.dir, &name, OFlags::RDONLY).map_err(&failed)?;
            let (mut records, mut slot) = (BufReader::new(file), 0);
            while slot < most(block) {
                let (seeds, payloads) = read_some(&mut records, state, block).map_err(&failed)?;
                if seeds.is_empty() {
                    break;
                }
                store.write(block, slot, &seeds, &payloads)?;
                slot += seeds.len() as u32;
                checkpoint();
            }
        }
        sys::remove_all(&spool.dir, &name).map_err(&failed)?;
    }
    state.remove_folder(names::SPOOL)
}

/// The bytes that one symbol takes in the spool.
pub(crate) fn record_len(symbol_size: usize) -> usize {
    8 + symbol_size + 4
}

/// The seeds and payloads of the next few sound records. A record is a seed, two zero bytes, the
/// payload, and the CRC of those XOR the block's tag.
fn read_some(
    records: &mut BufReader<File>,
    state: &State,
    block: u32,
) -> io::Result<(Vec<[u8; 6]>, Vec<u8>)> {
    let (tag, size) = (state.header.tag(block), state.header.symbol_size as usize);
    let (mut seeds, mut payloads, mut record) = (Vec::new(), Vec::new(), vec![0; record_len(size)]);
    while seeds.len() < 64 {
        match records.read_exact(&mut record) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => break,
            read => read?,
        }
        let (row, checksum) = record.split_at(8 + size);
        if checksum == (crc_fast::crc32_iscsi(row) ^ tag).to_le_bytes() {
            seeds.extend(row.first_chunk().copied());
            payloads.extend_from_slice(&row[8..]);
        }
    }
    Ok((seeds, payloads))
}
