//! Reads tables as editors, spreadsheets and scripts save them.
//!
//! [`Lines`] undoes the encoding and the line ends. [`Sheet`] drops comments and empty rows, and
//! splits the rest into cells. [`Sheet::numbers`] finds the columns, and the decimal mark.

mod lines;
mod number;
mod table;
#[cfg(test)]
mod tests;

use std::io::{self, Read};

pub use lines::Lines;
pub use table::Column;

/// The rows of a text table.
pub struct Sheet<'a> {
    lines: Lines<'a>,
    /// What a `sep=` line has declared.
    separator: Option<u8>,
}

/// A line with something on it.
pub struct Row {
    /// Its number, from 1.
    pub line: u64,
    text: String,
    separator: Option<u8>,
}

/// Why a table cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum SheetError {
    /// The reader failed, or the file is not text.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// A line is wrong.
    #[error("line {line}: {problem}")]
    Line {
        /// Its number, from 1.
        line: u64,
        /// What is wrong, and the cure.
        problem: String,
    },
    /// A number could mean two things.
    #[error("line {line}: {problem}")]
    Ambiguous {
        /// Its line's number, from 1.
        line: u64,
        /// The number, and what it could mean.
        problem: String,
    },
    /// It has more rows than were allowed.
    #[error("it has more than {0} rows")]
    TooLong(usize),
}

impl<'a> Sheet<'a> {
    /// Reads only as far as it takes to tell the encoding.
    pub fn new(reader: impl Read + 'a) -> io::Result<Self> {
        Ok(Sheet {
            lines: Lines::new(reader)?,
            separator: None,
        })
    }

    /// The next row, or `None` at the end.
    pub fn next_row(&mut self) -> io::Result<Option<Row>> {
        while let Some(mut text) = self.lines.next().transpose()? {
            if let Some(separator) = declared_separator(&text) {
                self.separator = Some(separator);
                continue;
            }
            text.truncate(comment_at(&text).unwrap_or(text.len()));
            let is_filler = |it: char| it.is_whitespace() || "\",;|".contains(it);
            if !text.chars().all(is_filler) {
                return Ok(Some(Row {
                    line: self.lines.number(),
                    text,
                    separator: self.separator,
                }));
            }
        }
        Ok(None)
    }
}

impl Row {
    /// Its cells, empty ones included. Unless one was declared, the separator is the first of
    /// [`SEPARATORS`] that the line has outside quotes.
    pub fn cells(&self) -> Vec<String> {
        let unquoted = || self.text.split('"').step_by(2);
        let has = |&separator: &u8| unquoted().any(|it| it.contains(char::from(separator)));
        let found = || SEPARATORS.into_iter().find(has);
        self.split(self.separator.or_else(found).unwrap_or(b','))
    }

    /// Its words, for a table that is aligned with spaces or written as `2: 0.5` or `2=0.5`.
    pub fn words(&self) -> Vec<String> {
        let words = (self.text).split(|it: char| it.is_ascii_whitespace() || ";|:=\"".contains(it));
        let words = words.map(|word| word.trim_matches(',').trim());
        words
            .filter(|it| !it.is_empty())
            .map(String::from)
            .collect()
    }

    fn split(&self, separator: u8) -> Vec<String> {
        // A parser for each of a trace's millions of lines would be slow, and only quotes need one.
        if !self.text.contains('"') {
            let cells = self.text.split(char::from(separator));
            return cells.map(|cell| cell.trim().into()).collect();
        }
        let mut reader = csv::ReaderBuilder::new()
            .has_headers(false)
            .delimiter(separator)
            .from_reader(self.text.as_bytes());
        let record = reader.records().flatten().next().unwrap_or_default();
        let cells = record
            .iter()
            .map(|cell| cell.trim().trim_matches('"').trim());
        cells.map(String::from).collect()
    }
}

/// The comma comes last, since beside any of the others it is a decimal mark.
const SEPARATORS: [u8; 4] = *b";\t|,";

/// Excel reads `sep=;` as a setting, and may save it back in quotes or with empty cells after it.
fn declared_separator(line: &str) -> Option<u8> {
    let (name, rest) = line.trim_start_matches('"').split_at_checked(4)?;
    let separator = rest.bytes().next().filter(u8::is_ascii)?;
    (name.eq_ignore_ascii_case("sep=") && !separator.is_ascii_alphanumeric()).then_some(separator)
}

/// A spreadsheet's error values start like comments, and must not make a row vanish.
fn comment_at(line: &str) -> Option<usize> {
    const ERRORS: [&str; 7] = [
        "#N/A", "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!",
    ];
    let mut marks = line.match_indices('#').map(|(at, _)| at);
    marks.find(|&at| !ERRORS.iter().any(|error| line[at..].starts_with(error)))
}
