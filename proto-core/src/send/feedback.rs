//! Turns one path's reports into requests for blocks and samples for the rate controller.

use std::net::SocketAddr;
use std::time::Duration;

use super::Totals;
use super::history::{History, Sent, SentPoll};
use super::pacer::airtime;
use super::peers::{PeerTable, loss_fraction};
use super::reporters::Reporters;
use super::requests::RequestQueue;
use super::seeds::SeedGenerator;
use crate::code::Shape;
use crate::rate::{Controller, Sample};
use crate::wire::{Content, Header, Need, Opener, Packet, Poll, Report, Stage};

pub(super) const POLL_PERIOD: Duration = Duration::from_millis(10);
pub(super) const MAX_IDLE_TIME: Duration = Duration::from_secs(30);

pub(super) struct Feedback {
    pub(super) reporters: Reporters,
    pub(super) requests: RequestQueue,
    pub(super) history: History,
    pub(super) controller: Option<Controller>,
    pub(super) next_poll: Duration,
    pub(super) poll_period: Duration,
    /// The reports that each receiver has been asked for since the quorum last counted them.
    pub(super) turns: f64,
    /// Whether any receiver has yet requested a block, or said that it is checking what it has.
    pub(super) is_steering: bool,
    /// Grows while unfinished receivers request nothing, and shrinks while requests are pending. An
    /// occasional request therefore does not reset it.
    pub(super) idle_time: Duration,
    /// For how long receivers that were checking have kept `idle_time` from growing, and the most
    /// that they may. Receivers that send no reports get nothing meanwhile.
    check_time: Duration,
    max_check_time: Duration,
    /// Reports count unpacked bytes, which say nothing of how many packets have come.
    is_packed: bool,
    /// Until when receivers are taken to hear another sender too.
    shared_until: Duration,
    /// The highest recent loss of any active receiver.
    pub(super) worst_loss: f64,
    opener: Opener,
    session: u64,
    /// The bytes on the link of one symbol's packet.
    frame: usize,
    /// The rate at the last poll.
    rate: u64,
    /// When a report last came, or the polls last paused.
    heard_at: Duration,
    /// When a report last came, or else the first poll went.
    reported_at: Option<Duration>,
}

impl Feedback {
    pub(super) fn new(
        opener: Opener,
        session: u64,
        controller: Option<Controller>,
        history: History,
        frame: usize,
        content: &Content,
    ) -> Self {
        Feedback {
            reporters: Reporters::new(),
            requests: RequestQueue::default(),
            history,
            controller,
            next_poll: Duration::ZERO,
            poll_period: POLL_PERIOD,
            turns: 0.0,
            is_steering: false,
            idle_time: Duration::ZERO,
            check_time: Duration::ZERO,
            shared_until: Duration::ZERO,
            worst_loss: 1.0,
            max_check_time: MAX_IDLE_TIME
                + Duration::from_secs(content.size.unwrap_or(0) / SLOWEST_CHECK),
            is_packed: content.packed,
            opener,
            session,
            frame,
            rate: u64::MAX,
            heard_at: Duration::ZERO,
            reported_at: None,
        }
    }

    /// Builds the poll that follows the packets of `totals`, and expires the receivers and requests
    /// that have timed out. The next is due after `least_period`, or later on a slow link.
    pub(super) fn poll(
        &mut self,
        now: Duration,
        header: Header,
        totals: Totals,
        least_period: Duration,
        peers: &PeerTable,
    ) -> Poll {
        let period = least_period.max(airtime(POLL_BYTES, totals.rate));
        (self.next_poll, self.poll_period, self.rate) = (now + period, period, totals.rate);
        if self.controller.is_some() && now >= self.heard_at + UNANSWERED_POLLING {
            (self.next_poll, self.heard_at) = (self.next_poll.max(now + POLL_PAUSE), now);
        }
        self.reported_at.get_or_insert(now);
        let report_timeout = self.report_timeout();
        (self.reporters).refresh_summary(now, report_timeout, peers.is_crowded());
        self.requests.expire(now.saturating_sub(report_timeout));
        if self.reporters.summary().active == 0 {
            // With no active receiver left, forget what was served, so that the next receivers to
            // join are not treated as stragglers.
            (self.requests, self.check_time) = (RequestQueue::default(), Duration::ZERO);
        } else if !self.requests.is_empty() {
            self.idle_time = self.idle_time.saturating_sub(4 * period);
        } else if self.reporters.summary().any_checking && self.check_time < self.max_check_time {
            (self.check_time, self.idle_time) = (self.check_time + period, Duration::ZERO);
        } else {
            self.idle_time = (self.idle_time + period).min(MAX_IDLE_TIME);
        }
        self.history.record_poll(now, totals.packets, totals.bytes);
        let (share, acks) = self.reporters.poll();
        self.turns += self.reporters.share();
        Poll {
            header,
            session: self.session,
            share,
            acks,
        }
    }

