//! A number as it is written where the decimal mark is a point, and where it is a comma.

/// The two decimal marks. Whichever a file has, the other may group its thousands.
pub(super) const MARKS: [char; 2] = ['.', ','];

/// The value of `cell` if `mark` is the decimal mark. It may have an exponent or a percent sign.
pub(super) fn parse(cell: &str, mark: char) -> Option<f64> {
    let (text, scale) = (cell.strip_suffix('%')).map_or((cell, 1.0), |it| (it.trim_end(), 100.0));
    let (sign, text) = text
        .strip_prefix('-')
        .map_or((1.0, text), |rest| (-1.0, rest));
    let text = text.strip_prefix('+').unwrap_or(text);
    let (whole, rest) = text.split_at(text.find([mark, 'e', 'E']).unwrap_or(text.len()));
    // No one groups the digits before an exponent, so `1.000e+00` is 1.
    let can_group = !text.contains(['e', 'E']);
    let is_grouping =
        |it: char| can_group && (MARKS.contains(&it) || "'\u{2019}\u{a0}\u{202f}".contains(it));
    let is_plain = |it: char| it.is_ascii_digit() || it == mark || "eE+-".contains(it);
    let is_sound = |(at, group): (usize, &str)| {
        group.bytes().all(|it| it.is_ascii_digit())
            && match at {
                0 if group == whole => true,
                0 => (1..=3).contains(&group.len()) && !group.starts_with('0'),
                _ => group.len() == 3,
            }
    };
    if !whole.split(is_grouping).enumerate().all(is_sound) || !rest.chars().all(is_plain) {
        return None;
    }
    let digits = whole.chars().filter(char::is_ascii_digit);
    let plain =
        String::from_iter(digits.chain(rest.chars().map(|it| if it == mark { '.' } else { it })));
    let value = plain
        .parse::<f64>()
        .ok()
        .filter(|value| value.is_finite())?;
    Some(sign * value / scale)
}

/// Whether `cell` is a number under either mark.
pub(super) fn is_number(cell: &str) -> bool {
    MARKS.iter().any(|&mark| parse(cell, mark).is_some())
}
