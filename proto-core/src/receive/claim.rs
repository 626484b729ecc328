//! The unfinished blocks that one sender has been asked for.
//!
//! No other sender is asked for those. Senders that work on different blocks waste nothing, however
//! long their round trips are.

use std::time::Duration;

use crate::wire::Need;

#[derive(Default)]
pub(super) struct Claim {
    /// In order.
    blocks: Vec<u32>,
    until: Duration,
}

impl Claim {
    pub(super) fn blocks(&self, now: Duration) -> &[u32] {
        if now < self.until { &self.blocks } else { &[] }
    }

    /// Adds the blocks of a report. Earlier ones stay until they are done, since a sender serves a
    /// request even if the next report does not repeat it.
    pub(super) fn renew(&mut self, now: Duration, needs: &[Need], is_done: impl Fn(u32) -> bool) {
        let has_lapsed = now >= self.until;
        self.blocks.retain(|&block| !has_lapsed && !is_done(block));
        self.blocks.extend(needs.iter().flat_map(Need::range));
        self.blocks.sort_unstable();
        self.blocks.dedup();
        self.blocks.truncate(MAX_BLOCKS);
        self.until = now + LIFETIME;
    }
}

/// A sender drops a request that has not been repeated for this long.
const LIFETIME: Duration = Duration::from_secs(1);
const MAX_BLOCKS: usize = 128;