    /// How long a receiver may go without reporting before it counts as gone.
    pub(super) fn report_timeout(&self) -> Duration {
        self.reporters.report_timeout(self.poll_period)
    }

    /// Whether no receiver is at work, and none has reported for a while.
    pub(super) fn is_quiet(&self, now: Duration) -> bool {
        self.reporters.summary().active == 0
            && self.reported_at.is_some_and(|at| now >= at + QUIET_AFTER)
    }

    /// Handles a datagram from a receiver, and returns how many more manifest packets it requests.
    /// `shape` gives a block's shape, or `None` if the block cannot be sent.
    pub(super) fn handle_report(
        &mut self,
        now: Duration,
        from: Option<SocketAddr>,
        datagram: &mut [u8],
        shape: impl Fn(u32) -> Option<Shape>,
        seeds: &mut SeedGenerator,
        peers: &mut PeerTable,
    ) -> Option<u32> {
        let Ok(Packet::Report(report)) = self.opener.open(datagram).and_then(Packet::parse) else {
            return None;
        };
        if report.session != self.session {
            return None;
        }
        let poll = self.history.answer(report.echo)?;
        if !peers.has_room_for(report.receiver, self.reporters.contains(report.receiver)) {
            return None;
        }
        let reordering = self.reporters.handle_report(now, &report, poll)?;
        peers.handle_report(now, from, &report, seeds.sent(report.whole_below));
        (self.heard_at, self.reported_at) = (now, Some(now));
        if let Some(controller) = &mut self.controller {
            match report.stage {
                Stage::Receiving => {
                    let mut sample = sample(now, &report, poll, self.frame, reordering);
                    if self.is_packed {
                        sample.held = 0.0;
                    }
                    controller.on_sample(now, &sample)
                }
                Stage::Done | Stage::Failed => controller.on_finished(report.receiver),
            }
        }
        if report.stage != Stage::Receiving || peers.is_past_help(report.receiver) {
            return None;
        }
        self.is_steering |= report.checking;
        let (loss, median_loss) = (
            loss_fraction(report.loss).min(MAX_LOSS),
            self.reporters.summary().median_loss.min(MAX_LOSS),
        );
        let max_margin = MARGIN_TIME.div_duration_f64(airtime(self.frame, self.rate)) as u32;
        let with_loss = |need: u32| with_margin(need, loss).min(need.saturating_add(max_margin));
        self.worst_loss = self.reporters.summary().worst_loss.max(loss);
        seeds.sources_first = self.worst_loss <= SOURCES_FIRST_LOSS && now >= self.shared_until;
        let blocks = report
            .needs
            .iter()
            .flat_map(|need| need.range().map(|block| (block, need.packets)));
        for (block, need) in blocks.take(MAX_REQUESTED_BLOCKS) {
            let Some(shape) = shape(block) else { continue };
            let (k, in_flight) = (shape.k(), self.history.in_flight(poll, Sent::Block(block)));
            let new_round = in_flight == 0 && !self.requests.contains(block);
            let need = match need {
                Need::ALL => k,
                need => k.min(need.into()),
            };
            if need < k {
                seeds.on_partial_request(block, shape, need, new_round);
            } else if new_round {
                seeds.on_fresh_request(block);
            }
            // Two senders' sources would be the same symbols, while their ordinary rows add up.
            if u64::from(k - need) > seeds.sent(block) {
                (self.shared_until, seeds.sources_first) = (now + SHARED_TIME, false);
            }
            let mut packets = with_loss(need).saturating_sub(in_flight);
            // A receiver that loses nothing needs only the sources, whatever margin it asks for.
            if let Some(left) = seeds.sources_left(block, shape)
                && report.loss == 0
                && left + in_flight > 0
            {
                packets = packets.min(left);
            }
            if now < self.shared_until {
                self.requests.revise(report.receiver, block, packets);
            }
            if packets > 0 {
                let priority_limit =
                    (f64::from(k) * PRIORITY_LIMIT / (1.0 - median_loss)) as u32 + 64;
                self.requests.request(
                    now,
                    report.receiver,
                    block,
                    packets,
                    if loss <= median_loss + STRAGGLER_LOSS {
                        priority_limit
                    } else {
                        0
                    },
                );
                self.is_steering = true;
            }
        }
        let in_flight = self.history.in_flight(poll, Sent::Manifest);
        Some(with_loss(report.manifest_need).saturating_sub(in_flight))
    }

