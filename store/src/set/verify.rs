//! Checking every piece, and naming what is wrong.

use std::fmt;
use std::ops::ControlFlow;
use std::path::PathBuf;

use super::{ShardSet, Stripe};
use crate::progress::Observer;
use crate::{Error, Progress, Stage};

/// What [`ShardSet::verify`] found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// Every file of the set and every missing shard, in order of shard number.
    pub shards: Vec<ShardHealth>,
    /// Whether every stripe has enough sound pieces.
    pub restorable: bool,
    /// Bytes of pieces and their tags.
    pub bytes_read: u64,
}

/// The state of one shard file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ShardHealth {
    /// The shard's number.
    pub shard: usize,
    /// Its file, unless it is missing.
    pub path: Option<PathBuf>,
    /// The first that applies, in the order of [`Condition`].
    pub condition: Condition,
    /// How many pieces a whole shard has.
    pub pieces: u64,
    /// How many of them are known to be absent or to fail their hash.
    pub bad_pieces: u64,
}

/// What is wrong with a shard. It displays as one lower-case word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// No file holds it.
    Missing,
    /// The file ends early.
    Truncated,
    /// The header or some pieces fail their hashes, or bytes follow the last piece.
    Corrupt,
    /// Nothing.
    Intact,
}

impl ShardSet {
    /// Reads every piece of every file. Damage is part of the answer, not an error.
    pub fn verify(
        &self,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Health, Error> {
        let mut stripe = Stripe::new(self);
        let restorable = self.scrub(&mut stripe, |_| true, &mut progress)?;
        Ok(Health {
            shards: self.health(&stripe),
            restorable,
            bytes_read: stripe.bytes_read.iter().sum(),
        })
    }

    /// Reads the `chosen` shards into the tally of `stripe`, and tells whether they alone restore
    /// the file.
    pub(super) fn scrub(
        &self,
        stripe: &mut Stripe,
        chosen: impl Fn(usize) -> bool,
        progress: Observer,
    ) -> Result<bool, Error> {
        // Only as far as there is something to read, whatever length the headers claim.
        let members = self.members.iter().filter(|member| chosen(member.shard));
        let longest = members.map(|member| member.len).max().unwrap_or(0);
        let held = self.geometry.pieces_within(longest);
        let stripes = held.div_ceil(self.layout.depth() as u64);

        let mut restorable = stripes == self.geometry.stripes();
        for number in 0..stripes {
            let mut lost = vec![true; self.layout.rows().len()];
            for (place, member) in self.members.iter().enumerate() {
                if chosen(member.shard) {
                    for row in self.layout.rows_of(member.shard) {
                        lost[row] &= !stripe.load(self, place, number, row)?;
                    }
                }
            }
            let sources = self.layout.sources();
            restorable = restorable && stripe.plan(&self.layout, sources, &lost).is_some();
            Stage::Checking.report(self.geometry.extent(number).end, self.len(), progress)?;
        }
        Ok(restorable)
    }

    /// Every shard's state, as far as headers, lengths and the reads in `tally` show it.
    pub(super) fn health(&self, tally: &Stripe) -> Vec<ShardHealth> {
        let pieces = self.geometry.pieces();
        let mut all = Vec::new();
        for shard in 0..self.layout.shards() {
            if self.copies(shard).is_empty() {
                all.push(ShardHealth {
                    shard,
                    path: None,
                    condition: Condition::Missing,
                    pieces,
                    bad_pieces: pieces,
                });
            }
            for place in self.copies(shard) {
                let member = &self.members[place];
                let rotten = tally.bad_pieces[place];
                let whole = self.geometry.shard_len();
                let condition = if member.len < whole {
                    Condition::Truncated
                } else if member.len > whole || member.header.is_none() || rotten > 0 {
                    Condition::Corrupt
                } else {
                    Condition::Intact
                };
                all.push(ShardHealth {
                    shard,
                    path: Some(member.path.clone()),
                    condition,
                    pieces,
                    bad_pieces: rotten + pieces - self.geometry.pieces_within(member.len),
                });
            }
        }
        all
    }

    pub(super) fn faults(&self, tally: &Stripe) -> Vec<ShardHealth> {
        let mut faults = self.health(tally);
        faults.retain(|shard| shard.condition != Condition::Intact);
        faults
    }
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::Missing => "missing",
            Self::Truncated => "truncated",
            Self::Corrupt => "corrupt",
            Self::Intact => "intact",
        })
    }
}
