//! One live transfer, from its offer until every block is verified.

mod block;
mod jobs;
mod live;
mod local;
mod needs;

pub use live::{Plan, Stage, Transfer};
