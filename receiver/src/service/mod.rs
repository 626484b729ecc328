//! The thread that runs the state machine. It never blocks on a disk, a decoder or its owner.
//!
//! `state` has the data. `ending` adds when the receiver stops, `turns` which transfer goes first,
//! `transfers` each one's way to its destination, and `run` the loop. `setup` starts it all.

mod ending;
mod replay;
mod run;
mod setup;
mod state;
mod subscriptions;
mod transfers;
mod turns;

pub(crate) use setup::spawn;
