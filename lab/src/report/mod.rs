//! One result in four forms: text, JSON, CSV and SVG.

mod axis;
mod chart;
mod pen;
mod table;

use serde_json::{Value, json};

pub(crate) use axis::Axis;
pub(crate) use chart::{Chart, Series};
pub(crate) use table::Table;

use crate::error::{Context, Result};
use crate::stats::Estimate;

/// What an experiment found.
#[derive(Debug)]
pub struct Report {
    /// For people: what was run, the figures and any caveat.
    pub text: String,
    /// Everything, as one object.
    pub json: Value,
    /// The key in `json` of the flat rows that make the CSV.
    pub(crate) rows: &'static str,
    pub(crate) charts: Vec<Chart>,
    /// What went wrong in a run that still has figures to show.
    pub shortfall: Option<Shortfall>,
}

/// Why a run on real sockets did not deliver every copy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shortfall {
    /// Some receivers did not finish.
    Incomplete(String),
    /// A receiver finished with other bytes than were sent.
    Different(String),
}

impl Report {
    /// The main rows, under a header of their JSON names.
    pub fn csv(&self) -> String {
        let rows = self.json[self.rows].as_array().into_iter().flatten();
        let mut lines = Vec::new();
        for row in rows.filter_map(Value::as_object) {
            if lines.is_empty() {
                lines.push(row.keys().cloned().collect::<Vec<_>>().join(",") + "\n");
            }
            lines.push(row.values().map(csv_field).collect::<Vec<_>>().join(",") + "\n");
        }
        lines.concat()
    }

    /// The charts, one above the other.
    pub fn svg(&self) -> Result<String> {
        chart::render(&self.charts).cannot("draw the plot")
    }
}

/// Adds `NAME`, `NAME_low` and `NAME_high` to an object. NaN becomes null.
pub(crate) fn put(object: &mut Value, name: &str, estimate: Estimate) {
    object[name] = json!(estimate.value);
    object[format!("{name}_low")] = json!(estimate.low);
    object[format!("{name}_high")] = json!(estimate.high);
}

/// A number, or a dash where there is none.
pub(crate) fn fixed(value: f64, decimals: usize) -> String {
    match value.is_finite() {
        true => format!("{value:.decimals$}"),
        false => "-".into(),
    }
}

pub(crate) fn percent(fraction: f64, decimals: usize) -> String {
    match fraction.is_finite() {
        true => format!("{:.decimals$}%", fraction * 100.0),
        false => "-".into(),
    }
}

/// A setting such as `12.5%`, with as many decimals as it has.
pub(crate) fn setting_percent(fraction: f64) -> String {
    format!("{}%", (fraction * 1e8).round() / 1e6)
}

/// A mean with the half-width of its interval, such as `1.048 ± 0.002`.
pub(crate) fn plus_minus(estimate: Estimate, decimals: usize) -> String {
    let value = fixed(estimate.value, decimals);
    match estimate.high - estimate.value {
        half if half.is_finite() => format!("{value} ± {half:.decimals$}"),
        _ => value,
    }
}

/// A proportion with its interval, such as `0.020 (0.008 to 0.050)`.
pub(crate) fn with_range(estimate: Estimate) -> String {
    let Estimate { value, low, high } = estimate;
    format!("{value:.3} ({low:.3} to {high:.3})")
}

/// A count with commas, such as `100,003`.
pub(crate) fn grouped(count: usize) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}

fn csv_field(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) if text.contains([',', '"', '\n']) => {
            format!("\"{}\"", text.replace('"', "\"\""))
        }
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report(charts: Vec<Chart>) -> Report {
        Report {
            text: String::new(),
            json: json!({"rows": [{"name": "a,\"b\"", "x": 1.5}, {"name": "c", "x": f64::NAN}]}),
            rows: "rows",
            charts,
            shortfall: None,
        }
    }

    #[test]
    fn csv_quotes_text_and_leaves_unknowns_empty() {
        assert_eq!(report(vec![]).csv(), "name,x\n\"a,\"\"b\"\"\",1.5\nc,\n");
    }

    #[test]
    fn charts_of_nothing_one_point_zero_or_nan_still_draw() {
        for values in [
            &[][..],
            &[1.0],
            &[0.0, 0.0],
            &[f64::NAN, 2.0],
            &[1e-9, 1e9],
            &[1.1, 1.2],
        ] {
            for log in [false, true] {
                let points = values.iter().map(|&v| (v, Estimate::exact(v)));
                let axis = || Axis::new("a < b").log(log);
                let mut chart = Chart::new("title", "subtitle", axis(), axis());
                chart.series.push(Series::new("series", points));
                let svg = report(vec![chart]).svg().unwrap();
                assert!(svg.contains("a &lt; b") && !svg.contains("NaN") && !svg.contains("21474"));
            }
        }
    }
}
