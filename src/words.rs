//! Small pieces of text that several commands print.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use ripplecast_receiver::{Manifest, escape};

use crate::units;

pub(crate) fn count(number: impl ToString, noun: &str) -> String {
    match number.to_string().as_str() {
        "1" => format!("1 {noun}"),
        number => format!("{number} {noun}s"),
    }
}

pub(crate) fn percent(fraction: f64) -> String {
    format!("{:.1}%", fraction * 100.0)
}

pub(crate) fn path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// For JSON: the path itself wherever JSON can hold it.
pub(crate) fn exact_path(exact: &Path) -> String {
    exact.to_str().map_or_else(|| path(exact), str::to_owned)
}

/// A transfer's name, and what it holds.
pub(crate) fn contents(name: &[u8], manifest: Option<&Manifest>) -> String {
    let name = escape(name);
    let Some(manifest) = manifest else {
        return format!("{name} (a stream)");
    };
    let (size, files) = (units::size(manifest.size()), manifest.file_count());
    match (manifest.top_level().count(), manifest.entries().len()) {
        (_, 1) => format!("{name} ({size})"),
        (0 | 1, _) => format!("{name} ({}, {size})", count(files, "file")),
        (names, _) => format!(
            "{name} and {} more ({}, {size})",
            names - 1,
            count(files, "file")
        ),
    }
}

/// How a transfer is packed, to follow its [`contents`].
pub(crate) fn packing(manifest: Option<&Manifest>, is_compressed: bool) -> String {
    match manifest.and_then(Manifest::base) {
        Some(base) => format!(" as an update to {}", escape(base.name())),
        None if is_compressed => " compressed".into(),
        None => String::new(),
    }
}

/// The hash of a transfer that is one file, as `b3sum` prints it.
pub(crate) fn file_hash(manifest: Option<&Manifest>) -> Option<String> {
    let [entry] = manifest?.entries() else {
        return None;
    };
    Some(entry.hash()?.iter().map(|b| format!("{b:02x}")).collect())
}

/// One word of a shell command.
pub(crate) fn quote(word: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"_-+.,/:@%".contains(byte);
    let text = String::from_utf8_lossy(word);
    if !word.is_empty() && word.iter().all(is_plain) {
        text.into_owned()
    } else if escape(word) == text.replace('\\', r"\\") {
        format!("'{}'", text.replace('\'', r"'\''"))
    } else {
        format!("$'{}'", word.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_are_quoted_for_a_shell() {
        assert_eq!(quote(b"keys/a.key"), "keys/a.key");
        assert_eq!(quote(b"[ff15::1]:9"), "'[ff15::1]:9'");
        assert_eq!(quote(b"it's $HOME\\"), r"'it'\''s $HOME\'");
        assert_eq!(quote(b"a\n\xff'"), r"$'a\n\xff\''");
        assert_eq!(quote(b""), "''");
    }
}
