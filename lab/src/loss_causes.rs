//! What a path lost, by cause, and what to do if its queue was the cause.

use std::fmt;
use std::ops::AddAssign;

use serde_json::{Value, json};

use crate::channel::{Counts, Impairment, MAX_LIMIT};
use crate::report::{grouped, percent};

/// The JSON fields of the shares lost to each cause.
pub(crate) const SHARE_FIELDS: [&str; 3] = ["lost_to_model", "lost_to_limit", "lost_to_corruption"];

/// The packets and copies that were offered to a path, and those that it lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LossCauses {
    offered: u64,
    by_model: u64,
    by_limit: u64,
    /// The checksum turns a damaged packet into a lost one.
    by_corruption: u64,
}

impl LossCauses {
    /// For a path that has only a loss model.
    pub(crate) fn of_model(offered: u64, by_model: u64) -> Self {
        LossCauses {
            offered,
            by_model,
            ..Self::default()
        }
    }

    /// Adds the shares to a JSON object. They are null if no packet was offered.
    pub fn put(&self, object: &mut Value) {
        for (name, share) in SHARE_FIELDS.into_iter().zip(self.shares()) {
            object[name] = json!(share);
        }
    }

    /// If the queue overflowed: the cure, for a stream of so many packets a second of `payload` bytes.
    pub fn advice(
        &self,
        impairment: &Impairment,
        packets_per_second: f64,
        payload: usize,
    ) -> Option<String> {
        let cure =
            (self.by_limit > 0).then(|| limit_cure(impairment, packets_per_second, payload))?;
        Some(format!(
            "{} of the packets overflowed the path's limit of {}, as they would in netem. {cure}",
            percent(self.shares()[1], 1),
            grouped(impairment.limit())
        ))
    }

    fn shares(&self) -> [f64; 3] {
        [self.by_model, self.by_limit, self.by_corruption].map(|it| it as f64 / self.offered as f64)
    }
}

/// For a path whose losses were not counted: the cure, if such a stream could overflow its queue.
pub(crate) fn overflow_warning(
    impairment: &Impairment,
    packets_per_second: f64,
    payload: usize,
) -> Option<String> {
    let fitting = impairment.fitting_limit(packets_per_second, payload);
    fitting.is_none_or(|it| it > impairment.limit()).then(|| {
        format!(
            "packets may have overflowed the path's limit of {}. {}",
            grouped(impairment.limit()),
            limit_cure(impairment, packets_per_second, payload)
        )
    })
}

/// What would keep a stream from overflowing the path's queue.
fn limit_cure(impairment: &Impairment, packets_per_second: f64, payload: usize) -> String {
    let limit = impairment.limit();
    match impairment.fitting_limit(packets_per_second, payload) {
        None => {
            "The path's rate is below the sender's, so no limit would do: lower the sender's rate"
                .into()
        }
        Some(fitting) if fitting > MAX_LIMIT || limit == MAX_LIMIT => {
            "The largest limit is too small for this delay: lower the sender's rate".into()
        }
        Some(fitting) if fitting > limit => {
            format!("Put 'limit {fitting}' in --impair, which fits this rate")
        }
        Some(_) => format!(
            "The packets came in bursts: try 'limit {}' in --impair",
            MAX_LIMIT.min(4 * limit)
        ),
    }
}

impl From<Counts> for LossCauses {
    fn from(counts: Counts) -> Self {
        LossCauses {
            offered: counts.pushed + counts.duplicated,
            by_model: counts.lost,
            by_limit: counts.overflowed,
            by_corruption: counts.corrupted,
        }
    }
}

impl AddAssign for LossCauses {
    fn add_assign(&mut self, other: Self) {
        self.offered += other.offered;
        self.by_model += other.by_model;
        self.by_limit += other.by_limit;
        self.by_corruption += other.by_corruption;
    }
}

/// Completes the sentence "the path lost ...".
impl fmt::Display for LossCauses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let causes = ["by its loss model", "at its full queue", "by corruption"];
        let lost = self
            .shares()
            .into_iter()
            .zip(causes)
            .filter(|it| it.0 > 0.0);
        match Vec::from_iter(lost.map(|(share, cause)| format!("{} {cause}", percent(share, 2)))) {
            lost if lost.is_empty() => f.write_str("nothing"),
            lost => f.write_str(&lost.join(", and ")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_gives_only_a_limit_that_can_be_set() {
        let warning = |words: &str| overflow_warning(&words.parse().unwrap(), 1e5, 1472);
        assert_eq!(warning("loss 5%"), None);
        assert!(warning("delay 100ms").unwrap().contains("'limit 12000'"));
        assert_eq!(warning("delay 100ms limit 12000"), None);
        for words in ["delay 20s", "rate 1mbit"] {
            assert!(warning(words).unwrap().ends_with("lower the sender's rate"));
        }
    }
}
