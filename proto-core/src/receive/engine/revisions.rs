//! Senders of one transfer may differ in modes and times. The manifest of the latest one stands.

use std::sync::Arc;
use std::time::Duration;

use super::state::Engine;
use crate::keys::PublicKey;
use crate::manifest::Manifest;
use crate::receive::memory::Demand;
use crate::receive::offer::Offer;
use crate::wire::{Descriptor, TransferId};

impl<O> Engine<O> {
    /// Until when a transfer that is whole should wait for the manifest of a later sender.
    pub fn awaits_manifest_until(&self, id: TransferId) -> Option<Duration> {
        let (_, since) = self.transfer(id)?.next_manifest?;
        Some(since + MANIFEST_WAIT)
    }

    /// Takes note of a sender of the live transfer at `index`, and returns whether its manifest is
    /// to be gathered.
    pub(super) fn note_sender(&mut self, now: Duration, index: usize, at: usize) -> bool {
        let (transfer, sender) = (&mut self.transfers[index], &self.senders[at]);
        let Some(announcement) = &sender.announcement else {
            return false;
        };
        if sender.started < transfer.started {
            return false;
        }
        transfer.started = sender.started;
        let (ours, theirs) = (&transfer.offer.descriptor, &announcement.descriptor);
        let is_wanted = self.settings.checks_resends
            && sender.is_present(now)
            && theirs.offer() != ours.offer()
            && theirs.content().hash == ours.content().hash;
        let since = match transfer.next_manifest {
            Some((key, since)) if key == theirs.offer() => since,
            _ => now,
        };
        transfer.next_manifest = is_wanted.then(|| (theirs.offer(), since));
        is_wanted
    }

    /// Gives the live transfer at `index` the manifest that it has waited for, if there is room.
    pub(super) fn revise(
        &mut self,
        index: usize,
        descriptor: Arc<Descriptor>,
        manifest: Manifest,
        signer: Option<PublicKey>,
    ) {
        let transfer = &mut self.transfers[index];
        transfer.next_manifest = None;
        // The caller's output keeps the first manifest, so there are two from now on.
        if !transfer.is_revised {
            let demand = Demand::of_tables(manifest.heap_bytes());
            if !self.memory.admit(demand) {
                return;
            }
            transfer.table_bytes += demand.tables;
            transfer.is_revised = true;
        }
        transfer.offer = Arc::new(Offer {
            descriptor,
            manifest: Some(Arc::new(manifest)),
            signer,
            sender: transfer.offer.sender,
            feedback: transfer.offer.feedback,
        });
    }
}

/// A sender that never delivers its manifest must not hold up the transfer.
const MANIFEST_WAIT: Duration = Duration::from_secs(3);
