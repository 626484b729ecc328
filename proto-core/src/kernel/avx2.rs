//! Kernels for x86-64 with AVX2. A product is two 16-entry table look-ups.

use std::arch::x86_64::*;

use super::gf256::NIBBLES;
use super::lanes::{self, Kernels, Lanes, Replay, Term};

/// The kernels, if this CPU can run them.
pub(super) fn detect() -> Option<Kernels> {
    is_x86_feature_detected!("avx2").then_some(Kernels {
        name: "avx2",
        gather,
        combine,
        replay,
    })
}

#[target_feature(enable = "avx2")]
unsafe fn gather(out: *mut u8, inputs: &[*const u8], also: &[*mut u8], len: usize) {
    // SAFETY: `detect` checked the CPU, and the caller answers for the pointers.
    unsafe { lanes::gather::<__m256i, 11>(out, inputs, also, len) }
}

#[target_feature(enable = "avx2")]
unsafe fn combine(outputs: &[*mut u8], terms: &[Term], len: usize, add: bool) {
    // SAFETY: `detect` checked the CPU, and the caller answers for the pointers.
    unsafe { lanes::combine::<__m256i, 2>(outputs, terms, len, add) }
}

#[target_feature(enable = "avx2")]
unsafe fn replay(job: &Replay) {
    // SAFETY: `detect` checked the CPU, and the caller answers for the pointers.
    unsafe { lanes::replay::<__m256i>(job) }
}

impl Lanes for __m256i {
    const BYTES: usize = 32;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller promises the instruction set.
        unsafe { _mm256_setzero_si256() }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller promises the instruction set and 32 readable bytes.
        unsafe { _mm256_loadu_si256(from.cast()) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller promises the instruction set and 32 writable bytes.
        unsafe { _mm256_storeu_si256(to.cast(), self) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller promises the instruction set.
        unsafe { _mm256_xor_si256(self, other) }
    }

    #[inline(always)]
    unsafe fn mul(self, c: u8) -> Self {
        let [low, high] = &NIBBLES[usize::from(c)];
        // SAFETY: the caller promises the instruction set, and each table has 16 bytes.
        unsafe {
            let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast()));
            let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast()));
            let mask = _mm256_set1_epi8(0x0F);
            _mm256_xor_si256(
                _mm256_shuffle_epi8(low, _mm256_and_si256(self, mask)),
                _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(self), mask)),
            )
        }
    }
}
