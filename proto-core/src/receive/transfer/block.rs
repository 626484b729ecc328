//! What is known about one block. A transfer may have millions, so this is a few counters.

/// An unfinished block is a count of symbols. The first `stored` are in storage, and the others
/// are in the write buffer or with a job.
#[derive(Clone, Copy, Default)]
pub(super) struct Block {
    /// Its length in bytes as it is sent; 0 until a symbol has come. The stored symbols of a
    /// packed block do not give it, so it may be 0 after a resume too.
    pub(super) len: u32,
    pub(super) rows: u32,
    pub(super) stored: u32,
    /// The fewest rows with which it could be solvable: k, until a rank test shows otherwise.
    pub(super) enough: u32,
    /// Packets that count as progress, though no rank test has seen them yet.
    pub(super) untested: u32,
    /// Symbols that gave this block another length.
    pub(super) other_lengths: u32,
    /// Rank tests that it has failed since it last started from nothing.
    pub(super) failed_tests: u8,
    /// How often it has had to start from nothing again.
    pub(super) restarts: u8,
    pub(super) solvable: bool,
    pub(super) status: Status,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Status {
    /// It has to come in packets.
    #[default]
    Wanted,
    /// The manifest says that it is zeros, which has yet to be checked against its hash.
    Zeros,
    /// An old copy may have it. Its symbols are taken, but not asked for.
    Unchecked,
    Done,
}

impl Block {
    /// The fewest symbols that could make it solvable.
    pub(super) fn shortfall(&self) -> u32 {
        match self.len {
            0 => 1,
            _ => self.enough.saturating_sub(self.rows),
        }
    }

    /// Whether it needs no more symbols.
    pub(super) fn is_satisfied(&self) -> bool {
        self.solvable || matches!(self.status, Status::Zeros | Status::Done)
    }

    /// Whether a job has yet to try to make it without packets.
    pub(super) fn may_be_local(&self) -> bool {
        matches!(self.status, Status::Zeros | Status::Unchecked)
    }

    /// The packets to ask a sender for. A few more than the shortfall cost less than another
    /// round trip: two of 3,000 at first, and twice as many after each failed test.
    pub(super) fn request(&self) -> u32 {
        let doubled = (1 << self.failed_tests.min(16)) - 1;
        match self.shortfall() {
            0 => 0,
            least => least + doubled.clamp(self.enough / 1024, self.enough / 64),
        }
    }

    /// About how many of its bytes are held, out of the `unpacked` that it has in the files.
    pub(super) fn held_bytes(&self, symbol_size: usize, unpacked: u64) -> u64 {
        let (len, size) = (u64::from(self.len), symbol_size as u64);
        let held = len.div_ceil(size).saturating_sub(self.shortfall().into());
        let held = len.min(held * size);
        match len {
            _ if self.status == Status::Zeros => unpacked,
            0 => unpacked.min(u64::from(self.rows) * size),
            _ if len == unpacked => held,
            _ => held * unpacked / len,
        }
    }
}
