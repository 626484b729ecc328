//! `lab sweep`: every combination of code, size, loss and number of receivers.

mod charts;

use serde_json::{Value, json};

use super::{Path, check_trials, describe, distinct};
use crate::error::{Error, Result};
use crate::report::{self, Report, Table, grouped, plus_minus};
use crate::scheme::{Coding, Cost, Plan};
use crate::stats::{Estimate, Sample};
use crate::{LossCauses, Watch, random};

const MAX_RECEIVERS: usize = 100_000;
/// Receivers in one job. The first decodes payloads, and the rest only the packets' indices.
const BATCH: usize = 500;

/// What runs along the plot's horizontal axis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Vary {
    /// Source symbols.
    K,
    /// Independent loss.
    Loss,
    /// The scheme.
    Code,
    /// The number of receivers.
    Receivers,
}

/// What runs up the plot's vertical axis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Metric {
    /// Packets sent until the slowest receiver is done, over `k`.
    Time,
    /// Packets that a receiver took beyond `k`, over `k`.
    Overhead,
    /// The encoder's and the decoder's symbol operations, over `k`.
    Operations,
}

/// The settings of `lab sweep`.
#[derive(Clone, Debug)]
pub struct Sweep {
    /// What is sent.
    pub codings: Vec<Coding>,
    /// Source symbols.
    pub ks: Vec<usize>,
    /// Each replaces the path's loss model. None leaves the path as it is.
    pub losses: Vec<f64>,
    /// Numbers of receivers.
    pub receivers: Vec<usize>,
    /// What the packets cross.
    pub path: Path,
    /// For each combination. `None` is 100, and down to 3 for many receivers.
    pub trials: Option<usize>,
    /// For the plot.
    pub vary: Vary,
    /// For the plot.
    pub metric: Metric,
    /// Decides every source, packet and loss.
    pub seed: u64,
}

/// One combination.
struct Point<'a> {
    coding: &'a Coding,
    k: usize,
    loss: Option<f64>,
    receivers: usize,
    trials: usize,
}

/// Some of the receivers of one trial.
#[derive(Default)]
struct Batch {
    slowest: u64,
    sent: u64,
    received: u64,
    unfinished: usize,
    cost: Option<Cost>,
    causes: LossCauses,
}

/// The means over a point's trials, all in units of `k`.
struct Figures {
    time: Estimate,
    mean_time: Estimate,
    overhead: Estimate,
    encode: Estimate,
    decode: Estimate,
    causes: LossCauses,
    unfinished: usize,
}

impl Sweep {
    /// Simulates every combination.
    pub fn run(&self, watch: &Watch) -> Result<Report> {
        let points = self.points()?;
        for point in &points {
            // A mistake in the last point should not cost the time of all the others.
            Plan::new(point.coding, point.k)?;
            watch.expect(point.trials * point.receivers);
        }
        let figures = points.iter().map(|point| self.measure(point, watch));
        let figures: Vec<Figures> = figures.collect::<Result<_>>()?;
        Ok(self.report(&points.into_iter().zip(figures).collect::<Vec<_>>()))
    }

