//! A sender of files in memory that does all its work in the caller's thread.

use std::convert::Infallible;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::{Ending, Engine, Peer, Rate, Schedule, Settings, SetupError};
use crate::code::{Code, Encoder};
use crate::entropy::Entropy;
use crate::keys::{SharedKey, SigningKey};
use crate::manifest::{Manifest, Packing, runs_of};
use crate::pack::{Packer, Repeats, is_zeros};
use crate::wire::{StopReason, TransferId};

/// Builds a [`Sender`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Config {
    settings: Settings,
    entropy: Entropy,
}

/// Turns files into an endless, paced series of datagrams.
///
/// Every `now` counts from the same moment, which the caller chooses.
pub struct Sender {
    engine: Engine,
    manifest: Manifest,
    /// The content of each manifest entry, by the entry's index.
    contents: Vec<Bytes>,
    packer: Option<(Packer, Repeats)>,
    buffer: Vec<u8>,
    /// The part of the buffer that is still to go, and the length of each datagram in it.
    unsent: Range<usize>,
    segment: usize,
}

impl Config {
    /// The defaults: Raptor at 100 Mbit/s, one way, in datagrams of up to 1,472 bytes.
    ///
    /// `entropy` must be fresh from the system for every call. With a key, passing it twice would
    /// repeat nonces and break the encryption. Cloning is safe: each sender that is built from a
    /// `Config` or its clones derives entropy of its own.
    pub fn new(entropy: [u8; 32]) -> Self {
        Config {
            settings: Settings {
                frame_overhead: 0,
                ..Settings::default()
            },
            entropy: Entropy::new(entropy),
        }
    }

    /// The longest datagram that the transport carries; at least 528 bytes.
    pub fn max_datagram(mut self, bytes: usize) -> Self {
        self.settings.max_datagram = bytes;
        self
    }

    /// The code.
    pub fn code(mut self, code: Code) -> Self {
        self.settings.code = code;
        self
    }

    /// The order of the blocks.
    pub fn schedule(mut self, schedule: Schedule) -> Self {
        self.settings.schedule = schedule;
        self
    }

    /// The pace, counted in the datagrams' own bytes.
    pub fn rate(mut self, rate: Rate) -> Self {
        self.settings.rate = rate;
        self
    }

    /// Ends after sending this fraction more than the files' size.
    pub fn overhead(mut self, fraction: f64) -> Self {
        self.settings.overhead = Some(fraction);
        self
    }

    /// Asks for reports, which go to [`Sender::handle_report`].
    pub fn feedback(mut self, wanted: bool) -> Self {
        self.settings.feedback = wanted;
        self
    }

    /// Asks for reports, and ends when this many receivers have the files.
    pub fn receivers(mut self, count: usize) -> Self {
        self.settings.receivers = Some(count);
        self
    }

    /// Compresses each block with zstd at a level from 1 to 19, and sends identical files once.
    /// Receivers of the first release ignore such a transfer.
    pub fn compress(mut self, level: u8) -> Self {
        self.settings.compression = Some(level);
        self
    }

    /// Encrypts and authenticates every packet.
    pub fn key(mut self, key: SharedKey) -> Self {
        self.settings.key = Some(key);
        self
    }

    /// Signs the manifest.
    pub fn sign(mut self, key: SigningKey) -> Self {
        self.settings.signing_key = Some(key);
        self
    }

