//! Numbers and lists of them. A comma separates a list's items, so it cannot be part of a number.

use std::io::{self, Write};

/// The value of a flag that takes several numbers.
#[derive(Clone, Debug)]
pub(super) struct List<T> {
    values: Vec<T>,
    /// What to say, if it could as well have been meant as one number.
    doubt: Option<String>,
}

pub(super) fn whole<T: std::str::FromStr>(text: &str) -> Result<T, String> {
    text.trim().parse().map_err(|_| match ungrouped(text) {
        Some(digits) => format!("write {digits}, with nothing between the thousands"),
        None => "it is not a whole number, or is too large".into(),
    })
}

pub(super) fn real(text: &str) -> Result<f64, String> {
    text.trim().parse().map_err(|_| match with_point(text) {
        Some(number) => format!("write {number}, with a decimal point"),
        None => "it is not a number".into(),
    })
}

/// `1,024` is refused, since nobody writes 24 so. `2,979` is two numbers, as `64,256` is, with a note.
pub(super) fn wholes<T: std::str::FromStr>(text: &str) -> Result<List<T>, String> {
    let is_group = |item: &str| item.len() == 3 && item.starts_with('0');
    if text.split(',').skip(1).any(is_group) {
        let example = ungrouped(text).unwrap_or("1024".into());
        return Err(format!(
            "a comma separates values, so write thousands like {example}"
        ));
    }
    list(text, whole, ungrouped(text).filter(|_| text.contains(',')))
}

/// A list of numbers that may have decimals, each of which `item` parses.
pub(super) fn reals(
    text: &str,
    item: fn(&str) -> Result<f64, String>,
) -> Result<List<f64>, String> {
    list(text, item, with_point(text)).map_err(|error| match with_point(text) {
        Some(number) => {
            format!("a comma separates values, so write {number} for one; else {error}")
        }
        None => error,
    })
}

/// The values of all occurrences of `flag`.
pub(super) fn values<T>(flag: &str, lists: Vec<List<T>>) -> Vec<T> {
    for doubt in lists.iter().flat_map(|list| &list.doubt) {
        // A closed stderr must not end the run.
        drop(writeln!(io::stderr(), "note: {flag} {doubt}"));
    }
    lists.into_iter().flat_map(|list| list.values).collect()
}

fn list<T>(
    text: &str,
    item: fn(&str) -> Result<T, String>,
    as_one: Option<String>,
) -> Result<List<T>, String> {
    let items = Vec::from_iter(text.split(','));
    Ok(List {
        values: items.iter().copied().map(item).collect::<Result<_, _>>()?,
        doubt: as_one.map(|one| {
            format!(
                "{text} is read as {}; for one value, write {one}",
                items.join(" and ")
            )
        }),
    })
}

/// The digits of a number with thousands, such as `10,000` or `10 000`.
fn ungrouped(text: &str) -> Option<String> {
    let groups = Vec::from_iter(text.trim().split([',', '.', '_', ' ', '\'']));
    let (first, rest) = groups.split_first()?;
    let is_sound =
        (1..=3).contains(&first.len()) && !rest.is_empty() && rest.iter().all(|it| it.len() == 3);
    Some(groups.concat()).filter(|digits| is_sound && is_digits(digits))
}

/// `0.5%` for `0,5%`.
fn with_point(text: &str) -> Option<String> {
    let (whole, fraction) = text.trim().split_once(',')?;
    (is_digits(whole) && is_digits(fraction.trim_end_matches('%')))
        .then(|| format!("{whole}.{fraction}"))
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lab::loss;

    #[test]
    fn a_list_that_could_be_one_number_is_refused_or_noted() {
        for (text, values, one) in [
            ("100,1000", &[100, 1000][..], None),
            ("1024", &[1024], None),
            ("2,979", &[2, 979], Some("2979")),
        ] {
            let list = wholes::<u32>(text).unwrap();
            assert_eq!(list.values, values);
            assert_eq!(
                list.doubt.as_deref().and_then(|it| it.rsplit(' ').next()),
                one
            );
        }
        for (text, cure) in [
            ("1,024", "1024"),
            ("10,000,000", "10000000"),
            ("100,1,000", "thousands"),
            ("1.000", "1000"),
        ] {
            assert!(wholes::<u32>(text).unwrap_err().contains(cure), "{text}");
        }
        assert!(
            reals("0,5%", loss)
                .unwrap()
                .doubt
                .unwrap()
                .ends_with("0.5%")
        );
        assert!(reals("2,5%", loss).unwrap_err().contains("2.5%"));
        assert_eq!(reals("0%,5%", loss).unwrap().doubt, None);
        assert!(real("0,03").unwrap_err().contains("0.03"));
        assert!(whole::<u32>("1,000").unwrap_err().contains("1000"));
    }
}
