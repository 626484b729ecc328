//! What a layout costs and what it survives.

use super::{Layout, erasures};

/// The figures by which layouts are compared. A data shard is one that holds part of the file
/// unchanged.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Properties {
    /// The file's size divided by the size of all shards.
    pub rate: f64,
    /// The most shards that the repair of one data shard reads.
    pub locality: usize,
    /// The most shards that the repair of any one shard reads.
    pub all_shard_locality: usize,
    /// How many disjoint repair sets every data shard has.
    pub availability: usize,
    /// The fewest lost shards that can lose the file.
    pub distance: usize,
    /// Whether `distance` comes from enumerating erasure patterns. Where there are too many, it
    /// is a lower bound, from the construction or from the patterns that were tried.
    pub distance_measured: bool,
    /// The largest distance that any code of this length, rate and locality can have.
    pub distance_bound: usize,
    /// The most that the repair of one data shard reads, as a fraction of the file's size.
    pub repair_traffic: f64,
}

/// About a second of enumeration.
const EFFORT: u64 = 50_000_000;

impl Layout {
    /// Measures the layout, which can take a second for a large one.
    pub fn properties(&self) -> Properties {
        let (mut locality, mut all_shard_locality, mut traffic) = (0, 0, 0);
        let mut availability = usize::MAX;
        for shard in 0..self.shards() {
            let rows: Vec<_> = self.rows_of(shard).collect();
            let lost: Vec<_> = (0..self.rows().len()).map(|r| rows.contains(&r)).collect();
            let plan = self.plan(&rows, &lost);
            let reads = plan.expect("every layout survives one loss").inputs().len();
            let sets = self.repair_sets(shard);
            let helpers = sets.iter().map(Vec::len).min().unwrap_or(reads);
            all_shard_locality = all_shard_locality.max(helpers);
            if rows.iter().any(|row| self.sources().contains(row)) {
                locality = locality.max(helpers);
                traffic = traffic.max(reads);
                availability = availability.min(match sets.len() {
                    // Reed-Solomon: any k other shards will do.
                    0 => (self.shards() - 1) / helpers,
                    _ => most_disjoint(&sets.iter().collect::<Vec<_>>()),
                });
            }
        }
        let (distance, distance_measured) = self.distance(1, EFFORT);
        Properties {
            rate: self.sources().len() as f64 / self.rows().len() as f64,
            locality,
            all_shard_locality,
            availability,
            distance,
            distance_measured,
            distance_bound: bound(self.shards(), self.sources().len(), self.depth(), locality),
            repair_traffic: traffic as f64 / self.sources().len() as f64,
        }
    }

    /// How many shards can be lost, whichever they are. A large layout may survive more: this tries
    /// fewer patterns than [`Self::properties`], so as not to hold up the writing of a small set.
    #[doc(hidden)]
    pub fn losses_survived(&self) -> usize {
        // What the construction guarantees needs no enumeration.
        self.distance(self.0.code.distance, EFFORT / 20).0 - 1
    }

    /// Enumerates the patterns of `fewest` losses and up.
    fn distance(&self, fewest: usize, mut effort: u64) -> (usize, bool) {
        for losses in fewest..self.shards() {
            match erasures::survives_any(self, losses, &mut effort) {
                Some(true) => {}
                Some(false) => return (losses, true),
                None => return (losses.max(self.0.code.distance), false),
            }
        }
        (self.shards(), true)
    }
}

/// Papailiopoulos and Dimakis's Theorem 1, for a file of `m` pieces in shards of `alpha`.
pub(super) fn bound(n: usize, m: usize, alpha: usize, r: usize) -> usize {
    (n + 2).saturating_sub(m.div_ceil(alpha) + m.div_ceil(r * alpha))
}

fn most_disjoint(sets: &[&Vec<usize>]) -> usize {
    let mut best = 0;
    for (place, set) in sets.iter().enumerate() {
        if best >= sets.len() - place {
            break;
        }
        let mut rest = sets[place + 1..].to_vec();
        rest.retain(|other| !other.iter().any(|shard| set.contains(shard)));
        best = best.max(1 + most_disjoint(&rest));
    }
    best
}