    #[doc(hidden)]
    pub fn settings(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    /// A sender of `files`, each a relative path with `/` between its parts, and its content.
    pub fn files<P: AsRef<[u8]>>(self, files: &[(P, Bytes)]) -> Result<Sender, SetupError> {
        let size = files.iter().map(|(_, data)| data.len() as u64).sum();
        let borrowed: Vec<_> = files
            .iter()
            .map(|(path, data)| (path.as_ref(), &data[..]))
            .collect();
        let manifest = Manifest::from_memory(&borrowed, self.settings.block_log2(Some(size)))?;
        let mut contents = vec![Bytes::new(); manifest.entries().len()];
        for (path, data) in files {
            contents[manifest.find(path.as_ref()).expect("every file is listed")] = data.clone();
        }
        let is_zero_block = |block| {
            let mut extents = manifest.extents(manifest.block_range(block));
            extents.all(|(entry, at, len)| is_zeros(&contents[entry][at as usize..][..len]))
        };
        let zeros = runs_of((0..manifest.block_count()).map(is_zero_block));
        let (mut manifest, mut packer) = (manifest.with_zeros(zeros)?, None);
        if let Some(level) = self.settings.compression {
            let repeats = Repeats::worth_using(&manifest);
            manifest = manifest.with_packing(Packing {
                packer: Packer::name(level).into(),
                repeats: !repeats.is_empty(),
                base: None,
            })?;
            packer = Some((Packer::new(level), repeats));
        }
        let engine = Engine::files(self.settings, self.entropy.draw(), &manifest)?;
        Ok(Sender {
            engine,
            manifest,
            contents,
            packer,
            buffer: Vec::new(),
            unsent: 0..0,
            segment: 0,
        })
    }
}

impl Sender {
    /// The transfer's identity.
    pub fn id(&self) -> TransferId {
        self.engine.descriptor().transfer()
    }

    /// The next datagram, if one is due at `now`.
    pub fn poll_transmit(&mut self, now: Duration) -> Option<&[u8]> {
        if self.unsent.is_empty() {
            self.load();
            let burst = self
                .engine
                .poll_burst(now)
                .or_else(|| self.load().then(|| self.engine.poll_burst(now))?)?;
            (self.unsent, self.segment) = (0..burst.write(&mut self.buffer).len(), burst.segment());
        }
        let start = self.unsent.start;
        self.unsent.start += self.segment;
        Some(&self.buffer[start..self.unsent.start])
    }

    /// When the next datagram is due, unless a report comes first. `None` once it has ended.
    pub fn poll_timeout(&self) -> Option<Duration> {
        let due = if self.unsent.is_empty() {
            self.engine.poll_timeout()
        } else {
            Duration::ZERO
        };
        self.ending().is_none().then_some(due)
    }

    /// Takes a datagram that a receiver sent back. It may be overwritten.
    pub fn handle_report(&mut self, now: Duration, datagram: &mut [u8]) {
        self.engine.handle_report(now, None, datagram);
    }

    /// Every receiver that has reported.
    pub fn peers(&self, now: Duration) -> Vec<Peer> {
        self.engine.peers(now)
    }

    /// Ends the transfer. A few more datagrams tell the receivers so.
    pub fn stop(&mut self) {
        self.engine.stop(StopReason::Interrupted);
    }

    /// Why it ended, once the last datagram has been taken.
    pub fn ending(&self) -> Option<Ending> {
        self.engine.ending()
    }

    /// Loads every block that the engine asks for, and returns whether there was any.
    fn load(&mut self) -> bool {
        let mut any = false;
        while let Some(load) = self.engine.poll_load() {
            let (descriptor, range) = (
                self.engine.descriptor(),
                self.manifest.block_range(load.block),
            );
            let block;
            let mut parts: Vec<_> = (self.manifest.extents(range.clone()))
                .map(|(entry, offset, len)| &self.contents[entry][offset as usize..][..len])
                .collect();
            if let Some((packer, repeats)) = &mut self.packer {
                block = parts.concat();
                let packed = packer.pack(&block, &repeats.references(range));
                parts = vec![packed.unwrap_or(&block)];
            }
            let shape = descriptor.shape_of(parts.iter().map(|part| part.len()).sum());
            let shape = shape.expect("only real blocks are asked for");
            let Ok(encoder) = Encoder::fill_sources(shape, load.reuse, |mut out| {
                for part in parts {
                    let place = out.split_off_mut(..part.len());
                    place
                        .expect("the parts fill the block")
                        .copy_from_slice(part);
                }
                Ok::<_, Infallible>(())
            });
            self.engine.handle_block(load.block, encoder);
            any = true;
        }
        any
    }
}
