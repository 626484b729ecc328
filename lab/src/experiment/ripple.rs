//! `lab ripple`: the size of the ripple as peeling proceeds.

use serde_json::json;

use super::{check_trials, describe, distinct};
use crate::error::{Error, Result};
use crate::report::{self, Axis, Chart, Report, Series, Table, grouped, percent, plus_minus};
use crate::scheme::{Coding, Decoding, Design, Fountain, Plan};
use crate::stats::{Estimate, Sample};
use crate::{Watch, random};

/// The ripple is noted at this many evenly spaced steps.
const POINTS: usize = 200;
/// All the packets are held at once.
const MAX_OVERHEAD: f64 = 50.0;

/// The settings of `lab ripple`.
#[derive(Clone, Debug)]
pub struct Ripple {
    /// One line each. They are all decoded by peeling.
    pub codings: Vec<Coding>,
    /// Source symbols.
    pub k: usize,
    /// Peeling starts once `(1 + overhead) k` packets are in.
    pub overhead: f64,
    /// For each coding.
    pub trials: usize,
    /// Decides every packet.
    pub seed: u64,
}

struct Trial {
    /// At each of the noted steps that it reached.
    sizes: Vec<u32>,
    /// The share of the source that it recovered.
    recovered: f64,
    decoded: bool,
}

impl Ripple {
    /// Peels each trial's packets until the block is whole or the ripple is dry.
    pub fn run(&self, watch: &Watch) -> Result<Report> {
        check_trials(self.trials)?;
        if !(0.0..=MAX_OVERHEAD).contains(&self.overhead) {
            let most = report::setting_percent(MAX_OVERHEAD);
            return Err(Error::Invalid(format!(
                "the overhead must be from 0% to {most}"
            )));
        }
        let mut codings = self.codings.clone();
        for coding in &mut codings {
            coding.decoding = Some(Decoding::Peeling);
        }
        let codings = distinct(&codings);
        watch.expect(codings.len() * self.trials);
        let mut results = Vec::new();
        for coding in codings {
            let plan = Plan::new(coding, self.k)?;
            let design = plan.design()?;
            let trials = watch.map(self.trials, |trial| {
                let trial = self.peel(design, random::derive(self.seed, trial as u64));
                watch.step();
                trial
            })?;
            results.push((coding, trials));
        }
        Ok(self.report(&results))
    }

    fn packets(&self) -> usize {
        (self.k as f64 * (1.0 + self.overhead)).round() as usize
    }

    /// Steps between two notes of the ripple.
    fn stride(&self) -> usize {
        self.k.div_ceil(POINTS)
    }

    fn peel(&self, design: &Design, seed: u64) -> Result<Trial> {
        let fountain = Fountain::new(design, &vec![0; self.k], seed)?;
        let mut decoder = design.decoder();
        decoder.set_paused(true);
        for index in 0..self.packets() {
            fountain.send(index as u64, &mut decoder, false)?;
        }
        let mut sizes = Vec::new();
        for step in 0.. {
            if step % self.stride() == 0 && decoder.ripple() > 0 {
                sizes.push(decoder.ripple());
            }
            if !decoder.step() {
                break;
            }
        }
        Ok(Trial {
            sizes,
            recovered: f64::from(decoder.recovered()) / self.k as f64,
            decoded: decoder.is_solvable(),
        })
    }

    fn report(&self, results: &[(&Coding, Vec<Trial>)]) -> Report {
        let heading = format!(
            "k = {}, {} packets, {} trials, 95% intervals",
            grouped(self.k),
            grouped(self.packets()),
            grouped(self.trials),
        );
        let x = || Axis::new("symbols processed, as a share of k").percent();
        let y = Axis::new("mean ripple, a dry one counting as 0").starting_at(0.0);
        let mut sizes = Chart::new("The ripple as peeling proceeds", &heading, x(), y);
        let y = Axis::new("trials not yet stuck").percent();
        let y = y.starting_at(0.0).ending_at(1.0);
        let mut alive = Chart::new("How far peeling gets", &heading, x(), y);
        let header = "code|first ripple|median recovered|chance of decoding";
        let mut table = Table::new(1, header.split('|'));
        let (mut summaries, mut rows) = (Vec::new(), Vec::new());

        for (coding, trials) in results {
            let size = |point: usize| {
                let sizes = trials
                    .iter()
                    .map(|it| it.sizes.get(point).map_or(0, |&n| n));
                Sample::of(sizes.map(f64::from)).mean()
            };
            let share = |test: &dyn Fn(&Trial) -> bool| {
                Estimate::proportion(trials.iter().filter(|it| test(it)).count(), trials.len())
            };
            let going = |point: usize| share(&|it| it.decoded || it.sizes.len() > point);
            let longest = trials.iter().map(|it| it.sizes.len()).max().unwrap_or(0);
            let points = 0..longest.max(self.k / self.stride() + 1);
            let progress = |point: usize| (point * self.stride()) as f64 / self.k as f64;
            for point in points.clone() {
                let mut row = describe(coding, json!({"processed": point * self.stride()}));
                report::put(&mut row, "ripple", size(point));
                report::put(&mut row, "alive", going(point));
                rows.push(row);
            }
            let name = coding.label().replace(", peeling", "");
            let line = points.clone().map(|point| (progress(point), size(point)));
            sizes
                .series
                .push(Series::new(&name, line).of(coding.scheme));
            let line = points.map(|point| (progress(point), going(point)));
            alive
                .series
                .push(Series::new(&name, line).of(coding.scheme));

            let recovered = Sample::of(trials.iter().map(|it| it.recovered)).percentile(50);
            let decoded = share(&|it| it.decoded);
            let mut summary = describe(coding, json!({"median_recovered": recovered}));
            report::put(&mut summary, "first_ripple", size(0));
            report::put(&mut summary, "decoded", decoded);
            summaries.push(summary);
            let (first, chance) = (plus_minus(size(0), 1), report::with_range(decoded));
            table.row([name, first, percent(recovered, 2), chance]);
        }
        Report {
            text: format!("{heading}\n\n{table}"),
            json: json!({
                "experiment": "ripple", "k": self.k, "packets": self.packets(),
                "trials": self.trials, "seed": self.seed, "summary": summaries, "points": rows,
            }),
            rows: "points",
            charts: vec![sizes, alive],
            shortfall: None,
        }
    }
}
