//! Checks each datagram, and routes it by its type.

use std::net::SocketAddr;
use std::time::Duration;

use super::state::Engine;
use crate::drops::DropReason;
use crate::receive::history::Outcome;
use crate::wire::{Packet, Symbol, SymbolKind};

impl<O> Engine<O> {
    /// Takes any datagram. For a sender's packet that is no duplicate, it returns how many of
    /// that sender's packets are missing just before it.
    pub fn handle_packet(
        &mut self,
        now: Duration,
        from: Option<SocketAddr>,
        datagram: &mut [u8],
    ) -> Option<u32> {
        let mut gap = None;
        if let Err(reason) = self.dispatch(now, from, datagram, &mut gap) {
            self.drops.add(reason, 1);
        }
        gap
    }

    /// Gives a symbol to the accepted transfer at index `at`.
    pub(super) fn feed(
        &mut self,
        now: Duration,
        at: usize,
        symbol: &Symbol<'_>,
    ) -> Result<(), DropReason> {
        while !self.transfers[at].feed(now, symbol, &self.memory.pages, &mut self.drops)? {
            if self.settings.has_storage || !self.evict_block(now, at, symbol.block) {
                self.transfers[at].progress.heard += 1;
                return Err(DropReason::NoRoom);
            }
        }
        self.progress_at = self.progress_at.max(self.transfers[at].progress_at);
        Ok(())
    }

    fn dispatch(
        &mut self,
        now: Duration,
        from: Option<SocketAddr>,
        datagram: &mut [u8],
        gap: &mut Option<u32>,
    ) -> Result<(), DropReason> {
        let len = datagram.len() as u64;
        let body = self.opener.open(datagram)?;
        let packet = Packet::parse(body)?;
        let header = match &packet {
            Packet::Symbol(symbol) => symbol.header,
            Packet::Announcement(announcement) => announcement.header,
            Packet::Poll(poll) => poll.header,
            Packet::Report(_) => return Err(DropReason::Unwanted),
        };
        if !self.is_subscribed_to(from, header.id) {
            return Err(DropReason::Unwanted);
        }
        let at = (self.senders).find(now, header.sender, from, || self.random.fraction());
        let sender = &mut self.senders[at];
        let missing = sender.loss.count(header.sequence);
        *gap = Some(missing.ok_or(DropReason::Duplicate)?);
        sender.bytes += len;
        match packet {
            Packet::Symbol(symbol) => {
                sender.symbols += 1;
                let taken = self.handle_symbol(now, &symbol, body);
                let no_room = &mut self.senders[at].no_room;
                *no_room = no_room.wrapping_add((taken == Err(DropReason::NoRoom)).into());
                taken
            }
            Packet::Announcement(announcement) => self.handle_announcement(now, at, announcement),
            Packet::Poll(poll) => {
                self.handle_poll(now, at, &poll);
                Ok(())
            }
            Packet::Report(_) => Ok(()),
        }
    }

    fn handle_symbol(
        &mut self,
        now: Duration,
        symbol: &Symbol<'_>,
        body: &[u8],
    ) -> Result<(), DropReason> {
        let id = symbol.header.id;
        if self.settings.observe {
            return Ok(());
        }
        if self.stopping.is_some() {
            return Err(DropReason::Unwanted);
        }
        if symbol.kind == SymbolKind::Manifest {
            return self.handle_manifest_symbol(now, symbol, Some(body));
        }
        match self.position(id) {
            Some(at) if self.transfers[at].output().is_some() => return self.feed(now, at, symbol),
            Some(_) => {}
            None => {
                let sender = self.senders.latest_of(id);
                match sender.and_then(|it| it.ended).map(|it| it.outcome) {
                    Some(Outcome::Done) => return Err(DropReason::Surplus),
                    Some(_) => return Err(DropReason::Unwanted),
                    None if self.history.is_declined(id) => return Err(DropReason::Unwanted),
                    None if sender.is_some_and(|it| it.refused) => {
                        return Err(DropReason::OverLimit);
                    }
                    None if symbol.kind == SymbolKind::Stream => self.open_stream(now, id),
                    None => {}
                }
            }
        }
        self.keep_for_later(now, id, body);
        Ok(())
    }

    /// Without storage, only dropping a block frees pages for `block` of the transfer at `at`. A
    /// transfer that has long stalled gives way first, and then the one that holds most pages.
    fn evict_block(&mut self, now: Duration, at: usize, block: u32) -> bool {
        let priority = |&other: &usize| {
            let (transfer, is_own) = (&self.transfers[other], other == at);
            let pages = transfer.pages();
            let is_stale = !is_own && pages > 0 && transfer.is_stalled(now, STALE);
            (is_stale, pages, is_own)
        };
        let victim = match self.transfers.len() {
            1 => at,
            count => (0..count).max_by_key(priority).unwrap_or(at),
        };
        let wanted = (victim == at).then_some(block);
        self.transfers[victim].evict(wanted, &mut self.drops)
    }
}

const STALE: Duration = Duration::from_secs(30);
