//! `lab degrees`: a degree distribution as the sender will use it.

use std::collections::BTreeMap;

use ripplecast_proto::code::{Degrees, Seed};
use serde_json::json;

use super::describe;
use crate::error::{Error, Result};
use crate::report::{Axis, Chart, Report, Series, Table, fixed, grouped};
use crate::scheme::{Coding, Plan, Scheme};
use crate::stats::Estimate;

/// The terminal shows the likeliest degrees. The JSON and CSV have them all.
const LINES: usize = 12;
/// The plot leaves out the tail of degrees that are this much rarer than the likeliest.
const RARE: f64 = 1e-4;

/// The settings of `lab degrees`.
#[derive(Clone, Debug)]
pub struct Distribution {
    /// The code and its distribution.
    pub coding: Coding,
    /// Source symbols.
    pub k: usize,
}

impl Distribution {
    /// Computes the distribution. Nothing is simulated.
    pub fn run(&self) -> Result<Report> {
        let plan = Plan::new(&self.coding, self.k)?;
        let design = plan.design()?;
        let degrees = match self.coding.scheme {
            Scheme::PrecodeOnly => &Degrees::AllAtOnce,
            _ => &self.coding.degrees,
        };
        let weights = degrees.weights(design.shape);
        let weights = weights.map_err(|error| Error::Invalid(error.to_string()))?;
        let total: f64 = weights.iter().map(|&(_, weight)| weight).sum();
        let most = design.shape.columns().max(u8::MAX.into());
        // The sampler lowers a degree that is too large for the block, and so does this.
        let fits = |&degree: &u32| design.shape.accepts(Seed { degree, a: 1, b: 0 });
        let mut chances = BTreeMap::new();
        for (degree, weight) in weights.into_iter().filter(|&(_, weight)| weight > 0.0) {
            let degree = (1..=degree.min(most)).rev().find(fits).unwrap_or(1);
            *chances.entry(degree).or_insert(0.0) += weight / total;
        }

        let (columns, mean) = (design.shape.columns(), design.sampler.mean_degree());
        let heading = format!(
            "k = {}, {} columns, mean degree {mean:.2}",
            grouped(self.k),
            grouped(columns as usize),
        );
        let name = (self.coding.degrees_name.clone()).unwrap_or_else(|| degrees.to_string());
        let mut text = format!("{}, {name}: {heading}\n", self.coding.name());
        let robust = degrees.robust_soliton(columns);
        if let Some(robust) = robust {
            let (r, spike, beta) = (robust.r(), robust.spike(), robust.beta());
            text += &format!("R = {r:.1}, spike at degree {spike}, beta = {beta:.3}\n");
        }
        let mut likeliest: Vec<(u32, f64)> = chances.clone().into_iter().collect();
        likeliest.sort_by(|a, b| b.1.total_cmp(&a.1));
        let least = likeliest.first().map_or(0.0, |it| it.1 * RARE);
        likeliest.truncate(LINES);
        likeliest.sort_by_key(|&(degree, _)| degree);
        let mut table = Table::new(0, ["degree", "probability"]);
        for &(degree, chance) in &likeliest {
            table.row([degree.to_string(), fixed(chance, 5)]);
        }
        if chances.len() > LINES {
            let rest = 1.0 - likeliest.iter().map(|it| it.1).sum::<f64>();
            table.row(["the rest".into(), fixed(rest, 5)]);
        }

        let (x, y) = (Axis::new("degree"), Axis::new("probability"));
        let mut chart = Chart::new("Degree distribution", &heading, x.log(true), y.log(true));
        let last = chances
            .iter()
            .rfind(|it| *it.1 >= least)
            .map_or(0, |it| *it.0);
        let shown = chances.range(..=last);
        let points = shown.map(|(&degree, &chance)| (degree.into(), Estimate::exact(chance)));
        chart
            .series
            .push(Series::dots(&name, points).of(self.coding.scheme));
        let rows = chances
            .iter()
            .map(|it| json!({"degree": it.0, "probability": it.1}));
        let figures = json!({
            "experiment": "degrees", "k": self.k, "columns": columns, "mean_degree": mean,
            "r": robust.map(|it| it.r()), "spike": robust.map(|it| it.spike()),
            "beta": robust.map(|it| it.beta()), "distribution": rows.collect::<Vec<_>>(),
        });
        Ok(Report {
            text: format!("{text}\n{table}"),
            json: describe(&self.coding, figures),
            rows: "distribution",
            charts: vec![chart],
            shortfall: None,
        })
    }
}
