//! A table of equally long symbols, with sums over its slots.

use super::buffer::{Buffer, LINE};
use super::lanes::Term;
use super::sum::{Products, Sum};
use super::{BEST, GROUP};

/// Symbols side by side in one reusable buffer. A slot past the end panics.
#[derive(Default)]
pub(crate) struct Symbols {
    buffer: Buffer,
    size: usize,
    count: usize,
}

impl Symbols {
    /// Lays out `count` symbols of `size` bytes, whose contents are unspecified.
    pub(crate) fn reshape(&mut self, count: usize, size: usize) {
        let len = count.checked_mul(size).expect("shapes are bounded");
        if self.buffer.bytes().len() < len {
            // Free first, so that the two are never resident together.
            (self.buffer, self.count) = (Buffer::default(), 0);
            self.buffer = Buffer::new(len);
        }
        (self.count, self.size) = (count, size);
    }

    /// Doubles the number of slots, keeping the contents.
    pub(crate) fn grow(&mut self) {
        let mut grown = Self::default();
        grown.reshape(2 * self.count, self.size);
        grown
            .range_mut(0..self.count)
            .copy_from_slice(self.range(0..self.count));
        *self = grown;
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub(crate) fn get(&self, slot: usize) -> &[u8] {
        self.range(slot..slot + 1)
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, slot: usize) -> &mut [u8] {
        self.range_mut(slot..slot + 1)
    }

    #[inline]
    pub(crate) fn range(&self, slots: std::ops::Range<usize>) -> &[u8] {
        &self.buffer.bytes()[slots.start * self.size..slots.end * self.size]
    }

    #[inline]
    pub(crate) fn range_mut(&mut self, slots: std::ops::Range<usize>) -> &mut [u8] {
        &mut self.buffer.bytes_mut()[slots.start * self.size..slots.end * self.size]
    }

    /// The first `len` bytes of the slots, end to end.
    pub(crate) fn prefix(&self, len: usize) -> &[u8] {
        &self.range(0..self.count)[..len]
    }

    pub(crate) fn prefix_mut(&mut self, len: usize) -> &mut [u8] {
        &mut self.range_mut(0..self.count)[..len]
    }

    /// Starts loading a slot into the cache, if there is such a slot.
    #[inline]
    pub(crate) fn prefetch(&self, slot: usize) {
        if slot < self.count {
            super::prefetch(self.get(slot));
        }
    }

    /// Sets `dst` to the XOR of `first` and of the `slots` other than `dst`, then XORs the result
    /// into each of `also` (at most [`GROUP`]).
    #[inline]
    pub(crate) fn sum(
        &mut self,
        dst: usize,
        first: Option<&[u8]>,
        slots: impl IntoIterator<Item = usize>,
        also: &[usize],
    ) {
        let size = self.size;
        if size == LINE && first.is_none() {
            return self.sum_lines(dst, slots, also);
        }
        let at = self.addresses();
        let totals = group(&at, also);
        let mut sum = Sum::new(&BEST, at(dst), size);
        // SAFETY: slots are whole and equal or apart, and `&mut self` keeps `first` outside them.
        unsafe {
            if let Some(first) = first {
                assert_eq!(first.len(), size);
                sum.push(first.as_ptr());
            }
            for slot in slots {
                sum.push_other(at(slot));
            }
            sum.finish(&totals[..also.len()]);
        }
    }

    /// XORs the `slots` other than `dst` into `dst`.
    #[inline]
    pub(crate) fn add(&mut self, dst: usize, slots: impl IntoIterator<Item = usize>) {
        let size = self.size;
        let at = self.addresses();
        let mut sum = Sum::new(&BEST, at(dst), size);
        // SAFETY: slots are whole, and equal or apart.
        unsafe {
            sum.push(at(dst));
            slots.into_iter().for_each(|slot| sum.push_other(at(slot)));
            sum.finish(&[]);
        }
    }

    /// Adds `factor` times `src` to `dst`.
    #[inline]
    pub(crate) fn mul_add(&mut self, dst: usize, src: usize, factor: u8) {
        let size = self.size;
        let at = self.addresses();
        let term = Term {
            input: at(src),
            factors: [factor; GROUP],
        };
        // SAFETY: slots are whole, and equal or apart.
        unsafe { (BEST.combine)(&[at(dst)], &[term], size, true) }
    }

    /// XORs `src` into each of `also` (at most [`GROUP`]).
    #[inline]
    pub(crate) fn spread(&mut self, src: usize, also: &[usize]) {
        let size = self.size;
        let at = self.addresses();
        let totals = group(&at, also);
        let inputs = [at(src).cast_const()];
        // SAFETY: slots are whole, and equal or apart.
        unsafe { (BEST.gather)(std::ptr::null_mut(), &inputs, &totals[..also.len()], size) }
    }

    /// Sets each of `dsts` (at most [`GROUP`]) to a GF(256) combination of `first` and `terms`, which
    /// hold one factor per destination. Only the first input may be a destination.
    #[inline]
    pub(crate) fn combine(
        &mut self,
        dsts: &[usize],
        first: Option<(&[u8], u8)>,
        terms: impl IntoIterator<Item = (usize, [u8; GROUP])>,
    ) {
        let size = self.size;
        let at = self.addresses();
        let outputs = group(&at, dsts);
        let mut products = Products::new(&BEST, &outputs[..dsts.len()], size);
        // SAFETY: slots are whole and equal or apart, and `&mut self` keeps `first` outside them.
        unsafe {
            if let Some((first, factor)) = first {
                assert_eq!(first.len(), size);
                products.push(first.as_ptr(), [factor; GROUP]);
            }
            for (slot, factors) in terms {
                products.push(at(slot), factors);
            }
            products.finish();
        }
    }

    /// Overwrites `out` with the XOR of `slots`.
    #[inline]
    pub(crate) fn sum_into(&self, out: &mut [u8], slots: impl Iterator<Item = usize>) {
        BEST.xor_gather(out, slots.map(|slot| self.get(slot)));
    }

    /// Overwrites `out` with a GF(256) combination of slots.
    pub(crate) fn combine_into(&self, out: &mut [u8], terms: impl Iterator<Item = (usize, u8)>) {
        assert_eq!(out.len(), self.size);
        let outputs = [out.as_mut_ptr()];
        let mut products = Products::new(&BEST, &outputs, self.size);
        // SAFETY: every slice has `size` bytes, and the borrows keep `out` apart from the slots.
        unsafe {
            for (slot, factor) in terms {
                products.push(self.get(slot).as_ptr(), [factor; GROUP]);
            }
            products.finish();
        }
    }

    /// [`Symbols::sum`] for slots of one cache line, such as the decoder's vectors of inactive
    /// columns. Calling a kernel would cost more than the sum does.
    #[inline]
    fn sum_lines(&mut self, dst: usize, slots: impl IntoIterator<Item = usize>, also: &[usize]) {
        let (lines, _) = self.range_mut(0..self.count).as_chunks_mut::<LINE>();
        let xor = |a: [u8; LINE], b: [u8; LINE]| std::array::from_fn(|at| a[at] ^ b[at]);
        lines[dst] = [0; LINE];
        let sum = (slots.into_iter()).fold([0; LINE], |sum, slot| xor(sum, lines[slot]));
        lines[dst] = sum;
        also.iter().for_each(|&it| lines[it] = xor(lines[it], sum));
    }

    /// Maps a slot to the address of its `size` bytes.
    #[inline]
    fn addresses(&mut self) -> impl Fn(usize) -> *mut u8 {
        let (base, size, count) = (self.buffer.bytes_mut().as_mut_ptr(), self.size, self.count);
        move |slot| {
            assert!(slot < count);
            base.wrapping_add(slot * size)
        }
    }
}

#[inline]
fn group(at: impl Fn(usize) -> *mut u8, slots: &[usize]) -> [*mut u8; GROUP] {
    let mut addresses = [std::ptr::null_mut(); GROUP];
    for (address, &slot) in addresses[..slots.len()].iter_mut().zip(slots) {
        *address = at(slot);
    }
    addresses
}
