//! Asking the cache for bytes ahead of their use.
//!
//! A symbol is too short for the hardware to notice that it is read in order, so without this
//! each one costs several trips to memory, one after another.

/// Starts loading the start of `items[index]`, if there is one.
#[inline]
pub(crate) fn prefetch_item<T>(items: &[T], index: usize) {
    if let Some(item) = items.get(index) {
        line(item);
    }
}

/// Starts loading all of `items`, which are no larger than a cache line each.
pub(crate) fn prefetch_all<T>(items: &[T]) {
    items.iter().step_by(64 / size_of::<T>()).for_each(line);
}

/// Starts loading `bytes` into the cache.
#[inline]
pub(crate) fn prefetch(bytes: &[u8]) {
    let (pairs, rest) = bytes.as_chunks::<128>();
    for pair in pairs {
        line(&pair[0]);
        line(&pair[64]);
    }
    rest.iter().step_by(64).for_each(line);
}

#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn line<T>(item: &T) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 CPU has this instruction, and it changes nothing that a program sees.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(std::ptr::from_ref(item).cast()) }
}

#[cfg(target_arch = "aarch64")]
#[inline(always)]
fn line<T>(item: &T) {
    // SAFETY: every AArch64 CPU has this instruction, and it changes nothing that a program sees.
    unsafe {
        std::arch::asm!(
            "prfm pldl1keep, [{}]",
            in(reg) std::ptr::from_ref(item),
            options(nostack, readonly, preserves_flags),
        );
    }
}

#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
fn line<T>(_: &T) {}
