//! Cuts a stream into blocks.
//!
//! A read cannot be timed out, so one thread only reads, and another closes a block when it is
//! full or when the input has gone slow.

use std::io::{self, ErrorKind, Read};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use bytes::Bytes;

pub(super) struct Chunker {
    pieces: Receiver<io::Result<Bytes>>,
    /// Input that did not fit the previous block.
    rest: Bytes,
    capacity: usize,
}

impl Chunker {
    /// Starts the reading thread, for blocks of up to `capacity` bytes.
    pub(super) fn spawn(input: Box<dyn Read + Send>, capacity: usize) -> io::Result<Self> {
        let (to_chunker, pieces) = sync_channel(QUEUED_PIECES);
        let thread = std::thread::Builder::new().name("ripplecast-read".into());
        thread.spawn(move || read(input, &to_chunker))?;
        Ok(Chunker {
            pieces,
            rest: Bytes::new(),
            capacity,
        })
    }

    /// Replaces `data` with the next block, and returns whether that is the last.
    pub(super) fn next(&mut self, data: &mut Vec<u8>) -> io::Result<bool> {
        data.clear();
        data.reserve_exact(self.capacity);
        let mut deadline = None;
        loop {
            let len = self.rest.len().min(self.capacity - data.len());
            data.extend_from_slice(&self.rest.split_to(len));
            let piece = match data.len() {
                0 => self.pieces.recv().map_err(RecvTimeoutError::from),
                len if len == self.capacity => return Ok(false),
                _ => {
                    let deadline = *deadline.get_or_insert_with(|| Instant::now() + LINGER);
                    self.pieces
                        .recv_timeout(deadline.saturating_duration_since(Instant::now()))
                }
            };
            self.rest = match piece {
                Ok(piece) => piece?,
                Err(RecvTimeoutError::Timeout) => return Ok(false),
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other("the reader panicked"));
                }
            };
            if self.rest.is_empty() {
                return Ok(true);
            }
        }
    }
}

const PIECE: usize = 128 << 10;
const QUEUED_PIECES: usize = 16;
/// How long a partly filled block waits for more input before it is sent.
const LINGER: Duration = Duration::from_millis(200);

/// Forwards the input in pieces. An empty piece marks the end.
fn read(mut input: Box<dyn Read + Send>, pieces: &SyncSender<io::Result<Bytes>>) {
    let mut buffer = vec![0; PIECE];
    loop {
        let piece = match input.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            result => result.map(|len| Bytes::copy_from_slice(&buffer[..len])),
        };
        let more = piece.as_ref().is_ok_and(|piece| !piece.is_empty());
        if pieces.send(piece).is_err() || !more {
            return;
        }
    }
}
