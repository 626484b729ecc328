//! Getting verified pieces out of a damaged set, one stripe at a time.

use std::collections::HashMap;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::ShardSet;
use crate::engine::{Plan, Span};
use crate::error::Context;
use crate::format::{TAG, digest, tag};
use crate::{Error, Layout};

/// Buffers for one stripe, the plans used lately, and a tally of what was read.
pub(super) struct Stripe {
    /// By row. Only rows that get used are allocated.
    pub(super) pieces: Vec<Vec<u8>>,
    /// By member: bytes of pieces and tags.
    pub(super) bytes_read: Vec<u64>,
    /// By member: pieces that failed their tag or could not be read.
    pub(super) bad_pieces: Vec<u64>,
    /// Whether any plan went beyond repair sets.
    pub(super) decoded_globally: bool,
    plans: HashMap<(Vec<usize>, Vec<bool>), Arc<Plan>>,
}

/// Stripes mostly lack the same rows, so few plans recur. Scattered rot makes one-off plans.
const PLANS: usize = 32;

impl Stripe {
    pub(super) fn new(set: &ShardSet) -> Self {
        Self {
            pieces: vec![Vec::new(); set.layout.rows().len()],
            bytes_read: vec![0; set.members.len()],
            bad_pieces: vec![0; set.members.len()],
            decoded_globally: false,
            plans: HashMap::new(),
        }
    }

    /// Passes the original's bytes in `range` to `sink`, in order.
    pub(super) fn read(
        &mut self,
        set: &ShardSet,
        mut range: Range<u64>,
        mut sink: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        while !range.is_empty() {
            let stripe = set.geometry.stripe_at(range.start);
            let (mut wanted, mut parts) = (Vec::new(), Vec::new());
            for (source, &row) in set.layout.sources().iter().enumerate() {
                let extent = set.geometry.source_extent(stripe, source);
                let (start, end) = (extent.start.max(range.start), extent.end.min(range.end));
                if start < end {
                    wanted.push(row);
                    parts.push((start - extent.start) as usize..(end - extent.start) as usize);
                }
            }
            self.fetch(set, stripe, &wanted)?;
            for (row, part) in wanted.into_iter().zip(parts) {
                sink(&self.pieces[row][part])?;
            }
            range.start = set.geometry.extent(stripe).end;
        }
        Ok(())
    }

    /// Fills the `wanted` rows of `pieces`. A piece that turns out bad is planned around, and
    /// none is read twice.
    pub(super) fn fetch(
        &mut self,
        set: &ShardSet,
        stripe: u64,
        wanted: &[usize],
    ) -> Result<(), Error> {
        let mut lost = set.absent_rows(stripe);
        let mut loaded = vec![false; lost.len()];
        let mut load = |this: &mut Self, row: usize| {
            for copy in set.copies(set.layout.shard_of(row)) {
                loaded[row] = loaded[row] || this.load(set, copy, stripe, row)?;
            }
            Ok::<_, Error>(loaded[row])
        };
        for &row in wanted {
            lost[row] = !load(self, row)?;
        }
        'plans: while wanted.iter().any(|&row| lost[row]) {
            let plan = self.plan(&set.layout, wanted, &lost);
            let plan = plan.ok_or_else(|| too_few(&set.layout, &lost))?;
            for &row in plan.inputs() {
                if !load(self, row)? {
                    lost[row] = true;
                    continue 'plans;
                }
            }
            plan.apply(&mut self.pieces, set.geometry.piece_len(stripe));
            self.decoded_globally |= !plan.local;
            break;
        }
        Ok(())
    }

    /// Reads one piece from one file into `pieces[row]`, and tells whether it is sound.
    pub(super) fn load(
        &mut self,
        set: &ShardSet,
        member: usize,
        stripe: u64,
        row: usize,
    ) -> Result<bool, Error> {
        let from = &set.members[member];
        let number = set.geometry.piece_number(stripe, row);
        let place = set.geometry.place(number);
        if from.len < place.end {
            return Ok(false);
        }
        let piece = &mut self.pieces[row];
        piece.resize(set.geometry.piece_len(stripe), 0);
        self.bytes_read[member] += (piece.len() + TAG) as u64;
        let mut stored = [0; TAG];
        let tag_offset = set.geometry.tag_offset(number);
        let read = (from.file.read_exact_at(&mut stored, tag_offset))
            .and_then(|()| from.file.read_exact_at(piece, place.start));
        // A bad sector is one more erasure, not a reason to stop.
        let sound = read.if_usable("read", &from.path)?.is_some()
            && stored == tag(&set.id, from.shard, number, &digest(piece));
        self.bad_pieces[member] += u64::from(!sound);
        Ok(sound)
    }

    pub(super) fn plan(
        &mut self,
        layout: &Layout,
        wanted: &[usize],
        lost: &[bool],
    ) -> Option<Arc<Plan>> {
        let key = (wanted.to_vec(), lost.to_vec());
        if let Some(plan) = self.plans.get(&key) {
            return Some(plan.clone());
        }
        if self.plans.len() == PLANS {
            self.plans.clear();
        }
        let plan = Arc::new(layout.plan(wanted, lost)?);
        self.plans.insert(key, plan.clone());
        Some(plan)
    }
}

pub(super) fn too_few(layout: &Layout, lost_rows: &[bool]) -> Error {
    let rows = layout.rows();
    let span = Span::of(rows, (0..rows.len()).filter(|&row| !lost_rows[row]));
    let is_lost = |&shard: &usize| layout.rows_of(shard).any(|row| lost_rows[row]);
    let lost: Vec<_> = (0..layout.shards()).filter(is_lost).collect();
    let follows = |row: usize| span.coordinates(&rows[row]).is_some();
    let mut repairable = lost.clone();
    repairable.retain(|&shard| layout.rows_of(shard).all(follows));
    Error::TooFew {
        shards: layout.shards(),
        lost,
        repairable,
    }
}
