//! Kernels for any CPU, on 64-bit words. The vector kernels use these types for their tails.

use super::gf256;
use super::lanes::{self, Kernels, Lanes};

pub(super) const KERNELS: Kernels = Kernels {
    name: "portable",
    gather: lanes::gather::<Word, 8>,
    combine: lanes::combine::<Word, 2>,
    replay: lanes::replay::<Word>,
};

#[derive(Clone, Copy)]
pub(super) struct Word(u64);

#[derive(Clone, Copy)]
pub(super) struct Byte(u8);

impl Lanes for Word {
    const BYTES: usize = 8;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(0)
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller promises 8 readable bytes.
        Self(unsafe { from.cast::<u64>().read_unaligned() })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller promises 8 writable bytes.
        unsafe { to.cast::<u64>().write_unaligned(self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }

    #[inline(always)]
    unsafe fn mul(self, c: u8) -> Self {
        // Each bit of a byte selects the product of `c` with that bit. A byte that is 0 or 1
        // times a byte cannot carry into its neighbour.
        let mut product = 0;
        for bit in 0..8 {
            let factor = gf256::NIBBLES[usize::from(c)][bit / 4][1 << (bit % 4)];
            product ^= ((self.0 >> bit) & 0x0101_0101_0101_0101).wrapping_mul(u64::from(factor));
        }
        Self(product)
    }
}

impl Lanes for Byte {
    const BYTES: usize = 1;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(0)
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        // SAFETY: the caller promises a readable byte.
        Self(unsafe { from.read() })
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller promises a writable byte.
        unsafe { to.write(self.0) }
    }

    #[inline(always)]
    unsafe fn xor(self, other: Self) -> Self {
        Self(self.0 ^ other.0)
    }

    #[inline(always)]
    unsafe fn mul(self, c: u8) -> Self {
        Self(gf256::mul(self.0, c))
    }
}
