//! Memory for symbols: aligned to a cache line, and on huge pages where they pay.

/// An upper bound on the memory that a [`Buffer`] of `len` bytes can make resident.
pub(crate) fn resident_bytes(len: usize) -> usize {
    rounded(len) + (16 << 10)
}

/// Bytes that start as zeros. A large buffer takes no memory until it is written.
#[derive(Default)]
pub(super) struct Buffer {
    /// Owns the bytes at `start`, and is never used to reach them.
    _owner: Owner,
    start: Start,
    len: usize,
}

impl Buffer {
    pub(super) fn new(len: usize) -> Self {
        #[cfg(all(target_os = "linux", not(feature = "portable")))]
        if let Some((mapping, start)) = mapping::Mapping::new(rounded(len)) {
            return Self {
                _owner: Owner::Mapped { _mapping: mapping },
                start: Start(start),
                len,
            };
        }
        let mut bytes = vec![0u8; len + LINE];
        let base = bytes.as_mut_ptr();
        let start = Start(base.wrapping_add(base.addr().wrapping_neg() % LINE));
        Self {
            _owner: Owner::Heap { _bytes: bytes },
            start,
            len,
        }
    }

    #[inline]
    pub(super) fn bytes(&self) -> &[u8] {
        // SAFETY: the owner keeps `len` initialised bytes alive at `start`.
        unsafe { std::slice::from_raw_parts(self.start.0, self.len) }
    }

    #[inline]
    pub(super) fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and `&mut self` makes the access exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.0, self.len) }
    }
}

pub(super) const LINE: usize = 64;
const HUGE_PAGE: usize = 2 << 20;
/// A virtual machine that hands its free memory back to the host takes three times as long to get
/// a huge page as the same small ones. Below this size, the saving in TLB misses does not repay that.
const HUGE_FROM: usize = 12 << 20;

/// Clearing one huge page is far cheaper than faulting in half of it as small ones.
fn rounded(len: usize) -> usize {
    if len >= HUGE_FROM && len % HUGE_PAGE >= HUGE_PAGE / 2 {
        len.next_multiple_of(HUGE_PAGE)
    } else {
        len
    }
}

#[derive(Default)]
enum Owner {
    #[default]
    Nothing,
    Heap {
        _bytes: Vec<u8>,
    },
    #[cfg(all(target_os = "linux", not(feature = "portable")))]
    Mapped {
        _mapping: mapping::Mapping,
    },
}

struct Start(*mut u8);

impl Default for Start {
    fn default() -> Self {
        Self(std::ptr::dangling_mut())
    }
}

// SAFETY: a buffer owns its bytes and lends them by the usual rules, as a `Vec` does.
unsafe impl Send for Buffer {}
// SAFETY: as above.
unsafe impl Sync for Buffer {}

#[cfg(all(target_os = "linux", not(feature = "portable")))]
mod mapping {
    use super::{HUGE_FROM, HUGE_PAGE};

    /// Below this, the allocator's reuse is worth more than a mapping's laziness.
    const SMALLEST: usize = 256 << 10;

    /// Anonymous memory, which goes back to the system when dropped.
    pub(super) struct Mapping {
        base: *mut libc::c_void,
        len: usize,
    }

    impl Mapping {
        /// Maps `len` bytes that start on a huge page, and returns their address.
        pub(super) fn new(len: usize) -> Option<(Self, *mut u8)> {
            if len < SMALLEST {
                return None;
            }
            let mapped = len.checked_add(HUGE_PAGE)?;
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
            // SAFETY: a new anonymous mapping touches no existing memory.
            let base = unsafe { libc::mmap(std::ptr::null_mut(), mapped, access, flags, -1, 0) };
            if base == libc::MAP_FAILED {
                return None;
            }
            let start = base.wrapping_byte_add(base.addr().wrapping_neg() % HUGE_PAGE);
            if len >= HUGE_FROM {
                // SAFETY: the range lies in the mapping. The advice changes no contents, and a system
                // that refuses it gives small pages.
                unsafe { libc::madvise(start, len, libc::MADV_HUGEPAGE) };
            }
            Some((Self { base, len: mapped }, start.cast()))
        }
    }

    impl Drop for Mapping {
        fn drop(&mut self) {
            // SAFETY: this is the whole mapping, and its buffer is being dropped.
            unsafe { libc::munmap(self.base, self.len) };
        }
    }
}
