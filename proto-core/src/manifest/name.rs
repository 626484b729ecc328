//! The rules for names, and how to print one safely.

use std::fmt::Write;

use super::{MAX_DEPTH, MAX_PART_LEN, MAX_PATH_LEN, ManifestError, Problem};

/// Makes a name safe to print.
///
/// Control characters, characters that reorder or hide text, and bytes that are not UTF-8 become
/// escapes. So does the backslash, so that different names never give the same string.
///
/// ```
/// use ripplecast_proto::manifest::escape;
///
/// assert_eq!(escape("résumé 1.pdf".as_bytes()), "résumé 1.pdf");
/// assert_eq!(escape(b"a\n\x1b[2J\xff"), r"a\n\x1b[2J\xff");
/// ```
pub fn escape(name: &[u8]) -> String {
    let mut out = String::with_capacity(name.len());
    for chunk in name.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                '\\' | '\n' | '\r' | '\t' => out.extend(c.escape_default()),
                c if c.is_ascii_control() => push_byte(&mut out, c as u8),
                c if c.is_control() || misleads(c) => out.extend(c.escape_unicode()),
                c => out.push(c),
            }
        }
        for &byte in chunk.invalid() {
            push_byte(&mut out, byte);
        }
    }
    out
}

/// Checks one top-level name.
pub fn check_name(part: &[u8]) -> Result<(), ManifestError> {
    check_path(part).map_err(|problem| problem.at(part))?;
    if part.contains(&b'/') {
        return Err(Problem::Slash.at(part));
    }
    Ok(())
}

/// Checks the rules that a path can break by itself.
pub fn check_path(path: &[u8]) -> Result<(), Problem> {
    if path.len() > MAX_PATH_LEN {
        return Err(Problem::PathTooLong);
    }
    if path.starts_with(b"/") {
        return Err(Problem::Absolute);
    }
    if path.contains(&0) {
        return Err(Problem::Nul);
    }
    if is_reserved(path) {
        return Err(Problem::Reserved);
    }
    for (depth, part) in path.split(|&byte| byte == b'/').enumerate() {
        match part {
            b"" | b"." | b".." => return Err(Problem::BadPart),
            _ if part.len() > MAX_PART_LEN => return Err(Problem::PartTooLong),
            _ if depth == MAX_DEPTH => return Err(Problem::TooDeep),
            _ => {}
        }
    }
    Ok(())
}

/// Checks that a file system could store this link target.
pub fn check_link_target(target: &[u8]) -> Result<(), Problem> {
    if target.is_empty() || target.len() > MAX_PATH_LEN || target.contains(&0) {
        return Err(Problem::BadTarget);
    }
    Ok(())
}

/// Whether a name is reserved for a receiver's state files. Case is ignored, as some file systems
/// ignore it.
pub fn is_reserved(name: &[u8]) -> bool {
    const PREFIX: &[u8] = b".ripplecast";
    name.get(..PREFIX.len())
        .is_some_and(|start| start.eq_ignore_ascii_case(PREFIX))
}

/// Whether a character could disguise a name: direction marks, line separators and invisible
/// characters. The joiners U+200C and U+200D are allowed, because Persian and Indic spelling and
/// emoji need them.
fn misleads(c: char) -> bool {
    matches!(
        c,
        '\u{61c}'
            | '\u{200b}'
            | '\u{200e}'..='\u{200f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}'
            | '\u{feff}'
            | '\u{fff9}'..='\u{fffb}'
    )
}

fn push_byte(out: &mut String, byte: u8) {
    // Writing to a string cannot fail.
    let _ = write!(out, "\\x{byte:02x}");
}
