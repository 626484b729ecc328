//! The senders that have been heard, and whose poll it is this receiver's turn to answer.

use std::net::SocketAddr;
use std::time::Duration;

use super::loss::LossMeter;
use crate::code::Code;
use crate::keys::PublicKey;
use crate::wire::{Announcement, Poll, TransferId};

/// A sender that has announced a transfer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct OnAir {
    /// The transfer.
    pub id: TransferId,
    /// Its first top-level name, as sent. Print it through [`crate::manifest::escape`].
    pub name: Vec<u8>,
    /// Its size in bytes; `None` for a stream.
    pub size: Option<u64>,
    /// How many files it has.
    pub files: u32,
    /// Its code.
    pub code: Code,
    /// The bytes of data in each packet.
    pub symbol_size: usize,
    /// Where the packets come from.
    pub sender: Option<SocketAddr>,
    /// The rate that the sender states, in bits a second; `None` for no limit.
    pub rate: Option<u64>,
    /// Whether it carries a signature, be it a trusted one or not.
    pub signed: bool,
    /// Whether the sender asks for reports.
    pub feedback: bool,
    /// Whether the sender has said that it is stopping.
    pub ended: bool,
    /// Packets of any type that came.
    pub packets: u64,
    /// Those among them that carry a symbol, which are the large ones.
    pub symbols: u64,
    /// The bytes of the datagrams that came.
    pub bytes: u64,
    /// Packets that did not come.
    pub lost: u64,
    /// The time since its first packet.
    pub heard_for: Duration,
    /// The time since its last packet.
    pub silent_for: Duration,
}

#[derive(Default)]
pub(super) struct Senders {
    table: Vec<SenderState>,
    latest: usize,
}

#[derive(Default)]
pub(super) struct SenderState {
    id: u16,
    pub(super) from: Option<SocketAddr>,
    /// Its last announcement that passed the trust check, and the key that it passed under.
    pub(super) announcement: Option<Announcement>,
    pub(super) signer: Option<PublicKey>,
    pub(super) loss: LossMeter,
    pub(super) first_at: Duration,
    pub(super) last_at: Duration,
    pub(super) symbols: u64,
    pub(super) bytes: u64,
    /// Its symbols that found the write buffer full.
    pub(super) no_room: u32,
    /// What it last announced passes a limit.
    pub(super) refused: bool,
    pub(super) refusal_told: bool,
    polls: u32,
    /// Grows by each poll's share. A report goes out whenever it reaches 1.
    credit: f64,
    /// How often it was told that the transfer has ended; `FINAL_REPORTS` once it has acknowledged.
    final_reports: u32,
}

impl OnAir {
    /// How long after its last packet a sender is still listed.
    #[doc(hidden)]
    pub const LASTS: Duration = Duration::from_secs(10);
}

impl Senders {
    /// The record of a sender, made if it is new.
    pub(super) fn find(
        &mut self,
        now: Duration,
        id: u16,
        from: Option<SocketAddr>,
        phase: impl FnOnce() -> f64,
    ) -> usize {
        let matches = |sender: &SenderState| (sender.id, sender.from) == (id, from);
        if !self.table.get(self.latest).is_some_and(matches) {
            self.latest = self.table.iter().position(matches).unwrap_or_else(|| {
                self.make_room(now);
                self.table.push(SenderState {
                    id,
                    from,
                    first_at: now,
                    credit: phase(),
                    ..SenderState::default()
                });
                self.table.len() - 1
            });
        }
        self.table[self.latest].last_at = now;
        self.latest
    }

    /// The senders of one transfer.
    pub(super) fn of(&self, id: TransferId) -> impl Iterator<Item = &SenderState> {
        self.table
            .iter()
            .filter(move |sender| sender.transfer() == Some(id))
    }

    /// The number of files that the sender of the latest packet has announced.
    pub(super) fn files(&self) -> u32 {
        let announcement = self.latest_announcement();
        announcement.map_or(0, |it| it.descriptor.content().files)
    }

    /// Whether the sender of the latest packet has announced the offer `key`.
    pub(super) fn announced(&self, key: TransferId) -> bool {
        (self.latest_announcement()).is_some_and(|it| it.descriptor.offer() == key)
    }

    /// Whether the sender of the latest packet has announced `id`, and was refused.
    pub(super) fn refused(&self, id: TransferId) -> bool {
        let latest = self.table.get(self.latest);
        latest.is_some_and(|sender| sender.refused && sender.transfer() == Some(id))
    }

