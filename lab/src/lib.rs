//! Ripplecast's channel models, experiments and plots.
//!
//! [`channel`] is the stable part: a seeded model of a bad network in netem's words. The
//! experiments are the `ripplecast lab` commands, whose JSON and CSV are their interface.

pub mod channel;
mod error;
#[doc(hidden)]
pub mod experiment;
mod loss_causes;
mod random;
mod report;
mod scheme;
#[doc(hidden)]
pub mod sheet;
mod stats;
#[doc(hidden)]
pub mod testbed;
mod watch;

#[doc(hidden)]
pub use {
    error::Error,
    loss_causes::LossCauses,
    report::{Report, Shortfall},
    scheme::{Coding, Decoding, Neighbours, Scheme},
    watch::Watch,
};
