//! The value of `--degrees`: a distribution's name, or a file of degrees and weights.

use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;

use ripplecast_lab::sheet::{Column, Sheet, SheetError};
use ripplecast_proto::code::Degrees;

const COLUMNS: [Column; 2] = [
    Column {
        names: &["degree"],
        is_whole: true,
    },
    Column {
        names: &["weight", "prob"],
        is_whole: false,
    },
];
/// A degree for every column of the largest block that the lab can simulate.
const MAX_ROWS: usize = 2_100_000;

pub(crate) fn parse(text: &str) -> Result<Degrees, String> {
    text.parse().or_else(|error| match File::open(text) {
        Ok(file) => read(file).map_err(|problem| format!("{text}: {problem}")),
        Err(cause) if cause.kind() == ErrorKind::PermissionDenied => {
            Err(format!("cannot read {text}: {cause}"))
        }
        Err(_) if is_like_path(text) => Err(format!("the file {text} is missing")),
        Err(_) => Err(format!("{error}, and no file has that name")),
    })
}

fn is_like_path(text: &str) -> bool {
    text.contains('/') || !text.contains([':', '=']) && Path::new(text).extension().is_some()
}

fn read(file: File) -> Result<Degrees, String> {
    let rows = Sheet::new(file).map_err(SheetError::from);
    let rows = rows.and_then(|sheet| sheet.numbers(COLUMNS, MAX_ROWS, |line, row| (line, row)));
    // Each row keeps its line, so that a complaint about it names the right one.
    let (mut table, mut lines) = (String::new(), 1);
    for (line, [degree, weight]) in rows.map_err(|error| error.to_string())? {
        table.extend((lines..line).map(|_| '\n'));
        table += &format!("{degree} {weight}");
        lines = line;
    }
    Degrees::from_table(&table).map_err(|error| error.to_string())
}
