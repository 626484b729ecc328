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
    /// A seed and its payload. Each page holds whole rows, end to end.
    row_len: usize,
    pages: Vec<Vec<u8>>,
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
            row_len: size_of::<WireSeed>() + symbol_size,
            pages: Vec::new(),
        }
    }

    pub(super) fn pages(&self) -> usize {
        self.pages.len()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (WireSeed, &[u8])> {
        self.pages.iter().flat_map(|page| rows(page, self.row_len))
    }

    /// Returns false if the symbol needs a new page and the pool has none.
    pub(super) fn push(&mut self, seed: WireSeed, payload: &[u8]) -> bool {
        self.push_with(seed, payload, PagePool::take)
    }

    /// Moves the symbols to a new buffer.
    pub(super) fn take(&mut self) -> Self {
        SymbolBuffer {
            pool: self.pool.clone(),
            row_len: self.row_len,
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
            for (seed, payload) in rows(&page, self.row_len).filter(|_| keep.next() == Some(&true))
            {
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
        let has_room = |page: &&mut Vec<u8>| page.len() + self.row_len <= PAGE;
        let page = match self.pages.last_mut().filter(has_room) {
            Some(page) => page,
            None => match new_page(&self.pool) {
                Some(page) => self.pages.push_mut(page),
                None => return false,
            },
        };
        page.extend_from_slice(&seed);
        page.extend_from_slice(payload);
        // Another core has read this page last, and waiting for its lines costs more than the copy.
        prefetch_all(
            page.spare_capacity_mut()
                .get(..self.row_len)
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

/// Splits rows of `row_len` bytes into their seeds and payloads.
pub(super) fn rows(bytes: &[u8], row_len: usize) -> impl Iterator<Item = (WireSeed, &[u8])> {
    let split = bytes.chunks_exact(row_len).map(<[u8]>::split_first_chunk);
    split.flatten().map(|(seed, payload)| (*seed, payload))
}
