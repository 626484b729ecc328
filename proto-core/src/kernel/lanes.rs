//! The three loops behind every kernel, written once over any vector type.
//!
//! Everything here is inlined into a caller that enables the instruction set.

use super::portable::{Byte, Word};
use super::{STRIPE, prefetch};

/// The most outputs that one pass of [`combine`] writes.
pub(crate) const GROUP: usize = 4;

/// How many steps ahead [`replay`] asks for a payload: enough to cover a trip to memory.
const AHEAD: usize = 32;

/// One input of [`combine`], with its factor for each output.
#[derive(Clone, Copy)]
pub(super) struct Term {
    pub(super) input: *const u8,
    pub(super) factors: [u8; GROUP],
}

/// One sum of [`replay`].
pub(super) struct Step {
    pub(super) output: u32,
    pub(super) payload: u32,
    /// How many of the job's inputs are its own.
    pub(super) inputs: u32,
}

impl Step {
    pub(super) const NO_PAYLOAD: u32 = u32::MAX;
}

/// What [`replay`] works on.
pub(super) struct Replay<'a> {
    /// Slots of [`STRIPE`] bytes, side by side.
    pub(super) table: *mut u8,
    /// Parts of [`STRIPE`] bytes, `stride` apart.
    pub(super) payloads: *const u8,
    pub(super) stride: usize,
    pub(super) steps: &'a [Step],
    pub(super) inputs: &'a [u32],
}

/// The entry points of one instruction set.
#[derive(Clone, Copy)]
pub(super) struct Kernels {
    pub(super) name: &'static str,
    /// An instance of [`gather`].
    pub(super) gather: unsafe fn(*mut u8, &[*const u8], &[*mut u8], usize),
    /// An instance of [`combine`].
    pub(super) combine: unsafe fn(&[*mut u8], &[Term], usize, bool),
    /// An instance of [`replay`].
    pub(super) replay: unsafe fn(&Replay),
}

/// A vector of bytes. Every method needs the CPU to have the implementor's instruction set, and
/// `load` and `store` need `BYTES` valid bytes, at any alignment.
pub(super) trait Lanes: Copy {
    const BYTES: usize;
    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    unsafe fn xor(self, other: Self) -> Self;
    /// Multiplies each byte by `c` in GF(256).
    unsafe fn mul(self, c: u8) -> Self;
}

/// Writes the XOR of `inputs` to `out` unless that is null, and XORs it into each of `also`. Holds
/// `WIDE` vectors in registers at a time.
///
/// # Safety
/// The CPU supports `V`. Every pointer is valid for `len` bytes. Any two of them are equal or do
/// not overlap.
#[inline(always)]
pub(super) unsafe fn gather<V: Lanes, const WIDE: usize>(
    out: *mut u8,
    inputs: &[*const u8],
    also: &[*mut u8],
    len: usize,
) {
    // SAFETY: the caller's promises are those of `gather_from`.
    unsafe {
        let at = gather_from::<V, WIDE>(out, inputs, also, 0, len);
        if at < len {
            let at = gather_from::<V, 4>(out, inputs, also, at, len);
            let at = gather_from::<V, 1>(out, inputs, also, at, len);
            let at = gather_from::<Word, 1>(out, inputs, also, at, len);
            gather_from::<Byte, 1>(out, inputs, also, at, len);
        }
    }
}

/// Sets each output to the sum of the terms, or adds that sum to it if `add` is set.
///
/// # Safety
/// The CPU supports `V`. Every pointer is valid for `len` bytes. There are at most [`GROUP`]
/// outputs, which overlap neither each other nor an input, except that an input may be an output.
#[inline(always)]
pub(super) unsafe fn combine<V: Lanes, const WIDE: usize>(
    outputs: &[*mut u8],
    terms: &[Term],
    len: usize,
    add: bool,
) {
    // SAFETY: the caller's promises are those of `combine_all`.
    unsafe {
        match *outputs {
            [a] => combine_all::<V, WIDE, 1>([a], terms, len, add),
            [a, b] => combine_all::<V, WIDE, 2>([a, b], terms, len, add),
            [a, b, c] => combine_all::<V, WIDE, 3>([a, b, c], terms, len, add),
            [a, b, c, d] => combine_all::<V, WIDE, 4>([a, b, c, d], terms, len, add),
            _ => debug_assert!(outputs.is_empty()),
        }
    }
}