    /// A transfer has just ended here: its senders should hear so at their next poll, unless
    /// the audience is so large that all finishing together would swamp them.
    pub(super) fn report_ending(&mut self, id: TransferId) {
        for sender in self
            .table
            .iter_mut()
            .filter(|sender| sender.transfer() == Some(id))
        {
            sender.final_reports = 0;
        }
    }

    /// Whether a sender that is still there times its reports.
    pub(super) fn any_timed(&self, now: Duration) -> bool {
        let mut present = self
            .table
            .iter()
            .filter(|sender| now < sender.last_at + GONE);
        present.any(|sender| sender.announcement.as_ref().is_some_and(|it| it.timed))
    }

    pub(super) fn on_air(&self, now: Duration) -> Vec<OnAir> {
        let describe = |sender: &SenderState| {
            let announcement = sender.announcement.as_ref()?;
            let (descriptor, content) =
                (&announcement.descriptor, announcement.descriptor.content());
            Some(OnAir {
                id: descriptor.transfer(),
                name: content.name.clone(),
                size: content.size,
                files: content.files,
                code: descriptor.code(),
                symbol_size: descriptor.symbol_size(),
                sender: sender.from,
                rate: Some(announcement.rate).filter(|&rate| rate > 0),
                signed: announcement.signature.is_some(),
                feedback: announcement.feedback,
                ended: announcement.closing,
                packets: sender.loss.received,
                symbols: sender.symbols,
                bytes: sender.bytes,
                lost: sender.loss.lost,
                heard_for: now.saturating_sub(sender.first_at),
                silent_for: now.saturating_sub(sender.last_at),
            })
        };
        self.table
            .iter()
            .filter(|sender| now < sender.last_at + OnAir::LASTS)
            .filter_map(describe)
            .collect()
    }

    fn latest_announcement(&self) -> Option<&Announcement> {
        self.table.get(self.latest)?.announcement.as_ref()
    }

    /// A full table drops a silent sender, or else the one with fewest packets, so that a flood
    /// of false senders evicts only its own.
    fn make_room(&mut self, now: Duration) {
        let priority = |sender: &SenderState| {
            (
                now < sender.last_at + OnAir::LASTS,
                sender.loss.received,
                sender.last_at,
            )
        };
        if self.table.len() >= MAX_SENDERS
            && let Some(least) = (0..self.table.len()).min_by_key(|&at| priority(&self.table[at]))
        {
            self.table.swap_remove(least);
        }
    }
}

impl std::ops::Index<usize> for Senders {
    type Output = SenderState;

    fn index(&self, at: usize) -> &SenderState {
        &self.table[at]
    }
}

impl std::ops::IndexMut<usize> for Senders {
    fn index_mut(&mut self, at: usize) -> &mut SenderState {
        &mut self.table[at]
    }
}

impl SenderState {
    pub(super) fn transfer(&self) -> Option<TransferId> {
        self.announcement
            .as_ref()
            .map(|announcement| announcement.header.id)
    }

    /// Whether to answer `poll`. `ended` says that the transfer has ended here.
    pub(super) fn should_answer(&mut self, poll: &Poll, receiver: u64, ended: bool) -> bool {
        // A new receiver answers few polls at first. If it is one of thousands, the sender then
        // lowers the share before most of them have answered.
        let ramp = 4f64.powi(self.polls.min(RAMP_POLLS) as i32 - RAMP_POLLS as i32);
        let share = (f64::from(poll.share) / f64::from(u32::MAX)).min(ramp);
        self.polls = self.polls.saturating_add(1);
        if ended && poll.acks.contains(&receiver) {
            self.final_reports = FINAL_REPORTS;
        }
        if ended && self.final_reports >= FINAL_REPORTS {
            return false;
        }
        self.credit += share;
        let immediate = ended && self.final_reports == 0 && share >= IMMEDIATE_SHARE;
        if self.credit < 1.0 && !immediate {
            return false;
        }
        self.credit = self.credit.fract();
        self.final_reports += u32::from(ended);
        true
    }

    /// Until when this sender may still be waiting to hear how the transfer ended.
    pub(super) fn awaits_final_report(&self) -> Option<Duration> {
        let announcement = self.announcement.as_ref()?;
        (announcement.feedback && !announcement.closing && self.final_reports < FINAL_REPORTS)
            .then_some(self.last_at + GONE)
    }
}

const MAX_SENDERS: usize = 256;
const GONE: Duration = Duration::from_secs(3);
const RAMP_POLLS: u32 = 6;
/// From this share of polls up, which is some 128 receivers or fewer, an ending is reported at once.
const IMMEDIATE_SHARE: f64 = 1.0 / 16.0;
/// How often an ending is reported without an acknowledgement. At 50% loss, all of these are lost
/// once in a billion times.
const FINAL_REPORTS: u32 = 30;
