//! Seeded simulations on the product's encoder and decoder.

mod distribution;
mod overhead;
pub(crate) mod path;
mod repairable;
mod ripple;
mod sweep;
#[cfg(test)]
mod tests;

use serde_json::{Value, json};

pub use distribution::Distribution;
pub use overhead::Overhead;
pub use path::Path;
pub use repairable::Repairable;
pub use ripple::Ripple;
pub use sweep::{Metric, Sweep, Vary};

use crate::error::{Error, Result};
use crate::scheme::Coding;

/// Every trial's result is kept for the percentiles.
const MAX_TRIALS: usize = 10_000_000;

fn check_trials(trials: usize) -> Result<()> {
    match (1..=MAX_TRIALS).contains(&trials) {
        true => Ok(()),
        false => Err(Error::Invalid(format!(
            "{trials} trials will not do. Run from 1 to {MAX_TRIALS}"
        ))),
    }
}

/// The fields that name a coding, followed by those of `more`.
fn describe(coding: &Coding, more: Value) -> Value {
    let [degrees, neighbours, decoder] = coding.settings();
    let mut object = json!({
        "code": coding.name(), "degrees": degrees, "neighbours": neighbours, "decoder": decoder,
    });
    for (name, value) in more.as_object().into_iter().flatten() {
        object[name] = value.clone();
    }
    object
}

/// Without those that differ from an earlier one only in settings that do not apply to them.
fn distinct(codings: &[Coding]) -> Vec<&Coding> {
    let mut labels = std::collections::BTreeSet::new();
    let codings = codings.iter();
    codings.filter(|it| labels.insert(it.label())).collect()
}
