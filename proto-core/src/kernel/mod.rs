//! XOR and GF(256) operations on byte slices, in the best instruction set that the CPU has.
//!
//! Slices may have any length and alignment. Those in one call must be equally long: a mismatch is
//! the caller's bug, and panics.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod buffer;
pub mod gf256;
mod lanes;
#[cfg(target_arch = "aarch64")]
mod neon;
mod portable;
mod prefetch;
mod program;
mod sum;
mod symbols;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

pub(crate) use buffer::resident_bytes;
pub(crate) use lanes::GROUP;
use lanes::Kernels;
pub(crate) use prefetch::{prefetch, prefetch_all, prefetch_item};
pub(crate) use program::{Program, STRIPE};
use sum::{Products, Sum};
pub(crate) use symbols::Symbols;

/// The instruction set in use: `avx512-gfni`, `avx2`, `neon` or `portable`.
pub fn name() -> &'static str {
    BEST.name
}

/// `dst ^= src`.
pub fn xor_into(dst: &mut [u8], src: &[u8]) {
    BEST.xor_into(dst, src);
}

/// Overwrites `dst` with the XOR of `sources`, or with zeros if there are none.
pub fn xor_gather(dst: &mut [u8], sources: &[&[u8]]) {
    BEST.xor_gather(dst, sources.iter().copied());
}

/// `dst ^= c * src`.
pub fn mul_add(dst: &mut [u8], src: &[u8], c: u8) {
    BEST.mul_add(dst, src, c);
}

/// Overwrites output `i` with the sum over `j` of `coefficients[i * inputs.len() + j] * inputs[j]`.
pub fn mul_matrix(outputs: &mut [&mut [u8]], inputs: &[&[u8]], coefficients: &[u8]) {
    BEST.mul_matrix(outputs, inputs, coefficients);
}

/// Bytes of each slice that [`mul_matrix`] finishes before it moves on, so that a second pass finds
/// its inputs in the cache.
const STRIP: usize = 16 << 10;

/// The best kernels that this CPU can run, unless the environment variable `RIPPLECAST_KERNEL` has
/// the [`name`] of others that it can. That lets one machine test and time what older CPUs run.
static BEST: LazyLock<Kernels> =
    LazyLock::new(|| choose(std::env::var("RIPPLECAST_KERNEL").ok().as_deref()));

fn choose(wanted: Option<&str>) -> Kernels {
    supported()
        .find(|kernels| Some(kernels.name) == wanted)
        .or_else(|| supported().next())
        .unwrap_or(portable::KERNELS)
}

/// The kernels that this CPU can run, best first.
fn supported() -> impl Iterator<Item = Kernels> {
    [
        #[cfg(target_arch = "x86_64")]
        avx512::detect(),
        #[cfg(target_arch = "x86_64")]
        avx2::detect(),
        #[cfg(target_arch = "aarch64")]
        neon::detect(),
        Some(portable::KERNELS),
    ]
    .into_iter()
    .flatten()
}

impl Kernels {
    fn xor_into(&self, dst: &mut [u8], src: &[u8]) {
        assert_eq!(dst.len(), src.len());
        let out = dst.as_mut_ptr();
        // SAFETY: both slices have this length, and the borrows keep them apart.
        unsafe { (self.gather)(out, &[out.cast_const(), src.as_ptr()], &[], src.len()) }
    }

    #[inline]
    fn xor_gather<'a>(&self, dst: &mut [u8], sources: impl Iterator<Item = &'a [u8]>) {
        let len = dst.len();
        let mut sum = Sum::new(self, dst.as_mut_ptr(), len);
        // SAFETY: every slice has this length, and the borrows keep the sources apart from `dst`.
        unsafe {
            sources.for_each(|source| {
                assert_eq!(source.len(), len);
                sum.push(source.as_ptr());
            });
            sum.finish(&[]);
        }
    }

    fn mul_add(&self, dst: &mut [u8], src: &[u8], c: u8) {
        assert_eq!(dst.len(), src.len());
        let term = lanes::Term {
            input: src.as_ptr(),
            factors: [c; GROUP],
        };
        match c {
            0 => {}
            1 => self.xor_into(dst, src),
            // SAFETY: both slices have this length, and the borrows keep them apart.
            _ => unsafe { (self.combine)(&[dst.as_mut_ptr()], &[term], src.len(), true) },
        }
    }

    fn mul_matrix(&self, outputs: &mut [&mut [u8]], inputs: &[&[u8]], coefficients: &[u8]) {
        assert_eq!(coefficients.len(), outputs.len() * inputs.len());
        let Some(len) = outputs.first().map(|output| output.len()) else {
            return;
        };
        assert!(outputs.iter().all(|output| output.len() == len));
        assert!(inputs.iter().all(|input| input.len() == len));
        let count = outputs.len();
        for start in (0..len).step_by(STRIP) {
            let end = len.min(start + STRIP);
            let mut group = [std::ptr::null_mut(); GROUP];
            let mut rows: [&[u8]; GROUP] = [&[]; GROUP];
            let mut held = 0;
            for (i, output) in outputs.iter_mut().enumerate() {
                let row = &coefficients[i * inputs.len()..][..inputs.len()];
                // A row of zeros and ones needs no products, but rides free in a single pass.
                if (count == 1 || count > GROUP) && row.iter().all(|&c| c <= 1) {
                    let ones = inputs.iter().zip(row).filter(|&(_, &c)| c == 1);
                    let ones = ones.map(|(input, _)| &input[start..end]);
                    self.xor_gather(&mut output[start..end], ones);
                } else {
                    (group[held], rows[held]) = (output[start..end].as_mut_ptr(), row);
                    held += 1;
                }
                if held == GROUP || (held > 0 && i + 1 == count) {
                    let mut products = Products::new(self, &group[..held], end - start);
                    // SAFETY: every pointer is to `start..end` of a slice, and the borrows keep
                    // each output apart from all other slices.
                    unsafe {
                        for (j, input) in inputs.iter().enumerate() {
                            let factors =
                                std::array::from_fn(|n| if n < held { rows[n][j] } else { 0 });
                            products.push(input[start..end].as_ptr(), factors);
                        }
                        products.finish();
                    }
                    held = 0;
                }
            }
        }
    }
}
