//! Reads text as editors and spreadsheets save it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Decodes UTF-8, UTF-16 or Latin-1, with or without a byte-order mark. Every line ends in `\n`.
pub(crate) fn decode(file: &[u8]) -> String {
    // Most of the text is ASCII, which in UTF-16 has a zero in every other byte.
    let zeros = |first| {
        file.iter()
            .skip(first)
            .step_by(2)
            .filter(|&&it| it == 0)
            .count()
    };
    let encoding: &Encoding = match (zeros(0), zeros(1)) {
        (0, 0) if str::from_utf8(file).is_ok() => UTF_8,
        (0, 0) => WINDOWS_1252,
        (even, odd) if even > odd => UTF_16BE,
        _ => UTF_16LE,
    };
    // A byte-order mark overrides the guess.
    let (text, ..) = encoding.decode(file);
    text.replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_reads_alike() {
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let files: [Vec<u8>; 7] = [
            "*.o\ncafé\n".into(),
            "\u{feff}*.o\r\ncafé\r\n".into(),
            b"*.o\rcaf\xe9\r".into(),
            utf16("\u{feff}*.o\r\ncafé\r\n", u16::to_le_bytes),
            utf16("\u{feff}*.o\ncafé\n", u16::to_be_bytes),
            utf16("*.o\ncafé\n", u16::to_le_bytes),
            utf16("*.o\ncafé\n", u16::to_be_bytes),
        ];
        for file in files {
            assert_eq!(decode(&file), "*.o\ncafé\n", "{file:?}");
        }
    }
}