/// Runs the sums of a [`Program`](super::Program).
///
/// # Safety
/// The CPU supports `V`. Each slot and payload that a step names is valid for [`STRIPE`] bytes.
#[inline(always)]
pub(super) unsafe fn replay<V: Lanes>(job: &Replay) {
    let &Replay {
        table,
        payloads,
        stride,
        steps,
        mut inputs,
    } = job;
    let payload = |step: &Step| {
        (step.payload != Step::NO_PAYLOAD)
            .then(|| payloads.wrapping_add(step.payload as usize * stride))
    };

    for (at, step) in steps.iter().enumerate() {
        let slots;
        (slots, inputs) = inputs.split_at(step.inputs as usize);
        // SAFETY: every access lies within a slot or a payload that a step names.
        unsafe {
            if let Some(coming) = steps.get(at + AHEAD).and_then(payload) {
                prefetch(std::slice::from_raw_parts(coming, STRIPE));
            }
            // Enough for the narrowest vector. The compiler drops those that are not used.
            let mut sums = [V::zero(); STRIPE / Word::BYTES];
            let sums = &mut sums[..STRIPE / V::BYTES];
            if let Some(payload) = payload(step) {
                for (i, sum) in sums.iter_mut().enumerate() {
                    *sum = V::load(payload.add(i * V::BYTES));
                }
            }
            for &slot in slots {
                let input = table.add(slot as usize * STRIPE);
                for (i, sum) in sums.iter_mut().enumerate() {
                    *sum = sum.xor(V::load(input.add(i * V::BYTES)));
                }
            }
            let output = table.add(step.output as usize * STRIPE);
            for (i, sum) in sums.iter().enumerate() {
                sum.store(output.add(i * V::BYTES));
            }
        }
    }
}

/// Does as many whole steps of [`gather`] as fit in `at..len`, and returns where it stopped.
#[inline(always)]
unsafe fn gather_from<V: Lanes, const WIDE: usize>(
    out: *mut u8,
    inputs: &[*const u8],
    also: &[*mut u8],
    mut at: usize,
    len: usize,
) -> usize {
    while len - at >= WIDE * V::BYTES {
        // SAFETY: the loop's condition keeps every access below `len`. A step reads all of its
        // inputs before it writes, so an input may be the output.
        unsafe {
            let mut sums = [V::zero(); WIDE];
            for input in inputs {
                for (i, sum) in sums.iter_mut().enumerate() {
                    *sum = sum.xor(V::load(input.add(at + i * V::BYTES)));
                }
            }
            if !out.is_null() {
                for (i, sum) in sums.iter().enumerate() {
                    sum.store(out.add(at + i * V::BYTES));
                }
            }
            for total in also {
                for (i, sum) in sums.iter().enumerate() {
                    let total = total.add(at + i * V::BYTES);
                    sum.xor(V::load(total)).store(total);
                }
            }
        }
        at += WIDE * V::BYTES;
    }
    at
}

#[inline(always)]
unsafe fn combine_all<V: Lanes, const WIDE: usize, const N: usize>(
    outputs: [*mut u8; N],
    terms: &[Term],
    len: usize,
    add: bool,
) {
    // SAFETY: the caller's promises are those of `combine_from`.
    unsafe {
        let at = combine_from::<V, WIDE, N>(outputs, terms, 0, len, add);
        let at = combine_from::<V, 1, N>(outputs, terms, at, len, add);
        let at = combine_from::<Word, 1, N>(outputs, terms, at, len, add);
        combine_from::<Byte, 1, N>(outputs, terms, at, len, add);
    }
}

/// Does as many whole steps of [`combine`] as fit in `at..len`, and returns where it stopped.
#[inline(always)]
unsafe fn combine_from<V: Lanes, const WIDE: usize, const N: usize>(
    outputs: [*mut u8; N],
    terms: &[Term],
    mut at: usize,
    len: usize,
    add: bool,
) -> usize {
    while len - at >= WIDE * V::BYTES {
        // SAFETY: the loop's condition keeps every access below `len`. A step reads all of its
        // inputs before it writes, so an input may be an output.
        unsafe {
            let mut sums = [[V::zero(); WIDE]; N];
            if add {
                for (row, output) in sums.iter_mut().zip(outputs) {
                    for (i, sum) in row.iter_mut().enumerate() {
                        *sum = V::load(output.add(at + i * V::BYTES));
                    }
                }
            }
            for term in terms {
                let mut input = [V::zero(); WIDE];
                for (i, vector) in input.iter_mut().enumerate() {
                    *vector = V::load(term.input.add(at + i * V::BYTES));
                }
                for (n, row) in sums.iter_mut().enumerate() {
                    for (i, sum) in row.iter_mut().enumerate() {
                        *sum = sum.xor(input[i].mul(term.factors[n]));
                    }
                }
            }
            for (row, output) in sums.iter().zip(outputs) {
                for (i, sum) in row.iter().enumerate() {
                    sum.store(output.add(at + i * V::BYTES));
                }
            }
        }
        at += WIDE * V::BYTES;
    }
    at
}
