//! Degree distributions as text.

use std::fmt;
use std::str::FromStr;

use super::{
    DEFAULT_C, DEFAULT_DELTA, DEFAULT_EPSILON, DEFAULT_LOG_C, DEFAULT_PAPER_C, DegreeTable, Degrees,
};
use crate::code::CodeError;

impl Degrees {
    /// Reads a table with a degree and its weight on each line.
    ///
    /// Spaces, commas, semicolons, colons or `=` separate the two. `#` starts a comment, the first
    /// line may be a header, and the weights need not add up to 1.
    pub fn from_table(text: &str) -> Result<Self, CodeError> {
        let mut entries = Vec::new();
        let mut first = true;
        for (number, line) in text.trim_start_matches('\u{FEFF}').lines().enumerate() {
            let line = line.split('#').next().unwrap_or_default();
            let separator = |c: char| c.is_whitespace() || ",;:=\"".contains(c);
            let fields: Vec<_> = line
                .split(separator)
                .filter(|field| !field.is_empty())
                .collect();
            if fields.is_empty() {
                continue;
            }
            // A header names its columns, so a line with a number in it is a mistyped row.
            let is_name = |field: &&str| field.starts_with(char::is_alphabetic);
            let is_mistyped = fields.len() == 2 && entry("1", fields[1]).is_ok();
            let header = std::mem::take(&mut first) && is_name(&fields[0]) && !is_mistyped;
            let parsed = match fields[..] {
                _ if header => continue,
                [degree, weight] => entry(degree, weight),
                _ => Err("write a degree and a weight, such as `2 0.5`".to_owned()),
            };
            entries.push(parsed.map_err(|problem| bad(format!("line {}: {problem}", number + 1)))?);
        }
        table(entries)
    }
}

impl FromStr for Degrees {
    type Err = CodeError;

    fn from_str(text: &str) -> Result<Self, CodeError> {
        let text = text.to_ascii_lowercase();
        let (name, rest) = text.split_once(':').unwrap_or((&text, ""));
        let name = name.trim();
        let mut pairs = Vec::new();
        for pair in rest
            .split(',')
            .map(str::trim)
            .filter(|pair| !pair.is_empty())
        {
            let Some((key, value)) = pair.split_once('=') else {
                let is_fraction =
                    !pairs.is_empty() && pair.starts_with(|it: char| it.is_ascii_digit());
                let cure = if is_fraction {
                    "; write decimals with a point"
                } else {
                    ""
                };
                return Err(bad(format!("{pair:?} is not of the form name=value{cure}")));
            };
            pairs.push((key.trim(), value.trim()));
        }
        let robust = |c| [("c", c), ("delta", DEFAULT_DELTA)];
        let degrees = match name {
            "default" => values(name, &pairs, []).map(|[]| Self::Default),
            "all-at-once" => values(name, &pairs, []).map(|[]| Self::AllAtOnce),
            "ideal" => values(name, &pairs, []).map(|[]| Self::Ideal),
            "robust" => {
                values(name, &pairs, robust(DEFAULT_C)).map(|[c, delta]| Self::Robust { c, delta })
            }
            "robust-paper" => values(name, &pairs, robust(DEFAULT_PAPER_C))
                .map(|[c, delta]| Self::RobustPaper { c, delta }),
            "capped" => values(name, &pairs, [("epsilon", DEFAULT_EPSILON)])
                .map(|[epsilon]| Self::Capped { epsilon }),
            "log" => values(name, &pairs, [("c", DEFAULT_LOG_C)]).map(|[c]| Self::Log { c }),
            "table" => {
                let entries = pairs.iter().map(|(degree, weight)| entry(degree, weight));
                table(entries.collect::<Result<_, _>>().map_err(bad)?)
            }
            _ => Err(bad(format!(
                "{name:?} is none of default, all-at-once, ideal, robust, robust-paper, capped, \
                 log and table"
            ))),
        }?;
        degrees.check()?;
        Ok(degrees)
    }
}

impl fmt::Display for Degrees {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self {
            Self::Default => "default".to_owned(),
            Self::AllAtOnce => "all-at-once".to_owned(),
            Self::Ideal => "ideal".to_owned(),
            Self::Robust { c, delta } => format!("robust:c={c},delta={delta}"),
            Self::RobustPaper { c, delta } => format!("robust-paper:c={c},delta={delta}"),
            Self::Capped { epsilon } => format!("capped:epsilon={epsilon}"),
            Self::Log { c } => format!("log:c={c}"),
            Self::Table(DegreeTable(entries)) => {
                let entries: Vec<_> = entries
                    .iter()
                    .map(|(d, weight)| format!("{d}={weight}"))
                    .collect();
                format!("table:{}", entries.join(","))
            }
        })
    }
}

fn bad(problem: String) -> CodeError {
    CodeError::BadDegrees(problem)
}

/// The value of each parameter, in the order of `defaults`.
fn values<const N: usize>(
    name: &str,
    pairs: &[(&str, &str)],
    defaults: [(&str, f64); N],
) -> Result<[f64; N], CodeError> {
    let keys = defaults.map(|(key, _)| key);
    let mut values = defaults.map(|(_, value)| value);
    for (key, value) in pairs {
        let Some(at) = keys.iter().position(|known| known == key) else {
            let known = if N == 0 {
                "no parameters".to_owned()
            } else {
                keys.join(" and ")
            };
            return Err(bad(format!("{name} takes {known}, not {key:?}")));
        };
        values[at] = value
            .parse()
            .map_err(|_| bad(format!("{key} is {value:?}, not a number")))?;
    }
    Ok(values)
}

fn entry(degree: &str, weight: &str) -> Result<(u32, f64), String> {
    let Ok(parsed @ 1..) = degree.parse() else {
        return Err(format!(
            "the degree {degree:?} is not a whole number from 1 up"
        ));
    };
    let (number, scale) = weight
        .strip_suffix('%')
        .map_or((weight, 1.0), |number| (number, 100.0));
    match number.parse::<f64>() {
        Ok(number) if number.is_finite() && number >= 0.0 => Ok((parsed, number / scale)),
        _ => Err(format!("the weight {weight:?} is not a number from 0 up")),
    }
}

fn table(mut entries: Vec<(u32, f64)>) -> Result<Degrees, CodeError> {
    entries.sort_by_key(|&(degree, _)| degree);
    if let Some(pair) = entries.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        return Err(bad(format!("degree {} is listed twice", pair[0].0)));
    }
    if entries.iter().all(|&(_, weight)| weight == 0.0) {
        return Err(bad(
            "the table needs a degree with a weight above 0".to_owned()
        ));
    }
    Ok(Degrees::Table(DegreeTable(entries)))
}
