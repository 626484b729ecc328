//! Parses the encoding of `docs/manifest.md`. The input is untrusted.

use std::ops::Range;

use super::encode::{
    HAS_FIELDS, HAS_MODE, KIND_MASK, PACKING_FIELD, Previous, REPEATS, RESERVED, TIME_MASK,
    TIME_NANOS, TIME_NONE, TIME_SAME, VERSION, ZEROS_FIELD,
};
use super::entry::{Content, FILE, FOLDER, LINK, NANOS_PER_SECOND, Time};
use super::validate::{ENTRY_COST, check_count, name_cost};
use super::{
    Entry, MAX_ENCODED_LEN, MAX_NAME_BYTES, MAX_PATH_LEN, Manifest, ManifestError, Packing,
    Problem, merge_root,
};

impl Manifest {
    /// Parses and checks an encoded manifest.
    #[doc(hidden)]
    pub fn decode(bytes: &[u8]) -> Result<Self, ManifestError> {
        Self::decode_within(bytes, usize::MAX)
    }

    /// Like [`Self::decode`], but refuses before [`Self::heap_bytes`] would pass `memory`.
    #[doc(hidden)]
    pub fn decode_within(bytes: &[u8], memory: usize) -> Result<Self, ManifestError> {
        if bytes.len() > MAX_ENCODED_LEN {
            return Err(ManifestError::TooLong);
        }
        let mut budget = Budget {
            allowed: memory,
            spent: 0,
            name_bytes: 0,
        };
        read_manifest(Input { bytes, offset: 0 }, &mut budget, false)
    }
}

