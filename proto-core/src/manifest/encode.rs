//! Writes the encoding of `docs/manifest.md`.

use super::Manifest;
use super::entry::{Content, DEFAULT_MODES, Entry, Time};

impl Manifest {
    /// The bytes that go on the wire.
    #[doc(hidden)]
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.encoded_len());
        self.write(&mut out);
        out
    }

    /// The length of [`Self::encode`]'s result, without allocating it.
    #[doc(hidden)]
    pub fn encoded_len(&self) -> usize {
        let mut len = Length(0);
        self.write(&mut len);
        len.0
    }

    fn write(&self, out: &mut impl Sink) {
        out.put(&[VERSION, self.block_log2]);
        let fields = [self.packing_field(), self.zeros_field()];
        out.varint(fields.iter().flatten().count() as u64);
        for (tag, value) in fields.into_iter().flatten() {
            out.varint(tag);
            out.counted(&value);
        }
        out.varint(self.entries.len() as u64);
        let mut previous = Previous::new();
        let mut previous_path: &[u8] = b"";
        for entry in &self.entries {
            write_entry(out, entry, previous_path, &mut previous);
            previous_path = entry.path();
        }
        out.put(self.block_hashes.as_flattened());
    }

    fn packing_field(&self) -> Option<(u64, Vec<u8>)> {
        let packing = self.packing()?;
        let mut value = vec![if packing.repeats { REPEATS } else { 0 }];
        value.counted(&packing.packer);
        packing.base.iter().for_each(|base| base.write(&mut value));
        Some((PACKING_FIELD, value))
    }

    fn zeros_field(&self) -> Option<(u64, Vec<u8>)> {
        let (mut value, mut end) = (Vec::new(), 0);
        for run in self.zeros() {
            value.varint((run.start - end).into());
            value.varint(run.len() as u64);
            end = run.end;
        }
        (end > 0).then_some((ZEROS_FIELD, value))
    }
}

pub(super) const VERSION: u8 = 1;

// The manifest's own fields. A reader that does not know an odd tag refuses the manifest.
pub(super) const PACKING_FIELD: u64 = 17;
pub(super) const ZEROS_FIELD: u64 = 16;
/// The only flag of the packing field.
pub(super) const REPEATS: u8 = 0x01;

// An entry's flag byte.
pub(super) const KIND_MASK: u8 = 0x07;
pub(super) const HAS_MODE: u8 = 0x08;
pub(super) const TIME_MASK: u8 = 0x30;
pub(super) const TIME_NONE: u8 = 0x00;
pub(super) const TIME_SAME: u8 = 0x10;
pub(super) const TIME_SECONDS: u8 = 0x20;
pub(super) const TIME_NANOS: u8 = 0x30;
pub(super) const HAS_FIELDS: u8 = 0x40;
pub(super) const RESERVED: u8 = 0x80;

/// Values from earlier entries, which the next entry omits if they are unchanged.
pub(super) struct Previous {
    /// Indexed by a kind's code.
    pub(super) modes: [u32; 3],
    pub(super) time: Time,
}

impl Previous {
    pub(super) fn new() -> Self {
        Self {
            modes: DEFAULT_MODES,
            time: Time::default(),
        }
    }
}

fn write_entry(out: &mut impl Sink, entry: &Entry, previous_path: &[u8], previous: &mut Previous) {
    let kind = entry.content.code();
    let mode = &mut previous.modes[usize::from(kind)];
    let mode_flag = if *mode == entry.mode() { 0 } else { HAS_MODE };
    let time_flag = match entry.time {
        None => TIME_NONE,
        Some(time) if time == previous.time => TIME_SAME,
        Some(Time { nanos: 0, .. }) => TIME_SECONDS,
        Some(_) => TIME_NANOS,
    };
    out.put(&[kind | mode_flag | time_flag]);

    let pairs = entry.path().iter().zip(previous_path);
    let shared = pairs.take_while(|(a, b)| a == b).count();
    out.varint(shared as u64);
    out.counted(&entry.path()[shared..]);

    if mode_flag != 0 {
        *mode = entry.mode();
        out.varint(entry.mode().into());
    }
    if let Some(time) = entry.time.filter(|_| time_flag != TIME_SAME) {
        let step = time.seconds.wrapping_sub(previous.time.seconds);
        out.varint(((step << 1) ^ (step >> 63)) as u64);
        if time_flag == TIME_NANOS {
            out.put(&time.nanos.to_le_bytes());
        }
        previous.time = time;
    }
    match &entry.content {
        Content::File { size, hash } => {
            out.varint(*size);
            if *size > 0 {
                out.put(hash);
            }
        }
        Content::Folder => {}
        Content::Link { target } => out.counted(target),
    }
}

trait Sink {
    fn put(&mut self, bytes: &[u8]);

    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.put(&[value as u8 | 0x80]);
            value >>= 7;
        }
        self.put(&[value as u8]);
    }

    fn counted(&mut self, bytes: &[u8]) {
        self.varint(bytes.len() as u64);
        self.put(bytes);
    }
}

impl Sink for Vec<u8> {
    fn put(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }
}

struct Length(usize);

impl Sink for Length {
    fn put(&mut self, bytes: &[u8]) {
        self.0 += bytes.len();
    }
}
