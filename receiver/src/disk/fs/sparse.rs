//! Writing bytes so that their all-zero pages take no room.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::sys;

/// The smallest hole that common file systems keep.
const PAGE: usize = 4096;
static ZEROS: [u8; PAGE] = [0; PAGE];

/// What a file may hold where it is about to be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Beneath {
    Holes,
    OldData,
}

/// Writes `data` at `offset`, leaving its all-zero pages as holes.
pub(crate) fn write(file: &File, data: &[u8], offset: u64, beneath: Beneath) -> io::Result<()> {
    let at = |index: usize| offset + index as u64;
    let put = |run: Range<usize>, is_zero: bool| match (is_zero, beneath) {
        (false, _) => file.write_all_at(&data[run.clone()], at(run.start)),
        (true, Beneath::Holes) => Ok(()),
        (true, Beneath::OldData) => clear(file, at(run.start)..at(run.end)),
    };
    let (mut run, mut was_zero) = (0..0, false);
    while run.end < data.len() {
        let len = (PAGE - (at(run.end) % PAGE as u64) as usize).min(data.len() - run.end);
        let is_zero = data[run.end..][..len] == ZEROS[..len];
        if is_zero != was_zero {
            put(run.clone(), was_zero)?;
            (run.start, was_zero) = (run.end, is_zero);
        }
        run.end += len;
    }
    put(run, was_zero)
}

/// Makes a range read as zeros. Where no hole can be punched, those that exist are kept.
fn clear(file: &File, range: Range<u64>) -> io::Result<()> {
    if sys::punch_hole(file, range.start, range.end - range.start) {
        return Ok(());
    }
    let mut old = [0; PAGE];
    for offset in range.clone().step_by(PAGE) {
        let len = (range.end - offset).min(PAGE as u64) as usize;
        file.read_exact_at(&mut old[..len], offset)?;
        if old[..len] != ZEROS[..len] {
            file.write_all_at(&ZEROS[..len], offset)?;
        }
    }
    Ok(())
}
