//! Reads several unicast sockets as one. Subscriptions need a socket for each IP version.

use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::task::Poll;

use socket2::Socket;
use tokio::io::{Interest, unix::AsyncFd};

use crate::batch::Batch;
use crate::error::{NetError, failed_to};
use crate::recv::MAX_MESSAGES;
use crate::sys;

/// The reading side of some sockets, which others may send on meanwhile.
#[derive(Debug, Default)]
pub struct UnicastReader {
    /// Each with the kernel's count of the messages that it has dropped.
    sockets: Vec<(AsyncFd<Socket>, u32)>,
}

impl UnicastReader {
    /// Call it inside a tokio runtime.
    pub(crate) fn new<'a>(sockets: impl Iterator<Item = &'a Socket>) -> Result<Self, NetError> {
        let register =
            |socket: &Socket| Ok((sys::register(socket.try_clone()?, Interest::READABLE)?, 0));
        let sockets = sockets.map(register).collect::<io::Result<_>>();
        let sockets = sockets.map_err(failed_to("watch a socket"))?;
        Ok(UnicastReader { sockets })
    }

    /// Makes [`Batch::stamped`] give the time at which each datagram came.
    pub fn stamp_arrivals(&self) {
        (self.sockets.iter()).for_each(|(socket, _)| sys::stamp_arrivals(socket.get_ref()));
    }

    /// Waits until a datagram has come. It is safe to cancel.
    pub async fn readable(&self) {
        let peek = |socket: &AsyncFd<Socket>| socket.get_ref().peek(&mut [MaybeUninit::uninit()]);
        poll_fn(|context| {
            for (socket, _) in &self.sockets {
                while let Poll::Ready(ready) = socket.poll_read_ready(context) {
                    // An error here comes again from the read that follows.
                    if ready.map_or(true, |mut ready| ready.try_io(peek).is_ok()) {
                        return Poll::Ready(());
                    }
                }
            }
            Poll::Pending
        })
        .await
    }

    /// Appends what the kernel has, without waiting.
    pub fn try_read(&mut self, batch: &mut Batch) {
        for (socket, drops) in &mut self.sockets {
            let mut messages = 0;
            while !batch.is_full() && messages < MAX_MESSAGES {
                let read = batch.read(socket.get_ref(), |message| {
                    *drops = message.drops.unwrap_or(*drops);
                    true
                });
                // The errors of an unconnected socket all pass.
                match read {
                    Ok(read) if !read.emptied_socket => messages += read.messages,
                    _ => break,
                }
            }
        }
        batch.unicast_drops = self.sockets.iter().map(|it| u64::from(it.1)).sum();
        // A socket that could fill every batch must not starve the others.
        if batch.is_full() && !self.sockets.is_empty() {
            self.sockets.rotate_left(1);
        }
    }
}
