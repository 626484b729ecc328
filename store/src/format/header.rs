//! The header, with which every shard describes itself and its set.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;

use super::SetId;
use crate::error::{Context, Error};
use crate::layout::Spec;

#[derive(Clone)]
pub(crate) struct Header {
    pub(crate) shard: usize,
    pub(crate) set: Description,
}

/// What the shards of a set have in common. It follows from the original's name, its content and
/// the layout alone, so shards made on different machines belong together.
#[derive(Clone)]
pub(crate) struct Description {
    pub(crate) spec: Spec,
    pub(crate) draw: u16,
    pub(crate) piece: u32,
    pub(crate) len: u64,
    pub(crate) hash: [u8; 32],
    pub(crate) name: String,
}

pub(crate) enum HeaderError {
    Io(io::Error),
    /// Not a shard, or one whose header has rotted.
    Absent,
    /// A sound header that this version cannot use; the reason follows a file name.
    Unsupported(String),
}

const MAGIC: &[u8; 8] = b"RPLSHARD";
const VERSION: u16 = 1;
/// The magic, the version and the header's length. With the checksum at the header's end they
/// stay put in every version, so that a newer shard is never mistaken for a damaged one.
const PREAMBLE: usize = 12;
const SPEC: usize = 32;
const FIXED: usize = 92;
const CHECKSUM: usize = 32;
/// These bound memory, and keep every offset far from overflow.
const PIECES: std::ops::RangeInclusive<u32> = 4 << 10..=64 << 10;
pub(crate) const MAX_LEN: u64 = 1 << 60;

impl Header {
    pub(crate) fn of(path: &Path) -> Result<Self, HeaderError> {
        // Asked before opening, which would block on a pipe.
        if !fs::metadata(path).map_err(HeaderError::Io)?.is_file() {
            return Err(HeaderError::Io(io::Error::other("not a regular file")));
        }
        Self::read(&File::open(path).map_err(HeaderError::Io)?)
    }

    /// Gives `None` unless `path` is a shard that this version can read.
    pub(crate) fn if_shard(path: &Path) -> Result<Option<Self>, Error> {
        match Self::of(path) {
            Err(HeaderError::Io(error)) => Err(error).if_usable("read", path),
            other => Ok(other.ok()),
        }
    }

    fn read(file: &File) -> Result<Self, HeaderError> {
        let read = |len| {
            let mut bytes = vec![0; len];
            match file.read_exact_at(&mut bytes, 0) {
                Ok(()) => Ok(bytes),
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => Err(HeaderError::Absent),
                Err(error) => Err(HeaderError::Io(error)),
            }
        };
        let preamble = read(PREAMBLE)?;
        let len = usize::from(u16::from_le_bytes([preamble[10], preamble[11]]));
        if !preamble.starts_with(MAGIC) || len < PREAMBLE + CHECKSUM {
            return Err(HeaderError::Absent);
        }
        let bytes = read(len)?;
        let (fields, checksum) = bytes.split_at(len - CHECKSUM);
        if blake3::hash(fields) != *checksum {
            return Err(HeaderError::Absent);
        }
        Self::decode(fields).map_err(HeaderError::Unsupported)
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        for word in [VERSION, self.set.header_len() as u16, self.shard as u16] {
            bytes.extend(word.to_le_bytes());
        }
        bytes.extend(self.set.encode(&self.set.spec.to_string()));
        bytes.extend(blake3::hash(&bytes).as_bytes());
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        let version = u16::from_le_bytes(field(bytes, 8));
        if version != VERSION {
            return Err(format!("is in shard format {version}"));
        }
        let unknown = || "has a header that this version does not understand".to_string();
        let name = bytes.get(FIXED..).ok_or_else(unknown)?;
        let name = String::from_utf8(name.to_vec()).map_err(|_| unknown())?;
        let text = String::from_utf8_lossy(&bytes[FIXED - SPEC..FIXED]);
        let text = text.trim_end_matches('\0');
        let spec = Spec::parse(text).ok().filter(|spec| spec.check().is_ok());
        let set = Description {
            draw: u16::from_le_bytes(field(bytes, 14)),
            piece: u32::from_le_bytes(field(bytes, 16)),
            len: u64::from_le_bytes(field(bytes, 20)),
            hash: field(bytes, 28),
            spec: spec.ok_or_else(|| format!("has the unknown layout {text:?}"))?,
            name,
        };
        if !PIECES.contains(&set.piece) || set.len > MAX_LEN || check_name(&set.name).is_err() {
            return Err(unknown());
        }
        let shard = u16::from_le_bytes(field(bytes, 12)).into();
        Ok(Self { shard, set })
    }
}

impl Description {
    pub(crate) fn id(&self) -> SetId {
        let fields = self.encode(&self.spec.identity());
        blake3::derive_key("ripplecast shard set 1", &fields)
    }

    pub(crate) fn header_len(&self) -> usize {
        FIXED + self.name.len() + CHECKSUM
    }

    fn encode(&self, spec: &str) -> Vec<u8> {
        let mut bytes = self.draw.to_le_bytes().to_vec();
        bytes.extend(self.piece.to_le_bytes());
        bytes.extend(self.len.to_le_bytes());
        bytes.extend(self.hash);
        bytes.extend(spec.bytes().chain([0; SPEC]).take(SPEC));
        bytes.extend(self.name.bytes());
        bytes
    }
}

/// A name may be joined to a folder when the file is restored, so it must not lead out of one.
pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    if matches!(name, "" | "." | "..") || name.len() > 1024 || name.contains(['/', '\0']) {
        return Err(Error::Invalid(format!(
            "{name:?} cannot name a set of shards. Use a file's base name, without folders"
        )));
    }
    Ok(())
}

fn field<const N: usize>(bytes: &[u8], offset: usize) -> [u8; N] {
    std::array::from_fn(|i| bytes[offset + i])
}
