//! Loads a stream's blocks: one thread codes each on request, and others may pack them ahead.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use ripplecast_proto::code::Encoder;
use ripplecast_proto::send::StreamCoder;
use ripplecast_proto::wire::StreamBlock;

use super::chunker::Chunker;
use super::{Loaded, ResultSender};
use crate::Error;
use crate::estimate::Estimate;
use crate::pack::PackerPool;

/// Starts the threads. Each request on the returned channel gets one result.
pub(super) fn spawn(
    input: Box<dyn Read + Send>,
    mut coder: StreamCoder,
    packers: Option<(PackerPool, usize)>,
    result_sender: ResultSender,
) -> io::Result<SyncSender<Option<Encoder>>> {
    let mut chunker = Chunker::spawn(input, coder.capacity())?;
    let mut next: NextChunk = match packers {
        Some((pool, count)) => pack_ahead(chunker, pool, count)?,
        None => Box::new(move |data| Chunk::read(&mut chunker, data)),
    };
    let (request, requests) = sync_channel(1);
    named("ripplecast-code").spawn(move || {
        let mut spare = Vec::new();
        for reuse in requests {
            let loaded = next(std::mem::take(&mut spare)).map(|chunk| {
                let (len, last, estimate) = (chunk.len, chunk.last, chunk.estimate);
                spare = chunk.data;
                let (data, packed) = (&spare[..], spare.len() < len);
                let encoder = coder.code(StreamBlock { data, last, packed }, reuse);
                Loaded::StreamBlock {
                    encoder,
                    len,
                    last,
                    estimate,
                }
            });
            if result_sender.send(loaded.map_err(Error::Stream)).is_err() {
                return;
            }
        }
    })?;
    Ok(request)
}

/// Gives the next block, perhaps in the memory that it is handed.
type NextChunk = Box<dyn FnMut(Vec<u8>) -> io::Result<Chunk> + Send>;

/// One block's worth of the stream.
struct Chunk {
    /// Packed if it is shorter than `len`.
    data: Vec<u8>,
    len: usize,
    last: bool,
    estimate: Estimate,
}

impl Chunk {
    fn read(chunker: &mut Chunker, mut data: Vec<u8>) -> io::Result<Self> {
        let last = chunker.next(&mut data)?;
        Ok(Chunk {
            len: data.len(),
            last,
            estimate: Estimate::of(&data, true),
            data,
        })
    }

    fn pack(mut self, pool: &PackerPool) -> Self {
        pool.with(|packer, _| {
            if let Some(packed) = packer.pack(&self.data, &[]) {
                self.data.clear();
                self.data.extend_from_slice(packed);
            }
        });
        self
    }
}

/// Packs up to `count` blocks at once, each on a thread of its own, and gives them out in order.
fn pack_ahead(mut chunker: Chunker, pool: PackerPool, count: usize) -> io::Result<NextChunk> {
    // Beside those in the queue, one block waits to enter it and one has just left.
    let (queue, packing) = sync_channel::<io::Result<JoinHandle<Chunk>>>(count.saturating_sub(2));
    let pool = Arc::new(pool);
    named("ripplecast-cut").spawn(move || {
        loop {
            let (chunk, pool) = (Chunk::read(&mut chunker, Vec::new()), pool.clone());
            let has_more = chunk.as_ref().is_ok_and(|chunk| !chunk.last);
            let started =
                chunk.and_then(|it| named("ripplecast-pack").spawn(move || it.pack(&pool)));
            if queue.send(started).is_err() || !has_more {
                return;
            }
        }
    })?;
    let failed = || io::Error::other("compressing it failed");
    Ok(Box::new(move |_| {
        packing
            .recv()
            .map_err(|_| failed())??
            .join()
            .map_err(|_| failed())
    }))
}

fn named(name: &str) -> thread::Builder {
    thread::Builder::new().name(name.into())
}
