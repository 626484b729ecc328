//! From an announcement to a live transfer: trust, limits, the manifest, and room.

use std::sync::Arc;
use std::time::Duration;

use super::state::{Engine, MAX_NOTICES, Notice};
use crate::drops::DropReason;
use crate::keys::PublicKey;
use crate::manifest::{Manifest, ManifestError};
use crate::pack::Originals;
use crate::receive::manifests::{Assembled, Manifests};
use crate::receive::memory::Demand;
use crate::receive::offer::{Offer, Refusal};
use crate::receive::settings::Settings;
use crate::receive::transfer::Transfer;
use crate::wire::{Announcement, Content, Descriptor, Symbol, TransferId};

impl<O> Engine<O> {
    pub(super) fn handle_announcement(
        &mut self,
        now: Duration,
        at: usize,
        announcement: Announcement,
    ) -> Result<(), DropReason> {
        let signer = self.check_trust(now, at, &announcement)?;
        let descriptor = announcement.descriptor.clone();
        let (id, floor) = (descriptor.transfer(), announcement.first_to_come());
        self.senders[at].announced(now, announcement, signer.clone());
        let is_wanted = match self.position(id) {
            Some(index) => {
                self.transfers[index].announced(now, floor);
                self.note_sender(now, index, at)
            }
            None => {
                let sender = &mut self.senders[at];
                sender.ended = self.history.announced(now, id, sender.run);
                sender.ended.is_none()
            }
        };
        if !is_wanted || self.settings.observe || self.stopping.is_some() {
            return Ok(());
        }
        let key = descriptor.offer();
        if let Some(reason) = self
            .over_limit(&descriptor)
            .or_else(|| self.manifests.get(key)?.refused.clone())
        {
            // Anyone can announce anything, so a refusal is told only once symbols follow.
            let sender = &mut self.senders[at];
            sender.refused = true;
            if sender.symbols > 0 && !sender.refusal_told && self.notices.len() < MAX_NOTICES {
                sender.refusal_told = true;
                let Content { name, size, .. } = descriptor.content().clone();
                self.notices.push_back(Notice::Refused(Refusal {
                    id,
                    name,
                    size,
                    reason,
                }));
            }
            return Err(DropReason::OverLimit);
        }
        self.manifests
            .announce(now, &descriptor, signer.as_ref(), &mut self.drops);
        if descriptor.blocks().is_none() && self.unannounced.holds(key) {
            self.open_stream(now, key);
        }
        while descriptor.blocks().is_some()
            && let Some(chunk) = self.unannounced.take(key)
        {
            for symbol in chunk.symbols() {
                if let Err(reason) = self.handle_manifest_symbol(now, &symbol, None) {
                    self.drops.add(reason, 1);
                }
            }
        }
        Ok(())
    }

    /// `body` is what to keep if the symbol has come before its announcement.
    pub(super) fn handle_manifest_symbol(
        &mut self,
        now: Duration,
        symbol: &Symbol<'_>,
        body: Option<&[u8]>,
    ) -> Result<(), DropReason> {
        let key = symbol.header.id;
        let Some(announced) = self.manifests.get(key) else {
            let body = body
                .filter(|_| !self.senders.announced(key))
                .ok_or(DropReason::Surplus)?;
            self.keep_for_later(now, key, body);
            return Ok(());
        };
        let (descriptor, signer) = (announced.descriptor.clone(), announced.signer.clone());
        let id = descriptor.transfer();
        let is_awaited = |it: &Transfer<O>| it.next_manifest.is_some_and(|(next, _)| next == key);
        if self.transfer(id).is_some_and(|it| !is_awaited(it)) {
            self.manifests.remove(key);
            return Err(DropReason::Surplus);
        }
        match self
            .manifests
            .feed(now, symbol, self.memory.room(), &mut self.drops)?
        {
            Assembled::Kept(earlier) if earlier >= REAL_MANIFEST => self.progress_at = now,
            Assembled::Kept(_) => {}
            Assembled::Whole(encoded) => match self.read_manifest(now, &descriptor, &encoded) {
                Ok(None) => return Err(DropReason::NoRoom),
                Ok(Some(manifest)) => {
                    self.manifests.remove(key);
                    match self.position(id) {
                        Some(index) => self.revise(index, descriptor, manifest, signer),
                        None => self.open(now, descriptor, Some(manifest), signer),
                    }
                }
                Err(reason) => self.manifests.refuse(key, reason),
            },
        }
        Ok(())
    }

