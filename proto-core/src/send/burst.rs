//! A burst is a group of packets that the engine has planned but not yet encoded. Encoding is a
//! separate step so that any thread can do it.

use std::sync::{Arc, Mutex, PoisonError};

use super::To;
use super::symbol_cache::SymbolCache;
use crate::code::{Encoder, Seed};
use crate::wire::{Framer, Header, Symbol, SymbolKind};

/// Datagrams of one size, to be sent together.
pub struct Burst {
    /// Its path.
    pub to: To,
    /// Set where other paths are likely to send the same symbols.
    pub(super) symbol_cache: Option<Arc<Mutex<SymbolCache>>>,
    framer: Arc<Framer>,
    first: u64,
    body_len: usize,
    content: Content,
}

/// Consecutive packets of a burst that belong to one block.
pub(super) struct Run {
    pub(super) header: Header,
    pub(super) kind: SymbolKind,
    pub(super) block: u32,
    pub(super) encoder: Arc<Encoder>,
    pub(super) packets: u32,
}

impl Burst {
    /// The length of each datagram.
    pub fn segment(&self) -> usize {
        self.body_len + self.framer.overhead()
    }

    /// How many datagrams there are.
    pub fn packets(&self) -> usize {
        match &self.content {
            Content::Control(_) => 1,
            Content::Symbols { seeds, .. } => seeds.len(),
        }
    }

    /// The length of all the datagrams together.
    pub fn bytes(&self) -> usize {
        self.packets() * self.segment()
    }

    /// Writes the datagrams back to back, growing `buffer` if it must, and returns them.
    pub fn write<'a>(&self, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        buffer.resize(buffer.len().max(self.bytes()), 0);
        self.write_into(buffer);
        &buffer[..self.bytes()]
    }

    /// Writes the datagrams to the first [`Burst::bytes`] of `out`.
    pub fn write_into(&self, out: &mut [u8]) {
        let mut datagrams = out.chunks_exact_mut(self.segment()).zip(self.first..);
        let mut put = |fill: &dyn Fn(&mut [u8], u32)| {
            let (datagram, sequence) = datagrams.next().expect("there is room for every packet");
            fill(
                &mut datagram[self.framer.prefix()..][..self.body_len],
                sequence as u32,
            );
            self.framer.finish(datagram, sequence);
        };
        match &self.content {
            Content::Control(body) => put(&|out, _| out.copy_from_slice(body)),
            Content::Symbols { runs, seeds } => {
                let each = runs
                    .iter()
                    .flat_map(|run| std::iter::repeat_n(run, run.packets as usize));
                // A block is seldom in the CPU cache, so each packet's source symbols are
                // prefetched two packets ahead, unless another path has likely encoded it.
                let ahead = self.symbol_cache.as_ref().map_or(seeds.len(), |_| 0);
                let mut coming = each
                    .clone()
                    .zip(&seeds[..ahead])
                    .map(|(run, &seed)| run.encoder.prefetch(seed));
                coming.by_ref().take(2).for_each(drop);
                for (run, &seed) in each.zip(seeds) {
                    coming.next();
                    let cache = self.symbol_cache.as_deref();
                    put(&|out, sequence| run.write(seed, sequence, cache, out));
                }
            }
        }
    }

    pub(super) fn control(to: To, framer: Arc<Framer>, sequence: u64, body: Vec<u8>) -> Self {
        Burst {
            to,
            symbol_cache: None,
            framer,
            first: sequence,
            body_len: body.len(),
            content: Content::Control(body),
        }
    }

    /// A burst of symbols, or `None` if `runs` is empty. `seeds` holds one seed for each packet of
    /// the runs.
    pub(super) fn symbols(
        to: To,
        framer: Arc<Framer>,
        first: u64,
        runs: Vec<Run>,
        seeds: Vec<Seed>,
    ) -> Option<Self> {
        let body_len = runs
            .first()
            .map(|run| run.kind.head_len() + run.encoder.shape().symbol_size())?;
        Some(Burst {
            to,
            symbol_cache: None,
            framer,
            first,
            body_len,
            content: Content::Symbols { runs, seeds },
        })
    }
}

enum Content {
    Control(Vec<u8>),
    Symbols { runs: Vec<Run>, seeds: Vec<Seed> },
}

impl Run {
    fn write(
        &self,
        seed: Seed,
        sequence: u32,
        cache: Option<&Mutex<SymbolCache>>,
        body: &mut [u8],
    ) {
        let (header, block_len) = (
            Header {
                sequence,
                ..self.header
            },
            self.encoder.shape().block_len() as u32,
        );
        Symbol {
            header,
            kind: self.kind,
            block: self.block,
            seed,
            block_len,
            payload: &[],
        }
        .write_head(body);
        let payload = &mut body[self.kind.head_len()..];
        // A row of degree 1 is only a copy, and the manifest's rows differ from path to path.
        match cache.filter(|_| seed.degree > 1 && self.kind != SymbolKind::Manifest) {
            Some(cache) => (cache.lock().unwrap_or_else(PoisonError::into_inner)).encode(
                self.block,
                &self.encoder,
                seed,
                payload,
            ),
            None => self.encoder.encode(seed, payload),
        }
    }
}