    /// A block has been packed into `k` symbols. Until now it was requested at its unpacked size.
    pub(super) fn on_packed(&mut self, block: u32, k: u32) {
        let loss = self.reporters.summary().median_loss.min(MAX_LOSS);
        self.requests.limit(block, with_margin(k, loss));
    }
}

/// The most blocks that one report can request.
const MAX_REQUESTED_BLOCKS: usize = 64;
/// Bytes a second at which the slowest receivers read an old copy, as from an SD card.
const SLOWEST_CHECK: u64 = 5_000_000;
/// Up to this loss, raised parities cost both sides fewer XORs than ordinary rows do.
const SOURCES_FIRST_LOSS: f64 = 0.0125;
/// How long after a sign of another sender only ordinary rows are sent.
const SHARED_TIME: Duration = Duration::from_secs(2);
const MAX_LOSS: f64 = 0.9;
/// Requests for a block keep priority until it has been sent this many times what the median
/// receiver needs.
const PRIORITY_LIMIT: f64 = 1.05;
/// A receiver whose loss exceeds the median by more than this has its requests deferred.
const STRAGGLER_LOSS: f64 = 0.05;
/// A request for more packets than this gets no margin for loss. Later reports request what was
/// lost, so a wrong loss estimate wastes nothing.
const TAIL_PACKETS: u32 = 256;
/// A margin saves a round trip, which is worth no more airtime than this. The bound matters on a
/// slow link, where the receiver's loss still includes the flood at the start, minutes later.
const MARGIN_TIME: Duration = Duration::from_millis(150);
const QUIET_AFTER: Duration = Duration::from_secs(2);
/// On a slow link, a poll goes no more often than once in this many bytes.
const POLL_BYTES: usize = 1250;
/// While nobody answers, the polls pause this often and for this long. At the rate that applies
/// then, they alone fill the queue of a slow link, and a new receiver would hear no announcement.
const UNANSWERED_POLLING: Duration = Duration::from_secs(4);
const POLL_PAUSE: Duration = Duration::from_millis(500);

/// How many packets to send for a request of `need`. The tail of a block gets a margin for loss,
/// which saves a round trip.
fn with_margin(need: u32, loss: f64) -> u32 {
    if need == 0 || need > TAIL_PACKETS {
        return need;
    }
    let need = f64::from(need) + 2.0;
    ((need + 1.5 * (need * loss).sqrt()) / (1.0 - loss)).ceil() as u32
}

fn sample(
    now: Duration,
    report: &Report,
    poll: SentPoll,
    frame: usize,
    reordering: Duration,
) -> Sample {
    Sample {
        receiver: report.receiver,
        rtt: now.saturating_sub(poll.at),
        sent_at: poll.at,
        sent: poll.sequence + 1,
        symbols: poll.symbols,
        frames: poll.bytes as f64 / frame as f64,
        received: report.received,
        overruns: report.overruns,
        held: report.bytes as f64 / frame as f64,
        loss: loss_fraction(report.loss),
        clock: report.clock,
        reordering,
    }
}
