//! Columns of numbers, under any titles and header.

use super::number::{MARKS, is_number, parse};
use super::{Row, Sheet, SheetError};

/// A column of numbers from 0 up.
#[derive(Clone, Copy)]
pub struct Column {
    /// Words that a header may have for it, in lower case. Messages use the first.
    pub names: &'static [&'static str],
    /// Whether its numbers are whole, and fit 32 bits.
    pub is_whole: bool,
}

/// A line of column names.
struct Header<const N: usize> {
    cells: usize,
    /// Where the wanted columns are, if it names them all.
    places: Option<[usize; N]>,
}

/// The rows so far, as read with one decimal mark, unless that has proved wrong.
type Reading<T> = Option<Vec<T>>;

impl Sheet<'_> {
    /// Reads the rest as at most `max_rows` rows of numbers. `keep` gets each with its line's number.
    pub fn numbers<const N: usize, T>(
        mut self,
        columns: [Column; N],
        max_rows: usize,
        keep: impl Fn(u64, [f64; N]) -> T,
    ) -> Result<Vec<T>, SheetError> {
        let (mut next, header) = self.skip_titles(columns)?;
        let mut readings: [Reading<T>; 2] = [Some(Vec::new()), Some(Vec::new())];
        let (mut ambiguity, mut rows) = (None, 0);
        while let Some(row) = next {
            let wrong = |problem| SheetError::Line {
                line: row.line,
                problem,
            };
            let cells = pick(&row, &header).ok_or_else(|| wrong(misfit(&row, columns)))?;
            let values = MARKS.map(|mark| read(&cells, columns, mark));
            if let [Ok(first), Ok(second)] = &values {
                // `1.500` is taken at its word where fractions are expected.
                let is_doubtful = |&at: &usize| {
                    first[at] != second[at] && (columns[at].is_whole || cells[at].contains(','))
                };
                let doubt = |at: usize| doubt(row.line, &cells[at], first[at], second[at]);
                ambiguity = ambiguity.or_else(|| (0..N).find(is_doubtful).map(doubt));
            }
            for (reading, values) in readings.iter_mut().zip(&values) {
                match (reading.as_mut(), values) {
                    (Some(rows), Ok(values)) => rows.push(keep(row.line, *values)),
                    _ => *reading = None,
                }
            }
            if readings.iter().all(Option::is_none) {
                let [with_point, with_comma] = values;
                let problem = with_point.err().filter(|_| with_comma.is_err());
                return Err(wrong(problem.unwrap_or_else(|| MIXED_MARKS.into())));
            }
            rows += 1;
            if rows > max_rows {
                return Err(SheetError::TooLong(max_rows));
            }
            next = self.next_row()?;
        }
        match (readings, ambiguity) {
            ([Some(_), Some(_)], Some(error)) => Err(error),
            ([with_point, with_comma], _) => Ok(with_point.or(with_comma).unwrap_or_default()),
        }
    }

    /// Returns the first row of numbers, and the header above it.
    fn skip_titles<const N: usize>(
        &mut self,
        columns: [Column; N],
    ) -> Result<(Option<Row>, Option<Header<N>>), SheetError> {
        // A line that may be a mistyped row. Only a header below it shows that it is a title.
        let (mut header, mut suspect) = (None, None);
        for _ in 0..MAX_TITLES {
            let Some(row) = self.next_row()? else { break };
            if pick(&row, &header).is_some_and(|cells| cells.iter().all(|it| is_number(it))) {
                if suspect.is_none() {
                    return Ok((Some(row), header));
                }
                break;
            }
            if is_like_numbers::<N>(&row) {
                suspect.get_or_insert(row);
            } else if let Some(found) = Header::of(&row, columns) {
                suspect.take_if(|_| header.is_none() || found.places.is_some());
                header = header
                    .filter(|it| it.places.is_some() && found.places.is_none())
                    .or(Some(found));
            }
        }
        let Some(row) = suspect else {
            return Ok((self.next_row()?, header));
        };
        let problem = match pick(&row, &header) {
            Some(cells) => read(&cells, columns, MARKS[0]).err().unwrap_or_default(),
            None => misfit(&row, columns),
        };
        Err(SheetError::Line {
            line: row.line,
            problem: format!("{problem}. If the line is a title, start it with #"),
        })
    }
}

