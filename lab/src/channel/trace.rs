//! Recorded loss patterns.

use std::io::{self, BufWriter, Read, Write};

use crate::sheet::{Column, Sheet, SheetError};

const MAGIC: &str = "ripplecast-trace";
const VERSION: &str = "1";
/// 128 MiB of runs: hours of a gigabit link that loses 1%.
const MAX_RUNS: usize = 1 << 24;
/// The most lines of titles above the version.
const MAX_TITLES: usize = 8;
const COLUMNS: [Column; 2] = [
    Column {
        names: &["lost"],
        is_whole: true,
    },
    Column {
        names: &["arrived"],
        is_whole: true,
    },
];

/// Which packets of a stream were lost.
///
/// The file is text. Its first line is `ripplecast-trace 1`, and each later line holds two counts:
/// packets lost in a row, then packets that arrived in a row. `#` starts a comment. It may have
/// been saved again by an editor or a spreadsheet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    /// Never empty, and no run is `(0, 0)`.
    runs: Vec<(u32, u32)>,
    packets: u64,
}

/// Why a trace could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TraceError {
    /// The reader failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The first line is not a trace's.
    #[error("it does not start with '{MAGIC} {VERSION}'. Record one with recv --record-trace")]
    NotATrace,
    /// A later Ripplecast wrote it.
    #[error(
        "it is a version {0} trace, and this build reads version {VERSION}. Upgrade Ripplecast"
    )]
    Version(String),
    /// The line with this number is not two counts.
    #[error("line {0} is not two counts, of packets lost and then arrived")]
    Line(u64),
    /// A count in the line with this number could mean two things.
    #[error("line {line}: {problem}")]
    #[non_exhaustive]
    Ambiguous {
        /// Its number, from 1.
        line: u64,
        /// The count, and what it could mean.
        problem: String,
    },
    /// It records no packet.
    #[error("it records no packet")]
    Empty,
    /// It has more runs than are held in memory.
    #[error("it has more than {MAX_RUNS} lines. Keep the part that you need")]
    TooLong,
}

impl Trace {
    /// Reads a whole trace.
    pub fn read(reader: impl Read) -> Result<Self, TraceError> {
        let mut sheet = Sheet::new(reader)?;
        check_version(&mut sheet)?;
        let counts = |_, [lost, arrived]: [f64; 2]| (lost as u32, arrived as u32);
        let mut runs = (sheet.numbers(COLUMNS, MAX_RUNS, counts)).map_err(|error| match error {
            SheetError::Io(error) => TraceError::Io(error),
            SheetError::Line { line, .. } => TraceError::Line(line),
            SheetError::Ambiguous { line, problem } => TraceError::Ambiguous { line, problem },
            SheetError::TooLong(_) => TraceError::TooLong,
        })?;
        runs.retain(|&run| length(run) > 0);
        let packets = runs.iter().copied().map(length).sum();
        match packets {
            0 => Err(TraceError::Empty),
            _ => Ok(Self { runs, packets }),
        }
    }

    /// Packets recorded, lost ones included.
    pub fn packets(&self) -> u64 {
        self.packets
    }

    /// Packets lost.
    pub fn lost(&self) -> u64 {
        self.runs.iter().map(|run| u64::from(run.0)).sum()
    }

    pub(super) fn place_of(&self, mut packet: u64) -> (usize, u64) {
        for (index, &run) in self.runs.iter().enumerate() {
            if packet < length(run) {
                return (index, packet);
            }
            packet -= length(run);
        }
        (0, 0)
    }

    /// Whether the packet at `place` was lost. Moves on by one, and round at the end.
    pub(super) fn step(&self, place: &mut (usize, u64)) -> bool {
        let (index, taken) = *place;
        let run = self.runs[index];
        *place = match taken + 1 < length(run) {
            true => (index, taken + 1),
            false => ((index + 1) % self.runs.len(), 0),
        };
        taken < u64::from(run.0)
    }
}

/// Writes a [`Trace`] as packets arrive. It buffers its writes.
#[derive(Debug)]
pub struct TraceWriter<W: Write> {
    out: BufWriter<W>,
    run: (u32, u32),
    /// Kept for `finish`, so that a full disk never disturbs the receiver that is recording.
    outcome: io::Result<()>,
}

impl<W: Write> TraceWriter<W> {
    /// Starts a trace.
    pub fn new(out: W) -> Self {
        let mut out = BufWriter::new(out);
        let outcome = writeln!(out, "{MAGIC} {VERSION}\n# lost arrived");
        Self {
            out,
            run: (0, 0),
            outcome,
        }
    }

    /// Records one packet that arrived, and how many were missing just before it.
    pub fn record(&mut self, lost_before: u32) {
        if lost_before > 0 || self.run.1 == u32::MAX {
            self.end_run();
            self.run.0 = lost_before;
        }
        self.run.1 += 1;
    }

    /// Writes what is left and returns the writer, or the first error that any write met.
    pub fn finish(mut self) -> io::Result<W> {
        self.end_run();
        self.outcome?;
        let mut out = self.out.into_inner().map_err(|error| error.into_error())?;
        out.flush()?;
        Ok(out)
    }

    fn end_run(&mut self) {
        let (lost, arrived) = std::mem::take(&mut self.run);
        if arrived > 0 && self.outcome.is_ok() {
            self.outcome = writeln!(self.out, "{lost} {arrived}");
        }
    }
}

fn check_version(sheet: &mut Sheet) -> Result<(), TraceError> {
    for _ in 0..=MAX_TITLES {
        let row = sheet.next_row()?.ok_or(TraceError::NotATrace)?;
        let cells = row.cells().join(" ");
        match Vec::from_iter(cells.split_whitespace())[..] {
            [MAGIC, VERSION] => return Ok(()),
            [MAGIC, version] => {
                return Err(TraceError::Version(version.escape_debug().to_string()));
            }
            _ => {}
        }
    }
    Err(TraceError::NotATrace)
}

fn length((lost, arrived): (u32, u32)) -> u64 {
    u64::from(lost) + u64::from(arrived)
}
