//! `lab repairable`: how dense the repairable code's parities have to be.
//!
//! A receiver hears the stream from its start and loses a share of it, so parities must stand in
//! for the sources that it missed. It fails as long as any of those is in none of its parities.

use ripplecast_proto::code::{Code, Degrees};
use serde_json::{Value, json};

use super::{Path, check_trials};
use crate::channel::Impairment;
use crate::error::{Error, Result};
use crate::report::{self, Axis, Chart, Report, Series, Table, grouped, setting_percent};
use crate::scheme::{Coding, Plan, Scheme};
use crate::stats::{Estimate, Sample};
use crate::{LossCauses, Watch, random};

/// The failure curve runs from no overhead to 50%, in this many steps.
const STEPS: usize = 25;

/// The settings of `lab repairable`.
#[derive(Clone, Debug)]
pub struct Repairable {
    /// Source symbols. The curves of failure against overhead are drawn for the largest.
    pub ks: Vec<usize>,
    /// Parities of degree `c ln k`, for each of these.
    pub cs: Vec<f64>,
    /// Parities whose degree stays the same at every `k`, for each of these.
    pub constant_degrees: Vec<u32>,
    /// The share of packets lost.
    pub loss: f64,
    /// The overhead at which the sizes are compared.
    pub overhead: f64,
    /// For each rule and size.
    pub trials: usize,
    /// Decides every source, packet and loss.
    pub seed: u64,
}

/// One rule for the degree, at one size.
struct Cell {
    k: usize,
    degree: f64,
    /// Packets needed. Endless for a trial that never decoded.
    received: Sample,
}

impl Repairable {
    /// Decodes every trial of every rule at every size, and checks the results.
    pub fn run(&self, watch: &Watch) -> Result<Report> {
        check_trials(self.trials)?;
        let rules = self.rules()?;
        let plans = |(_, degrees): &(String, Degrees)| {
            let mut coding = Coding::new(Scheme::Fountain(Code::Repairable));
            coding.degrees = degrees.clone();
            self.ks.iter().map(|&k| Plan::new(&coding, k)).collect()
        };
        let plans: Vec<Vec<Plan>> = rules.iter().map(plans).collect::<Result<_>>()?;
        watch.expect(rules.len() * self.ks.len() * self.trials);
        let mut results = Vec::new();
        for ((name, _), plans) in rules.into_iter().zip(plans) {
            let cells = plans.iter().zip(&self.ks);
            let cells = cells.map(|(plan, &k)| self.measure(plan, k, watch));
            results.push((name, cells.collect::<Result<_>>()?));
        }
        Ok(self.report(&results))
    }

    fn rules(&self) -> Result<Vec<(String, Degrees)>> {
        let growing = self
            .cs
            .iter()
            .map(|c| (format!("{c} ln k"), format!("log:c={c}")));
        let constant = self.constant_degrees.iter();
        let constant = constant.map(|it| (format!("always {it}"), format!("table:{it}=1")));
        let parse = |(name, spec): (String, String)| match spec.parse() {
            Ok(degrees) => Ok((name, degrees)),
            Err(error) => Err(Error::Invalid(format!("{error}"))),
        };
        growing.chain(constant).map(parse).collect()
    }

    fn measure(&self, plan: &Plan, k: usize, watch: &Watch) -> Result<Cell> {
        let path = Path {
            impairment: Impairment::random_loss(self.loss),
            late: false,
            ..Path::default()
        };
        let received = watch.map(self.trials, |trial| {
            let seed = random::derive(self.seed, trial as u64);
            let heard = path.listen(
                &plan.sender(seed)?,
                k,
                !seed,
                true,
                &mut LossCauses::default(),
            )?;
            watch.step();
            Ok(heard.map_or(f64::INFINITY, |(reception, _)| reception.received as f64))
        })?;
        Ok(Cell {
            k,
            degree: plan.design()?.sampler.mean_degree(),
            received: Sample::of(received),
        })
    }

