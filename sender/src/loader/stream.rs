//! Cuts a stream into blocks.
//!
//! A read cannot be timed out, so one thread only reads, and another closes a block when it is
//! full or when the input has gone slow.

use std::io::{self, ErrorKind, Read};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use bytes::Bytes;
use ripplecast_proto::code::Encoder;
use ripplecast_proto::send::StreamCoder;
use ripplecast_proto::wire::StreamBlock;

use super::{Loaded, ResultSender};
use crate::Error;

/// Starts the reading thread and the coding thread. Each request on the returned channel gets one
/// result.
pub(super) fn spawn(
    input: Box<dyn Read + Send>,
    mut coder: StreamCoder,
    result_sender: ResultSender,
) -> io::Result<SyncSender<Option<Encoder>>> {
    let (to_chunker, pieces) = sync_channel(QUEUED_PIECES);
    let (request, requests) = sync_channel(1);
    std::thread::Builder::new()
        .name("ripplecast-read".into())
        .spawn(move || read(input, &to_chunker))?;
    std::thread::Builder::new()
        .name("ripplecast-code".into())
        .spawn(move || {
            let mut chunker = Chunker {
                pieces,
                rest: Bytes::new(),
                data: Vec::with_capacity(coder.capacity()),
            };
            for reuse in requests {
                let loaded = chunker
                    .next(coder.capacity())
                    .map_err(Error::Stream)
                    .map(|block| Loaded::StreamBlock {
                        encoder: coder.code(block, reuse),
                        len: block.data.len(),
                        last: block.last,
                    });
                if result_sender.send(loaded).is_err() {
                    return;
                }
            }
        })?;
    Ok(request)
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

struct Chunker {
    pieces: Receiver<io::Result<Bytes>>,
    /// Input that did not fit the previous block.
    rest: Bytes,
    data: Vec<u8>,
}

impl Chunker {
    fn next(&mut self, capacity: usize) -> io::Result<StreamBlock<'_>> {
        self.data.clear();
        let mut deadline = None;
        let last = loop {
            self.data.extend_from_slice(
                &self
                    .rest
                    .split_to(self.rest.len().min(capacity - self.data.len())),
            );
            let piece = match self.data.len() {
                0 => self.pieces.recv().map_err(RecvTimeoutError::from),
                len if len == capacity => break false,
                _ => {
                    let deadline = *deadline.get_or_insert_with(|| Instant::now() + LINGER);
                    self.pieces
                        .recv_timeout(deadline.saturating_duration_since(Instant::now()))
                }
            };
            self.rest = match piece {
                Ok(piece) => piece?,
                Err(RecvTimeoutError::Timeout) => break false,
                Err(RecvTimeoutError::Disconnected) => {
                    return Err(io::Error::other("the reader panicked"));
                }
            };
            if self.rest.is_empty() {
                break true;
            }
        };
        Ok(StreamBlock {
            data: &self.data,
            last,
        })
    }
}
