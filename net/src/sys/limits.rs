//! The system's bounds on this process's memory.

/// The soft limits on address space and on data, in bytes, where there are any.
pub(crate) fn memory_limits() -> (Option<usize>, Option<usize>) {
    let limit = |resource| {
        let mut limit = libc::rlimit {
            rlim_cur: 0,
            rlim_max: 0,
        };
        // SAFETY: `limit` is valid for the call to write.
        let known = unsafe { libc::getrlimit(resource, &mut limit) } == 0;
        let is_set = known && limit.rlim_cur != libc::RLIM_INFINITY;
        is_set.then(|| limit.rlim_cur.try_into().ok())?
    };
    // OpenBSD has no limit on address space.
    #[cfg(target_os = "openbsd")]
    let address_space = None;
    #[cfg(not(target_os = "openbsd"))]
    let address_space = limit(libc::RLIMIT_AS);
    (address_space, limit(libc::RLIMIT_DATA))
}

/// The host's RAM, used or not.
pub(crate) fn physical_memory() -> Option<usize> {
    // SAFETY: the call takes and returns only numbers.
    let ask = |name| usize::try_from(unsafe { libc::sysconf(name) }).ok();
    Some(ask(libc::_SC_PHYS_PAGES)?.saturating_mul(ask(libc::_SC_PAGESIZE)?))
}
