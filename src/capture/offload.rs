//! Splits what a host with segmentation or receive offload captures as one datagram.
//!
//! That is many frames end to end, all but the last of one length. A capture does not record the
//! length, so it is found from the frames.

use ripplecast_proto::wire::{FrameKind, Opener};

/// The magic and the version.
const LEAD: usize = 3;
/// The start of a sealed frame as far as its salt, which is the same in all frames of a sender.
const SALTED: usize = 16;
/// A payload may hold the lead by chance, but seldom this often.
const MAX_TRIES: usize = 16;

/// The length of the frames, if there are several.
pub(super) fn frame_length(datagram: &mut [u8]) -> Option<usize> {
    let kind = FrameKind::of(datagram);
    if kind == FrameKind::Foreign {
        return None;
    }
    let starts = memchr::memmem::find_iter(datagram, &datagram[..LEAD]).skip(1);
    let starts: Vec<_> = starts.take(MAX_TRIES).collect();
    // A file that is itself a capture has whole frames inside its symbols.
    if starts.is_empty() || has_good_crc(datagram) {
        return None;
    }
    starts.into_iter().find(|&length| {
        let (first, rest) = datagram.split_at_mut(length);
        let has_same_salt = first.get(..SALTED).is_some_and(|it| rest.starts_with(it));
        kind == FrameKind::Sealed && has_same_salt
            || has_good_crc(first)
            || rest.chunks_mut(length).next().is_some_and(has_good_crc)
    })
}

fn has_good_crc(frame: &mut [u8]) -> bool {
    Opener::new(None).open(frame).is_ok()
}