    fn report(&self, results: &[(String, Vec<Cell>)]) -> Report {
        let (loss, at) = (setting_percent(self.loss), setting_percent(self.overhead));
        let heading = format!(
            "{loss} loss, {} trials, 95% intervals",
            grouped(self.trials)
        );
        let largest = self.ks.iter().copied().max().unwrap_or(0);
        let y = || {
            Axis::new("chance that decoding fails")
                .starting_at(0.0)
                .ending_at(1.0)
        };
        let x = Axis::new("overhead: packets received beyond k").percent();
        let title = format!("Failure against overhead, at k = {}", grouped(largest));
        let mut by_overhead = Chart::new(&title, &heading, x, y());
        let x = Axis::new("source symbols, k").log(true);
        let mut by_k = Chart::new(
            &format!("Failure against k, at {at} overhead"),
            &heading,
            x,
            y(),
        );
        let header = format!("rule|k|degree|mean overhead %|failure at {at}|uncovered");
        let mut table = Table::new(1, header.split('|'));

        let overheads = || (0..=STEPS).map(|step| step as f64 / (2 * STEPS) as f64);
        let (mut summaries, mut rows) = (Vec::new(), Vec::new());
        for (name, cells) in results {
            let name_in_legend = format!("degree {name}");
            let points = cells
                .iter()
                .map(|it| (it.k as f64, it.failure(self.overhead)));
            by_k.series
                .push(Series::new(&name_in_legend, points).of(Scheme::Fountain(Code::Repairable)));
            if let Some(cell) = cells.iter().find(|cell| cell.k == largest) {
                let points = overheads().map(|overhead| (overhead, cell.failure(overhead)));
                by_overhead.series.push(
                    Series::new(&name_in_legend, points).of(Scheme::Fountain(Code::Repairable)),
                );
            }
            for cell in cells {
                rows.extend(overheads().map(|overhead| self.row(name, cell, overhead)));
                let mean = cell.received.mean().map(|it| it / cell.k as f64 - 1.0);
                let mut summary = self.row(name, cell, self.overhead);
                report::put(&mut summary, "mean_overhead", mean);
                summaries.push(summary);
                table.row([
                    name.clone(),
                    grouped(cell.k),
                    cell.degree.to_string(),
                    report::plus_minus(mean.map(|it| it * 100.0), 2),
                    report::with_range(cell.failure(self.overhead)),
                    report::fixed(self.uncovered(cell, self.overhead), 3),
                ]);
            }
        }
        let key = "Uncovered is the chance, by theory, that some lost source is in no parity.";
        Report {
            text: format!("{heading}\n\n{table}\n{key}\n"),
            json: json!({
                "experiment": "repairable", "loss": self.loss, "trials": self.trials,
                "seed": self.seed, "summary": summaries, "failure": rows,
            }),
            rows: "failure",
            charts: vec![by_overhead, by_k],
            shortfall: None,
        }
    }

    fn row(&self, rule: &str, cell: &Cell, overhead: f64) -> Value {
        let mut row =
            json!({"rule": rule, "k": cell.k, "degree": cell.degree, "overhead": overhead});
        report::put(&mut row, "probability", cell.failure(overhead));
        row["uncovered"] = json!(self.uncovered(cell, overhead));
        row
    }

    /// Balls in bins: `loss * k` sources are missing, and `(loss + overhead) * k` parities each
    /// throw `degree` balls. The count of empty bins is close to Poisson.
    fn uncovered(&self, cell: &Cell, overhead: f64) -> f64 {
        let empty = self.loss * cell.k as f64 * (-cell.degree * (self.loss + overhead)).exp();
        1.0 - (-empty).exp()
    }
}

impl Cell {
    fn failure(&self, overhead: f64) -> Estimate {
        let allowed = (self.k as f64 * (1.0 + overhead)).round();
        Estimate::proportion(self.received.count_above(allowed), self.received.len())
    }
}