/// A base has no packing of its own, so this recurses at most once.
fn read_manifest(
    mut input: Input<'_>,
    budget: &mut Budget,
    is_base: bool,
) -> Result<Manifest, ManifestError> {
    let [version] = input.array()?;
    if version != VERSION {
        return Err(unsupported("version", version.into()));
    }
    let [block_log2] = input.array()?;
    let (mut zeros, mut packing) = (Vec::new(), None);
    input.fields(|tag, value| {
        match tag {
            ZEROS_FIELD => zeros = read_zeros(value, budget)?,
            PACKING_FIELD if !is_base => packing = Some(read_packing(value, budget)?),
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    let count = check_count(input.varint()?)?;
    if count > input.rest().len() / MIN_ENTRY_LEN {
        return Err(input.malformed(ENDS_EARLY));
    }
    budget.spend(count * ENTRY_COST)?;

    let mut entries: Vec<Entry> = Vec::with_capacity(count);
    let mut previous = Previous::new();
    for _ in 0..count {
        let previous_path = entries.last().map_or(&b""[..], Entry::path);
        let entry = read_entry(&mut input, previous_path, &mut previous, budget)?;
        entries.push(entry);
    }
    let (block_hashes, []) = input.rest().as_chunks::<32>() else {
        return Err(input.malformed("the block hashes are not 32 bytes each"));
    };
    budget.spend(size_of_val(block_hashes))?;
    let mut manifest = Manifest::new(entries, block_log2, block_hashes.to_vec())?;
    if !zeros.is_empty() {
        manifest = manifest.with_zeros(zeros)?;
    }
    packing
        .into_iter()
        .try_fold(manifest, Manifest::with_packing)
}

fn read_zeros(mut input: Input<'_>, budget: &mut Budget) -> Result<Vec<Range<u32>>, ManifestError> {
    // Each number ends in a byte without the top bit.
    let count = input.rest().iter().filter(|&&byte| byte < 0x80).count() / 2;
    budget.spend(count * size_of::<Range<u32>>())?;
    let (mut runs, mut end) = (Vec::with_capacity(count), 0u32);
    while !input.rest().is_empty() {
        let mut step = |from: u32| {
            let blocks = input.varint()?.try_into().unwrap_or(u32::MAX);
            Ok::<_, ManifestError>(from.saturating_add(blocks))
        };
        let start = step(end)?;
        end = step(start)?;
        runs.push(start..end);
    }
    Ok(runs)
}

fn read_packing(mut input: Input<'_>, budget: &mut Budget) -> Result<Packing, ManifestError> {
    let [flags] = input.array()?;
    if flags & !REPEATS != 0 {
        return Err(unsupported("packing flags", flags.into()));
    }
    let packer = input.counted()?;
    budget.spend(packer.len())?;
    let has_base = !input.rest().is_empty();
    let base = has_base.then(|| read_manifest(input, budget, true));
    budget.name_bytes = 0;
    Ok(Packing {
        packer: packer.into(),
        repeats: flags & REPEATS != 0,
        base: base.transpose()?,
    })
}

/// The shortest encoded entry: its flags and the two lengths of its path.
const MIN_ENTRY_LEN: usize = 3;
const ENDS_EARLY: &str = "it ends early";

fn read_entry(
    input: &mut Input<'_>,
    previous_path: &[u8],
    previous: &mut Previous,
    budget: &mut Budget,
) -> Result<Entry, ManifestError> {
    let [flags] = input.array()?;
    if flags & RESERVED != 0 {
        return Err(unsupported("entry flag", RESERVED.into()));
    }
    let kind = flags & KIND_MASK;
    if ![FILE, FOLDER, LINK].contains(&kind) {
        return Err(unsupported("entry kind", kind.into()));
    }
    let path = read_path(input, previous_path, budget)?;
    let mode = &mut previous.modes[usize::from(kind)];
    if flags & HAS_MODE != 0 {
        *mode = input.varint()? as u32;
    }
    let time = read_time(input, flags & TIME_MASK, previous.time)?;
    previous.time = time.unwrap_or(previous.time);
    let content = match kind {
        FILE => {
            let size = input.varint()?;
            let hash = match size {
                0 => merge_root(&[]),
                _ => input.array()?,
            };
            Content::File { size, hash }
        }
        LINK => {
            let target = input.counted()?;
            budget.spend_on_name(target.len())?;
            let target = target.into();
            Content::Link { target }
        }
        _ => Content::Folder,
    };
    if flags & HAS_FIELDS != 0 {
        input.fields(|_, _| Ok(false))?;
    }
    let mut entry = Entry::new(path, content).with_mode(*mode);
    entry.time = time;
    Ok(entry)
}

fn read_path(
    input: &mut Input<'_>,
    previous_path: &[u8],
    budget: &mut Budget,
) -> Result<Vec<u8>, ManifestError> {
    let shared = usize::try_from(input.varint()?).ok();
    let prefix = shared
        .and_then(|len| previous_path.get(..len))
        .ok_or_else(|| input.malformed("a path shares more bytes than the one before it has"))?;
    let suffix = input.counted()?;
    if prefix.len() + suffix.len() > MAX_PATH_LEN {
        let start = [prefix, &suffix[..MAX_PATH_LEN - prefix.len()]].concat();
        return Err(Problem::PathTooLong.at(&start));
    }
    budget.spend_on_name(prefix.len() + suffix.len())?;
    Ok([prefix, suffix].concat())
}

fn read_time(
    input: &mut Input<'_>,
    form: u8,
    previous: Time,
) -> Result<Option<Time>, ManifestError> {
    match form {
        TIME_NONE => return Ok(None),
        TIME_SAME => return Ok(Some(previous)),
        _ => {}
    }
    let zigzag = input.varint()?;
    let step = (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64);
    let seconds = previous.seconds.wrapping_add(step);
    let nanos = match form {
        TIME_NANOS => u32::from_le_bytes(input.array()?),
        _ => 0,
    };
    if nanos >= NANOS_PER_SECOND {
        return Err(input.malformed("a time's nanoseconds pass one second"));
    }
    Ok(Some(Time { seconds, nanos }))
}

fn unsupported(feature: &'static str, number: u64) -> ManifestError {
    ManifestError::Unsupported { feature, number }
}

/// The memory that decoding may still use. Each allocation is deducted before it is made, counted
/// as [`Manifest::heap_bytes`] counts it.
struct Budget {
    allowed: usize,
    spent: usize,
    name_bytes: usize,
}

impl Budget {
    fn spend(&mut self, bytes: usize) -> Result<(), ManifestError> {
        self.spent += bytes;
        let allowed = self.allowed;
        if self.spent > allowed {
            return Err(ManifestError::Memory { allowed });
        }
        Ok(())
    }

    fn spend_on_name(&mut self, len: usize) -> Result<(), ManifestError> {
        self.name_bytes += len;
        if self.name_bytes > MAX_NAME_BYTES {
            return Err(ManifestError::TooLong);
        }
        self.spend(name_cost(len))
    }
}

struct Input<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Input<'a> {
    fn rest(&self) -> &'a [u8] {
        &self.bytes[self.offset..]
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], ManifestError> {
        let taken = self.rest().first_chunk();
        let taken = *taken.ok_or_else(|| self.malformed(ENDS_EARLY))?;
        self.offset += N;
        Ok(taken)
    }

    fn counted(&mut self) -> Result<&'a [u8], ManifestError> {
        let len = usize::try_from(self.varint()?).ok();
        let taken = len.and_then(|len| self.rest().get(..len));
        let taken = taken.ok_or_else(|| self.malformed(ENDS_EARLY))?;
        self.offset += taken.len();
        Ok(taken)
    }

    fn varint(&mut self) -> Result<u64, ManifestError> {
        let mut value = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            if (shift == 63 && byte > 1) || (shift > 0 && byte == 0) {
                break;
            }
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err(self.malformed("a number is padded or passes 64 bits"))
    }

    /// Reads a list of fields. `known` is given each, and returns whether it understood the tag.
    /// Of the others, a critical field is refused and any other skipped.
    fn fields(
        &mut self,
        mut known: impl FnMut(u64, Input<'a>) -> Result<bool, ManifestError>,
    ) -> Result<(), ManifestError> {
        for _ in 0..self.varint()? {
            let (tag, len) = (self.varint()?, self.counted()?.len());
            let value = Input {
                bytes: &self.bytes[..self.offset],
                offset: self.offset - len,
            };
            if !known(tag, value)? && tag % 2 == 1 {
                return Err(unsupported("critical field", tag));
            }
        }
        Ok(())
    }

    fn malformed(&self, reason: &'static str) -> ManifestError {
        let offset = self.offset;
        ManifestError::Malformed { offset, reason }
    }
}