    pub(super) fn open_stream(&mut self, now: Duration, id: TransferId) {
        if self
            .manifests
            .get(id)
            .is_some_and(|announced| announced.descriptor.blocks().is_none())
            && let Some(announced) = self.manifests.remove(id)
        {
            self.open(now, announced.descriptor, None, announced.signer);
        }
    }

    /// Keeps a packet until its announcement, its manifest or the caller's answer has come.
    pub(super) fn keep_for_later(&mut self, now: Duration, id: TransferId, body: &[u8]) {
        // Opening an update reads the old files, and its packets may come only once. So they get
        // all the room there is.
        let manifest = self.transfer(id).and_then(|it| it.offer.manifest());
        let files = match manifest.and_then(|manifest| manifest.base()) {
            Some(_) => u32::MAX,
            None => self.senders.files(),
        };
        self.unannounced.keep(now, id, files, body, &mut self.drops);
    }

    /// The trusted key that signed the announcement, where one is required.
    fn check_trust(
        &mut self,
        now: Duration,
        at: usize,
        announcement: &Announcement,
    ) -> Result<Option<PublicKey>, DropReason> {
        if self.settings.trusted.is_empty() {
            return Ok(None);
        }
        let signature = announcement
            .signature
            .as_ref()
            .ok_or(DropReason::Unsigned)?;
        let sender = &self.senders[at];
        if sender
            .announcement
            .as_ref()
            .is_some_and(|last| last.says_the_same(announcement))
        {
            return Ok(sender.signer.clone());
        }
        let key = self
            .settings
            .trusted
            .iter()
            .find(|key| signature.names(key))
            .ok_or(DropReason::Untrusted)?;
        // A signature check costs as much as a hundred packets, so failed ones are rate-limited.
        if now < self.next_check && !self.transfers.is_empty() {
            return Err(DropReason::OverLimit);
        }
        if !announcement.is_signed_by(key) {
            self.next_check = now + CHECK_PAUSE;
            return Err(DropReason::Untrusted);
        }
        Ok(Some(key.clone()))
    }

    fn over_limit(&self, descriptor: &Descriptor) -> Option<String> {
        if let (Some(size), Some(most)) = (descriptor.content().size, self.settings.max_size)
            && size > most
        {
            return Some(format!("its {size} bytes pass the size limit of {most}"));
        }
        self.check_memory(descriptor, None).err()
    }

    fn demand(&self, descriptor: &Descriptor, manifest: Option<&Manifest>) -> Demand {
        let table = Transfer::<O>::block_table_bytes(descriptor);
        let originals = manifest.filter(|_| self.settings.keeps_originals);
        let originals = originals.map_or(0, |manifest| Originals::of(manifest).size());
        let originals = originals.min(usize::MAX as u64 / 4) as usize;
        let manifest = manifest.map_or(0, Manifest::heap_bytes) + originals;
        Demand::new(descriptor, table, manifest, self.settings.has_storage)
    }

    /// Fails, with the limit that would do, if the transfer could not fit even by itself.
    fn check_memory(
        &self,
        descriptor: &Descriptor,
        manifest: Option<&Manifest>,
    ) -> Result<(), String> {
        let Settings { memory, limit, .. } = self.settings;
        let (live, pending) = (
            self.demand(descriptor, manifest).total(),
            Manifests::cost(descriptor),
        );
        let fits = |memory| {
            live <= self.settings.live_share(memory)
                && pending <= self.settings.pending_share(memory)
        };
        if fits(memory) {
            return Ok(());
        }
        let mut needed = memory.max(1 << 20);
        while !fits(needed) && needed < usize::MAX / 2 {
            needed += needed / 32;
        }
        let scale = limit.map_or(1.0, |limit| limit as f64 / memory.max(1) as f64);
        let mebibytes = (needed as f64 * scale / f64::from(1 << 20)).ceil();
        Err(self.too_little_memory(format_args!("a memory limit of about {mebibytes} MiB")))
    }

    fn too_little_memory(&self, needs: std::fmt::Arguments) -> String {
        match &self.settings.limit_cause {
            Some(cause) => format!("it needs {needs}, and {cause}"),
            None => format!("it needs {needs}"),
        }
    }

