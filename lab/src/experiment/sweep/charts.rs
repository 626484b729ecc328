//! Which of a sweep's figures go on which line and axis.

use super::{Figures, Metric, Point, Sweep, Vary};
use crate::experiment::distinct;
use crate::report::{Axis, Chart, Series, grouped, setting_percent};
use crate::scheme::Scheme;
use crate::stats::{Estimate, Sample};

/// A line that climbs this many times higher than any other is let off the top of a chart of time.
const RUNAWAY: f64 = 3.0;
/// Figures that differ by more than this factor get a logarithmic axis.
const WIDE: f64 = 8.0;

struct Line {
    name: String,
    scheme: Scheme,
    points: Vec<(f64, Estimate)>,
}

impl Sweep {
    pub(super) fn charts(&self, results: &[(Point, Figures)], heading: &str) -> Vec<Chart> {
        let chart = |what: &str, y: Axis, lines: Vec<Line>| {
            let (against, x) = self.across();
            let mut chart = Chart::new(&format!("{what} against {against}"), heading, x, y);
            chart
                .series
                .extend(lines.into_iter().map(|line| match self.vary {
                    Vary::Code => Series::dots(&line.name, line.points).of(line.scheme),
                    _ => Series::new(&line.name, line.points).of(line.scheme),
                }));
            chart
        };
        match self.metric {
            Metric::Time => {
                let mut lines = self.lines(results, |it| it.time);
                let y = Axis::new("time to finish (1 = sending the file once)").starting_at(1.0);
                let y = match self.vary {
                    Vary::Loss => let_one_run_away(y, &mut lines),
                    Vary::Receivers => y.log(true),
                    Vary::K | Vary::Code => y.log(is_wide(&lines)),
                };
                let mut chart = chart("Time", y, lines);
                chart.series.extend(self.limit());
                vec![chart]
            }
            Metric::Overhead => {
                let lines = self.lines(results, |it| it.overhead);
                let y = Axis::new("packets received beyond k").percent();
                vec![chart("Overhead", y.log(is_wide(&lines)), lines)]
            }
            Metric::Operations => {
                let y = Axis::new("symbol operations per source symbol").starting_at(0.0);
                vec![
                    chart(
                        "Encoding cost",
                        y.clone(),
                        self.lines(results, |it| it.encode),
                    ),
                    chart("Decoding cost", y, self.lines(results, |it| it.decode)),
                ]
            }
        }
    }

    fn across(&self) -> (&'static str, Axis) {
        let names = distinct(&self.codings)
            .into_iter()
            .map(|it| it.name().into());
        match self.vary {
            Vary::K => ("k", Axis::new("source symbols, k").log(true)),
            Vary::Loss => ("loss", Axis::new("packets lost").percent()),
            Vary::Code => ("code", Axis::new("code").named(names.collect())),
            Vary::Receivers => ("audience", Axis::new("receivers").log(true)),
        }
    }

    fn lines(&self, results: &[(Point, Figures)], of: fn(&Figures) -> Estimate) -> Vec<Line> {
        let codings = distinct(&self.codings);
        let mut lines: Vec<Line> = Vec::new();
        for (point, figures) in results {
            let x = match self.vary {
                Vary::K => point.k as f64,
                Vary::Loss => point.loss.unwrap_or(0.0),
                Vary::Code => codings.iter().take_while(|&&it| it != point.coding).count() as f64,
                Vary::Receivers => point.receivers as f64,
            };
            let (name, points) = (self.line_name(point), vec![(x, of(figures))]);
            match lines.iter_mut().find(|line| line.name == name) {
                Some(line) => line.points.extend(points),
                None => lines.push(Line {
                    name,
                    scheme: point.coding.scheme,
                    points,
                }),
            }
        }
        lines.retain(|line| line.values().len() > 0);
        lines
    }

    /// The coding, and whatever else varies without being on the axis.
    fn line_name(&self, point: &Point) -> String {
        let mut parts = vec![point.coding.label()];
        if self.vary != Vary::K && self.ks.len() > 1 {
            parts.push(format!("k = {}", grouped(point.k)));
        }
        if self.vary != Vary::Loss && self.losses.len() > 1 {
            parts.extend(point.loss.map(|it| setting_percent(it) + " loss"));
        }
        if self.vary != Vary::Receivers && self.receivers.len() > 1 {
            parts.push(format!("{} listening", grouped(point.receivers)));
        }
        parts.join(", ")
    }

    /// No code can beat this against loss.
    fn limit(&self) -> Option<Series> {
        let losses = Sample::of(self.losses.iter().copied());
        let (from, to) = (losses.percentile(0), losses.percentile(100));
        let losses = (0..=40).map(|step| from + (to - from) * f64::from(step) / 40.0);
        let limit = losses.map(|loss| (loss, 1.0 / (1.0 - loss)));
        (self.vary == Vary::Loss).then(|| Series::reference("limit, 1 / (1 - loss)", limit))
    }
}

impl Line {
    fn values(&self) -> Sample {
        let values = self.points.iter().map(|point| point.1.value);
        Sample::of(values.filter(|value| value.is_finite()))
    }
}

fn is_wide(lines: &[Line]) -> bool {
    let ends = |rank| Sample::of(lines.iter().map(|line| line.values().percentile(rank)));
    let (least, most) = (ends(0).percentile(0), ends(100).percentile(100));
    least > 0.0 && most > WIDE * least
}

/// A carousel would otherwise press every other code flat against the axis.
fn let_one_run_away(y: Axis, lines: &mut [Line]) -> Axis {
    let mut peaks: Vec<_> = lines
        .iter_mut()
        .map(|it| (it.values().percentile(100), it))
        .collect();
    peaks.sort_by(|a, b| b.0.total_cmp(&a.0));
    if let [(highest, line), (next, _), _, ..] = &mut peaks[..]
        && *highest > RUNAWAY * *next
    {
        line.name += &format!(" (rises to {highest:.1})");
        return y.ending_at(*next * 1.1);
    }
    y.log(is_wide(lines))
}
