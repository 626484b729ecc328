//! What both sides ask of the host's file systems.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

/// Where state goes when the user names no folder. `/tmp` comes last, because it is often memory.
pub fn temporary_folder() -> PathBuf {
    let on_disk = Path::new("/var/tmp");
    match std::env::var_os("TMPDIR") {
        Some(chosen) if !chosen.is_empty() => chosen.into(),
        _ if rustix::fs::access(on_disk, rustix::fs::Access::WRITE_OK).is_ok() => on_disk.into(),
        _ => "/tmp".into(),
    }
}

/// The CRC-32C that guards symbols and blocks in temporary files. It is compiled here because a
/// debug build optimises this crate, and not the larger ones that call it.
#[inline(never)]
pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

/// Whether a file takes less space than its length.
pub fn may_have_holes(metadata: &Metadata) -> bool {
    metadata.is_file() && metadata.blocks().saturating_mul(512) < metadata.len()
}

/// Fills `bytes` from `offset` on. If the file `may_have_holes`, a hole at the start is not read,
/// which would fill the page cache with zeros.
pub fn read_exact_at(
    file: &File,
    bytes: &mut [u8],
    offset: u64,
    may_have_holes: bool,
) -> io::Result<()> {
    let data = if may_have_holes {
        next_data(file, offset)?
    } else {
        offset
    };
    let hole = data.saturating_sub(offset).min(bytes.len() as u64);
    let (zeros, rest) = bytes.split_at_mut(hole as usize);
    zeros.fill(0);
    file.read_exact_at(rest, offset + hole)
}

/// Where the hole at `offset` ends; `offset` itself if there is none, or the system cannot tell.
#[cfg(any(target_os = "linux", target_os = "freebsd", target_vendor = "apple"))]
fn next_data(file: &File, offset: u64) -> io::Result<u64> {
    match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(offset)) {
        Err(rustix::io::Errno::NXIO) => Ok(file.metadata()?.len()),
        found => Ok(found.unwrap_or(offset)),
    }
}

#[cfg(not(any(target_os = "linux", target_os = "freebsd", target_vendor = "apple")))]
fn next_data(_: &File, offset: u64) -> io::Result<u64> {
    Ok(offset)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_read_as_zeros_and_the_end_is_still_the_end() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"data", 1 << 20).unwrap();
        file.set_len(2 << 20).unwrap();
        let read = |offset| {
            let mut bytes = [9; 6];
            read_exact_at(&file, &mut bytes, offset, true).map(|()| bytes)
        };
        assert_eq!(read(0).unwrap(), [0; 6]);
        assert_eq!(&read((1 << 20) - 2).unwrap(), b"\0\0data");
        assert_eq!(read((2 << 20) - 6).unwrap(), [0; 6]);
        for past in [(2 << 20) - 5, 3 << 20] {
            assert_eq!(read(past).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
        }
    }
}