    /// Decodes a manifest within the memory that is free, since a few bytes can expand a
    /// thousandfold. `None` if other transfers leave no room for it now.
    fn read_manifest(
        &mut self,
        now: Duration,
        descriptor: &Descriptor,
        encoded: &[u8],
    ) -> Result<Option<Manifest>, String> {
        let most = self.settings.memory / 4;
        let manifest = loop {
            let room = self.memory.room().min(most);
            match Manifest::decode_within(encoded, room) {
                Ok(manifest) => break manifest,
                Err(ManifestError::Memory { .. }) if room < most => {
                    if self.memory.spare_bytes() > 0 {
                        self.memory.free_spares();
                    } else if !self.evict_for(now, descriptor.transfer()) {
                        return Ok(None);
                    }
                }
                Err(ManifestError::Memory { .. }) if self.settings.limit_cause.is_some() => {
                    return Err(self.too_little_memory(format_args!("more memory for its names")));
                }
                Err(error) => return Err(error.to_string()),
            }
        };
        if Content::of_files(&manifest, encoded) != *descriptor.content()
            || 1 << manifest.block_log2() != descriptor.block_size()
        {
            return Err("its manifest contradicts its announcement".into());
        }
        self.check_memory(descriptor, Some(&manifest))?;
        Ok(Some(manifest))
    }

    /// Offers a transfer to the caller. If there is no room it is dropped, to be announced again.
    fn open(
        &mut self,
        now: Duration,
        descriptor: Arc<Descriptor>,
        manifest: Option<Manifest>,
        signer: Option<PublicKey>,
    ) {
        let id = descriptor.transfer();
        let demand = self.demand(&descriptor, manifest.as_ref());
        loop {
            if self.notices.len() >= MAX_NOTICES {
                return;
            }
            if self.transfers.len() < MAX_LIVE && self.memory.admit(demand) {
                break;
            }
            if !self.evict_for(now, id) {
                return;
            }
        }
        let sender = self.senders.of(id).max_by_key(|sender| sender.last_at);
        let floor = sender
            .and_then(|sender| sender.announcement.as_ref())
            .map_or(0, Announcement::first_to_come);
        let offer = Arc::new(Offer {
            descriptor,
            manifest: manifest.map(Arc::new),
            signer,
            sender: sender.and_then(|sender| sender.from),
            feedback: (self
                .senders
                .of(id)
                .filter_map(|it| it.announcement.as_ref()))
            .any(|announcement| announcement.feedback),
        });
        self.epochs += 1;
        let mut transfer = Transfer::new(now, offer.clone(), self.epochs, demand.tables);
        transfer.announced(now, floor);
        self.transfers.push(transfer);
        for at in self.senders.indexes_of(id) {
            self.note_sender(now, self.transfers.len() - 1, at);
        }
        self.notices.push_back(Notice::Offered(offer));
    }

    /// Closes one stalled transfer to make room for `newcomer`, if there is one to close.
    fn evict_for(&mut self, now: Duration, newcomer: TransferId) -> bool {
        let is_barely_begun = |transfer: &Transfer<O>| {
            let progress = &transfer.progress;
            transfer.is_receiving()
                && progress.packets < FEW
                && progress.verified + progress.resumed == 0
        };
        // While a flood of offers fills the table, only those offers are evicted, and at once for
        // a newcomer whose data is already arriving.
        let flooded = self.transfers.iter().any(is_barely_begun);
        let waiting = self.unannounced.packets(newcomer);
        let patience = |transfer: &Transfer<O>| match (waiting, transfer.progress.packets) {
            _ if !flooded => STALLED,
            (FEW.., _) | (1.., 0) => Duration::ZERO,
            (_, 0) => NEVER_STARTED,
            _ => STALLED,
        };
        let victim = (self.transfers.iter())
            .filter(|it| it.id() != newcomer && is_barely_begun(it) == flooded)
            .filter(|it| it.is_stalled(now, patience(it)))
            .min_by_key(|it| (it.progress.gathered(), it.progress_at))
            .map(Transfer::id);
        let closed = victim.and_then(|id| self.close(id));
        self.notices.extend(closed.map(Notice::Evicted));
        victim.is_some()
    }
}

const MAX_LIVE: usize = 16;
/// How long a transfer may go without progress before a newcomer may take its place.
const STALLED: Duration = Duration::from_secs(10);
const NEVER_STARTED: Duration = Duration::from_secs(1);
/// Packets that show a transfer to be more than an offer.
const FEW: u64 = 16;
const CHECK_PAUSE: Duration = Duration::from_millis(2);
/// A manifest counts as progress once it has this many symbols, which stray packets never give it.
const REAL_MANIFEST: u64 = 4;
