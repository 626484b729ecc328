//! How a transfer is sent, and the symbol and block sizes that follow from that.

use std::time::Duration;

use crate::code::{Code, CodeError, Degrees};
use crate::keys::{SharedKey, SigningKey};
use crate::manifest::ManifestError;
use crate::pack::LEVELS;
use crate::subscribe::MIN_SUBSCRIBER_RATE;
use crate::wire::{DescriptorError, Framer, MAX_CONTROL_DATAGRAM, MAX_SYMBOL_SIZE, SymbolKind};

/// How fast to send, in bits a second of whole frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rate {
    /// This rate.
    Fixed(u64),
    /// As fast as the host can.
    Max,
    /// What the receivers' reports show that they can take. Switches feedback on.
    Auto,
}

/// The order in which a one-way sender visits the blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Schedule {
    /// All blocks in short, shuffled bursts. Loss and a late start cost no airtime.
    #[default]
    Interleaved,
    /// A few blocks at a time, so that decoding overlaps receiving.
    Sequential,
}

/// Why a transfer cannot be sent as asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SetupError {
    /// The transport's datagrams are too small.
    #[error("datagrams of {0} bytes are too small: at least {MAX_CONTROL_DATAGRAM} are needed")]
    Datagram(usize),
    /// The memory limit is too low.
    #[error("this transfer needs at least {} MiB of memory: raise the limit", .needed.div_ceil(1 << 20))]
    #[non_exhaustive]
    Memory {
        /// Bytes that would do.
        needed: usize,
    },
    /// A setting is out of range, or the content passes a limit of the format.
    #[error("{0}")]
    Invalid(String),
}

/// A sender's settings. `send::Config` and the sender library are builders over these.
#[doc(hidden)]
#[derive(Clone, Debug)]
pub struct Settings {
    pub code: Code,
    pub degrees: Degrees,
    pub schedule: Schedule,
    pub rate: Rate,
    pub max_rate: Option<u64>,
    /// A cap on the sum of all paths' rates.
    pub max_total_rate: Option<u64>,
    /// Whether there is a path to a group, and whether subscribers may add paths of their own.
    pub has_group: bool,
    pub listens: bool,
    pub overhead: Option<f64>,
    pub feedback: bool,
    pub receivers: Option<usize>,
    /// How long to wait for a receiver that is absent, quiet or stalled.
    pub drop_after: Option<Duration>,
    /// How long the sender has been reading its sources when it is first polled for packets.
    pub initial_age: Duration,
    pub key: Option<SharedKey>,
    pub signing_key: Option<SigningKey>,
    pub seed: Option<u64>,
    /// The zstd level, if blocks are packed.
    pub compression: Option<u8>,
    /// How many blocks the caller can pack at once.
    pub packers: usize,
    pub memory: usize,
    pub max_datagram: usize,
    /// The header bytes that lower layers add to each datagram. They count towards the rate.
    pub frame_overhead: usize,
    pub block_log2: Option<u8>,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            code: Code::default(),
            degrees: Degrees::default(),
            schedule: Schedule::default(),
            rate: Rate::Fixed(100_000_000),
            max_rate: None,
            max_total_rate: None,
            has_group: true,
            listens: false,
            overhead: None,
            feedback: false,
            receivers: None,
            drop_after: None,
            initial_age: Duration::ZERO,
            key: None,
            signing_key: None,
            seed: None,
            compression: None,
            packers: 1,
            memory: 1 << 30,
            max_datagram: 1472,
            frame_overhead: 42,
            block_log2: None,
        }
    }
}

impl Settings {
    /// The overhead of a stream. One that awaits no receivers is sent only once, so it gets 30%
    /// unless another overhead is set.
    pub fn stream_overhead(&self) -> Option<f64> {
        self.overhead.or(self.receivers.is_none().then_some(0.3))
    }

    pub fn wants_feedback(&self) -> bool {
        self.feedback || self.listens || self.receivers.is_some() || self.rate == Rate::Auto
    }

    /// The rate of one path, or with [`Rate::Auto`] the most that it may reach.
    pub(super) fn path_rate(&self) -> u64 {
        let fixed = match self.rate {
            Rate::Fixed(rate) => Some(rate),
            _ => None,
        };
        let limits = [fixed, self.max_rate, self.max_total_rate];
        limits.into_iter().flatten().min().unwrap_or(u64::MAX)
    }

