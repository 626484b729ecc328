//! Lines of text, whatever the encoding and the line ends.

use std::io::{self, BufRead, BufReader, Read};

use encoding_rs::{UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;

/// Decodes UTF-8, UTF-16 or Latin-1, with or without a byte-order mark. Lines may end in LF, CR LF
/// or CR.
pub struct Lines<'a> {
    reader: Box<dyn BufRead + 'a>,
    number: u64,
    /// The last line ended in CR, so an LF that follows belongs to it.
    is_after_return: bool,
}

impl<'a> Lines<'a> {
    /// Reads only as far as it takes to tell the encoding.
    pub fn new(mut reader: impl Read + 'a) -> io::Result<Self> {
        let mut head = Vec::new();
        reader.by_ref().take(HEAD).read_to_end(&mut head)?;
        if let Some((_, what)) = FOREIGN.iter().find(|(magic, _)| head.starts_with(magic)) {
            return Err(not_text(format!(
                "it is {what}. Save it as CSV or text, in UTF-8"
            )));
        }
        // Most of the text is ASCII, which in UTF-16 has a zero in every other byte.
        let zeros = |first| {
            head.iter()
                .skip(first)
                .step_by(2)
                .filter(|&&it| it == 0)
                .count()
        };
        let guess = match (zeros(0), zeros(1)) {
            (0, 0) => None,
            (even, odd) if even > odd => Some(UTF_16BE),
            _ => Some(UTF_16LE),
        };
        let decoded = DecodeReaderBytesBuilder::new()
            .encoding(guess)
            .bom_override(true)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(io::Cursor::new(head).chain(reader));
        Ok(Lines {
            reader: Box::new(BufReader::new(decoded)),
            number: 0,
            is_after_return: false,
        })
    }

    /// The number of the latest line, from 1.
    pub fn number(&self) -> u64 {
        self.number
    }

    fn read_line(&mut self) -> io::Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        while line.len() <= MAX_LINE {
            let bytes = self.reader.fill_buf()?;
            let Some(&first) = bytes.first() else {
                return Ok((!line.is_empty()).then_some(line));
            };
            let start = usize::from(std::mem::take(&mut self.is_after_return) && first == b'\n');
            let end = (start..bytes.len()).find(|&at| matches!(bytes[at], b'\n' | b'\r'));
            line.extend_from_slice(&bytes[start..end.unwrap_or(bytes.len())]);
            self.is_after_return = end.is_some_and(|at| bytes[at] == b'\r');
            let used = end.map_or(bytes.len(), |at| at + 1);
            self.reader.consume(used);
            if end.is_some() {
                return Ok(Some(line));
            }
        }
        let number = self.number + 1;
        Err(not_text(format!(
            "line {number} is far too long for a table or a list"
        )))
    }
}

impl Iterator for Lines<'_> {
    type Item = io::Result<String>;

    fn next(&mut self) -> Option<Self::Item> {
        let line = self.read_line().transpose()?;
        self.number += 1;
        Some(line.map(|bytes| {
            let latin = |error: std::string::FromUtf8Error| {
                let (text, _) = WINDOWS_1252.decode_without_bom_handling(error.as_bytes());
                text.into_owned()
            };
            let mut text = String::from_utf8(bytes).unwrap_or_else(latin);
            // Files that were joined keep their byte-order marks, and DOS ends a file with Ctrl-Z.
            text.retain(|it| !matches!(it, '\u{feff}' | '\u{1a}'));
            text
        }))
    }
}

const HEAD: u64 = 4096;
const MAX_LINE: usize = 64 << 10;
/// Files that people mistake for text, by their first bytes.
const FOREIGN: [(&[u8], &str); 7] = [
    (b"PK\x03\x04", "a spreadsheet's own file, or a zip archive"),
    (b"\xd0\xcf\x11\xe0", "a spreadsheet's own file"),
    (b"\x1f\x8b", "compressed with gzip"),
    (b"\x93NUMPY", "one of numpy's binary files"),
    (b"{\\rtf", "rich text"),
    (b"\xff\xfe\0\0", "in UTF-32"),
    (b"\0\0\xfe\xff", "in UTF-32"),
];

fn not_text(problem: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, problem)
}
