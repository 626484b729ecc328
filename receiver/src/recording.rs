//! Recorded datagrams in place of a socket, and the thread that reads them.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::mpsc::Sender;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::SystemTime;
use std::{io, mem};

use ripplecast_net::lock;

use crate::input::Input;

/// A datagram from a recording.
#[derive(Debug)]
pub struct Recorded {
    /// When it came.
    pub time: SystemTime,
    /// Its source.
    pub from: SocketAddr,
    /// The UDP payload.
    pub bytes: Vec<u8>,
}

pub(crate) type Recording = Box<dyn Iterator<Item = Recorded> + Send>;

/// Dropping this ends the thread, but does not wait for it, since it may be blocked on a pipe.
pub(crate) struct RecordingReader(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    emptied: Condvar,
}

#[derive(Default)]
struct Queue {
    datagrams: VecDeque<Recorded>,
    bytes: usize,
    is_closed: bool,
}

impl RecordingReader {
    /// Reads up to `ahead` bytes ahead. The service gets [`Input::Recorded`] each time that there is
    /// something new to take.
    pub(crate) fn spawn(
        recording: Recording,
        ahead: usize,
        service: Sender<Input>,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let reader = Self(shared.clone());
        let run = move || {
            let _end = End(&service);
            for datagram in recording {
                let is_full = |queue: &mut Queue| queue.bytes >= ahead && !queue.is_closed;
                let queue = shared.emptied.wait_while(lock(&shared.queue), is_full);
                let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
                if queue.is_closed {
                    return;
                }
                queue.bytes += datagram.bytes.len() + size_of::<Recorded>();
                queue.datagrams.push_back(datagram);
                if queue.datagrams.len() == 1 {
                    drop(service.send(Input::Recorded));
                }
            }
        };
        let thread = std::thread::Builder::new().name("ripplecast-read".into());
        thread.spawn(run).map(|_| reader)
    }

    /// All that has been read.
    pub(crate) fn take(&self) -> VecDeque<Recorded> {
        let mut queue = lock(&self.0.queue);
        queue.bytes = 0;
        self.0.emptied.notify_one();
        mem::take(&mut queue.datagrams)
    }
}

impl Drop for RecordingReader {
    fn drop(&mut self) {
        lock(&self.0.queue).is_closed = true;
        self.0.emptied.notify_one();
    }
}

/// Tells the service when the thread ends, even by a panic in the owner's iterator.
struct End<'a>(&'a Sender<Input>);

impl Drop for End<'_> {
    fn drop(&mut self) {
        drop(self.0.send(Input::RecordingEnded));
    }
}
