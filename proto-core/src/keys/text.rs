//! The text of a key file. It is written in one form, and parsed leniently, since an editor or a
//! mail program may have reformatted it.

use super::{KeyError, KeyKind};

const VERSION: u32 = 1;
const CHECK_LEN: usize = 4;
/// The number of hexadecimal digits in a key and its checksum.
const DIGITS: usize = 2 * (32 + CHECK_LEN);

pub(super) fn write(kind: KeyKind, key: &[u8; 32], fingerprint: &str) -> String {
    let advice = match kind {
        KeyKind::Shared => "Secret: give it only to the sender and the receivers, for --key.",
        KeyKind::Signing => "Secret: keep it on the sender, for --sign.",
        KeyKind::Public => "Not secret: give it to the receivers, for --trust.",
    };
    let (label, digits, check) = (label(kind), hex(key), hex(&check(kind, key)));
    format!("# Ripplecast {kind} key {fingerprint}\n# {advice}\n{label} {digits}{check}\n")
}

pub(super) fn parse_one(file: &[u8], expected: KeyKind) -> Result<[u8; 32], KeyError> {
    match parse(file, expected)?[..] {
        [key] => Ok(key),
        ref keys => Err(KeyError::Several(keys.len())),
    }
}

/// Parses every key in a file. On success there is at least one.
pub(super) fn parse(file: &[u8], expected: KeyKind) -> Result<Vec<[u8; 32]>, KeyError> {
    let text = decode(file).replace("\r\n", "\n");
    let mut words = words(&text).peekable();
    let mut keys = Vec::new();
    while let Some((line, word)) = words.next() {
        let (found, version) = parse_label(word).ok_or(KeyError::NotAKey { line, expected })?;
        if found != expected {
            return Err(KeyError::WrongKind { found, expected });
        }
        if version != VERSION {
            return Err(KeyError::Version { line, version });
        }
        // The digits may have been wrapped or grouped.
        let mut digits = String::new();
        while digits.len() < DIGITS
            && let Some((_, word)) = words.next_if(|(_, word)| parse_label(word).is_none())
        {
            digits.push_str(word);
        }
        let key = parse_digits(found, &digits);
        keys.push(key.map_err(|reason| KeyError::Damaged { line, reason })?);
    }
    if keys.is_empty() {
        return Err(KeyError::Empty { expected });
    }
    Ok(keys)
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn label(kind: KeyKind) -> String {
    format!("ripplecast-{kind}-v{VERSION}")
}

/// A key's checksum. It covers the label too, so that a secret key relabelled as a public key does
/// not load.
fn check(kind: KeyKind, key: &[u8; 32]) -> [u8; CHECK_LEN] {
    let mut check = [0; CHECK_LEN];
    let mut hasher = blake3::Hasher::new_derive_key("ripplecast key file check 1");
    hasher.update(label(kind).as_bytes()).update(key);
    hasher.finalize_xof().fill(&mut check);
    check
}

fn parse_label(word: &str) -> Option<(KeyKind, u32)> {
    let word = word.to_ascii_lowercase();
    let (kind, version) = word.strip_prefix("ripplecast-")?.split_once("-v")?;
    let kind = match kind {
        "shared" => KeyKind::Shared,
        "signing" => KeyKind::Signing,
        "public" => KeyKind::Public,
        _ => return None,
    };
    Some((kind, version.parse().ok()?))
}

fn parse_digits(kind: KeyKind, digits: &str) -> Result<[u8; 32], &'static str> {
    let values: Option<Vec<u32>> = digits.chars().map(|c| c.to_digit(16)).collect();
    let values = values.ok_or("has a character other than 0-9 and a-f")?;
    if values.len() < DIGITS {
        return Err("is cut short");
    }
    if values.len() > DIGITS {
        return Err("has too many digits");
    }
    let byte = |i: usize| (values[2 * i] << 4 | values[2 * i + 1]) as u8;
    let key = std::array::from_fn(byte);
    if check(kind, &key) != std::array::from_fn(|i| byte(32 + i)) {
        return Err("fails its check, so a character is wrong");
    }
    Ok(key)
}

/// Every word outside comments, with its line number.
fn words(text: &str) -> impl Iterator<Item = (usize, &str)> {
    // Joining files leaves byte-order marks in the middle, and NUL or Ctrl-Z may pad the end.
    let is_space = |c: char| c.is_whitespace() || "\u{feff}\u{200b}\0\x1a".contains(c);
    (1..)
        .zip(text.split(['\n', '\r']))
        .flat_map(move |(number, line)| {
            let code = line.split_once('#').map_or(line, |(code, _)| code);
            let words = code.split(is_space).filter(|word| !word.is_empty());
            words.map(move |word| (number, word))
        })
}

/// Decodes the file's text. Keys are ASCII, so bytes that do not decode are either in a comment or
/// refused by the parser.
fn decode(file: &[u8]) -> String {
    // Searching for the label in UTF-16 finds the byte order, with or without a byte-order mark.
    let (pairs, _) = file.as_chunks::<2>();
    for unit in [u16::from_le_bytes, u16::from_be_bytes] {
        let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
        let text = String::from_utf16_lossy(&units);
        let has_label = || words(&text).any(|(_, word)| parse_label(word).is_some());
        if text.starts_with('\u{feff}') || has_label() {
            return text;
        }
    }
    String::from_utf8_lossy(file).into_owned()
}