    /// Refuses values that make no sense for a `stream`, or for files, whatever their content.
    pub fn check(&self, stream: bool) -> Result<(), SetupError> {
        let waits_for_receivers = self.receivers.is_some() || (stream && self.wants_feedback());
        let invalid = |text: &str| Err(SetupError::Invalid(text.into()));
        if self.max_datagram < MAX_CONTROL_DATAGRAM {
            Err(SetupError::Datagram(self.max_datagram))
        } else if matches!(self.rate, Rate::Fixed(..MIN_RATE))
            || matches!(self.max_rate, Some(..MIN_RATE))
        {
            invalid("the rate must be at least 8 kbit/s")
        } else if matches!(self.max_total_rate, Some(..MIN_SUBSCRIBER_RATE)) {
            invalid("the total rate (--max-total-rate) must be at least 64 kbit/s")
        } else if !self.has_group && !self.listens {
            invalid("without multicast it can serve only subscribers; give them a port (--listen)")
        } else if self
            .overhead
            .is_some_and(|overhead| !(0.0..=1000.0).contains(&overhead))
        {
            invalid("the overhead must be from 0% to 100,000%")
        } else if self
            .receivers
            .is_some_and(|n| !(1..=super::peers::MAX_PEERS).contains(&n))
        {
            invalid("the number of receivers must be from 1 to 65,536")
        } else if self.drop_after.is_some() && !waits_for_receivers {
            invalid(
                "this sender waits for no receiver, so it can leave none behind (--drop-after); \
                 say how many to wait for (--receivers)",
            )
        } else if self.drop_after.is_some_and(|time| time < MIN_DROP_AFTER) {
            invalid("the time to wait for a receiver (--drop-after) must be at least 1 s")
        } else if self.compression.is_some_and(|it| !LEVELS.contains(&it)) {
            invalid("the level of compression must be from 1 to 19")
        } else {
            Ok(())
        }
    }

    /// The largest symbol that fits a datagram. The coding kernels need a multiple of 64 bytes.
    /// Rounding down costs only 0.1% of throughput, since the packet shrinks with the symbol.
    pub fn symbol_size(&self, stream: bool) -> usize {
        let kind = SymbolKind::of_data(stream, self.compression.is_some());
        let around = Framer::overhead_for(self.key.is_some()) + kind.head_len();
        (self.max_datagram.saturating_sub(around) / 64 * 64).clamp(64, MAX_SYMBOL_SIZE)
    }

    /// The block size for `size` bytes, or for a stream. It is part of a transfer's identity, so
    /// it depends on nothing but the size and the coding.
    pub fn block_log2(&self, size: Option<u64>) -> u8 {
        let symbol_size = self.symbol_size(size.is_none());
        // A small block decodes within the CPU caches and frees its memory sooner. A large block
        // averages out loss, which matters when the slowest of thousands of blocks decides when the
        // transfer ends.
        let preferred = match size {
            Some(size) if size > 4 << 30 => 23.max(size.ilog2().saturating_sub(21)),
            _ => 22,
        };
        let largest = (self.code.max_symbols() as usize * symbol_size).ilog2();
        self.block_log2
            .unwrap_or(preferred.min(largest).min(26) as u8)
    }
}

impl SetupError {
    /// Adds to a memory error the `bytes` that the caller needs on top of the state machine's.
    #[doc(hidden)]
    pub fn plus_memory(self, bytes: usize) -> Self {
        match self {
            SetupError::Memory { needed } => SetupError::Memory {
                needed: needed + bytes,
            },
            other => other,
        }
    }
}

impl From<CodeError> for SetupError {
    fn from(error: CodeError) -> Self {
        SetupError::Invalid(error.to_string())
    }
}

impl From<ManifestError> for SetupError {
    fn from(error: ManifestError) -> Self {
        SetupError::Invalid(error.to_string())
    }
}

impl From<DescriptorError> for SetupError {
    fn from(error: DescriptorError) -> Self {
        SetupError::Invalid(error.to_string())
    }
}

const MIN_RATE: u64 = 8000;
/// A healthy receiver on a busy host can be silent for a good part of this.
const MIN_DROP_AFTER: Duration = Duration::from_secs(1);
