//! Kernels for AArch64 with NEON. A product is two 16-entry table look-ups.

use std::arch::aarch64::*;

use super::gf256::NIBBLES;
use super::lanes::{self, Kernels, Lanes, Replay, Term};

/// The kernels, if this CPU can run them.
pub(super) fn detect() -> Option<Kernels> {
    std::arch::is_aarch64_feature_detected!("neon").then_some(Kernels {
        name: "neon",
        gather,
        combine,
        replay,
    })
}

#[target_feature(enable = "neon")]
unsafe fn gather(out: *mut u8, inputs: &[*const u8], also: &[*mut u8], len: usize) {
    // SAFETY: `detect` checked the CPU, and the caller answers for the pointers.
    unsafe { lanes::gather::<uint8x16_t, 22>(out, inputs, also, len) }
}

#[target_feature(enable = "neon")]
unsafe fn combine(outputs: &[*mut u8], terms: &[Term], len: usize, add: bool) {
    // SAFETY: `detect` checked the CPU, and the caller answers for the pointers.
    unsafe { lanes::combine::<uint8x16_t, 2>(outputs, terms, len, add) }
}

#[target_feature(enable = "neon")]
unsafe fn replay(job: &Replay) {
    // SAFETY: `detect` checked the CPU, and the caller answers for the pointers.
    unsafe { lanes::replay::<uint8x16_t>(job) }
}

impl Lanes for uint8x16_t {
    const BYTES: usize = 16;

    #[inline(always)]
    unsafe fn zero() -> Self {
        // SAFETY: the caller promises the instruction set.
        unsafe { vdupq_n_u8(0) }
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller promises the instruction set and 16 readable bytes.
        unsafe { vld1q_u8(from) }
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller promises the instruction set and 16 writable bytes.
        unsafe { vst1q_u8(to, self) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        // SAFETY: the caller promises the instruction set.
        unsafe { veorq_u8(self, other) }
    }

    #[inline(always)]
    unsafe fn mul(self, c: u8) -> Self {
        let [low, high] = &NIBBLES[usize::from(c)];
        // SAFETY: the caller promises the instruction set, and each table has 16 bytes.
        unsafe {
            veorq_u8(
                vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(self, vdupq_n_u8(0x0F))),
                vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(self)),
            )
        }
    }
}
