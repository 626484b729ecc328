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
pub(super) enum Beneath {
    Holes,
    /// Pages that are read, and written over unless they are zero already.
    OldData,
    /// Pages that are given back, whatever they hold.
    Reserved,
}

/// Writes `data` at `offset`, leaving out its all-zero pages.
pub(super) fn write(file: &File, data: &[u8], offset: u64, beneath: Beneath) -> io::Result<()> {
    let at = |index: usize| offset + index as u64;
    let put = |run: Range<usize>, is_hole: bool| {
        let is_left = is_hole
            && (beneath != Beneath::Reserved
                || sys::release(file, at(run.start), run.len() as u64));
        match is_left {
            true => Ok(()),
            false => file.write_all_at(&data[run.clone()], at(run.start)),
        }
    };
    let (mut run, mut is_hole, mut old) = (0..0, false, [0; PAGE]);
    while run.end < data.len() {
        let len = (PAGE - (at(run.end) % PAGE as u64) as usize).min(data.len() - run.end);
        let mut is_zero = data[run.end..][..len] == ZEROS[..len];
        if is_zero && beneath == Beneath::OldData {
            file.read_exact_at(&mut old[..len], at(run.end))?;
            is_zero = old[..len] == ZEROS[..len];
        }
        if is_zero != is_hole {
            put(run.clone(), is_hole)?;
            (run.start, is_hole) = (run.end, is_zero);
        }
        run.end += len;
    }
    put(run, is_hole)
}