    fn points(&self) -> Result<Vec<Point<'_>>> {
        if let Some(count) = self
            .receivers
            .iter()
            .find(|n| !(1..=MAX_RECEIVERS).contains(n))
        {
            return Err(Error::Invalid(format!(
                "{count} receivers will not do. Simulate from 1 to {MAX_RECEIVERS}"
            )));
        }
        self.trials.map_or(Ok(()), check_trials)?;
        let losses = self.losses.iter().copied().map(Some);
        let losses: Vec<_> = losses
            .chain(self.losses.is_empty().then_some(None))
            .collect();
        let mut points = Vec::new();
        for coding in distinct(&self.codings) {
            for &k in &self.ks {
                for &loss in &losses {
                    points.extend(self.receivers.iter().map(|&receivers| Point {
                        coding,
                        k,
                        loss,
                        receivers,
                        trials: self.trials.unwrap_or((10_000 / receivers).clamp(3, 100)),
                    }));
                }
            }
        }
        Ok(points)
    }

    fn path(&self, point: &Point) -> Path {
        let mut path = self.path.clone();
        if let Some(loss) = point.loss {
            path.impairment = path.impairment.with_random_loss(loss);
        }
        path
    }

    fn measure(&self, point: &Point, watch: &Watch) -> Result<Figures> {
        let (plan, path) = (Plan::new(point.coding, point.k)?, self.path(point));
        let per_trial = point.receivers.div_ceil(BATCH);
        let batches = watch.map(point.trials * per_trial, |job| {
            let seed = random::derive(self.seed, (job / per_trial) as u64);
            let sender = plan.sender(seed)?;
            let first = job % per_trial * BATCH;
            let mut batch = Batch::default();
            for receiver in first..point.receivers.min(first + BATCH) {
                watch.check()?;
                let seed = random::derive(!seed, receiver as u64);
                match path.listen(&sender, point.k, seed, receiver == first, &mut batch.causes)? {
                    Some((reception, sent)) => {
                        batch.slowest = batch.slowest.max(sent);
                        batch.sent += sent;
                        batch.received += reception.received as u64;
                        batch.cost = batch.cost.or(reception.cost);
                    }
                    None => batch.unfinished += 1,
                }
                watch.step();
            }
            Ok(batch)
        })?;

        let unfinished = batches.iter().map(|batch| batch.unfinished).sum();
        // Leaving out the receivers that never finished would flatter the code.
        let trials = || batches.chunks(per_trial).filter(|_| unfinished == 0);
        let mean = |of: &dyn Fn(&[Batch]) -> Option<f64>| {
            Sample::of(trials().flat_map(of).map(|it| it / point.k as f64)).mean()
        };
        let each = |trial: &[Batch], of: fn(&Batch) -> u64| {
            Some(trial.iter().map(of).sum::<u64>() as f64 / point.receivers as f64)
        };
        let mut causes = LossCauses::default();
        batches.iter().for_each(|batch| causes += batch.causes);
        Ok(Figures {
            causes,
            time: mean(&|trial| Some(trial.iter().map(|it| it.slowest).max()? as f64)),
            mean_time: mean(&|trial| each(trial, |it| it.sent)),
            overhead: mean(&|trial| each(trial, |it| it.received)).map(|it| it - 1.0),
            encode: mean(&|trial| Some(trial[0].cost?.encode as f64)),
            decode: mean(&|trial| Some(trial[0].cost?.decode as f64)),
            unfinished,
        })
    }

    fn report(&self, results: &[(Point, Figures)]) -> Report {
        let header = "code|k|loss|receivers|trials|time|overhead %|operations";
        let mut table = Table::new(1, header.split('|'));
        for (point, figures) in results {
            table.row([
                point.coding.label(),
                grouped(point.k),
                point.loss.map_or("-".into(), report::setting_percent),
                grouped(point.receivers),
                point.trials.to_string(),
                match figures.unfinished {
                    0 => plus_minus(figures.time, 3),
                    count => format!("{count} never done"),
                },
                plus_minus(figures.overhead.map(|it| it * 100.0), 3),
                plus_minus(figures.decode, 2),
            ]);
        }
        let key = "Time is packets sent until the slowest receiver is done. Operations are the \
                   decoder's.\nBoth are per source symbol.";
        let heading = self.heading();
        let rows: Value = results.iter().map(|it| self.row(&it.0, &it.1)).collect();
        Report {
            text: format!("{heading}\n\n{table}\n{key}\n{}", self.explain(results)),
            json: json!({
                "experiment": "sweep", "join": self.path.joining(), "seed": self.seed,
                "points": rows,
            }),
            rows: "points",
            charts: self.charts(results, &heading),
            shortfall: None,
        }
    }

    fn row(&self, point: &Point, figures: &Figures) -> Value {
        let settings = json!({
            "k": point.k, "loss": point.loss, "impairment": self.path(point).impairment.to_string(),
            "receivers": point.receivers, "trials": point.trials, "unfinished": figures.unfinished,
        });
        let mut row = describe(point.coding, settings);
        let received = figures.overhead.map(|it| (1.0 + it) * point.k as f64);
        for (name, estimate) in [
            ("time", figures.time),
            ("mean_time", figures.mean_time),
            ("mean_received", received),
            ("mean_overhead", figures.overhead),
            ("encode_operations_per_symbol", figures.encode),
            ("decode_operations_per_symbol", figures.decode),
        ] {
            report::put(&mut row, name, estimate);
        }
        figures.causes.put(&mut row);
        row
    }

    /// What each path lost. A plain `--loss` needs no explaining.
    fn explain(&self, results: &[(Point, Figures)]) -> String {
        let mut paths: Vec<(Path, LossCauses)> = Vec::new();
        for (point, figures) in results
            .iter()
            .filter(|_| self.path.impairment != Default::default())
        {
            let path = self.path(point);
            match paths
                .iter_mut()
                .find(|it| it.0.impairment == path.impairment)
            {
                Some((_, causes)) => *causes += figures.causes,
                None => paths.push((path, figures.causes)),
            }
        }
        paths
            .iter()
            .map(|(path, causes)| path.explain(*causes))
            .collect()
    }

    /// What is the same at every point.
    fn heading(&self) -> String {
        let mut parts = Vec::new();
        if let [k] = self.ks[..] {
            parts.push(format!("k = {}", grouped(k)));
        }
        if let [loss] = self.losses[..] {
            parts.push(format!("{} loss", report::setting_percent(loss)));
        }
        if self.path.impairment != Default::default() {
            parts.push(self.path.impairment.to_string());
        }
        match self.receivers[..] {
            [1] => parts.push("one receiver".into()),
            [count] => parts.push(format!("{} receivers", grouped(count))),
            _ => {}
        }
        parts.push(match self.path.late {
            true => "joining at a random moment".into(),
            false => "listening from the start".into(),
        });
        parts.push("means with 95% intervals".into());
        parts.join(", ")
    }
}
