//! The write buffer: symbols in memory, on their way to storage or to a decoder.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::kernel::prefetch_all;

/// A seed as the wire carries it.
pub type WireSeed = [u8; 6];

/// Holds 13 symbols of a 1,500-byte MTU, or two of the largest.
const PAGE: usize = 18 << 10;
/// A page, and the table entries of a block that has only that page.
pub(super) const PAGE_COST: usize = PAGE + 256;

/// The pages that all blocks share. A job gives its pages back from its own thread, as soon as it
/// has copied them.
#[derive(Default)]
pub(super) struct PagePool(Mutex<Pages>);

#[derive(Default)]
pub(super) struct Pages {
    pub(super) limit: usize,
    pub(super) used: usize,
    pub(super) spare: Vec<Vec<u8>>,
}

/// Symbols of one block, in order of arrival.
pub(super) struct SymbolBuffer {
    pool: Arc<PagePool>,
    layout: Layout,
    pages: Vec<Vec<u8>>,
}

/// A page starts with room for all its seeds, and the payloads follow. So the seeds can be read
/// without pulling the payloads into the cache.
#[derive(Clone, Copy)]
struct Layout {
    seed_bytes: usize,
    symbol_size: usize,
}

impl Layout {
    fn symbols(self, page: &[u8]) -> impl Iterator<Item = (WireSeed, &[u8])> {
        let (seeds, payloads) = page.split_at(self.seed_bytes);
        let seeds = seeds.as_chunks().0.iter().copied();
        seeds.zip(payloads.chunks_exact(self.symbol_size))
    }

    /// Where the next seed goes, unless the page is full.
    fn next_seed(self, page: &[u8]) -> Option<usize> {
        let at = (page.len() - self.seed_bytes) / self.symbol_size * size_of::<WireSeed>();
        (at < self.seed_bytes).then_some(at)
    }
}

impl PagePool {
    pub(super) fn lock(&self) -> MutexGuard<'_, Pages> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn take(&self) -> Option<Vec<u8>> {
        let mut pages = self.lock();
        (pages.used < pages.limit).then(|| {
            pages.used += 1;
            let spare = pages.spare.pop();
            spare.unwrap_or_else(|| Vec::with_capacity(PAGE))
        })
    }

    fn give_back(&self, returned: Vec<Vec<u8>>) {
        let mut pages = self.lock();
        pages.used -= returned.len();
        for mut page in returned {
            if pages.used + pages.spare.len() < pages.limit {
                page.clear();
                pages.spare.push(page);
            }
        }
    }
}

impl SymbolBuffer {
    pub(super) fn new(pool: &Arc<PagePool>, symbol_size: usize) -> Self {
        SymbolBuffer {
            pool: pool.clone(),
            layout: Layout {
                seed_bytes: symbols_per_page(symbol_size) * size_of::<WireSeed>(),
                symbol_size,
            },
            pages: Vec::new(),
        }
    }

    pub(super) fn pages(&self) -> usize {
        self.pages.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (WireSeed, &[u8])> {
        self.pages.iter().flat_map(|page| self.layout.symbols(page))
    }

    /// Returns false if the symbol needs a new page and the pool has none.
    pub(super) fn push(&mut self, seed: WireSeed, payload: &[u8]) -> bool {
        self.push_with(seed, payload, PagePool::take)
    }

    /// Moves the symbols to a new buffer.
    pub(super) fn take(&mut self) -> Self {
        SymbolBuffer {
            pool: self.pool.clone(),
            layout: self.layout,
            pages: std::mem::take(&mut self.pages),
        }
    }

    pub(super) fn append(&mut self, mut later: SymbolBuffer) {
        self.pages.append(&mut later.pages);
    }

    /// Keeps the symbols whose place in `keep` is true, and packs them into the fewest pages.
    pub(super) fn retain(&mut self, keep: &[bool]) {
        // One page's rows open at most one new page, so a single extra page is enough.
        let (mut keep, mut emptied) = (keep.iter(), vec![Vec::with_capacity(PAGE)]);
        for mut page in std::mem::take(&mut self.pages) {
            let symbols = self.layout.symbols(&page);
            for (seed, payload) in symbols.filter(|_| keep.next() == Some(&true)) {
                self.push_with(seed, payload, |_| emptied.pop());
            }
            page.clear();
            emptied.push(page);
        }
        emptied.pop();
        self.pool.give_back(emptied);
    }

    pub(super) fn clear(&mut self) {
        self.pool.give_back(std::mem::take(&mut self.pages));
    }

    fn push_with(
        &mut self,
        seed: WireSeed,
        payload: &[u8],
        new_page: impl FnOnce(&PagePool) -> Option<Vec<u8>>,
    ) -> bool {
        let (page, at) = match (self.pages.last_mut()).map(|it| (self.layout.next_seed(it), it)) {
            Some((Some(at), page)) => (page, at),
            _ => match new_page(&self.pool) {
                Some(mut page) => {
                    page.resize(self.layout.seed_bytes, 0);
                    (self.pages.push_mut(page), 0)
                }
                None => return false,
            },
        };
        page[at..][..seed.len()].copy_from_slice(&seed);
        page.extend_from_slice(payload);
        // Another core has read this page last, and waiting for its lines costs more than the copy.
        prefetch_all(
            page.spare_capacity_mut()
                .get(..payload.len())
                .unwrap_or_default(),
        );
        true
    }
}

impl Drop for SymbolBuffer {
    fn drop(&mut self) {
        self.clear();
    }
}

pub(super) fn symbols_per_page(symbol_size: usize) -> usize {
    PAGE / (size_of::<WireSeed>() + symbol_size)
}
