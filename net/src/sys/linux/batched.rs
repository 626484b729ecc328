//! Many datagrams to a system call.

use std::os::fd::AsRawFd;
use std::{array, io, mem, ptr};

use socket2::{SockAddr, Socket};

use super::UDP_SEGMENT;
use crate::sys::checked;
use crate::sys::control::{Arrival, Control};
use crate::sys::message::{Envelope, Message, SLOT};

pub(crate) const READ_BATCH: usize = 24;
const SEND_BATCH: usize = 32;
/// The kernel's limit on the datagrams in one offloaded message.
const MAX_SEGMENTS: usize = 64;
/// With its headers, an offloaded message must stay under 64 KiB to cross a device whole.
const MAX_OFFLOAD: usize = 65_400;

/// Sends some of the datagrams, and returns their bytes. With `offload`, the kernel or the device
/// cuts them apart as late as it can.
pub(crate) fn send(
    socket: &Socket,
    to: &SockAddr,
    from: Option<Arrival>,
    packets: &[u8],
    segment: usize,
    offload: bool,
) -> io::Result<usize> {
    let per_message = match offload {
        true => segment * (MAX_OFFLOAD / segment).clamp(1, MAX_SEGMENTS),
        false => segment,
    };
    // SAFETY: all zeros is valid for these C structures.
    let (mut data, mut headers): ([libc::iovec; SEND_BATCH], [libc::mmsghdr; SEND_BATCH]) =
        unsafe { mem::zeroed() };
    let mut single = Control::with_source(from);
    let mut segmented = single.with(libc::SOL_UDP, UDP_SEGMENT, segment as u16);

    let mut count = 0;
    for ((bytes, data), header) in packets.chunks(per_message).zip(&mut data).zip(&mut headers) {
        data.iov_base = bytes.as_ptr().cast_mut().cast();
        data.iov_len = bytes.len();
        let header = &mut header.msg_hdr;
        header.msg_name = to.as_ptr().cast_mut().cast();
        header.msg_namelen = to.len();
        header.msg_iov = data;
        header.msg_iovlen = 1;
        match bytes.len() > segment {
            true => segmented.attach(header),
            false => single.attach(header),
        }
        count += 1;
    }
    // SAFETY: the first `count` headers point to memory that outlives the call, and the kernel
    // writes only to the headers.
    let sent = unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, 0) };
    Ok((checked(sent)? * per_message).min(packets.len()))
}

/// Receives up to one message into each slot, and returns their number.
pub(crate) fn recv(
    socket: &Socket,
    slots: &mut [u8],
    messages: &mut [Option<Message>],
) -> io::Result<usize> {
    let mut envelopes: [_; READ_BATCH] = array::from_fn(|_| Envelope::new());
    // SAFETY: all zeros is a valid header.
    let mut headers: [libc::mmsghdr; READ_BATCH] = unsafe { mem::zeroed() };
    let slots = slots.chunks_exact_mut(SLOT).take(messages.len());
    let mut count = 0;
    for ((slot, envelope), header) in slots.zip(&mut envelopes).zip(&mut headers) {
        header.msg_hdr = envelope.header(slot);
        count += 1;
    }
    let (fd, no_timeout) = (socket.as_raw_fd(), ptr::null_mut());
    // SAFETY: the first `count` headers each point into an envelope and a slot of their own,
    // which outlive the call.
    let got = checked(unsafe { libc::recvmmsg(fd, headers.as_mut_ptr(), count, 0, no_timeout) })?;
    for (message, header) in messages.iter_mut().zip(&headers[..got]) {
        // SAFETY: the call has filled this header, and its envelope has not moved.
        *message = unsafe { Message::parse(&header.msg_hdr, header.msg_len as usize) };
    }
    Ok(got)
}
