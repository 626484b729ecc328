//! Kernels for x86-64 with AVX-512 and GFNI. A product is one 8 by 8 bit-matrix instruction.

use std::arch::x86_64::*;

use super::gf256;
use super::lanes::{self, Kernels, Lanes, Replay, Term};

/// The kernels, if this CPU can run them.
pub(super) fn detect() -> Option<Kernels> {
    (is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("gfni"))
    .then_some(Kernels {
        name: "avx512-gfni",
        gather,
        combine,
        replay,
    })
}

#[target_feature(enable = "avx512f,avx512bw,gfni")]
unsafe fn gather(out: *mut u8, inputs: &[*const u8], also: &[*mut u8], len: usize) {
    // SAFETY: `detect` checked the CPU, and the caller answers for the pointers.
    unsafe { lanes::gather::<__m512i, 22>(out, inputs, also, len) }
}

#[target_feature(enable = "avx512f,avx512bw,gfni")]
unsafe fn combine(outputs: &[*mut u8], terms: &[Term], len: usize, add: bool) {
    // SAFETY: `detect` checked the CPU, and the caller answers for the pointers.
    unsafe { lanes::combine::<__m512i, 4>(outputs, terms, len, add) }
}

#[target_feature(enable = "avx512f,avx512bw,gfni")]
unsafe fn replay(job: &Replay) {
    // SAFETY: `detect` checked the CPU, and the caller answers for the pointers.
    unsafe { lanes::replay::<__m512i>(job) }
}

impl Lanes for __m512i {
    const BYTES: usize = 64;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller promises the instruction set.
        unsafe { _mm512_setzero_si512() }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller promises the instruction set and 64 readable bytes.
        unsafe { _mm512_loadu_si512(from.cast()) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller promises the instruction set and 64 writable bytes.
        unsafe { _mm512_storeu_si512(to.cast(), self) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller promises the instruction set.
        unsafe { _mm512_xor_si512(self, other) }
    }

    #[inline(always)]
    unsafe fn mul(self, c: u8) -> Self {
        let matrix = MATRICES[usize::from(c)].cast_signed();
        // SAFETY: the caller promises the instruction set.
        unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(self, _mm512_set1_epi64(matrix)) }
    }
}

/// Multiplication by each factor as a bit matrix, since GFNI's own multiply has another
/// polynomial. Byte `7 - i` of a matrix selects the input bits whose XOR is output bit `i`.
static MATRICES: [u64; 256] = {
    let mut table = [0; 256];
    let mut n = 0;
    while n < 256 * 64 {
        let (c, output, input) = (n / 64, n / 8 % 8, n % 8);
        let bit = (gf256::mul(c as u8, 1 << input) >> output) & 1;
        table[c] |= (bit as u64) << (8 * (7 - output) + input);
        n += 1;
    }
    table
};
