//! A destination of the caller's own.

use std::io::{self, Write};
use std::sync::{Arc, Mutex};

use ripplecast_net::files::temporary_folder;
use ripplecast_net::lock;
use ripplecast_proto::receive::Offer;

use super::interface::{Output, Stored, Version};
use crate::disk::{KeptOriginals, SymbolStore};
use crate::error::Error;

/// Takes one transfer's bytes, each block after it has passed its hash.
///
/// It may be slow: what waits for it is kept on disk, and a sender with feedback waits too.
/// A sink that is dropped without [`Sink::finish`] did not get the whole transfer.
pub trait Sink: Send {
    /// Takes bytes at `offset` in the stream, or in the files laid end to end.
    /// [`Entry::offset`](crate::Entry::offset) says where each file starts.
    fn write(&mut self, offset: u64, data: &[u8]) -> io::Result<()>;

    /// Everything has been written. Only if this succeeds does the transfer count as received.
    fn finish(&mut self) -> io::Result<()> {
        Ok(())
    }

    /// Whether the bytes must come in order. Any order is faster, and keeps less on disk.
    fn in_order(&self) -> bool {
        true
    }
}

pub(crate) type OpenSink = Box<dyn FnMut(&Offer) -> io::Result<Box<dyn Sink>> + Send>;

/// Each accepted transfer gets a clone. The service lets only the first that decodes a block write.
#[derive(Clone)]
pub(crate) struct SharedWriter(Arc<Mutex<Box<dyn Write + Send>>>);

pub(super) struct SinkOutput {
    sink: Mutex<Box<dyn Sink>>,
    symbols: SymbolStore,
    originals: Option<KeptOriginals>,
}

impl SharedWriter {
    pub(super) fn new(writer: Box<dyn Write + Send>) -> Self {
        SharedWriter(Arc::new(Mutex::new(writer)))
    }
}

impl Sink for SharedWriter {
    fn write(&mut self, _: u64, data: &[u8]) -> io::Result<()> {
        let mut writer = lock(&self.0);
        writer.write_all(data).and_then(|()| writer.flush())
    }
}

impl SinkOutput {
    pub(super) fn new(sink: Box<dyn Sink>, offer: &Offer) -> Result<Self, Error> {
        let originals = offer
            .manifest()
            .map(|manifest| KeptOriginals::new(manifest));
        Ok(SinkOutput {
            sink: Mutex::new(sink),
            symbols: SymbolStore::temporary(temporary_folder(), offer.symbol_size()),
            originals: originals.transpose()?.flatten(),
        })
    }
}

impl Output for SinkOutput {
    fn write(&self, _: u32, offset: u64, data: &[u8]) -> Result<(), Error> {
        (self.originals.iter()).try_for_each(|originals| originals.keep(offset, data))?;
        lock(&self.sink).write(offset, data).map_err(Error::Sink)
    }

    fn read(&self, offset: u64, bytes: &mut [u8]) -> Result<bool, Error> {
        let read = self.originals.as_ref().map(|it| it.read(offset, bytes));
        Ok(read.transpose()? == Some(true))
    }

    fn symbols(&self) -> Option<&SymbolStore> {
        Some(&self.symbols)
    }

    fn finish(&self, _: &Version) -> Result<Stored, Error> {
        lock(&self.sink)
            .finish()
            .map_err(Error::Sink)
            .map(|()| Stored::default())
    }
}
