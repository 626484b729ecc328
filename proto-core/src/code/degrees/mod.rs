//! Degree distributions.

mod lt;
mod parse;
mod soliton;
mod tuned;

pub use soliton::RobustSoliton;

use super::{Code, CodeError, Shape};

/// How a sender chooses the degrees of its packets. Receivers need not know.
///
/// Parses from, and displays as, the spelling given for each variant.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Degrees {
    /// `default`: a table tuned for Raptor, `robust` with a few long rows added for LT, and `log`
    /// for the repairable code.
    #[default]
    Default,
    /// `all-at-once`: every packet has degree 1.
    AllAtOnce,
    /// `ideal`: the ideal soliton.
    Ideal,
    /// `robust:c=0.03,delta=0.5`: the robust soliton in Luby's form.
    Robust {
        /// Scales the ripple.
        c: f64,
        /// The failure probability in the analysis.
        delta: f64,
    },
    /// `robust-paper:c=1,delta=0.5`: the robust soliton with the larger ripple and spike of the
    /// proof for limited randomness.
    RobustPaper {
        /// Scales the ripple.
        c: f64,
        /// The failure probability in the analysis.
        delta: f64,
    },
    /// `capped:epsilon=0.05`: a soliton cut off at degree `4(1 + epsilon) / epsilon`, for Raptor.
    Capped {
        /// The overhead in the analysis.
        epsilon: f64,
    },
    /// `log:c=8`: every packet has degree `c ln k`, rounded up.
    Log {
        /// The factor of `ln k`.
        c: f64,
    },
    /// `table:1=0.1,2=0.5,3=0.4`: a weight for each degree. See also [`Degrees::from_table`].
    Table(DegreeTable),
}

/// Distinct degrees in rising order, with weights that are not all zero.
#[derive(Clone, Debug, PartialEq)]
pub struct DegreeTable(Vec<(u32, f64)>);

const DEFAULT_C: f64 = 0.03;
/// The paper leaves its constant open.
const DEFAULT_PAPER_C: f64 = 1.0;
const DEFAULT_DELTA: f64 = 0.5;
const DEFAULT_EPSILON: f64 = 0.05;
const DEFAULT_LOG_C: f64 = 8.0;

impl Degrees {
    /// The ripple, spike and normaliser for `k` symbols, if this is a robust soliton.
    pub fn robust_soliton(&self, k: u32) -> Option<RobustSoliton> {
        match *self {
            Self::Robust { c, delta } => Some(RobustSoliton::luby(k, c, delta)),
            Self::RobustPaper { c, delta } => Some(RobustSoliton::limited_randomness(k, c, delta)),
            _ => None,
        }
    }

    /// Degrees with their weights, which need not add up to 1.
    #[doc(hidden)]
    pub fn weights(&self, shape: Shape) -> Result<Vec<(u32, f64)>, CodeError> {
        self.check()?;
        let n = shape.columns();
        Ok(match *self {
            Self::Default => match shape.code() {
                Code::Raptor => tuned::weights(shape),
                Code::Lt => lt::weights(n),
                Code::Repairable => Self::Log { c: DEFAULT_LOG_C }.weights(shape)?,
            },
            Self::AllAtOnce => vec![(1, 1.0)],
            Self::Ideal => (1..=n)
                .map(|degree| (degree, soliton::ideal(n, degree)))
                .collect(),
            Self::Robust { c, delta } => RobustSoliton::luby(n, c, delta).weights(),
            Self::RobustPaper { c, delta } => {
                RobustSoliton::limited_randomness(n, c, delta).weights()
            }
            Self::Capped { epsilon } => soliton::capped(n, epsilon),
            Self::Log { c } => vec![(((c * f64::from(shape.k()).ln()).ceil() as u32).max(1), 1.0)],
            Self::Table(ref table) => table.0.clone(),
        })
    }

    fn check(&self) -> Result<(), CodeError> {
        let within = |name: &str, value: f64, most: f64| {
            if value > 0.0 && value <= most {
                return Ok(());
            }
            let problem = format!("{name} is {value}, but must be above 0 and at most {most}");
            Err(CodeError::BadDegrees(problem))
        };
        match *self {
            Self::Robust { c, delta } | Self::RobustPaper { c, delta } => {
                within("c", c, 100.0).and(within("delta", delta, 1.0))
            }
            Self::Capped { epsilon } => within("epsilon", epsilon, 1.0),
            Self::Log { c } => within("c", c, 100.0),
            Self::Default | Self::AllAtOnce | Self::Ideal | Self::Table(_) => Ok(()),
        }
    }
}
