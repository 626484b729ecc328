//! Decides when packets of the manifest are sent, among those of the data.

use std::sync::Arc;

use super::carousel::quota;
use super::settings::{Schedule, Settings};
use crate::code::Encoder;
use crate::wire::Descriptor;

#[derive(Clone)]
pub(super) struct ManifestScheduler {
    blocks: Vec<Arc<Encoder>>,
    symbols: u32,
    /// Manifest packets that are due to be sent.
    due: f64,
    /// Manifest packets for each data packet.
    ratio: f64,
    /// The most data packets in which the manifest is sent once.
    period: f64,
    /// How many more packets receivers may request. The budget keeps a receiver that never stops
    /// requesting the manifest from displacing the data.
    request_budget: f64,
    sent: u64,
    can_request: bool,
    data_since_announcement: u64,
}

impl ManifestScheduler {
    pub(super) fn new(descriptor: &Descriptor, encoded: &[u8], settings: &Settings) -> Self {
        let encoder = |(index, bytes): (usize, &[u8])| {
            let shape = descriptor
                .manifest_shape(index as u32)
                .expect("the descriptor is this manifest's");
            Arc::new(Encoder::new(shape, bytes).expect("the shape is this block's"))
        };
        let blocks = encoded
            .chunks(descriptor.block_size())
            .enumerate()
            .map(encoder)
            .collect();
        let symbols = descriptor.manifest_symbols() as u32;
        let (data, period) = (
            descriptor.source_symbols() as f64,
            PERIOD_BYTES / descriptor.symbol_size() as f64,
        );
        let (ratio, as_a_block) = (
            ratio(symbols, data, period),
            is_a_block(symbols, data, period),
        );
        // Receivers that decode as they go need the manifest before any data. Those that can
        // request what they lost of it need no more than one copy.
        let due = if settings.wants_feedback() {
            packets_per_copy(symbols)
        } else if as_a_block && settings.schedule != Schedule::Sequential {
            0.0
        } else {
            quota(symbols, 0.1) as f64
        };
        ManifestScheduler {
            blocks,
            symbols,
            due,
            ratio,
            period,
            request_budget: max_request_budget(symbols),
            sent: 0,
            can_request: settings.wants_feedback(),
            data_since_announcement: 0,
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.blocks
            .iter()
            .map(|block| block.shape().encoder_bytes())
            .sum()
    }

    pub(super) fn sent(&self) -> u64 {
        self.sent
    }

    /// Follows the estimate of how many symbols the data makes, as its blocks are packed.
    pub(super) fn set_data_symbols(&mut self, data: u64) {
        self.ratio = ratio(self.symbols, data as f64, self.period);
    }

    /// A packet of the manifest follows each announcement. On a slow link that is one packet in
    /// eight, so fewer go if receivers can request them.
    pub(super) fn on_announcement(&mut self) {
        let data = std::mem::take(&mut self.data_since_announcement);
        self.due += match self.can_request && data > 0 {
            true => (data as f64 / DATA_PER_REPEAT).min(1.0),
            false => 1.0,
        };
    }

    /// Records that data packets were sent. Packets that were not `requested` may reach receivers
    /// with no back channel, so they make a proportion of manifest packets due.
    pub(super) fn on_data(&mut self, packets: u32, requested: bool) {
        self.data_since_announcement += u64::from(packets);
        self.request_budget =
            (self.request_budget + f64::from(packets) / 8.0).min(max_request_budget(self.symbols));
        if !requested {
            self.due += self.ratio * f64::from(packets);
        }
    }

    /// Refills the request budget while no data is waiting, since the manifest then displaces
    /// nothing.
    pub(super) fn on_idle(&mut self) {
        self.request_budget = self.request_budget.max(64.0);
    }

    /// Makes at least `packets` due. This is for a transfer that has a manifest and no data.
    pub(super) fn make_due(&mut self, packets: u32) {
        self.due = self.due.max(packets.into());
    }

    pub(super) fn request(&mut self, packets: u32) {
        let more = (f64::from(packets.min(2 * self.symbols + 32)) - self.due)
            .clamp(0.0, self.request_budget);
        (self.due, self.request_budget) = (self.due + more, self.request_budget - more);
    }

    /// Returns whether the manifest has been sent with `overhead`. If not, makes the missing
    /// packets due.
    pub(super) fn top_up(&mut self, overhead: f64) -> bool {
        let left = quota(self.symbols, overhead).saturating_sub(self.sent);
        self.due = self.due.max(left as f64);
        left == 0
    }

    pub(super) fn is_due(&self) -> bool {
        self.due >= 1.0
    }

    /// The manifest block of the next packet, if a packet is due. `fraction` gives a random number
    /// from 0 to 1, which picks a block in proportion to its length.
    pub(super) fn next(&mut self, fraction: impl FnOnce() -> f64) -> Option<(u32, Arc<Encoder>)> {
        if !self.is_due() {
            return None;
        }
        let full = self.blocks.first()?.shape().k();
        (self.due, self.sent) = (self.due - 1.0, self.sent + 1);
        let block = ((fraction() * f64::from(self.symbols + SHORT_MANIFEST)) as u32 / full)
            .min(self.blocks.len() as u32 - 1);
        Some((block, self.blocks[block as usize].clone()))
    }
}

/// The manifest is repeated at least once in this much data, which is as much as a receiver can
/// buffer while it waits for the manifest.
const PERIOD_BYTES: f64 = (16 << 20) as f64;
/// With feedback, an announcement brings a packet of the manifest only once in this many of data.
const DATA_PER_REPEAT: f64 = 32.0;
/// A manifest of at most this many symbols takes negligible airtime.
const SHORT_MANIFEST: u32 = 16;

fn packets_per_copy(symbols: u32) -> f64 {
    1.1 * f64::from(symbols) + 2.0
}

/// If the `data` is small enough for a receiver to buffer all of it until the manifest arrives, a
/// long manifest is interleaved like any other block. Sending an extra copy first would waste airtime.
fn is_a_block(symbols: u32, data: f64, period: f64) -> bool {
    symbols > SHORT_MANIFEST && data <= period
}

/// Manifest packets for each data packet.
fn ratio(symbols: u32, data: f64, period: f64) -> f64 {
    match is_a_block(symbols, data, period) {
        true => packets_per_copy(symbols) / data.max(1.0),
        false => (packets_per_copy(symbols) / data.min(period)).min(0.25),
    }
}

fn max_request_budget(symbols: u32) -> f64 {
    4.0 * f64::from(symbols) + 256.0
}
