//! A receiver that does all its work in the caller's thread, and keeps nothing on disk.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::engine::{Engine, Notice};
use super::in_memory::InMemory;
use super::offer::{Offer, Progress, Refusal};
use super::settings::Settings;
use super::transfer::Plan;
use crate::drops::Drops;
use crate::entropy::Entropy;
use crate::keys::{PublicKey, SharedKey};
use crate::wire::{FailReason, TransferId};

/// Builds a [`Receiver`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    settings: Settings,
    entropy: Entropy,
}

/// Turns datagrams into verified blocks.
///
/// Every `now` counts from the same moment, which the caller chooses. Symbols that do not fit the
/// memory limit are dropped, so a transfer larger than that takes the sender several passes.
pub struct Receiver {
    engine: Engine<InMemory>,
}

/// What a [`Receiver`] has to tell.
#[derive(Debug)]
#[non_exhaustive]
pub enum Event {
    /// Answer with [`Receiver::accept`] or [`Receiver::decline`].
    Offered(Arc<Offer>),
    /// A transfer passes a limit, or is an update to files, of which this receiver has none.
    Refused(Refusal),
    /// Verified bytes. A stream's come in order, and those of files in any order.
    #[non_exhaustive]
    Block {
        /// The transfer.
        id: TransferId,
        /// Where they lie in the stream, or in the files laid end to end.
        offset: u64,
        /// The bytes.
        data: Bytes,
    },
    /// Every block has been handed over. A sender that asks is told so from now on.
    Complete(Progress),
    /// The transfer will not be finished: a stream's block was missed, or it stalled and had to
    /// make room for another.
    Abandoned(Progress),
}

impl Config {
    /// The defaults: no keys, no size limit, and 1 GiB of memory.
    ///
    /// `entropy` must be fresh from the system for every call. With a key, passing it twice would
    /// repeat nonces and break the encryption. Cloning is safe: each receiver that is built from a
    /// `Config` or its clones derives entropy of its own.
    pub fn new(entropy: [u8; 32]) -> Self {
        Config {
            settings: Settings {
                keeps_originals: true,
                ..Settings::default()
            },
            entropy: Entropy::new(entropy),
        }
    }

    /// Takes only packets that were encrypted with this key.
    pub fn key(mut self, key: SharedKey) -> Self {
        self.settings.key = Some(key);
        self
    }

    /// Takes only transfers that this key has signed, or another that is given the same way.
    pub fn trust(mut self, key: PublicKey) -> Self {
        self.settings.trusted.push(key);
        self
    }

    /// Refuses files that are larger than this in all.
    pub fn max_size(mut self, bytes: u64) -> Self {
        self.settings.max_size = Some(bytes);
        self
    }

    /// The most memory to use. Below 4 MiB, tables of fixed size can pass it.
    pub fn memory(mut self, bytes: usize) -> Self {
        self.settings.memory = bytes;
        self
    }

    /// The name in its reports.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    #[doc(hidden)]
    pub fn settings(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    /// The receiver.
    pub fn build(self) -> Receiver {
        Receiver {
            engine: Engine::new(self.settings, self.entropy.draw()),
        }
    }
}

impl Receiver {
    /// Takes any datagram. It may be overwritten.
    pub fn handle_packet(&mut self, now: Duration, datagram: &mut [u8]) {
        self.engine.handle_packet(now, None, datagram);
    }

    /// The next event. Blocks are decoded in here, so call it until it gives `None` after each
    /// batch of packets, and at [`Receiver::poll_timeout`].
    pub fn poll_event(&mut self, now: Duration) -> Option<Event> {
        self.engine.handle_timeout(now);
        loop {
            while let Some(notice) = self.engine.poll_notice() {
                return Some(match notice {
                    Notice::Offered(offer)
                        if offer.manifest().is_some_and(|it| it.base().is_some()) =>
                    {
                        self.engine.fail(now, offer.id(), FailReason::NoBase);
                        Event::Refused(offer.refusal("it is an update to an old copy".into()))
                    }
                    Notice::Offered(offer) => Event::Offered(offer),
                    Notice::Refused(refusal) => {
                        self.engine.report_refusal(refusal.id);
                        Event::Refused(refusal)
                    }
                    Notice::CutOff(closed) | Notice::Evicted(closed) => {
                        Event::Abandoned(closed.progress)
                    }
                    Notice::Whole(id) => match self.engine.confirm(now, id) {
                        Some(closed) => Event::Complete(closed.progress),
                        None => continue,
                    },
                    Notice::Spoiled(..) => continue,
                });
            }
            let mut job = self.engine.poll_job(now)?;
            let id = job.id();
            let output = self.engine.output_mut(id)?;
            let Ok(()) = job.run::<Infallible, Infallible>(&(), output);
            let block = output.block.take();
            self.engine.finish(now, job);
            if let Some((offset, data)) = block {
                return Some(Event::Block { id, offset, data });
            }
        }
    }

    /// When to call [`Receiver::poll_event`] even if no packet has come.
    pub fn poll_timeout(&self) -> Option<Duration> {
        self.engine.poll_timeout()
    }

    /// The next datagram for a sender that asks for reports. With no way back, ignore these.
    pub fn poll_report(&mut self) -> Option<Vec<u8>> {
        self.engine.poll_report().map(|(_, datagram)| datagram)
    }

    /// Starts on an offered transfer.
    pub fn accept(&mut self, now: Duration, id: TransferId) {
        // An offer that no longer stands is ignored.
        if let Some(output) = self.engine.transfer(id).map(|it| InMemory::new(&it.offer)) {
            drop(self.engine.accept(now, id, Plan::default(), output));
        }
    }

    /// Ignores an offered or accepted transfer from now on.
    pub fn decline(&mut self, now: Duration, id: TransferId) {
        self.engine.decline(now, id);
    }

    /// How far an unfinished transfer has come.
    pub fn progress(&self, id: TransferId) -> Option<Progress> {
        self.engine.progress(id)
    }

    /// Every packet that was not used, by reason.
    pub fn drops(&self) -> &Drops {
        self.engine.drops()
    }
}
