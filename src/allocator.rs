//! The system's allocator, made to behave under a limit on memory.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

use crate::exit::Exit;

/// Where Rust would abort with a core dump, this exits with a failure and the cure. Senders and
/// receivers plan within their limits, so it takes something like a vast folder to get here.
pub(crate) struct Allocator;

/// glibc reserves 64 MiB of address space for each thread's heap, which soon uses up a limit on
/// that. One heap for all costs a little speed, so it is used only under such a limit.
pub(crate) fn fit_address_space() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if rustix::process::getrlimit(rustix::process::Resource::As)
        .current
        .is_some()
    {
        // SAFETY: the call takes only numbers, and no other thread has started yet.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
    }
}

// SAFETY: every call is passed on unchanged to the system's allocator, and so is its result.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller keeps the contract, which is the same.
        or_exit(unsafe { System.alloc(layout) })
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as above.
        or_exit(unsafe { System.alloc_zeroed(layout) })
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        or_exit(unsafe { System.realloc(block, layout, size) })
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

fn or_exit(block: *mut u8) -> *mut u8 {
    const MESSAGE: &[u8] = b"error: out of memory; raise the limit (ulimit -v or -d), lower \
                             --memory, or send fewer files at once\n";
    if block.is_null() {
        // SAFETY: the message is valid for its length. Neither call allocates or takes a lock.
        unsafe {
            libc::write(libc::STDERR_FILENO, MESSAGE.as_ptr().cast(), MESSAGE.len());
            libc::_exit(Exit::Failed as i32);
        }
    }
    block
}
