//! Chooses, block by block, between ordinary rows and sending the sources first.
//!
//! A row of degree 1 is a source symbol, so a receiver that gets all of them has nothing to decode.
//! But one that lacks only a few has little use for ordinary rows, which seldom cover those. So the
//! parities that follow have *raised* degrees: high at first, and falling as they go.

use crate::code::{Code, Seed, Shape};

/// What has been sent of one block, and how its next rows are made.
#[derive(Clone, Copy, Default)]
pub(super) struct RowPlan {
    pub(super) sent: u64,
    /// Whether its rows are those that other subscribers get. That is safe only while the path's
    /// receivers can have none of them from elsewhere.
    pub(super) is_shared: bool,
    rows: Rows,
    /// The edges that raising has added to recent rows. A receiver's decoder takes only so many.
    raised_edges: u32,
}

#[derive(Clone, Copy, Default)]
enum Rows {
    /// Nobody has asked for the block.
    #[default]
    Unrequested,
    /// Receivers have asked for all of it, and none is known to hold a part.
    Requested,
    Ordinary,
    /// The sources that are left, and then raised parities.
    Raised {
        sources_left: u32,
        /// The packets that have been sent in this way.
        sent: u32,
        /// How far the degrees have fallen.
        parities: u32,
        /// How often receivers have had to ask again.
        rounds: u8,
    },
}

impl RowPlan {
    /// Whether a block of this shape can be sent sources first. Peeling alone, which is all that LT
    /// is meant for, gets nowhere with raised rows, and a tiny block has nothing to save.
    pub(super) fn suits(shape: Shape) -> bool {
        shape.code() == Code::Raptor && shape.k() >= MIN_SYMBOLS
    }

    /// A receiver has nothing of the block, and none of it is on its way or owed.
    pub(super) fn on_fresh_request(&mut self) {
        self.rows = Rows::Requested;
        self.is_shared |= self.sent == 0;
    }

    /// A receiver holds `held` symbols and needs `need` more. It is a `new_round` if nothing was owed.
    /// If it has them from elsewhere, they may be sources, and `may_raise` says whether to allow for that.
    pub(super) fn on_partial_request(
        &mut self,
        (held, need): (u32, u32),
        new_round: bool,
        may_raise: impl FnOnce() -> bool,
    ) {
        self.is_shared &= u64::from(held) <= self.sent;
        match &mut self.rows {
            Rows::Unrequested | Rows::Requested => {
                let raises = self.sent == 0 && may_raise();
                self.rows = if raises {
                    Rows::raised(0)
                } else {
                    Rows::Ordinary
                };
            }
            Rows::Ordinary => {}
            Rows::Raised {
                sources_left,
                sent,
                parities,
                rounds,
            } => {
                // Sources would be mostly duplicates to one that had a part of the block before.
                if held > *sent {
                    *sources_left = 0;
                }
                *rounds = rounds.saturating_add(new_round.into());
                // This receiver may have missed the first parities, as after a restart.
                if new_round && *rounds > 1 && 8 * need < *parities {
                    *parities = 0;
                }
            }
        }
    }

    /// How many of its next rows are sources, if it is sent sources first. `k` is what a block gets
    /// that has yet to start, if such blocks get any.
    pub(super) fn sources_left(&self, k: Option<u32>) -> Option<u32> {
        match self.rows {
            Rows::Requested => k,
            Rows::Raised {
                sources_left,
                parities: 0,
                ..
            } => Some(sources_left),
            _ => None,
        }
    }

    /// The next row. The sources start at `first`, and `ordinary` draws a row from the distribution.
    pub(super) fn next(
        &mut self,
        shape: Shape,
        sources_first: bool,
        first: u32,
        ordinary: impl FnOnce() -> Seed,
    ) -> Seed {
        self.sent += 1;
        self.rows = match self.rows {
            Rows::Requested if sources_first => Rows::raised(shape.k()),
            Rows::Unrequested | Rows::Requested => Rows::Ordinary,
            rows => rows,
        };
        let Rows::Raised {
            sources_left,
            sent,
            parities,
            ..
        } = &mut self.rows
        else {
            return ordinary();
        };
        *sent = sent.saturating_add(1);
        if let Some(left) = sources_left.checked_sub(1) {
            *sources_left = left;
            self.raised_edges = self.raised_edges.saturating_sub(EDGES_PER_SOURCE);
            return Seed::column((first + (shape.k() - 1 - left)) % shape.k());
        }
        let (mut seed, columns) = (ordinary(), shape.columns());
        let least = COVER * columns / parities.saturating_add(2 * COVER);
        let room = (MAX_RAISED_EDGES * columns).saturating_sub(self.raised_edges);
        let added = least.saturating_sub(seed.degree).min(room);
        *parities = parities.saturating_add(1);
        self.raised_edges = (self.raised_edges + added).saturating_sub(1);
        seed.degree += added;
        seed
    }
}

impl Rows {
    fn raised(sources_left: u32) -> Self {
        Rows::Raised {
            sources_left,
            sent: 0,
            parities: 0,
            rounds: 0,
        }
    }
}

const MIN_SYMBOLS: u32 = 64;
/// Parity `j` has a degree of at least `COVER · L / (j + 2 · COVER)`, so it covers about this many
/// of `j` missing sources. With 1, a loss of 5% costs nine extra packets and not one. With 3, a
/// receiver that gets only parities passes its decoder's limit on edges.
const COVER: u32 = 2;
/// For each column. One whole run of falling degrees adds about 10.
const MAX_RAISED_EDGES: u32 = 11;
/// Whoever hears a source keeps one parity fewer, which makes room for this many edges.
const EDGES_PER_SOURCE: u32 = 8;

#[cfg(test)]
mod tests;
