//! The shard file: a header, a table of tags, and the pieces. `docs/shards.md` specifies it.

mod geometry;
mod header;
mod writer;

pub(crate) use geometry::Geometry;
pub(crate) use header::{Description, Header, HeaderError, MAX_LEN, check_name};
pub(crate) use writer::ShardWriter;

/// The file name of a shard: `shard-07`, `shard-123`.
pub fn shard_name(shard: usize) -> String {
    format!("shard-{shard:02}")
}

/// The number in a name that [`shard_name`] makes.
pub(crate) fn shard_number(path: &std::path::Path) -> Option<usize> {
    let name = path.file_name()?.to_str()?;
    let number = name.strip_prefix("shard-")?.parse().ok()?;
    (shard_name(number) == name).then_some(number)
}

pub(crate) const TAG: usize = 16;

pub(crate) type SetId = [u8; 32];

pub(crate) fn digest(piece: &[u8]) -> [u8; TAG] {
    shorten(blake3::hash(piece))
}

/// Binds a piece to its set, shard and place, so that a sound piece in the wrong place fails too.
/// It is a second step because the set's identity is known only once the file has been read.
pub(crate) fn tag(set: &SetId, shard: usize, piece: u64, digest: &[u8]) -> [u8; TAG] {
    let mut hasher = blake3::Hasher::new_keyed(set);
    hasher.update(&(shard as u16).to_le_bytes());
    hasher.update(&piece.to_le_bytes());
    shorten(hasher.update(digest).finalize())
}

fn shorten(hash: blake3::Hash) -> [u8; TAG] {
    std::array::from_fn(|i| hash.as_bytes()[i])
}
