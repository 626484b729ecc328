//! `lab overhead`: how many packets a decoder needs, and what decoding costs.

use serde_json::{Value, json};

use super::{Path, check_trials, describe};
use crate::error::Result;
use crate::report::{self, Axis, Chart, Report, Series, Table, fixed, grouped, percent};
use crate::scheme::{Coding, Cost, Plan, Reception};
use crate::stats::{Estimate, Sample};
use crate::{LossCauses, Watch, random};

const PERCENTILES: [(&str, usize); 6] = [
    ("min", 0),
    ("p50", 50),
    ("p90", 90),
    ("p95", 95),
    ("p99", 99),
    ("max", 100),
];
/// The failure curve has about this many points in the JSON and plot, and on the terminal.
const POINTS: usize = 100;
const LINES: usize = 10;

/// The settings of `lab overhead`.
#[derive(Clone, Debug)]
pub struct Overhead {
    /// What is sent.
    pub coding: Coding,
    /// Source symbols.
    pub k: usize,
    /// What it crosses.
    pub path: Path,
    /// Each has its own source, packets and receiver.
    pub trials: usize,
    /// Decides all of those.
    pub seed: u64,
}

impl Overhead {
    /// Decodes once for each trial, and checks every result.
    pub fn run(&self, watch: &Watch) -> Result<Report> {
        check_trials(self.trials)?;
        let plan = Plan::new(&self.coding, self.k)?;
        watch.expect(self.trials);
        let trials = watch.map(self.trials, |trial| {
            let seed = random::derive(self.seed, trial as u64);
            let sender = plan.sender(seed)?;
            let mut causes = LossCauses::default();
            let heard = self
                .path
                .listen(&sender, self.k, !seed, true, &mut causes)?;
            watch.step();
            Ok((heard.map(|(reception, _)| reception), causes))
        })?;
        let mut causes = LossCauses::default();
        trials.iter().for_each(|it| causes += it.1);
        let finished = Vec::from_iter(trials.into_iter().filter_map(|it| it.0));
        let mut report = self.report(&finished);
        causes.put(&mut report.json);
        report.text += &self.path.explain(causes);
        Ok(report)
    }

    fn report(&self, finished: &[Reception]) -> Report {
        let k = self.k as f64;
        let unfinished = self.trials - finished.len();
        // A trial that was given up on needs more than any other, so it leaves no honest mean.
        let endless = std::iter::repeat_n(f64::INFINITY, unfinished);
        let received = Sample::of(finished.iter().map(|it| it.received as f64).chain(endless));
        let mean = received.mean();
        let overhead = mean.map(|received| received / k - 1.0);

        let mut json = describe(
            &self.coding,
            json!({
                "experiment": "overhead", "k": self.k,
                "impairment": self.path.impairment.to_string(), "join": self.path.joining(),
                "trials": self.trials, "seed": self.seed, "unfinished": unfinished,
            }),
        );
        report::put(&mut json, "mean_received", mean);
        report::put(&mut json, "mean_overhead", overhead);
        let mut summary = Table::new(1, ["", "packets", "overhead"]);
        summary.row([
            "mean".into(),
            report::plus_minus(mean, 2),
            report::plus_minus(overhead.map(|it| it * 100.0), 3) + "%",
        ]);
        for (name, rank) in PERCENTILES {
            let packets = received.percentile(rank);
            json["percentiles"][name] = json!(packets.is_finite().then_some(packets as u64));
            summary.row([
                name.into(),
                fixed(packets, 0),
                percent(packets / k - 1.0, 3),
            ]);
        }
        let costs = self.costs(finished, &mut json);

        let most = finished.iter().map(|it| it.received.saturating_sub(self.k));
        let most = most.max().unwrap_or(0);
        let curve = |points: usize| {
            let step = most.div_ceil(points).max(1);
            (0..=most.div_ceil(step)).map(move |point| point * step)
        };
        let failure = |extra: usize| {
            Estimate::proportion(received.count_above(k + extra as f64), self.trials)
        };
        let row = |extra: usize| {
            let mut row = json!({"extra": extra, "overhead": extra as f64 / k});
            report::put(&mut row, "probability", failure(extra));
            row
        };
        json["failure"] = curve(POINTS).map(row).collect();
        let mut table = Table::new(0, ["extra packets", "overhead", "chance of failure"]);
        for extra in curve(LINES) {
            let chance = report::with_range(failure(extra));
            table.row([extra.to_string(), percent(extra as f64 / k, 3), chance]);
        }

        let (label, trials) = (self.coding.label(), grouped(self.trials));
        let mut heading = format!("k = {}, {trials} trials, 95% intervals", grouped(self.k));
        if unfinished > 0 {
            heading += &format!(", {unfinished} never decoded");
        }
        let x = Axis::new("overhead: packets received beyond k").percent();
        let y = Axis::new("chance that decoding fails")
            .log(true)
            .ending_at(1.0);
        let y = y.starting_at(0.5 / self.trials as f64);
        let mut chart = Chart::new("Failure against overhead", &heading, x, y);
        let points = curve(POINTS).map(|extra| (extra as f64 / k, failure(extra)));
        chart
            .series
            .push(Series::new(&label, points).of(self.coding.scheme));
        Report {
            text: format!("{label}: {heading}\n\n{summary}\n{costs}{table}"),
            json,
            rows: "failure",
            charts: vec![chart],
            shortfall: None,
        }
    }

    /// Adds the symbol operations to `json`, and returns them as text.
    fn costs(&self, finished: &[Reception], json: &mut Value) -> String {
        let costs = || finished.iter().flat_map(|reception| reception.cost);
        let mean = |of: fn(Cost) -> u64| Sample::of(costs().map(|it| of(it) as f64)).mean();
        let per_symbol = |total: Estimate| total.map(|total| total / self.k as f64);
        let (encode, decode) = (mean(|it| it.encode), mean(|it| it.decode));
        let inactivated = mean(|it| it.inactivated.into());
        report::put(json, "symbol_operations", decode);
        report::put(json, "encode_operations_per_symbol", per_symbol(encode));
        report::put(json, "decode_operations_per_symbol", per_symbol(decode));
        report::put(json, "inactivated", inactivated);
        if costs().next().is_none() {
            return String::new();
        }
        format!(
            "Operations per source symbol: {} to encode, {} to decode\nInactivated columns: {}\n\n",
            report::plus_minus(per_symbol(encode), 2),
            report::plus_minus(per_symbol(decode), 2),
            report::plus_minus(inactivated, 1),
        )
    }
}
