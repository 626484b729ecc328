//! The names of state folders, and of what is in them.

use std::ffi::OsStr;
use std::io;

/// The file that carries the header, the marks and the lock.
pub(crate) const STATE: &str = "state";
/// The folder that mirrors what will be published.
pub(crate) const TREE: &str = "tree";
/// The folder of the unfinished blocks' logs.
pub(crate) const SYMBOLS: &str = "symbols";
/// The file that describes the transfer to a listing.
pub(crate) const SUMMARY: &str = "summary";
/// Where version 1 kept its symbols.
pub(crate) const SPOOL: &str = "spool";

const PREFIX: &str = ".ripplecast-";

pub(crate) fn random_id() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(error.to_string()))
}

/// The block whose log has this name.
pub(crate) fn block_of(name: &OsStr) -> Option<u32> {
    let block: u32 = name.to_str()?.parse().ok()?;
    (*name == *block.to_string()).then_some(block)
}

/// The name of the state folder for the `number`th receiver of a transfer, from 1.
pub(crate) fn folder_name(id: u64, number: u32) -> String {
    match number {
        1 => format!("{PREFIX}{id:016x}"),
        _ => format!("{PREFIX}{id:016x}-{number}"),
    }
}

/// Whether some file system could take this top-level name for that of a state folder.
pub(crate) fn is_reserved(name: &[u8]) -> bool {
    // Case folding maps a few other letters to ASCII, and some file systems skip invisible ones.
    let upper = String::from_utf8_lossy(name).to_uppercase();
    let shown = upper.chars().filter(|&letter| !is_invisible(letter));
    shown.collect::<String>().starts_with(".RIPPLECAST")
}

fn is_invisible(letter: char) -> bool {
    matches!(letter, '\u{ad}' | '\u{34f}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}'
        | '\u{2060}'..='\u{206f}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}')
}

/// The transfer whose state folder has this name.
pub(crate) fn id_of(name: &str) -> Option<u64> {
    let rest = name.strip_prefix(PREFIX)?;
    let (id, number) = rest.split_once('-').unwrap_or((rest, "1"));
    let id = u64::from_str_radix(id, 16).ok()?;
    (folder_name(id, number.parse().ok()?) == name).then_some(id)
}

/// Whether this is the name of a folder that `recv --keep-shard` receives into.
pub(crate) fn is_shard_folder(name: &str) -> bool {
    let shard = name
        .strip_prefix(PREFIX)
        .and_then(|rest| rest.strip_prefix("shard-"));
    shard.is_some_and(|number| number.parse::<u32>().is_ok())
}