impl<const N: usize> Header<N> {
    /// `None` if the row has too few cells to be one.
    fn of(row: &Row, columns: [Column; N]) -> Option<Self> {
        let cells = [row.cells(), row.words()].into_iter();
        let cells = cells.into_iter().find(|it| filled(it).count() >= N)?;
        let place = |column: Column| {
            let has_name = |cell: &String| {
                column
                    .names
                    .iter()
                    .any(|it| cell.to_lowercase().starts_with(it))
            };
            cells.iter().position(has_name)
        };
        let places: Option<Vec<_>> = columns.into_iter().map(place).collect();
        Some(Header {
            cells: cells.len(),
            places: places.and_then(|places| places.try_into().ok()),
        })
    }
}

/// The most lines above the first row of numbers, apart from comments.
const MAX_TITLES: usize = 32;
const MIXED_MARKS: &str = "it has another decimal mark than an earlier line; use points throughout";

fn filled(cells: &[String]) -> impl Iterator<Item = &String> {
    cells.iter().filter(|cell| !cell.is_empty())
}

/// A row's cells for the wanted columns: by the header's names, or else in order.
fn pick<const N: usize>(row: &Row, header: &Option<Header<N>>) -> Option<[String; N]> {
    let select = |cells: Vec<String>| {
        let named = header.as_ref().and_then(|header| {
            let has_extra = filled(cells.get(header.cells..).unwrap_or_default()).count() > 0;
            let cell = |at: usize| {
                cells
                    .get(at)
                    .filter(|it| !it.is_empty() && !has_extra)
                    .cloned()
            };
            header
                .places?
                .into_iter()
                .map(cell)
                .collect::<Option<Vec<_>>>()
        });
        let is_in_order = |it: &Header<N>| it.places.is_none_or(|places| places.is_sorted());
        let in_order = || {
            header
                .as_ref()
                .is_none_or(is_in_order)
                .then(|| filled(&cells).cloned().collect())
        };
        <[String; N]>::try_from(named.or_else(in_order)?).ok()
    };
    let are_numbers = |cells: &[String; N]| cells.iter().all(|cell| is_number(cell));
    match select(row.cells()) {
        Some(cells) if are_numbers(&cells) => Some(cells),
        cells => {
            let words = select(row.words());
            words.clone().filter(are_numbers).or(cells).or(words)
        }
    }
}

/// Whether a row looks more like numbers with a mistake than like a title.
fn is_like_numbers<const N: usize>(row: &Row) -> bool {
    let has_word = |cell: &&String| {
        cell.split(|it: char| !it.is_alphabetic())
            .any(|it| it.len() > 1)
    };
    [row.cells(), row.words()].iter().any(|cells| {
        let has_digit = filled(cells).any(|cell| cell.contains(|it: char| it.is_ascii_digit()));
        has_digit && filled(cells).find(has_word).is_none()
            || filled(cells).next().is_some_and(|cell| is_number(cell))
            || filled(cells).count() == N && filled(cells).any(|cell| is_number(cell))
    })
}

fn read<const N: usize>(
    cells: &[String; N],
    columns: [Column; N],
    mark: char,
) -> Result<[f64; N], String> {
    let mut values = [0.0; N];
    for ((value, cell), column) in values.iter_mut().zip(cells).zip(columns) {
        let is_whole = |value: f64| value.fract() == 0.0 && value <= u32::MAX.into();
        let fits = |&value: &f64| value >= 0.0 && (!column.is_whole || is_whole(value));
        let (name, kind) = (
            column.names[0],
            if column.is_whole {
                "whole number"
            } else {
                "number"
            },
        );
        let problem = || format!("{cell:?}, for {name}, is not a {kind} from 0 up");
        *value = parse(cell, mark).filter(fits).ok_or_else(problem)?.abs();
    }
    Ok(values)
}

fn misfit<const N: usize>(row: &Row, columns: [Column; N]) -> String {
    let (names, cells) = (columns.map(|it| it.names[0]).join(" and "), row.cells());
    let count = filled(&cells).count().max(row.words().len());
    let cure = match count > N {
        true => {
            "; a decimal comma needs semicolons between the columns, and other columns need a header"
        }
        false => "",
    };
    format!("it should have {N} values, for {names}, and has {count}{cure}")
}

fn doubt(line: u64, cell: &str, first: f64, second: f64) -> SheetError {
    let problem = format!("{cell:?} could be {first} or {second}; write the one that you mean");
    SheetError::Ambiguous { line, problem }
}
