//! One transfer's progress, as a bar and as an event.

use std::sync::Arc;

use ripplecast_receiver::{Offer, Progress, escape};
use serde_json::{Value, json};

use crate::console::Row;
use crate::meter::{Meter, time_left};
use crate::{units, words};

pub(super) struct TransferView {
    pub(super) offer: Arc<Offer>,
    pub(super) meter: Meter,
    pub(super) progress: Option<Progress>,
    pub(super) has_spoiled: bool,
}

impl TransferView {
    pub(super) fn row(&self) -> Option<Row> {
        let (progress, label) = (self.progress.as_ref()?, escape(self.offer.name()));
        let text = format!(
            "{}, {}, {} loss",
            units::size(progress.bytes),
            units::rate(self.meter.bits_per_second()),
            words::percent(progress.loss)
        );
        let Some(size) = progress.size else {
            return Some(Row::Text(format!("{label}: {text}")));
        };
        let text = match size.saturating_sub(progress.bytes) {
            0 => format!("decoding, {} verified", units::size(progress.verified)),
            left => text + &time_left(self.meter.time_for(left)),
        };
        Some(Row::Bar {
            label,
            fraction: progress.gathered() as f64 / (size - progress.local).max(1) as f64,
            text,
        })
    }

    pub(super) fn event(&self) -> Option<Value> {
        let progress = self.progress.as_ref()?;
        Some(json!({
            "event": "progress", "id": progress.id.to_string(), "name": escape(self.offer.name()),
            "bytes": progress.bytes, "verified": progress.verified, "size": progress.size,
            "packets": progress.packets, "rate": self.meter.bits_per_second(),
            "loss": progress.loss, "local": progress.local,
        }))
    }
}
