//! The senders that have been heard, and whose poll it is this receiver's turn to answer.

use std::net::SocketAddr;
use std::time::Duration;

use super::claim::Claim;
use super::history::{Ended, Outcome};
use super::loss::LossMeter;
use crate::code::Code;
use crate::keys::PublicKey;
use crate::rate::FALLBACK_RATE;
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

/// When a sender started, in milliseconds on the receiver's clock. That may be before its zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Started(i64);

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
    /// Tells this run of the sender from its others.
    pub(super) run: u64,
    pub(super) started: Started,
    /// How what it announces has ended here, for this run.
    pub(super) ended: Option<Ended>,
    pub(super) loss: LossMeter,
    first_at: Duration,
    pub(super) last_at: Duration,
    pub(super) symbols: u64,
    pub(super) bytes: u64,
    /// Its symbols that found the write buffer full.
    pub(super) no_room: u32,
    /// What it last announced passes a limit.
    pub(super) refused: bool,
    /// The caller has been told of the refusal.
    pub(super) refusal_told: bool,
    /// The caller would have wanted the transfer, so the sender is to hear of the refusal too.
    pub(super) reports_refusal: bool,
    pub(super) claim: Option<Box<Claim>>,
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

impl Started {
    pub(super) const EARLIEST: Self = Started(i64::MIN / 2);

    /// How long ago that was.
    pub fn age(self, now: Duration) -> Duration {
        Duration::from_millis((now.as_millis() as i64 - self.0).max(0) as u64)
    }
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

    /// The sender of the latest packet, if it has announced `id`.
    pub(super) fn latest_of(&self, id: TransferId) -> Option<&SenderState> {
        let latest = self.table.get(self.latest);
        latest.filter(|sender| sender.transfer() == Some(id))
    }

    /// The indexes of one transfer's senders.
    pub(super) fn indexes_of(&self, id: TransferId) -> Vec<usize> {
        let sends = |&at: &usize| self.table[at].transfer() == Some(id);
        (0..self.table.len()).filter(sends).collect()
    }

    /// The other senders of the same transfer as the one at `at` that take requests now.
    pub(super) fn others(&self, now: Duration, at: usize) -> impl Iterator<Item = &SenderState> {
        let others = self.table.iter().enumerate().filter(move |&(other, it)| {
            other != at
                && it.transfer() == self.table[at].transfer()
                && it.polls > 0
                && it.is_present(now)
                && now < it.last_at + PROMPT
        });
        others.map(|(_, sender)| sender)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &SenderState> {
        self.table.iter()
    }

    /// Whether a sender that is still there times its reports.
    pub(super) fn any_timed(&self, now: Duration) -> bool {
        let mut present = self.table.iter().filter(|sender| now < sender.gone_at());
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

    /// Takes an announcement that has passed the trust check.
    pub(super) fn announced(
        &mut self,
        now: Duration,
        announcement: Announcement,
        signer: Option<PublicKey>,
    ) {
        let port = self.from.map_or(0, |from| from.port());
        let (run, age) = match announcement.run {
            Some(run) => (run.id, run.age),
            None => (u64::from(self.id) << 16 | u64::from(port), Duration::ZERO),
        };
        if self.announcement.is_none() || run != self.run {
            self.run = run;
            self.started = Started(now.as_millis() as i64 - age.as_millis() as i64);
        }
        (self.announcement, self.signer) = (Some(announcement), signer);
        self.refused = false;
    }

    /// Its transfer has just ended here. It hears so at its next poll, unless the audience is so
    /// large that all finishing together would swamp it.
    pub(super) fn end(&mut self, ended: Ended) {
        (self.ended, self.final_reports) = (Some(ended), 0);
    }

    /// Whether it is still sending, as far as can be known.
    pub(super) fn is_present(&self, now: Duration) -> bool {
        now < self.gone_at() && self.announcement.as_ref().is_some_and(|it| !it.closing)
    }

    /// Whether this is `other` by another way, and that way works well enough to rely on.
    pub(super) fn can_replace(&self, other: &SenderState, now: Duration) -> bool {
        let Some((ours, theirs)) = self.announcement.as_ref().zip(other.announcement.as_ref())
        else {
            return false;
        };
        let is_same_run = match (ours.run, theirs.run) {
            (Some(ours), Some(theirs)) => ours.id == theirs.id,
            _ => self.id == other.id,
        };
        // A sender that stays at its fallback rate does not get the reports that are sent this way.
        let is_deaf = ours.timed && (1..=FALLBACK_RATE as u64).contains(&ours.rate);
        is_same_run
            && ours.header.id == theirs.header.id
            && !is_deaf
            && self.symbols > 0
            && now < self.last_at + PROMPT
            && self.loss.recent_loss() < other.loss.recent_loss() + REPLACEMENT_LOSS
    }

    /// Whether it is told that its transfer has ended here.
    pub(super) fn has_outcome(&self) -> bool {
        self.ended.is_some_and(|it| it.outcome != Outcome::Declined)
            || self.refused && self.reports_refusal
    }

    /// Whether to answer `poll`. `ended` says that the transfer has ended here.
    pub(super) fn should_answer(&mut self, poll: &Poll, receiver: u64, ended: bool) -> bool {
        // A new receiver answers few polls at first. If it is one of thousands, the sender then
        // lowers the share before most of them have answered.
        let ramp = 4f64.powi(self.polls.min(RAMP_POLLS) as i32 - RAMP_POLLS as i32);
        let share = (f64::from(poll.share) / f64::from(u32::MAX)).min(ramp);
        self.polls = self.polls.saturating_add(1);
        // Before any final report, an acknowledgement is for an earlier end, which a resend undid.
        if ended && self.final_reports > 0 && poll.acks.contains(&receiver) {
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
            .then_some(self.gone_at())
    }

    /// When it counts as gone if nothing more comes. At a low rate, losing a few packets in a row
    /// makes a silence of seconds.
    fn gone_at(&self) -> Duration {
        let silence = self.announcement.as_ref().and_then(|it| {
            let bits = GONE_PACKETS * it.descriptor.symbol_size() as u64 * 8;
            (bits * 1000)
                .checked_div(it.rate)
                .map(Duration::from_millis)
        });
        self.last_at + silence.unwrap_or_default().clamp(GONE, MAX_GONE)
    }
}

const MAX_SENDERS: usize = 256;
/// A sender is gone after this long, or after the time of `GONE_PACKETS` at the rate that it states.
const GONE: Duration = Duration::from_secs(3);
const GONE_PACKETS: u64 = 8;
const MAX_GONE: Duration = Duration::from_secs(15);
/// A sender that has been silent for longer is not relied on, though it may not be gone.
const PROMPT: Duration = Duration::from_secs(1);
/// Multicast that loses this much more than a subscription, as on Wi-Fi, does not replace it.
const REPLACEMENT_LOSS: f64 = 0.2;
const RAMP_POLLS: u32 = 6;
/// From this share of polls up, which is some 128 receivers or fewer, an ending is reported at once.
const IMMEDIATE_SHARE: f64 = 1.0 / 16.0;
/// How often an ending is reported without an acknowledgement. At 50% loss, all of these are lost
/// once in a billion times.
const FINAL_REPORTS: u32 = 30;
