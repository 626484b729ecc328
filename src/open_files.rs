//! The limit on open files.

use rustix::process::{Resource, getrlimit, setrlimit};

/// Several of the largest sets of shards. It is also the most that macOS grants.
const WANTED: u64 = 10_240;

/// Raises the soft limit as far as is of use and allowed, since every shard of a set stays open.
///
/// Children would inherit it, and old programs break above 1,024, so it is only for commands that
/// start none.
pub(crate) fn raise_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    let allowed = limit.maximum.map_or(WANTED, |hard| hard.min(WANTED));
    if limit.current.is_some_and(|soft| soft < allowed) {
        limit.current = Some(allowed);
        // If the old limit stays and proves too low, the error at that point says so.
        let _ = setrlimit(Resource::Nofile, limit);
    }
}
